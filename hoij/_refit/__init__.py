"""The engine: from weights to checked refits.

`collect.py` is the entry, and `engine.py` streams refits to it. Read `state.py` for the records, `plan.py` for the
steps that a refit goes through, and `rules.py` for when it is accepted.
"""
