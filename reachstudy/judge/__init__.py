"""Whether a point is feasible, solved, or the same as another. Nothing else decides that."""
