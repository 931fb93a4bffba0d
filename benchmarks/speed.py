"""Throughput against the rival, the engine alone, and start-up: python benchmarks/speed.py"""

import cProfile
import pstats
import shutil
import tempfile
from pathlib import Path

import engine
import rival
from common import heading, paper_study, show, timed

import reachstudy
from reachstudy.runner.tasks import Task, compute_and_stage
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study

MILLION = 2**20


def share_in_search(study: Path) -> float:
    (backlog,) = plan(load_study(study))
    tasks = [Task.of(backlog.take(size), backlog.methods, 1, "") for size in (8, 2**15, 2**15)]
    compute_and_stage(tasks.pop(0), None)
    with cProfile.Profile() as profile:
        for task in tasks:
            compute_and_stage(task, None)
    times = pstats.Stats(profile).get_stats_profile()
    return times.func_profiles["search_all"].cumtime / times.total_tt


def main(folder: Path) -> None:
    out = folder / "out"

    def seconds(runs: int, workers: int = 2) -> float:
        shutil.rmtree(out, ignore_errors=True)
        return timed("run", paper_study(folder, runs), "--out", out, "--workers", workers)

    heading("Speed")
    seconds(100)  # fills Numba's cache
    show("--help", f"{(took := timed('--help')):.2f} s", "< 0.5 s", took < 0.5)
    show("A study of 100 runs", f"{(took := seconds(100)):.1f} s", "< 6 s", took < 6)

    before, _ = rival.measure()
    walls = {runs: seconds(runs) for runs in (MILLION, 4 * MILLION)}
    after, rival_solved = rival.measure()
    theirs = (before + after) / 2
    show("NLopt COBYLA, warm cluster, paying for Python callbacks", f"{theirs:,.0f} runs/s")
    for (runs, wall), target in zip(walls.items(), (50, 150), strict=True):
        ratio = runs / wall / theirs
        show(f"{runs:,} runs, whole process, {wall:.1f} s", f"{runs / wall:,.0f} runs/s")
        show("  times the rival", f"{ratio:.0f}", f">= {target}", ratio >= target)
    solved = reachstudy.load(out).runs(["solved"])["solved"].mean()
    show("Solved: ours, and the rival's", f"{solved:.1%}, {rival_solved:.1%}")
    size = sum(path.stat().st_size for path in out.rglob("*.parquet"))
    show("Bytes for each run, with its trace", f"{size / (4 * MILLION):.0f}")
    speedup = seconds(4 * MILLION, workers=1) / walls[4 * MILLION]
    show("Speed-up from 1 to 2 workers, whole process", f"{speedup:.2f}", ">= 1.7", speedup >= 1.7)
    show(
        "Share of a worker's time in the search",
        f"{share_in_search(paper_study(folder, MILLION)):.0%}",
    )

    lanes, single = engine.against_one_at_a_time()
    show("Search in lanes, for each counted evaluation", f"{lanes:.2f} ns")
    show("The same, one run at a time, problem inlined", f"{single:.2f} ns")
    show("  times faster", f"{single / lanes:.2f}", ">= 3", single / lanes >= 3)
    for n in (2, 5, 10, 20, 50):
        cost, evaluations = engine.with_variables(n)
        show(f"{n} variables: {evaluations:,.0f} evaluations in cycle 1, each", f"{cost:.1f} ns")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
