"""Refits whose Jacobian is singular, or nearly so. Start with `identified.py`."""
