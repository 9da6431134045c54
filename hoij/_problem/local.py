"""Rows with parameters of their own, which are minimised out of each row's loss.

A row's *profile loss* is the minimum of its loss over its k local parameters, at a given theta. The problem is then an
ordinary sum over rows. Its Hessian is the Schur complement that a block factorization of the joint Hessian leaves, and
a row of zero weight needs no special case. Each row of the structure holds its "data", and the "start" of its search.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from hoij._errors import FitError, listed
from hoij._inputs.layout import Layout
from hoij._jaxpr.tangents import Moves, along, with_rule
from hoij._problem.inner import Objective, minimiser
from hoij._problem.structure import Structure
from hoij._problem.tracing import differentiating
from hoij._runtime.rows import map_rows
from hoij._types import PyTree


def profile_loss(loss: Any, theta: Array, row: Any) -> Array:
    """The minimum of `loss(theta, local, row["data"])` over the flat local parameters."""
    return _profile_loss((loss, theta, row["data"]), row["start"])


def with_fitted_locals(layout: Layout, structure: Structure, theta: np.ndarray) -> tuple[Structure, PyTree]:
    """The structure with each row's search starting at its minimum at `theta`, and those minima in their `layout`."""
    with differentiating():
        found = map_rows(_own_minimum, (structure.function.args[0], theta), structure.rows, width=_width(structure))
    if len(rows := np.flatnonzero(np.isnan(found).any(axis=1))):
        raise FitError(
            f"The local parameters of rows {listed(rows)} have no strict, smooth minimum that descent from `local` "
            "reaches at this theta. Put their prior in the loss, remove any kink, centre any large covariates, or pass "
            "another `local` or `init`."
        )
    return replace(structure, rows=structure.rows | {"start": found}), layout.unravel(found.copy())


def _own_minimum(loss: Any, theta: Array, row: Any) -> Array:
    """A kernel: one row's `(k,)` local parameters."""
    return _minimum((loss, theta, row["data"]), row["start"])


def _width(structure: Structure) -> int:
    """About how many values the search of one row holds."""
    return structure.rows["start"].shape[1] * sum(leaf[0].size for leaf in jax.tree.leaves(structure.rows))


def _value(arguments: Any, local: Array) -> Array:
    loss, theta, data = arguments
    return loss(theta, local, data)


def _expansion(arguments: Any, local: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian from one evaluation of the loss. Three separate ones take three times as long."""

    def gradient_and_both(local: Array) -> tuple[Array, tuple[Array, Array]]:
        both = jax.value_and_grad(_value, 1)(arguments, local)
        return both[1], both

    hessian, (value, gradient) = jax.jacfwd(gradient_and_both, has_aux=True)(local)
    return value, gradient, hessian


_minimum = minimiser(Objective(jax.grad(_value, 1), _expansion))


def _at_minimum(arguments: Any, start: Array) -> Array:
    return _value(arguments, _minimum(arguments, start))


def _by_envelope(primals: tuple[Any, ...], moves: Moves) -> tuple[Array, Array]:
    """The loss is flat in the local parameters at their minimum, so its first derivative holds them fixed."""
    local = _minimum(*primals)
    return along(lambda arguments, _: _value(arguments, local), primals, moves)


_profile_loss = with_rule(_at_minimum, _by_envelope)
