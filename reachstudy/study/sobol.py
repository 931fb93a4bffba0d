"""The points of SciPy's `qmc.Sobol(n, rng=seed)`, any of them at once.

SciPy would step through all earlier points, takes a second to import, and may change its
scrambling, on which our run ids depend.
"""

from functools import lru_cache
from importlib.resources import files

import numpy as np

_BITS = 30


def sobol_points(n: int, seed: int, indices: np.ndarray) -> np.ndarray:
    """In the unit cube, as columns. Each bit of an index's Gray code flips some digits."""
    shift, flips = _scrambled(n, seed)
    digits = np.repeat(shift[:, None], len(indices), axis=1)
    gray = (indices ^ (indices >> 1)).astype(np.uint32)
    for bit in range(int(gray.max(initial=0)).bit_length()):
        digits ^= flips[:, bit, None] * (gray >> bit & 1)
    return digits * 2.0**-_BITS


@lru_cache(maxsize=64)
def _scrambled(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Matoušek's scramble: a random shift, and a random triangular mixing of the digits."""
    (generator,) = np.random.default_rng(seed).spawn(1)
    places = np.arange(_BITS, dtype=np.uint32)
    shift = generator.integers(2, size=(n, _BITS), dtype=np.uint32) @ (1 << places)
    mixing = np.tril(generator.integers(2, size=(n, _BITS, _BITS), dtype=np.uint32), -1)
    mixing += np.eye(_BITS, dtype=np.uint32)
    digits = _directions(n)[:, None, :] >> places[::-1, None] & 1  # (variable, digit, direction)
    return shift, (1 << places[::-1]) @ (mixing @ digits % 2)


def _directions(n: int) -> np.ndarray:
    """For each variable, v_j = m_j / 2^j as a whole number of `_BITS` bits (Bratley and Fox)."""
    lines = (files("reachstudy.study") / "sobol-directions.txt").read_text().splitlines()
    table = [line for line in lines if not line.startswith("#")]
    rows = [[1] * _BITS]
    for line in table[: n - 1]:
        polynomial, *m = map(int, line.split())
        degree = len(m)
        while len(m) < _BITS:
            following = m[-degree]
            for k in range(1, degree + 1):
                following ^= (polynomial >> degree - k & 1) * (m[-k] << k)
            m.append(following)
        rows.append(m)
    return np.array(rows, np.uint32) << np.arange(_BITS, dtype=np.uint32)[::-1]
