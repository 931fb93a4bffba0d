"""Study files, start designs, and the plan of runs."""
