"""The linear algebra of fits and refits. `interface.py` says what the rest of hoij may ask of a matrix."""
