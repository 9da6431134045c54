"""What refits are for: standard errors, intervals and model selection."""
