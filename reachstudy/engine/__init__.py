"""The paper's method: search, merit, cycles and state. Plain Python and NumPy."""
