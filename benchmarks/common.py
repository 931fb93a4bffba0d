"""What the benchmarks share: the study, timing a whole process, and printing against a target."""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from reachstudy.store.provenance import machine

SCHEMES = 4


def paper_study(folder: Path, runs: int) -> Path:
    """The paper's problem and four schemes at their defaults, from Sobol starts in [0, 5]^3."""
    path = folder / f"paper-{runs}.toml"
    starts = f'kind = "sobol"\ncount = {runs // SCHEMES}\nlower = 0\nupper = 5\n'
    path.write_text(f'problems = ["paper"]\n[starts]\n{starts}')
    return path


def timed(
    *arguments: object,
    watch: Callable[[int, float], None] | None = None,
    python: str = sys.executable,
) -> float:
    """Wall seconds of a whole command. `watch(pid, seconds)` is called while it runs."""
    began = time.perf_counter()
    command = [python, "-P", "-m", "reachstudy", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while watch and process.poll() is None:
        watch(process.pid, time.perf_counter() - began)
        time.sleep(0.2)
    _, errors = process.communicate()
    if process.returncode:
        sys.exit(errors.decode())
    return time.perf_counter() - began


def heading(title: str) -> None:
    print(f"{title}, on {machine()['cpu']}\n")


def show(label: str, value: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{label:<62}{value:>14}  {target:<12}{verdict}".rstrip(), flush=True)
