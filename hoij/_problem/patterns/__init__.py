"""Choosing the pattern of a Hessian, from what the rows read and what the penalty couples. Start with `choice.py`."""
