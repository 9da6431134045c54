"""The finite-sample error bound of Section 4 of Giordano, Jordan and Broderick (2019).

The symbols are the paper's. G is the estimating equation, H is its Jacobian at unit weights, and w is a weight vector.
C_op bounds the norm of H^-1, M_k bounds G's k-th derivative in theta, and delta_k bounds the change that w makes in
that derivative.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from hoij._errors import InputError
from hoij._inputs.arrays import floats
from hoij._series.terms import terms
from hoij._solve.centre import Centre

# The ball's radius is found by so many rounds of a fixed-point iteration. Each enlarges it by the second factor, since
# the fixed point must be passed and not just met.
_RADIUS_ROUNDS, _SPARE_RADIUS = 100, 1.001
_NOISE_SAFETY = 10  # This multiple of the rounding in the fit itself is added to the bound.


class Constants(NamedTuple):
    """Assumptions 3 to 5 for each weight vector. The last axis of `M` and `delta` counts derivatives from 0."""

    C_op: np.ndarray
    M: np.ndarray
    delta: np.ndarray


def recursion(constants: Constants, order: int) -> np.ndarray:
    """For each weight vector, the bound on the error of the series of `order`; infinite where Condition 1 fails."""
    C_op, M, delta = constants
    # Condition 1. The paper writes M_3 for the Lipschitz constant of H, which Assumption 4 numbers M_2.
    rho = C_op * delta[:, 1] + C_op**2 * M[:, 2] * delta[:, 0]
    holds = rho < 1
    inverse = C_op / np.where(holds, 1 - rho, 1)  # Lemma 1
    derivatives: list[np.ndarray] = []
    for k in range(1, order + 2):  # Lemmas 3 and 4
        total: Any = 0
        for a, K, omega in terms(k):
            total += a * (delta[:, len(K)] + (1 - omega) * M[:, len(K)]) * math.prod(derivatives[i - 1] for i in K)
        derivatives.append(inverse * total)
    # The integral remainder of Lemma 9 (Eq. 13), with (1 - t)^order integrated rather than bounded by one.
    return np.where(holds, derivatives[-1] / math.factorial(order + 1), np.inf)


def given_constants(constants: Any, count: int, order: int) -> Constants:
    """Check the user's `constants`, and broadcast them to `count` weight vectors. The unused M_0 is set to zero."""
    length = max(order + 2, 3)
    usage = (
        f'Pass {{"C_op": number, "M": [M_1, ..., M_{length - 1}], "delta": [delta_0, ..., delta_{order + 1}]}} with '
        "finite values that are not negative. Each may have a leading axis for the weight vectors."
    )
    if not isinstance(constants, Mapping) or set(constants) != set(Constants._fields):
        raise InputError(f"`constants` does not have the keys C_op, M and delta. {usage}")
    C_op, M, delta = (floats(constants[name], name) for name in Constants._fields)
    M, delta = np.atleast_2d(M)[:, : length - 1], np.atleast_2d(delta)[:, : order + 2]
    shapes = ((C_op.reshape(-1), ()), (M, (length - 1,)), (delta, (order + 2,)))
    if any(value.shape not in ((1, *shape), (count, *shape)) for value, shape in shapes):
        raise InputError(f"`constants` has the wrong number of values for order {order}. {usage}")
    C_op, M, delta = (np.broadcast_to(value, (count, *shape)) for value, shape in shapes)
    if not all(np.all(np.isfinite(value) & (value >= 0)) for value in (C_op, M, delta)):
        raise InputError(f"`constants` has a negative or infinite value. {usage}")
    return Constants(C_op, np.pad(M, ((0, 0), (1, 0))), delta)


def glm_bound(centre: Centre, weights: np.ndarray, order: int) -> np.ndarray:
    """The bound in theta for a canonical GLM and `(count, n)` weights, from constants that hold over a ball of roots.

    Work in whitened coordinates, where H = I, with row i's features x_i and curvature c_i. The derivatives of
    these losses satisfy |l^(k+1)| <= K_k l'' with K_2 <= 1, so within a radius R of the fit every curvature
    changes by at most the factor g = exp(K_2 R max|x_i|). Lemma 4 needs only operator norms, so
        C_op = g,   M_k = K_k g max|x_i|^(k-1),   delta_k = K_k g max|x_i|^(k-1) |sum |w_i - 1| c_i x_i x_i^T|,
        delta_0 = |G(0, w)| + R delta_1.
    If R >= C_op delta_0, then G points outwards on the sphere for all weights between 1 and w, so the ball holds
    their solutions.
    """
    x, eta, data = (centre.local.rows[key] for key in ("x", "base", "data"))
    eta, family = eta + data["offset"], centre.recipe.family
    if family == "gaussian":
        mean, variance = eta, np.ones_like(eta)
    elif family == "poisson":
        mean = variance = np.exp(eta)
    else:
        mean, variance = expit(eta), expit(eta) * expit(-eta)
    slope, curvature = data["weight"] * (mean - data["y"]), data["weight"] * variance
    K = np.array([0.0, *(_derivative_ratio(family, k) for k in range(1, max(order + 2, 3)))])
    lengths = np.linalg.norm(x, axis=1)

    # For each weight vector: |G(0, w)|, the matrix norm in delta_k, and the largest |x_i| of a reweighted row.
    residual, reweighted, longest = np.zeros((3, len(weights)))
    for b, w in enumerate(weights):
        rows = np.flatnonzero(w != 1)
        change = w[rows] - 1.0
        residual[b] = np.linalg.norm((change * slope[rows]) @ x[rows])
        reweighted[b] = np.linalg.eigvalsh((x[rows].T * (np.abs(change) * curvature[rows])) @ x[rows])[-1]
        longest[b] = lengths[rows].max(initial=0)

    with np.errstate(all="ignore"):  # Where no ball exists the radius runs off to infinity.
        radius = residual.copy()
        for _ in range(_RADIUS_ROUNDS):
            growth = np.exp(K[2] * lengths.max() * radius)
            radius = _SPARE_RADIUS * growth * (residual + radius * growth * reweighted)
        growth = np.exp(K[2] * lengths.max() * radius)
        powers = np.maximum(np.arange(len(K)) - 1, 0)
        M = K * growth[:, None] * lengths.max() ** powers
        delta = K * (growth * reweighted)[:, None] * longest[:, None] ** powers
        delta[:, 0] = residual + radius * delta[:, 1]
        bound = recursion(Constants(growth, M, delta), order)
        bound[~(np.isfinite(radius) & (radius >= growth * delta[:, 0]))] = np.inf
    frame_norm = np.linalg.norm(centre.frame.shift(np.eye(x.shape[1])), 2)  # From whitened coordinates to theta.
    return frame_norm * bound + _NOISE_SAFETY * np.linalg.norm(centre.metric.noise)


def _derivative_ratio(family: str | None, k: int) -> float:
    """K_k, a bound on the k-th derivative of the mean function over its first."""
    if family == "gaussian":
        return float(k == 1)
    if family == "poisson":
        return 1.0
    # For s = sigmoid(eta) the ratio is a polynomial in the Bernstein basis of s, whose coefficients are
    # Eulerian numbers over binomial ones.
    eulerian = [sum((-1) ** i * math.comb(k + 1, i) * (j + 1 - i) ** k for i in range(j + 1)) for j in range(k)]
    return max(number / math.comb(k - 1, j) for j, number in enumerate(eulerian))
