import re
import shlex

import pandas as pd
import pytest
from playwright.sync_api import expect
from support import sobol, write_model

import reachstudy
from reachstudy import analysis
from reachstudy.report import export, page, write_report

BOWL = {"minimize": "x1^2 + x2^2", "constraints": "x1 + x2 >= 1", "start": [2, 2]}
NAMES = ["<b>a_&%</b>", "=1+1"]


def report_of(study, folder, client):
    path = write_report(reachstudy.run(study, folder / "out", client), folder / "report")
    text = re.sub(r'(src|data-gzip)="[^"]*"', "", path.read_text())
    assert not re.search(r"\b(nan|inf|None)\b", text)
    assert path.stat().st_size < 5e6
    return " ".join(text.split())


@pytest.fixture(scope="module")
def report(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("report")
    study = {"problems": "paper", "schemes": ["powell", "monotone-cube", "guarded"]}
    report_of(
        study | {"alpha0": [0.5, 2], "precision": [53, 28], "starts": sobol(64)}, folder, client
    )
    return folder / "report"


@pytest.fixture
def tab(browser):
    """A phone-sized tab. Any console error or request beyond the page fails the test."""
    tab, faults = browser.new_page(viewport={"width": 375, "height": 800}), []
    tab.on("console", lambda message: faults.append(message.text))
    tab.on("pageerror", faults.append)
    tab.on(
        "request",
        lambda r: r.is_navigation_request() or r.url.startswith("data:") or faults.append(r.url),
    )
    yield tab
    tab.close()
    assert not faults


def drawn_figures(tab):
    shown = "[...document.querySelectorAll('section:not([hidden]) img')]"
    tab.wait_for_function(f"{shown}.every(image => image.naturalWidth > 300)")
    return tab.evaluate(f"{shown}.length")


def test_the_page_in_a_browser(tab, report):
    tab.goto((report / "index.html").as_uri())
    assert tab.locator("h3:visible").all_inner_texts() == [
        *("The best design", "What to use", "Which optima are there?"),
        *("The cost of reaching a target", "Table 3, extended", "Paired comparisons"),
        *("The reachability function", "Failures", "Provenance"),
    ]
    assert tab.locator("li:visible").first.inner_text().startswith("guarded at alpha0 = ")
    assert drawn_figures(tab) == 6
    assert tab.evaluate("document.documentElement.scrollWidth") == 375
    tab.select_option("#precision", "28")
    tab.reload()
    expect(tab.locator("h2:visible")).to_have_text("paper, 28 bits")
    assert drawn_figures(tab) == 6


def test_files_beside_the_page(report, cli):
    table = pd.read_csv(report / "tables/paper-28-table3.csv")
    expected = analysis.extended_table(reachstudy.load(report.parent / "out")).query(
        "precision == 28"
    )
    pd.testing.assert_frame_equal(table, expected.reset_index(drop=True), check_dtype=False)
    assert "| Measure | powell |" in (report / "tables/paper-28-table3.md").read_text()
    assert r"Measure & powell &" in (report / "tables/paper-28-table3.tex").read_text()
    assert (report / "figures/paper-53-profiles.pdf").read_bytes().startswith(b"%PDF")
    assert "#009e73" in (report / "figures/paper-53-profiles.svg").read_text()  # guarded's colour
    example = re.search(r"<code>reachstudy (show .*?)</code>", (report / "index.html").read_text())
    assert "converged, solved" in cli(*shlex.split(example[1])).stdout


def test_problems_with_awkward_names(tab, client, tmp_path, monkeypatch):
    tables = {
        name: {"minimize": f"(x1 - {k})^2", "start": [0.05]}
        for k, name in enumerate([*NAMES, *map(str, range(3))])
    }
    study = {"problem": tables, "schemes": ["powell", "guarded"]}
    monkeypatch.setattr(page, "_MOST_BYTES", 130_000)  # so that figures have to be packed
    text = report_of(study, tmp_path, client)
    assert "<b>a_" not in text
    assert "data-gzip" in (tmp_path / "report/index.html").read_text()
    assert (tmp_path / "report/index.html").stat().st_size < 130_000
    assert "whole problems as the independent units" in text
    tab.goto((tmp_path / "report/index.html").as_uri())
    expect(tab.locator("h2:visible")).to_have_text("all 5 problems, 53 bits")
    for name in [*NAMES, "2"]:
        tab.select_option("#problem", name)
        expect(tab.locator("h2:visible")).to_have_text(f"{name}, 53 bits")
        assert drawn_figures(tab) == 1
    assert pd.read_csv(tmp_path / "report/tables/1-1-53-table3.csv")["problem"][0] == "'=1+1"


def test_many_problems_get_pages_of_their_own(tab, client, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_MOST_VIEWS", 2)
    lost = BOWL | {"constraints": "x1^2 <= -1"}
    assert "No scheme solves lost" in report_of(
        {"problem": {"bowl": BOWL, "lost": lost}}, tmp_path, client
    )
    tab.goto((tmp_path / "report/index.html").as_uri())
    tab.get_by_role("link", name="bowl").click()
    expect(tab.locator("h2:visible")).to_have_text("bowl, 53 bits")
    assert "Table 3" not in tab.content()


@pytest.mark.parametrize(
    ("parameters", "figures"),
    [
        ({"a": [1, 2, 9]}, ["parameter-1"]),
        ({"a": [1, 1.5, 2, 9], "b": [0.1, 0.2, 0.5, 1]}, ["map", "parameter-1", "parameter-2"]),
        ({"a": {"normal": [2, 0.1]}}, ["parameter-1", "spreads"]),
    ],
)
def test_a_sweep_shows_its_designs(client, tmp_path, parameters, figures):
    table = BOWL | {"constraints": {"sum": "x1 + x2 >= a", "cap": "x1 <= 0.8"}, "upper": 4}
    table |= {"parameters": parameters} | ({"samples": 20} if "spreads" in figures else {})
    text = report_of({"problem": {"p": table}, "schemes": "guarded"}, tmp_path, client)
    assert "price_sum" in text
    for name in figures:
        drawn = (tmp_path / f"report/figures/p-53-{name}.svg").read_text()
        assert name == "spreads" or "cap" in drawn
        assert ("no design" in drawn) == ("spreads" not in figures)


def test_text_stays_text_in_exports():
    table = pd.DataFrame({"name": [NAMES[0], "[a|b] \\input{x}\n$"]})
    assert export.latex(table).splitlines()[4:6] == [
        r"\textless{}b\textgreater{}a\_\&\%\textless{}/b\textgreater{} \\",
        r"{[}a\textbar{}b{]} \textbackslash{}input\{x\} \$ \\",
    ]
    assert export.markdown(table).splitlines()[2] == r"| \<b\>a\_\&%\</b\> |"


@pytest.mark.parametrize(
    ("study", "words"),
    [
        ({"problems": "paper", "schemes": "powell"}, "powell solved 100%"),
        ({"problem": {"p": BOWL}, "schemes": "guarded"}, "cannot be judged against itself"),
        ({"problems": "paper", "schemes": "scipy:SLSQP", "starts": sobol(4)}, "scipy:SLSQP solved"),
        ({"problems": "paper"}, "With only 1 start"),
        (
            {"problem": {"p": BOWL}, "schemes": ["powell", "quadratic-fit"], "starts": sobol(8)},
            "no clear difference",
        ),
        ({"problem": {"p": BOWL}, "step": [0.1, 0.2]}, "No optimum is known"),
        ({"problem": {"p": BOWL | {"optimum": 0}}}, "No run reached the stated optimum"),
        (
            {"problem": {"p": BOWL | {"constraints": "x1^2 <= -1"}}, "starts": sobol(4)},
            "No run ended at a feasible",
        ),
        (
            {"problem": {"p": {"minimize": "sqrt(x1)", "start": [-1]}}, "starts": sobol(4, -9, -1)},
            "undefined",
        ),
    ],
)
def test_thin_studies_give_sound_reports(client, tmp_path, study, words):
    assert words in report_of(study, tmp_path, client)


def test_all_runs_failed_and_the_report_runs_no_users_code(client, tmp_path):
    mark = tmp_path / "imported"
    model = write_model(tmp_path, f"open({str(mark)!r}, 'w')\ndef f(x): raise ValueError('<i>')")
    study = {"problem": {"p": {"function": f"{model}:f", "start": [1]}}, "starts": sobol(2)}
    reachstudy.run(study, tmp_path / "out", client)
    mark.unlink()
    text = write_report(tmp_path / "out", tmp_path / "report").read_text()
    assert "Every run failed" in text
    assert "ValueError: &lt;i&gt;" in text
    assert not mark.exists()


def test_an_unfinished_study_has_a_banner_and_other_files_are_safe(client, cli, tmp_path):
    def stop_early(stored, planned):
        if stored:
            raise KeyboardInterrupt

    study = {"problems": "paper", "schemes": "powell", "starts": sobol(50)}
    with pytest.raises(KeyboardInterrupt):
        reachstudy.run(study, "out", client, chunk_size=1, progress=stop_early)
    assert cli("report", "out").exit_code == 0
    assert "unfinished:</b> 49 runs to go" in (tmp_path / "out.report/index.html").read_text()
    (tmp_path / "out.report/figures/mine.svg").touch()
    assert cli("report", "out").exit_code == 0
    assert (tmp_path / "out.report/figures/mine.svg").exists()
    assert cli("report", "out", "--out", ".").exit_code == 2
