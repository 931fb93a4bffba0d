"""Other libraries' solvers, in the form that the referee calls."""
