"""`guarded`, which stops only at a feasible, stationary point. docs/method.md derives it.

Its arithmetic is in a fixed order, without BLAS or the C library, so that a run's bits depend on
neither its neighbours nor the CPU.
"""
