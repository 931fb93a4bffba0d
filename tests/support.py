"""Helpers that the tests share."""

import os
import subprocess
import sys
import time
import tomllib
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import reachstudy
from reachstudy.answers.examine import examine, examine_formulas
from reachstudy.answers.model import Model
from reachstudy.answers.record import Sources
from reachstudy.methods.batch import solve_batch
from reachstudy.store.schema import PROGRESS
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study

ROOT = Path(__file__).parents[1]
LISTS = ["violations", "parameters", *PROGRESS]
CASES = ROOT / "tests/data/cases"
PATIENCE = 600  # seconds: it tells a hang, and must not tell a busy machine
GENERIC_CPU = {"NUMBA_CPU_NAME": "generic"}
COMMAND = [sys.executable, "-m", "reachstudy"]
PAPER_MODEL = """
def paper(x):
    a, b, c = x
    objective = -1000 + a*a + 2*(b*b) + c*c + a*b + a*c
    return objective, [a*a + b*b + c*c - 25, 8*a + 14*b + 7*c - 56], []
"""


def command(*arguments, **options):
    """The real program, in a process of its own."""
    words = [*COMMAND, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE, **options)


def launch(*arguments, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def sobol(count, lower=0, upper=5):
    return {"kind": "sobol", "count": count, "lower": lower, "upper": upper}


def paper_study(path, count, extra=""):
    starts = f'[starts]\nkind = "sobol"\ncount = {count}\nlower = 0\nupper = 5\n'
    path.write_text(f'problems = ["paper"]\n{extra}\n{starts}')
    return path


def write_model(folder, source, name="model.py"):
    (folder / name).write_text(source)
    return folder / name


def plain_read(folder, dataset):
    """A dataset as plain pandas reads it, with vectors as bytes so that equality is exact."""
    frame = pd.read_parquet(Path(folder) / dataset)
    for name in {"x0", "x", "constraints", "alpha", "multipliers", *LISTS} & set(frame):
        frame[name] = frame[name].map(np.ndarray.tobytes)
    return frame.sort_values(
        ["run_id", "cycle"] if "cycle" in frame else "run_id", ignore_index=True
    )


def assert_same_results(a, b):
    for dataset in ("runs", "traces"):
        first = plain_read(a, dataset)
        assert len(first)
        pd.testing.assert_frame_equal(first, plain_read(b, dataset), check_exact=True)


def snapshot(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def stored_parts(folder):
    return len(list(Path(folder).glob("runs/*.parquet")))


def wait_until(condition, seconds=PATIENCE / 2):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def assert_all_end(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(ended, processes)), 20)


def need(found, what):
    """Skip without a program, except where all of them are required."""
    if not found:
        (pytest.fail if os.environ.get("REACHSTUDY_TEST_NO_SKIPS") else pytest.skip)(
            f"needs {what}"
        )
    return found


def outcomes(document):
    study = load_study(document)
    (backlog,) = plan(study)
    batch = backlog.block.batch(range(backlog.left))
    return batch, dict(
        zip([m.name for m in backlog.methods], solve_batch(batch, backlog.methods), strict=True)
    )


either_way = pytest.mark.parametrize("derivatives", ["exact", "differences"])


def jitter(x):
    """Noise from -1 to 1, which is the same at each call."""
    return zlib.crc32(np.asarray(x).tobytes()) / 2**31 - 1


def guarded_runs(table, starts, derivatives="exact"):
    study = {"problem": {"p": table}, "schemes": "guarded", "derivatives": derivatives}
    return outcomes(study | {"starts": starts})[1]["guarded"].runs


def examined(table, x):
    """The answer from this point, in this process."""
    (problem,) = load_study({"problem": {"p": table | {"start": list(x)}}}).problems
    x, no, none = np.array([x], float), np.array([False]), np.zeros((0, 1))
    sources = Sources(x, x, np.where(x == 0, 1, abs(x)), no, no, no, no, ~no, is_few=True)
    if problem.graph:
        return examine_formulas(problem, none, sources)
    return examine(Model(problem, none, table["function"], time_limit=1e6), sources)


def case(name, **changes):
    """One of the small studies in data/cases, as a dictionary."""
    document = tomllib.loads((CASES / f"{name}.toml").read_text())
    for table in document["problem"].values():
        if "function" in table:
            table["function"] = str(CASES / table["function"])
    return document | changes


def studied(folder, table, **keys):
    """One problem under `guarded`, by default."""
    study = {"schemes": "guarded", "problem": {"p": table}} | keys
    return reachstudy.run(study, folder, study.pop("client", None))
