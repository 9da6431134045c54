"""The linear mixed model, whose marginal likelihood has a closed form.

A group with m observations has the q columns Z of its effects, the p regressors X and the response y. An orthogonal
change of its observations leaves the likelihood as it is. So each group keeps only the triangular factor of [Z X y],
which has at most q + p + 1 rows however large the group is. Only the first q of those rows see the effects.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._linalg.elimination import eliminate
from hoij._problem.recipe import Scoring
from hoij._problem.structure import Opaque, Structure
from hoij._runtime.rows import map_rows
from hoij.models._design import summed
from hoij.models._mixed.parameters import Parameters

# Added to the information on the coefficients, which is about the identity, so that its determinant stays finite in a
# refit that loses a coefficient. It moves the estimate by about this share of a standard error.
_RIDGE = 1e-10
_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi)) / 2


def linear_model(
    z: np.ndarray, x: np.ndarray, y: np.ndarray, codes: np.ndarray, scale: float, *, reml: bool
) -> tuple[Structure, Scoring]:
    """The structure and scoring for observations in the groups `codes`. `scale` is about the residuals' spread."""
    rows, (q, p) = _by_group(z, x, y, codes), (z.shape[1], x.shape[1])
    size, scoring = q * (q + 1) // 2 + p + 1, Scoring(rows, np.arange(len(rows["y"])), loss=Partial(group_loss))
    if not reml:
        return summed(Partial(group_loss), rows, size, minimises=True), scoring
    whitened = rows["x"] @ np.linalg.pinv(triangular_factor(x) / scale)
    data = {"groups": rows, "first": whitened[:, :q], "rest": whitened[:, q:].mT @ whitened[:, q:]}
    known: dict[str, Any] = {"minimises": True, "linear_in_w": False, "multilinear": False}
    return Opaque(function=Partial(_restricted), rows=data, present=np.ones(len(whitened)), size=size, **known), scoring


def with_effects(rows: Any, structure: Structure, theta: np.ndarray) -> tuple[Structure, np.ndarray]:
    """The recipe's `local`: the structure as it is, and the groups' `(groups, q)` predicted effects."""
    return structure, map_rows(_effects, (theta,), rows, width=4 * rows["x"][0].size)


def group_loss(theta: Array, row: Any) -> Array:
    """One group's negative marginal log-likelihood."""
    return _loss_and_information(theta, row, row["z"][:, :0])[0]


def _restricted(theta: Array, w: Array, data: Any) -> Array:
    """The REML objective, which adds half the log determinant of the information on the coefficients."""
    losses, first = jax.vmap(_loss_and_information, (None, 0, 0))(theta, data["groups"], data["first"])
    information = jnp.tensordot(w, first + data["rest"], 1) * jnp.exp(-2 * theta[-1])
    return w @ losses + _log_determinant(information + _RIDGE * jnp.eye(len(information))) / 2


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    """The log determinant of a positive definite matrix. Its own derivative compiles faster than Cholesky's does."""
    return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))))


_log_determinant.defjvps(lambda change, _, matrix: jnp.sum(_inverse(matrix) * change))
_inverse = jax.custom_jvp(jnp.linalg.inv)
_inverse.defjvps(lambda change, inverse, _: -inverse @ change @ inverse)


def _loss_and_information(theta: Array, row: Any, columns: Array) -> tuple[Array, Array]:
    """A group's loss, and the information that its first q rows have on the coefficients of these `(q, k)` columns."""
    parameters, _, covariance, residuals = _in_units_of_the_scale(theta, row)
    sides = jnp.column_stack([residuals[: len(covariance)], columns])
    solution, pivots, _ = eliminate(covariance, sides)
    squares = jnp.sum(sides[:, 0] * solution[:, 0]) + jnp.sum(residuals[len(covariance) :] ** 2)
    loss = row["count"] * (parameters.log_scale + _LOG_ROOT_TWO_PI) + (jnp.sum(jnp.log(pivots)) + squares) / 2
    return loss, jnp.sum(columns[:, :, None] * solution[:, None, 1:], axis=0)


def _effects(theta: Array, row: Any) -> Array:
    """A kernel: the mean of one group's effects, given its data."""
    parameters, loadings, covariance, residuals = _in_units_of_the_scale(theta, row)
    return parameters.root @ loadings.T @ eliminate(covariance, residuals[: len(covariance), None]).solution[:, 0]


def _in_units_of_the_scale(theta: Array, row: Any) -> tuple[Parameters, Array, Array, Array]:
    """The parameters, the first q rows' loadings on u and their covariance, and all the rows' residuals."""
    q = len(row["z"])
    parameters = Parameters.of(theta, row["x"].shape[1], q)
    precision = jnp.exp(-parameters.log_scale)
    loadings = precision * row["z"] @ parameters.root
    covariance = jnp.eye(q, dtype=theta.dtype) + jnp.sum(loadings[:, None] * loadings, axis=2)
    return parameters, loadings, covariance, precision * (row["y"] - row["x"] @ parameters.coefficients)


def triangular_factor(matrices: np.ndarray) -> np.ndarray:
    """The factor R of each matrix's QR decomposition."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def _by_group(z: np.ndarray, x: np.ndarray, y: np.ndarray, codes: np.ndarray) -> dict[str, np.ndarray]:
    """Each group's "count" of observations, and the parts "z", "x" and "y" of its factor, padded with rows of zeros."""
    table, counts, q = np.column_stack([z, x, y])[np.argsort(codes, kind="stable")], np.bincount(codes), z.shape[1]
    starts = np.cumsum(counts) - counts
    factors = np.zeros((len(counts), max(min(counts.max(), table.shape[1]), q), table.shape[1]))
    for count in np.unique(counts):
        groups = np.flatnonzero(counts == count)
        found = triangular_factor(table[starts[groups, None] + np.arange(count)])
        factors[groups, : found.shape[1]] = found
    parts = {"z": factors[:, :q, :q], "x": factors[:, :, q:-1], "y": factors[:, :, -1], "count": 1.0 * counts}
    return {key: np.ascontiguousarray(part) for key, part in parts.items()}
