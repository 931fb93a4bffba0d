"""Reproducibility checks: recompute a baseline, judge it, and keep a history."""
