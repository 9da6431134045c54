"""The sampling variance of bagged estimates, after Peng, Mentch and Stefanski (2021)."""

from hoij.ensemble._forest import forest_variance
from hoij.ensemble._variance import variance

__all__ = ["forest_variance", "variance"]
