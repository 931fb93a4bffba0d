"""Many cases against one, and a long table: python benchmarks/cases.py"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import heading, show, timed

import reachstudy

ROUNDS = 3
CAN = """schemes = "{scheme}"
starts = {{ kind = "sobol", count = {starts}, lower = 1, upper = 10 }}
[problem.can]
variables = ["r", "h"]
minimize = "2*pi*r*h + 2*pi*r^2"
constraints = {{ volume = "pi*r^2*h == V" }}
lower = 0.1
parameters = {{ V = {volumes} }}
"""
READ = """import resource, sys
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
(backlog,) = plan(load_study(sys.argv[1]))
assert backlog.left == 10**6
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)
"""


def many_against_one(folder: Path, scheme: str) -> None:
    def sweep(name: str, starts: int, volumes: str) -> float:
        (study := folder / f"{name}.toml").write_text(
            CAN.format(scheme=scheme, starts=starts, volumes=volumes)
        )
        shutil.rmtree(folder / name, ignore_errors=True)
        return timed("run", study, "--out", folder / name, "--workers", 2)

    sweep("one", 64, "330")  # fills the caches
    volumes = "{ linear = [300, 360], count = 10000 }"
    one, many = np.transpose(
        [[sweep("one", 640_000, "330"), sweep("many", 64, volumes)] for _ in range(ROUNDS)]
    )
    ratio = np.median(one / many)
    label = f"{scheme}: 10,000 cases of 64 starts, {np.median(many):.1f} s, against one case"
    show(label, f"{ratio:.0%}", ">= 80%", ratio >= 0.8)
    files = [len(list((folder / name).glob("runs/*"))) for name in ("many", "one")]
    show("  files of runs: many cases, and one", "{}, {}".format(*files))
    examining = time_to_examine(folder / "many")
    added = examining / (np.median(many) - examining)
    show("  examining them on one core adds", f"{added:.0%}", "<= 50%", added <= 0.5)
    began = time.perf_counter()
    assert len(reachstudy.load(folder / "many").best()) == 10_000
    show("  best()", f"{(took := time.perf_counter() - began):.2f} s", "< 10 s", took < 10)


def time_to_examine(results: Path) -> float:
    """A reader examines formulas itself, if their answers are not stored."""
    shutil.move(results / "answers", aside := results.with_name("answers"))
    began = time.perf_counter()
    reachstudy.load(results).answers("can")
    shutil.move(aside, results / "answers")
    return time.perf_counter() - began


def long_table(folder: Path) -> None:
    points = np.random.default_rng(0).uniform(0, 5, (10**6, 3))
    np.savetxt(folder / "starts.csv", points, delimiter=",", header="x1,x2,x3", comments="")
    (study := folder / "long.toml").write_text(
        'problems = "paper"\nstarts.path = "starts.csv"\nstarts.kind = "file"\n'
    )
    peak = float(subprocess.check_output([sys.executable, "-c", READ, study]))
    show("Peak memory to read a million starts", f"{peak:.0f} MB", "< 400 MB", peak < 400)


if __name__ == "__main__":
    reachstudy.solve("paper")  # loads the solver
    heading(f"Cases (whole process, median of {ROUNDS} rounds)")
    with tempfile.TemporaryDirectory() as scratch:
        long_table(Path(scratch))
        for name in ("guarded", "powell"):
            many_against_one(Path(scratch), name)
