"""Scoring the rows that a refit holds out, for cross-validation and prediction intervals."""
