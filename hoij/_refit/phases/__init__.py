"""The iterations that bring a refit to its root, as pure JAX functions. Start with `phase.py`."""
