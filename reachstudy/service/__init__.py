"""Sweeps that outlive a terminal, and one place to watch them. The folders are the only state."""
