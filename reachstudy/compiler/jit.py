"""Numba's decorators, for functions that work in arrays that they are given."""

from numba import njit

from reachstudy.internals import WITHOUT_REFERENCE_COUNTS

_OPTIONS = {"nogil": True, "error_model": "numpy", **WITHOUT_REFERENCE_COUNTS}
compiled = njit(**_OPTIONS)
inlined = njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
