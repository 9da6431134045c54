"""Intervals for a random forest's predictions.

Data: diabetes progression (Efron, Hastie, Johnstone and Tibshirani), as shipped with scikit-learn.
"""

from sklearn.datasets import load_diabetes
from sklearn.ensemble import RandomForestRegressor

import hoij

X, y = load_diabetes(return_X_y=True)
forest = RandomForestRegressor(1500, min_samples_leaf=10, max_features=3, random_state=0).fit(X[:400], y[:400])
result = hoij.ensemble.forest_variance(forest, X[400:])
print(f"Reliable with 1,500 trees: {result.reliable}")
for prediction, low, high in zip(result.estimate[:8], *result.confidence_interval(), strict=False):
    print(f"{prediction:6.1f}  ({low:5.1f}, {high:5.1f})")
