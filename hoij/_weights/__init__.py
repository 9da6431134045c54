"""Every source of weights: given, dropped, folds, bootstrap schemes, and their seeds."""
