"""The commands and the docs, as a new user meets them."""

import inspect
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from support import PATIENCE, ROOT, need

import reachstudy
from reachstudy import analysis, report
from reachstudy.answers.results import Results
from reachstudy.study.study import load_study


def test_init_run_status_show(cli, scheduler, tmp_path):
    assert cli("init").exit_code == 0
    assert cli("init").exit_code == 2
    estimate = cli("run", "study.toml", "--dry-run").stdout
    assert re.fullmatch(
        r"192 runs: .*\nEstimated time: .*\nEstimated disk: about .* kB\n", estimate
    )
    assert not (tmp_path / "results").exists()
    assert re.search(r"guarded +100% +100%", cli("run", "study.toml", *scheduler).stdout)
    assert "complete, 192 of 192 runs" in cli("status", "results/study").stdout
    run = reachstudy.load("results/study").runs().iloc[5]
    assert f"{run['objective']:.10g}" in cli("show", "results/study", run["run_id"]).stdout
    assert cli("show", "results/study", 1).exit_code == 2


@pytest.mark.slow
def test_a_dry_run_does_not_wait_for_a_slow_model(cli, tmp_path):
    (tmp_path / "m.py").write_text("import time\ndef f(x): return time.sleep(0.3) or x @ x")
    study = 'schemes = "powell"\n[problem.p]\nfunction = "m.py:f"\nstart = [1]'
    (tmp_path / "s.toml").write_text(study)
    assert "Estimated time: at least" in cli("run", "s.toml", "--dry-run").stdout


def test_the_summary_says_when_nothing_is_feasible(cli, scheduler, tmp_path):
    (tmp_path / "s.toml").write_text(
        '[starts]\nkind = "grid"\ncount = 3\n[problem."[p]"]\nminimize = "-x1 + 4*x2"\n'
        'constraints = ["x2 - x1 >= 1", "x1 >= x2"]\nlower = -5\nupper = 5'
    )
    shown = cli("run", "s.toml", *scheduler).stdout
    assert "No feasible point was found" in shown
    assert re.findall(r"\S*%", shown) == ["0%"] * 8


def test_table3_and_list(cli):
    shown = cli("table3").stdout
    assert re.search(r"1 +0.3060 +0.0687 +0.3062 +0.0685", shown)
    assert re.search(r"C of cycle 1.* agrees +agrees", shown)
    assert re.search(r"powell: cycles 11 +differs", shown)
    assert len(re.findall(r"^hs\d+ ", cli("list").stdout, re.MULTILINE)) == 29


@pytest.mark.parametrize("verb", ["status", "report", "show", "schedule", "run"])
def test_a_path_that_is_not_there(cli, verb):
    result = cli(verb, "absent")
    assert result.exit_code == 2
    assert "absent" in result.stderr


def test_help_loads_no_heavy_library():
    script = "import sys, reachstudy.cli; print({'numpy', 'pydantic', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def follow(page, cli, *options):
    """Saves each block that begins with a file's name, and runs the commands and scripts."""
    text = (ROOT / "docs" / page).read_text()
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if name := re.match(r"# (\S+\.\w+)\n", block):
            Path(name[1]).write_text(block)
        elif language == "sh":
            for line in block.splitlines():
                assert cli(*shlex.split(line)[1:], *options).exit_code == 0, line
        else:
            subprocess.run([sys.executable, "-c", block], check=True, timeout=PATIENCE)


def test_the_fits_and_designs_page(cli):
    follow("fits-and-designs.md", cli)
    assert reachstudy.load("results/rates").fit()["standard_error"].gt(0).all()
    assert reachstudy.load("results/cans").best()["metal"].tolist() == ["tin", "steel"]
    cli("report", "results/front")
    assert list(Path("results/front.report/figures").glob("*front*.svg"))


def test_the_reference_has_every_exported_name_and_argument():
    _, *sections = (ROOT / "docs/python.md").read_text().split("\n## ")
    methods = [name for name in vars(Results) if name[0] != "_"]
    for section, home in zip(sections, (reachstudy, Results, report, analysis), strict=True):
        rows = dict(re.findall(r"^\| `(\w+)(.*?)`", section, re.MULTILINE))
        assert sorted(rows) == sorted(getattr(home, "__all__", methods))
        for name, arguments in rows.items():
            if arguments and "..." not in arguments:
                real = inspect.signature(getattr(home, name)).parameters.keys() - {"self"}
                assert set(re.findall(r"\w+", arguments)) == real


def test_every_link_in_the_manual_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("reports/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (path or page.name)
            assert target.exists(), (page, path)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert not anchor or anchor in anchors, (page, anchor)


def test_the_own_problems_page(cli, scheduler):
    follow("own-problems.md", cli, *scheduler)
    formula, function = (
        reachstudy.load(f"results/{n}").runs(scheme="guarded") for n in ("can", "can-model")
    )
    assert formula["solved"].all()
    assert sorted(formula["objective"]) == pytest.approx(sorted(function["objective"]), rel=1e-9)


def test_the_study_file_pages_example(tmp_path):
    block = re.search(r"```toml\n(.*?)```", (ROOT / "docs/study-file.md").read_text(), re.DOTALL)
    (tmp_path / "s.toml").write_text(block[1])
    assert load_study(tmp_path / "s.toml").size == (1 + 2) * 2 * 3 * 2 * 4096


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, source):
    """The dependencies and the build tool are this environment's, so nothing is downloaded."""

    def run(*words, cwd=tmp_path):
        done = subprocess.run(words, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, done.stderr
        return done.stdout

    copy = tmp_path / "copy"
    shutil.copytree(
        ROOT / "reachstudy", copy / "reachstudy", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    (site,) = tmp_path.glob("env/lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    if source == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=copy)
        (target,) = copy.glob("dist/*.whl")
    else:
        need(shutil.which("git"), "git")
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        for words in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
            run("git", *words, cwd=copy)
        target = f"git+{copy.as_uri()}"
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    run("env/bin/python", "-m", "pip", "install", *offline, target)
    shutil.rmtree(copy)
    assert str(site) in run("env/bin/python", "-c", "import reachstudy; print(reachstudy.__file__)")
    run("env/bin/reachstudy", "init")
    if source == "wheel":  # each new installation compiles anew, and `guarded` would take a minute
        study = tmp_path / "study.toml"
        study.write_text(study.read_text().replace('["guarded"]', '["powell"]'))
        assert "192 runs" in run("env/bin/reachstudy", "run", "study.toml", "--dry-run")
    assert (site / "reachstudy/py.typed").exists()
