"""Choosing hyperparameters by their held-out loss. Start with `tune.py`."""
