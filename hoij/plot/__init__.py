"""Pictures of results, on matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes."""

from hoij.plot._plots import distribution, error_by_order, influence, intervals, tuning

__all__ = ["distribution", "error_by_order", "influence", "intervals", "tuning"]
