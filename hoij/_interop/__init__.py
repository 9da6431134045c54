"""Fits from models that other libraries have fitted."""
