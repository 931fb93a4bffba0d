"""`guarded`: trust-region SQP on an augmented Lagrangian. docs/method.md describes it.

It minimises F = -f0. Arrays have a row for each run. Its arithmetic is in a fixed order, without
BLAS or the C library, so that a run's bits depend on neither its neighbours nor the CPU.
"""
