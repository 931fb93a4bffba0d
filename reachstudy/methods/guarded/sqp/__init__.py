"""One step of sequential quadratic programming and its verdict, in machine code."""
