"""Ten million runs, reports, and the cost of a task: python benchmarks/scale.py (6 GB of disk)"""

import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import psutil
from common import heading, paper_study, show, timed

import reachstudy

MILLION = 10**6


class Watch:
    """Peak memory of a command and of its largest child, and when results first appear."""

    def __init__(self, out: Path) -> None:
        self.out, self.first_results = out, 0.0
        self.megabytes: dict[str, float] = defaultdict(float)

    def __call__(self, pid: int, seconds: float) -> None:
        if not self.first_results and any(self.out.glob("runs/*.parquet")):
            self.first_results = seconds
        with suppress(psutil.Error):
            client = psutil.Process(pid)
            own, *others = (p.memory_info().rss / 1e6 for p in (client, *client.children(True)))
            now = {"client": own, "worker": max(others, default=0), "all": own + sum(others)}
            for role, megabytes in now.items():
                self.megabytes[role] = max(self.megabytes[role], megabytes)


def cost_of_a_task(folder: Path) -> float:
    """CPU seconds in this process, which is client and scheduler. Start-up cancels out."""
    spent = []
    for count in (4, 50, 1050):
        study = {"problems": "paper", "max_cycles": 1, "max_evaluations": 10}
        study["starts"] = {"kind": "sobol", "count": count, "upper": 5}
        began = time.process_time()
        reachstudy.run(study, folder / f"tasks-{count}", workers=2, chunk_size=1)
        spent.append(time.process_time() - began)
    return (spent[2] - spent[1]) / 1000


def main(folder: Path) -> None:
    def sweep(runs: int, watch: Watch | None = None) -> float:
        out = folder / str(runs)
        return timed("run", paper_study(folder, runs), "--out", out, "--workers", 2, watch=watch)

    heading("Scale")
    sweep(100)  # fills Numba's cache
    small, watch = sweep(MILLION), Watch(folder / str(10 * MILLION))
    large = sweep(10 * MILLION, watch)
    show("A million runs, and ten million", f"{small:.0f} s, {large:.0f} s")
    show(
        "  time for each run, as a ratio",
        f"{large / 10 / small:.2f}",
        "<= 1.2",
        large <= 12 * small,
    )
    show("  first results", f"{watch.first_results:.1f} s", "< 10 s", 0 < watch.first_results < 10)
    for role, limit in (("client", 500), ("worker", 1000)):
        peak = watch.megabytes[role]
        show(f"  peak memory of the {role}", f"{peak:.0f} MB", f"< {limit} MB", peak < limit)
    show("  running it again", f"{(again := sweep(10 * MILLION)):.1f} s", "< 10 s", again < 10)

    took, allowed = timed("report", folder / str(MILLION)), max(20, 2 * small)
    show("Report on a million runs", f"{took:.1f} s", f"< {allowed:.0f} s", took < allowed)
    took = timed("report", watch.out, watch=(watch := Watch(watch.out)))
    peak = watch.megabytes["all"]
    show(f"Report on ten million, {took:.0f} s", f"{peak:.0f} MB", "< 2000 MB", peak < 2000)

    cost = cost_of_a_task(folder)
    show("Client and scheduler, for each task of four parts", f"{1000 * cost:.1f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
