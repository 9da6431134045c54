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

from hoij._errors import InputError
from hoij._linalg.elimination import eliminate
from hoij._problem.recipe import Scoring
from hoij._problem.structure import Opaque, Structure
from hoij._runtime.rows import map_rows
from hoij.models._design import summed
from hoij.models._mixed.parameters import Parameters

_LOST = 1e-10  # A refit has lost a direction of the coefficients if it keeps less than this share of its squares.
_ROUNDING = 1e-13  # What a QR decomposition leaves of a column that others span, as a share of its length.
# The regressors span a random effect if they leave less than this share of its squares unexplained. That allows for the
# rounding of a regression on ill-conditioned columns.
_SPANNED = 1e-7
_LOG_ROOT_TWO_PI = float(np.log(2 * np.pi)) / 2


def linear_model(
    z: np.ndarray, x: np.ndarray, y: np.ndarray, codes: np.ndarray, scale: float, *, reml: bool
) -> tuple[Structure, Scoring]:
    """The structure and scoring for observations in the groups `codes`. `scale` is about the residuals' spread."""
    rows, (q, p) = _by_group(z, x, y, codes), (z.shape[1], x.shape[1])
    size, scoring = q * (q + 1) // 2 + p + 1, Scoring(rows, np.arange(len(rows["y"])), loss=Partial(group_loss))
    _check_residuals(rows)
    if not reml:
        return summed(Partial(group_loss), rows, size, minimises=True), scoring
    whitened = rows["x"] @ np.linalg.pinv(triangular_factor(x) / scale)
    _check_restricted(rows["z"], whitened[:, :q] / scale)
    data = {"groups": rows, "first": whitened[:, :q], "rest": whitened[:, q:].mT @ whitened[:, q:]}
    data["squares"] = whitened.mT @ whitened / scale**2
    known: dict[str, Any] = {"minimises": True, "linear_in_w": False, "multilinear": False}
    return Opaque(function=Partial(_restricted), rows=data, present=np.ones(len(whitened)), size=size, **known), scoring


def _check_residuals(rows: dict[str, np.ndarray]) -> None:
    """Raise if the regressors and the effects together fit the response exactly, with observations to spare."""
    q = rows["z"].shape[1]
    x, y = np.concatenate(rows["x"][:, q:]), rows["y"][:, q:].ravel()
    lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    coefficients, _, rank, _ = np.linalg.lstsq(x / lengths, y)
    exact = np.linalg.norm(y - x / lengths @ coefficients) <= _ROUNDING * np.linalg.norm(rows["y"])
    if exact and np.maximum(rows["count"] - q, 0).sum() > rank:
        raise InputError(
            "`X` and the random effects leave no residual within the groups, so the likelihood has no maximum. If `y` "
            "is measured once for each group, keep one row of each and use `models.glm`."
        )


def _check_restricted(z: np.ndarray, basis: np.ndarray) -> None:
    """Raise if the regressors span an effect of every group. `basis` is the groups' first rows of an orthonormal X."""
    whitened = z @ np.linalg.inv(triangular_factor(z.reshape(-1, z.shape[2])))
    spanned = basis.mT @ whitened
    if np.linalg.eigvalsh(np.sum(spanned.mT @ spanned, axis=0))[-1] > 1 - _SPANNED:
        raise InputError(
            "The columns of `X` can fit a random effect of every group exactly, so the restricted likelihood says "
            "nothing of its variance. Drop the columns that tell the groups apart, or that random effect."
        )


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
    # The projection on any lost directions keeps the determinant finite. Unlike a ridge, it adds nothing that varies.
    squares = jnp.tensordot(jax.lax.stop_gradient(w), data["squares"], 1)
    lost = _LOST * jnp.linalg.inv(squares + _LOST * jnp.eye(len(squares)))
    return w @ losses + _log_determinant(information + lost @ lost) / 2


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    """The log determinant of a positive definite matrix. Its own derivative compiles faster than Cholesky's does."""
    return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))))


_log_determinant.defjvps(lambda change, _, matrix: jnp.sum(_inverse(matrix) * change))
_inverse: Any = jax.custom_jvp(jnp.linalg.inv)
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
        rounding = _ROUNDING * np.linalg.norm(found, axis=1, keepdims=True)
        factors[groups, : found.shape[1]] = np.where(np.abs(found) > rounding, found, 0)
    parts = {"z": factors[:, :q, :q], "x": factors[:, :, q:-1], "y": factors[:, :, -1], "count": 1.0 * counts}
    return {key: np.ascontiguousarray(part) for key, part in parts.items()}
