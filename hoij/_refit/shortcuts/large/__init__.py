"""The shortcuts for models with many parameters, whose rows read theta through a few indices.

own_block.py   leaving out each row in linear time, with `response.py` for the other blocks
lbfgs.py       any refit by passes over the rows: `descent.py` takes the steps, and `passes.py` evaluates them
"""
