"""Precision, compiling, devices and threads. Nothing here knows any statistics."""
