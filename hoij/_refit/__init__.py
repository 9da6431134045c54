"""The engine: from weights to checked refits."""
