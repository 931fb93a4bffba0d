"""Fused arithmetic has the bits of NumPy's."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import case, outcomes, sobol

from reachstudy.compiler import fusion, stream

BOUNDED_BY_CASE = {
    "minimize": "1e9*(x1 - 1e-9*x2)^2 + 1e-9*(x2 - 3)^2",
    "parameters": {"most": [1, 2, 4]},
    "upper": [1e-8, "most"],
}
STUDIES = {
    "smooth": {"problems": "hs71", "starts": sobol(37, 1, 5), "precision": 28},
    "kinked": case("abs-equality") | {"starts": sobol(19, -2, 2)},
    "undefined": case("sqrt-edge") | {"starts": sobol(19, -1, 1)},
    "cases": {
        "problem": {"p": BOUNDED_BY_CASE},
        "starts": sobol(7, 0, [1e-8, 1]),
    },
}


@pytest.mark.parametrize("name", STUDIES)
def test_guarded_has_the_same_traces_fused(name, monkeypatch):
    passes, run = [], stream.Stream.run
    monkeypatch.setattr(stream.Stream, "run", lambda *given: passes.append(run(*given)))
    traces = []
    for fewest in (math.inf, 1):
        assert not passes
        monkeypatch.setattr(fusion, "FEWEST_RUNS", fewest)
        _, found = outcomes(STUDIES[name] | {"schemes": "guarded"})
        traces.append({key: rows.tobytes() for key, rows in found["guarded"].traces.items()})
    assert passes
    assert traces[0] == traces[1]


def state_of(runs):
    return SimpleNamespace(
        run=np.arange(runs),
        batch_size=fusion.FEWEST_RUNS,
        lower=np.zeros((2, 1)),
        evaluator=SimpleNamespace(constraints=0),
    )


def arithmetic(s, a, b):
    s.count = (a > b) + 2 * s.run
    flags = (a <= b) | ~np.isfinite(a) & (a != b)
    extremes = np.minimum(a, b), np.maximum(a, b), np.fmin(a, b), np.fmax(a, b)
    return flags, np.where(flags, a / 4, -b), np.sqrt(abs(a)) * b - s.lower, *extremes


@np.errstate(all="ignore")
def test_infinities_and_nans_of_every_kind_of_operation():
    odd = [0.0, 1.5, -3.0, 5e-324, 1e308, math.inf, -math.inf, math.nan, -1e-9]
    a, b = (grid.ravel() for grid in np.meshgrid(odd, odd))
    plain, fused = state_of(len(a)), state_of(len(a))
    expected, found = arithmetic(plain, a, b), fusion.fused(arithmetic)(fused, a, b)
    for one, other in zip((plain.count, *expected), (fused.count, *found), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def test_an_array_of_another_length_never_reaches_a_kernel():
    add = fusion.fused(lambda _, a: (a + 1,))
    assert add(state_of(16), np.zeros(16))[0].sum() == 16
    with pytest.raises(KeyError):
        add(state_of(16), np.zeros(15))


def test_a_branch_on_values_is_refused():
    with pytest.raises(TypeError, match="cannot branch"):
        fusion.fused(lambda _, a: (a if a > 0 else -a,))(state_of(16), np.zeros(16))
