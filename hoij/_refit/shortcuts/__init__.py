"""Ways to find some jobs' refits without a pass over the data for each. Start with `shortcut.py`."""
