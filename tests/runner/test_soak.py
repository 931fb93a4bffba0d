import pytest
from soak import soak


@pytest.mark.slow
def test_a_short_soak(tmp_path):
    assert soak(tmp_path, faults=10)["too late"] < 3
