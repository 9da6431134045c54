"""Pictures of results, on matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes."""

from hoij.plot._plots import distribution, error_by_order, influence, intervals
from hoij.plot._predictions import calibration, held_out, prediction_band
from hoij.plot._survival import survival
from hoij.plot._tuning import tuning

__all__ = [
    "calibration",
    "distribution",
    "error_by_order",
    "held_out",
    "influence",
    "intervals",
    "prediction_band",
    "survival",
    "tuning",
]
