"""Where we lean on what a library does not promise. A test names the versions that were tried."""

from numba import njit

# Without `_nrt`, Numba counts references to every array that a function is given, and the counts
# take longer than a small problem's arithmetic. Such a function may not allocate.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
compiled = njit(**_OPTIONS)
inlined = njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)
