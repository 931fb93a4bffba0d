"""The served list, and small reports: python benchmarks/pages.py"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from urllib.request import urlopen

import numpy as np
from common import heading, paper_study, show, timed

STUDIES = Path(__file__).parents[1] / "studies"


def main(folder: Path) -> None:
    root = folder / "root"
    for name in ("decay", "can"):
        timed("run", STUDIES / f"{name}.toml", "--out", root / name)
        took = np.median([timed("report", root / name) for _ in range(3)])
        show(f"The report of {name}.toml", f"{took:.1f} s", "< 3 s", took < 3)
    for k in range(197):
        shutil.copytree(root / "can", root / f"can-{k}")
    (large := folder / "l.toml").write_text(f"traces = 0\n{paper_study(folder, 10**7).read_text()}")
    timed("run", large, "--out", root / "large")
    words = [sys.executable, "-m", "reachstudy", "serve", root, "--port", "0"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
        url, seconds = server.stdout.readline().strip(), []
        for _ in range(5):
            began = time.perf_counter()
            assert b"10,000,000" in urlopen(url).read()
            seconds.append(time.perf_counter() - began)
        server.terminate()
    label = "The list of 200 studies, one of ten million runs: slowest of 5"
    show(label, f"{max(seconds):.2f} s", "< 1 s", max(seconds) < 1)


if __name__ == "__main__":
    heading("Pages")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
