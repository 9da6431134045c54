"""Leave-one-out and the bootstrap for a logistic regression, from one fit, beside a scikit-learn refit loop.

Data: Wisconsin diagnostic breast cancer (Wolberg, Street and Mangasarian), as shipped with scikit-learn.
"""

import time

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import hoij

X, y = load_breast_cancer(return_X_y=True, as_frame=True)
X = (X - X.mean()) / X.std(ddof=0)


def with_hoij():
    start = time.perf_counter()
    fit = hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0))
    return fit, hoij.cross_validate(fit), hoij.bootstrap(fit, n_resamples=2000, rng=0), time.perf_counter() - start


*_, first = with_hoij()
fit, held_out, resampled, again = with_hoij()
print(held_out, end="\n\n")
print("95% BCa intervals for the first coefficients")
for name, estimate, low, high in zip(fit.names[:6], fit.theta, *resampled.confidence_interval(), strict=False):
    print(f"{name:<16}{estimate:7.3f}  ({low:6.3f}, {high:6.3f})")
print(resampled.refits, end="\n\n")

features, labels, model = X.to_numpy(), y.to_numpy(), LogisticRegression(solver="newton-cholesky", tol=1e-6)
start = time.perf_counter()
probabilities = [
    model.fit(np.delete(features, i, axis=0), np.delete(labels, i)).predict_proba(features[[i]])[0, 1]
    for i in range(len(labels))
]
middle = time.perf_counter()
for weights in resampled.weights()[:100]:
    model.fit(features, labels, sample_weight=weights)
loop = middle - start + 20 * (time.perf_counter() - middle)

print(f"Leave-one-out log loss: hoij {held_out.mean:.5f}, refit loop {log_loss(labels, probabilities):.5f}")
print(f"hoij:         {again:5.1f} s ({first:.1f} s the first time, with compilation)")
print(f"scikit-learn: {loop:5.1f} s (its bootstrap timed on 100 of the 2,000 resamples)")
