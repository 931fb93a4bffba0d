"""Sweeps beside another release: python benchmarks/light.py PYTHON

PYTHON is the interpreter of an environment that has the other release installed.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import heading, paper_study, show, timed

ROUNDS, MILLION = 3, 2**20


def main(folder: Path, other: str) -> None:
    def seconds(study: Path, python: str = sys.executable) -> float:
        shutil.rmtree(folder / "out", ignore_errors=True)
        return timed("run", study, "--out", folder / "out", python=python)

    small, whole, light = paper_study(folder, 100), paper_study(folder, MILLION), folder / "l.toml"
    light.write_text(f"traces = 0.01\n{whole.read_text()}")
    turns = [(small, other), (small,), (whole, other), (whole,), (light,)]
    seconds(small, other), seconds(small)  # fills the caches
    times = np.array([[seconds(*turn) for turn in turns] for _ in range(ROUNDS)]).T
    for label, old, new, target in (
        ("100 runs", 0, 1, 2),
        ("A million runs", 2, 3, 1.4),
        ("The same with traces = 0.01", 2, 4, 2),
    ):
        ratio = np.median(times[old] / times[new])
        label += f": {np.median(times[new]):.1f} s against {np.median(times[old]):.1f} s"
        show(label, f"{ratio:.2f} times", f">= {target}", ratio >= target)
    size = sum(path.stat().st_size for path in (folder / "out").rglob("*.parquet")) / MILLION
    show("  bytes for each run", f"{size:.0f}", "<= 120", size <= 120)


if __name__ == "__main__":
    heading(f"Speed over the other release (whole process, median of {ROUNDS} rounds)")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1])
