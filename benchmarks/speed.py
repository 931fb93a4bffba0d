"""Throughput against the rival, the engine alone, and start-up: python benchmarks/speed.py

It takes about ten minutes.
"""

import cProfile
import pstats
import shutil
import tempfile
from pathlib import Path

import engine
import numpy as np
import rival
from common import heading, paper_study, show, timed

import reachstudy
from reachstudy.answers.results import Results
from reachstudy.answers.rule import Ends
from reachstudy.runner.tasks import Task, compute_and_stage
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.usercode.terms import Terms

MILLION = 2**20
ROUNDS = 3


def share_in_search(study: Path) -> float:
    (backlog,) = plan(load_study(study))
    tasks = [Task(backlog.take(size), backlog.methods, Terms(60)) for size in (512, 50_000, 50_000)]
    compute_and_stage(tasks.pop(0))
    with cProfile.Profile() as profile:
        for task in tasks:
            compute_and_stage(task)
    times = pstats.Stats(profile).get_stats_profile()
    return times.func_profiles["search_all"].cumtime / times.total_tt


def show_rounds(label: str, ratios: np.ndarray, target: float, digits: int = 0) -> None:
    low, median, high = np.quantile(ratios, [0, 0.5, 1])
    label += f" (rounds from {low:.{digits}f} to {high:.{digits}f})"
    show(label, f"{median:.{digits}f}", f">= {target}", median >= target)


def show_solved(results: Results, rivals_ends: np.ndarray) -> None:
    case = np.zeros(len(rivals_ends), int)
    ends = Ends(case, case == 0, rivals_ends[:, 0], rivals_ends[:, 1:].T)
    for accuracy in (1e-3, 1e-5):
        ours = results.runs(["solved"], accuracy)["solved"].mean()
        theirs = results.judge("paper", accuracy).solved(ends).mean()
        show(f"Solved within {accuracy:g}: ours, and the rival's", f"{ours:.1%}, {theirs:.1%}")


def whole_process(folder: Path) -> None:
    out = folder / "out"

    def seconds(runs: int, workers: int = 2) -> float:
        shutil.rmtree(out, ignore_errors=True)
        return timed("run", paper_study(folder, runs), "--out", out, "--workers", workers)

    seconds(100)  # fills Numba's cache
    show("--help", f"{(took := timed('--help')):.2f} s", "< 0.5 s", took < 0.5)
    show("A study of 100 runs", f"{(least := seconds(100)):.1f} s", "< 6 s", least < 6)

    # A shared machine's speed drifts, so each time is compared with those taken next to it.
    rounds = []
    for _ in range(ROUNDS):
        small, (before, _) = seconds(MILLION), rival.measure()
        large, (after, ends) = seconds(4 * MILLION), rival.measure()
        one, two = seconds(4 * MILLION, workers=1), seconds(4 * MILLION)
        rounds.append([small, large, one, two, (before + after) / 2])
    smalls, larges, ones, twos, rates = np.transpose(rounds)

    label = "NLopt COBYLA, warm cluster, paying for Python callbacks"
    show(label, f"{np.median(rates):,.0f} runs/s")
    for runs, times, target in ((MILLION, smalls, 50), (4 * MILLION, larges, 120)):
        wall = np.median(times)
        show(f"{runs:,} runs, whole process, {wall:.1f} s", f"{runs / wall:,.0f} runs/s")
        show_rounds("  times the rival", runs / times / rates, target)
    show_rounds("Speed-up from 1 to 2 workers", ones / twos, 1.7, digits=2)
    net = np.median((ones - least) / (twos - least))
    show("  with the time of the 100-run study taken off both", f"{net:.2f}")
    show_solved(reachstudy.load(out), ends)
    size = sum(path.stat().st_size for path in out.rglob("*.parquet"))
    show("Bytes for each run, with its trace", f"{size / (4 * MILLION):.0f}")
    share = share_in_search(paper_study(folder, MILLION))
    show("Share of a worker's time in the search", f"{share:.0%}")


def engine_alone() -> None:
    lanes, single = engine.against_one_at_a_time()
    show("Search in lanes, for each counted evaluation", f"{np.median(lanes):.2f} ns")
    show("The same, one run at a time, problem inlined", f"{np.median(single):.2f} ns")
    show_rounds("  times faster", single / lanes, 3, digits=2)
    for n in (2, 5, 10, 20, 50):
        cost, evaluations = engine.with_variables(n)
        show(f"{n} variables: {evaluations:,.0f} evaluations in cycle 1, each", f"{cost:.1f} ns")


if __name__ == "__main__":
    heading(f"Speed (medians of {ROUNDS} rounds or more)")
    with tempfile.TemporaryDirectory() as scratch:
        whole_process(Path(scratch))
    engine_alone()
