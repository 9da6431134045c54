"""Binomial and Poisson mixed models, by Laplace's approximation to each group's marginal likelihood.

Given its standardised effects u, a group's loss is that of a GLM, plus |u|^2 / 2. The approximation is the minimum of
that over u, plus half the log determinant of its Hessian there.

Groups may differ greatly in size, so their observations are cut into *chunks* of one length. The last chunk of a group
is padded with observations of no weight. The data hold "chunks", each chunk's "group", and for each group a "constant"
of its likelihood and the "start" of the search for u.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._inputs.arrays import take_rows
from hoij._linalg.elimination import eliminate
from hoij._problem.inner import Objective, minimiser
from hoij._problem.recipe import Scoring
from hoij._problem.runner import Runner
from hoij._problem.structure import Opaque, Structure
from hoij.models._families import Family
from hoij.models._glm import Glm
from hoij.models._mixed.parameters import Parameters

_CHUNK_COST = 2  # Adding a chunk to its group costs as much as so many observations.


def laplace_model(
    model: Glm, observations: dict[str, np.ndarray], codes: np.ndarray, constants: np.ndarray
) -> tuple[Structure, Scoring]:
    """The structure and scoring for `observations` in the groups `codes`.

    Each observation has "z", "x", "y", "offset" and "weight", and one of the `constants` of the negative
    log-likelihood.
    """
    counts, (q, p) = np.bincount(codes), (observations[key].shape[1] for key in "zx")
    lengths = np.unique(
        np.append(np.geomspace(1, counts.max(), 30).astype(int), [np.median(counts), counts.max()])
    ).astype(int)
    length = min(lengths, key=lambda each: np.sum(-(-counts // each)) * (each + _CHUNK_COST))
    chunks = -(-counts // length)
    group, firsts = np.repeat(np.arange(len(counts)), chunks), np.cumsum(chunks) - chunks
    places = (np.arange(len(group)) - firsts[group])[:, None] * length + np.arange(length)  # Within the group.
    is_real = places < counts[group, None]
    rows = np.argsort(codes, kind="stable")[(np.cumsum(counts) - counts)[group, None] + places * is_real]
    table = take_rows(observations, rows)
    table["weight"] = table["weight"] * is_real
    by_group = {"constant": np.bincount(codes, constants), "start": np.zeros((len(counts), q))}
    data = {"chunks": table, "group": None if len(group) == len(counts) else group, **by_group}
    size = q * (q + 1) // 2 + p
    structure = Opaque(
        function=Partial(_objective, model), rows=data, present=np.ones(len(counts)), size=size, minimises=True
    )
    one_group = Partial(_loss_of_one, model, table, np.arange(chunks.max()))
    return structure, Scoring({"first": firsts, "chunks": chunks, **by_group}, np.arange(len(counts)), loss=one_group)


def with_effects(structure: Structure, theta: np.ndarray) -> tuple[Structure, np.ndarray]:
    """The recipe's `local`: the structure with its searches starting at the modes, and the `(groups, q)` effects."""
    modes = Runner(structure).whole(_modes, theta)
    root = Parameters.of(theta, 0, modes.shape[1]).root
    return replace(structure, rows=structure.rows | {"start": modes}), modes @ root.T


def _objective(model: Glm, theta: Array, w: Array, data: Any) -> Array:
    return w @ _group_losses(model.family, theta, data)


def _loss_of_one(model: Glm, table: Any, slots: Array, theta: Array, row: Any) -> Array:
    """The loss of the group whose chunks `row` locates in `table`. `slots` counts the largest group's chunks."""
    is_own = slots < row["chunks"]
    chunks = jax.tree.map(lambda leaf: jnp.asarray(leaf)[row["first"] + slots * is_own], table)
    chunks["weight"] *= is_own[:, None]
    data = {"chunks": chunks, "group": 0 * slots, "constant": row["constant"], "start": row["start"][None]}
    return _group_losses(model.family, theta, data)[0]


def _group_losses(family: Family, theta: Array, data: Any) -> Array:
    arguments = _arguments(theta, data)
    u = _minimiser(family)(arguments, data["start"])
    pivots = eliminate(_derivative(family, 2, arguments, u), jnp.zeros((*u.shape, 0), u.dtype)).pivots
    return _derivative(family, 0, arguments, u) + jnp.sum(jnp.log(pivots), axis=1) / 2 + data["constant"]


def _modes(structure: Structure, theta: Array) -> Array:
    """A kernel: each group's most probable u."""
    (model,), data = structure.function.args, structure.rows
    return _minimiser(model.family)(_arguments(theta, data), data["start"])


def _arguments(theta: Array, data: Any) -> dict[str, Any]:
    """What `_derivative` needs: each observation's linear predictor without the effects, and its loadings on u."""
    chunks = data["chunks"]
    root, coefficients, _ = Parameters.of(theta, chunks["x"].shape[2], chunks["z"].shape[2])
    moving = {"base": chunks["x"] @ coefficients + chunks["offset"], "loadings": chunks["z"] @ root}
    return moving | {"y": chunks["y"], "weight": chunks["weight"], "group": data["group"]}


@cache
def _minimiser(family: Family) -> Callable[[Any, Array], Array]:
    value, gradient, hessian = (partial(_derivative, family, order) for order in range(3))
    return minimiser(Objective(gradient, lambda *point: (value(*point), gradient(*point), hessian(*point))))


def _derivative(family: Family, order: int, arguments: Any, u: Array) -> Array:
    """The derivative of this order of every group's loss in its u. "group" is None if each group has one chunk."""
    loadings, group = arguments["loadings"], arguments["group"]
    eta = arguments["base"] + jnp.sum(loadings * (u if group is None else u[group])[:, None], axis=2)

    def slope(order: int, eta: Array) -> Array:
        if order:
            return jax.jvp(partial(slope, order - 1), (eta,), (jnp.ones_like(eta),))[1]
        return arguments["weight"] * family.loss(eta, arguments["y"])

    if order == 0:
        terms, prior = slope(0, eta), jnp.sum(u**2, axis=1) / 2
    elif order == 1:
        terms, prior = slope(1, eta)[..., None] * loadings, u
    else:
        terms = slope(2, eta)[..., None, None] * loadings[..., None] * loadings[..., None, :]
        prior = jnp.eye(u.shape[1], dtype=u.dtype)
    sums = terms.sum(axis=1)
    return prior + (sums if group is None else jax.ops.segment_sum(sums, group, len(u), indices_are_sorted=True))
