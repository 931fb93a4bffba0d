"""What a study can compare: the paper's schemes, `guarded`, and other solvers."""
