"""The paper's Table 3 beside our runs from its start."""

from collections.abc import Iterator
from itertools import zip_longest

import click
import numpy as np

from reachstudy.analysis.printed import MEASURES, PRINTED
from reachstudy.cli.terminal import print_table
from reachstudy.problems.table import library
from reachstudy.runner.single import Solution, solve
from reachstudy.text import short

_PRECISIONS = (53, 28)
_NEAR = 1.25  # the ratio within which two costs agree


def print_table3() -> None:
    ours = {
        bits: {name: solve("paper", name, precision=bits) for name in PRINTED}
        for bits in _PRECISIONS
    }
    header = [
        "cycle",
        *(f"{side}\nC{v}" for side in ("printed", "53-bit", "28-bit") for v in (1, 2)),
    ]
    for name, printed in PRINTED.items():
        runs = [ours[bits][name] for bits in _PRECISIONS]
        traces = zip_longest(printed.constraints, *(run.trace["constraints"] for run in runs))
        rows = [[str(cycle), *_cells(pairs)] for cycle, pairs in enumerate(traces, 1)]
        for measure, label in MEASURES.items():
            values = [getattr(column, measure) for column in (printed, *runs)]
            rows.append(
                [
                    label.replace("largest", "max"),
                    *(cell for value in values for cell in ("", short(value))),
                ]
            )
        errors = [abs(run.objective - library()["paper"]["optimum"]) for run in runs]
        rows.append(["error", "", "", *(c for error in errors for c in ("", short(error)))])
        print_table(name, header, rows)
    verdicts = [list(_claims(ours[bits])) for bits in _PRECISIONS]
    print_table(
        f"What agrees (costs within {_NEAR - 1:.0%}; the paper's sum M is taken as evaluations)",
        ["the paper", *(f"{bits} bits" for bits in _PRECISIONS)],
        (
            [claims[0][0], *("agrees" if holds else "differs" for _, holds in claims)]
            for claims in zip(*verdicts, strict=True)
        ),
        left=3,
    )
    click.echo("One start proves little: studies/robustness.toml makes these into statistics.")


def _cells(pairs: tuple[np.ndarray | None, ...]) -> Iterator[str]:
    for pair in pairs:
        yield from (
            ["", ""]
            if pair is None
            else (f"{c:.4f}" if abs(c) > 0.01 else short(c, 4) for c in pair)
        )


def _claims(runs: dict[str, Solution]) -> Iterator[tuple[str, bool]]:
    for cycle, name in ((1, "monotone-cube"), (2, "powell")):
        found = runs[name].trace["constraints"][cycle - 1]
        printed = PRINTED[name].constraints[cycle - 1]
        label = "C of cycle 1" if cycle == 1 else f"{name}: C of cycle 2"
        yield f"{label}, within 1%", np.allclose(found, printed, rtol=0.01, atol=0)
    for name, column in PRINTED.items():
        for measure, label in MEASURES.items():
            ratio = getattr(runs[name], measure) / getattr(column, measure)
            yield f"{name}: {label} {short(getattr(column, measure))}", 1 / _NEAR <= ratio <= _NEAR
    powell, fit, *monotone = (run.evaluations for run in runs.values())
    yield "the monotone schemes cost least", max(monotone) < min(powell, fit)
    yield "quadratic-fit costs less than powell", fit < powell
