"""Where work runs: here, on a scheduler, or in a queue. Knows nothing of studies."""
