"""Tables as people keep them."""

import pytest

import reachstudy

ROWS = "1,3\n2,5\n3,7\n4,9.5\n"


def fitted(folder, text, **keys):
    (folder / "d.csv").write_text(text)
    table = {"variables": ["a", "b"], "fit": "y ~ a*t + b", "data": folder / "d.csv", "start": 1}
    return reachstudy.solve(table | keys).x


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"Instrument,UV-1\nWavelength,540\n\nt,y\n{ROWS}", "lines 1 and 2"),
        ('"t" "y"\n"1" 1 3\n"2" 2 5\n"3" 3 7\n"4" 4 9.5\n', ""),
        ("t,y,notes\n1,3,\n2,5,2024\n3,7,check\n4,9.5,\n", ""),
        ("part,t,y\n1001,1,3\n1002A,2,5\n1003,3,7\n1004,4,9.5\n", ""),
        ("id,t,y\n#1,1,3\n#10 can,2,5\nc,3,7\nd,4,9.5\n", ""),
        ("id,t,y\na,1,3\nb,2,5\nc,3,7\nd,4,9.5\nMean,2.5,6.125\nSD,1.29,2.78\n", "SD"),
        (f"t,y\n# a remark\n{ROWS}#5,99\n", "line 7"),
    ],
)
def test_ordinary_files(tmp_path, caplog, text, said):
    assert fitted(tmp_path, text) == pytest.approx([2.15, 0.75])
    assert said in caplog.text


def test_blanks_are_refused_with_the_cure_or_dropped_by_name(tmp_path, caplog):
    text = f"t,y\n{ROWS}5,\n6,NA\n"
    with pytest.raises(reachstudy.InputError, match='missing = "drop"'):
        fitted(tmp_path, text)
    assert fitted(tmp_path, text, missing="drop") == pytest.approx([2.15, 0.75])
    assert "6 and 7" in caplog.text


def test_a_used_column_must_be_numbers(tmp_path):
    with pytest.raises(reachstudy.InputError, match=r"line 6.*9a"):
        fitted(tmp_path, f"t,y\n{ROWS}5,9a\n")
