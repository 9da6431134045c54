"""The engine: from weights to checked refits.

`collect.py` is the entry, and `engine.py` streams refits to it. Read `state.py` for the records, `plan.py` for the
steps that a refit goes through, and `rules.py` for when it is accepted.

    what is asked        options, job, common_factor
    how it is planned    plan, thresholds, and what is measured once for a fit: evidence, float32
    how it is run        engine, schedule (from the host), traced (within the user's program), state, rules
    the methods          phases/, shortcuts/, singular/ (lost directions), l1/, polynomial (the bare series)
    what comes back      collect, store, refits, solutions, reasons, patched (thetas that are not written out)
"""
