"""The search for a root of a smooth equation at unit weights, on the host. Start with `locate.py`."""
