"""The root, and the one factorization."""
