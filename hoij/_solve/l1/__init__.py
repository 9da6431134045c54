"""The fit of an objective with an L1 penalty or a sparse design, by active sets. Start with `minimum.py`."""
