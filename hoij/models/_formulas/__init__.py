"""Regressions from a formula and a data frame. Start with `regression.py`."""
