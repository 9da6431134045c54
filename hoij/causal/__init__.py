"""Treatment effects, and means with missing outcomes."""

from hoij.causal._dml import dml
from hoij.causal._stacked import aipw, ipw, outcome_regression

__all__ = ["aipw", "dml", "ipw", "outcome_regression"]
