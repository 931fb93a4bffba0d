"""The solver: arrays in, arrays out. The last axis of every array is the run."""
