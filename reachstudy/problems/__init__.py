"""Problems: formulas, Python functions and the built-in library."""
