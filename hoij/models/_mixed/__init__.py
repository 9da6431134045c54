"""Mixed models: the marginal likelihood of each group, in closed form (`linear.py`) or by Laplace's method."""
