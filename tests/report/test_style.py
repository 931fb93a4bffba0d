import re

import pytest

from reachstudy.methods.registry import BUILT_IN
from reachstudy.report.style import figure_style, panels, save, scheme_styles


@pytest.mark.parametrize(
    ("title", "fonts"),
    [("f₀*(C) ÷ 2", {b"DejaVuSansBasic"}), ("радиус", {b"DejaVuSansBasic", b"DejaVuSans"})],
)
def test_the_whole_font_is_used_only_for_what_the_small_one_lacks(tmp_path, title, fonts):
    with figure_style():
        figure, (axes,) = panels(1, 1, 2)
        axes.set_title(title)
        svg = save(figure, tmp_path / "figure").decode()
    pdf = (tmp_path / "figure.pdf").read_bytes()
    assert set(re.findall(rb"/BaseFont /(?:\w+\+)?(\w+)", pdf)) == fonts
    assert title in svg
    assert "Basic" not in svg  # a browser does not have it


def test_no_two_of_many_schemes_look_alike():
    names = [*BUILT_IN[:7], *(f"variant {k}" for k in range(30))]
    styles = scheme_styles(names)
    assert len({tuple(styles[name].values()) for name in names}) == len(names)
