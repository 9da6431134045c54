"""The second engine: refits with an L1 penalty or a sparse design, in NumPy. Start with `engine.py`."""
