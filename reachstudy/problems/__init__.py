"""What a problem is: the built-in ones, tables, and calls of SciPy and Pyomo."""
