"""The argument `given=` of a problem: numbers that may be varied after the fit, and earlier fits.

The user's functions are traced with those values as arguments, and are then `Bound` to them. So one compiled program
serves every value, and a structure can be evaluated at other values, or differentiated in them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np
from numpy.typing import DTypeLike

from hoij._errors import InputError, listed
from hoij._inputs.arrays import floats, is_number_list
from hoij._inputs.layout import Layout, flatten
from hoij._inputs.source import Source
from hoij._problem.tracing import trace
from hoij._types import PyTree

Tree = TypeVar("Tree")


@runtime_checkable
class Fitted(Protocol):
    """A `Fit`, which is defined in a later package."""

    theta: PyTree

    def _as_member(self, purpose: str) -> Any:
        """The fit as a `stacked.Member`. `purpose` names the feature that needs it, for any error."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bound:
    """A callable pytree that passes the given values to `function` before its other arguments."""

    function: Any
    numbers: Any  # All the given numbers, as one vector.
    estimates: tuple[Any, ...]  # The flat theta of each given fit.
    varies: bool = jax.tree.static(default=True)  # It is false within an earlier fit, whose numbers are its own.

    def __call__(self, *args: Any) -> Any:
        return self.function(self.numbers, self.estimates, *args)


def rebound(tree: Tree, change: Callable[[Bound], Bound]) -> Tree:
    """A pytree, such as a structure, with `change` applied to each of its bound functions."""

    def is_bound(node: Any) -> bool:
        return isinstance(node, Bound)

    return jax.tree.map(lambda node: change(node) if is_bound(node) else node, tree, is_leaf=is_bound)


def with_numbers_moved(tree: Tree, change: Any) -> Tree:
    """A pytree whose given numbers have had the vector `change` added to them."""
    return rebound(tree, lambda bound: replace(bound, numbers=bound.numbers + change) if bound.varies else bound)


class GivenValues(NamedTuple):
    """A checked copy of the user's `given`. With none, `layout` is None."""

    numbers: np.ndarray
    layout: Layout | None  # The fits are among its fixed leaves.
    source: Source | None = None  # In a stored problem: where the rows of its own data came from.

    @classmethod
    def of(cls, given: PyTree) -> "GivenValues":
        if given is None or isinstance(given, GivenValues):
            return given or cls(np.empty(0), None)
        numbers, layout = flatten(given, "given", from_user=True)
        if not np.isfinite(numbers).all():
            raise InputError("`given` has NaN or infinite values. Pass finite numbers.")
        if others := [type(leaf).__name__ for _, leaf in layout.fixed if not isinstance(leaf, Fitted)]:
            raise InputError(f"`given` holds a {others[0]}. Pass only numbers, arrays and results of `hoij.fit`.")
        return cls(numbers, layout)

    @property
    def value(self) -> PyTree:
        """The pytree that the user gave."""
        return None if self.layout is None else self.layout.unravel(self.numbers)

    @property
    def fits(self) -> list[Fitted]:
        return [] if self.layout is None else [fit for _, fit in self.layout.fixed]

    @property
    def arguments(self) -> dict[str, Any]:
        """What the call that makes the problem again has for `given`."""
        return {} if self.layout is None else {"given": self}

    def trace(self, function: Callable[..., Any], name: str, *examples: Any, dtype: DTypeLike) -> Any:
        """`tracing.trace`, for a function that takes any given values as its last argument."""
        if (layout := self.layout) is None:
            return trace(function, name, *examples, dtype=dtype)
        thetas = [flatten(fit.theta, "theta") for fit in self.fits]

        def with_given(numbers: jax.Array, estimates: tuple[jax.Array, ...], *args: Any) -> Any:
            pairs = zip(layout.fixed, thetas, estimates, strict=True)
            fixed = tuple((position, own.unravel(flat)) for (position, _), (_, own), flat in pairs)
            return function(*args, replace(layout, fixed=fixed).unravel(numbers))

        values = self.numbers, tuple(flat for flat, _ in thetas)
        return Bound(trace(with_given, name, *values, *examples, dtype=dtype), *values)

    def check_numbers(self) -> Layout:
        """The layout of the given values. It raises unless there are numbers among them."""
        if self.layout is None or not len(self.numbers):
            raise InputError(
                "This problem was given no numbers to vary. State it with `given=`, and your function and its penalty "
                "get them as a last argument."
            )
        return self.layout

    def changes_to(self, others: PyTree) -> np.ndarray:
        """How far the user's `others` are from the numbers: of shape (numbers,), or (B, numbers) if they are stacked.

        A part that `others` leaves out keeps its value, and so does one that holds a fit.
        """
        layout = self.check_numbers()
        own = dict(jax.tree.leaves_with_path(layout.unravel(self.numbers)))
        own = {path: leaf for path, leaf in own.items() if not isinstance(leaf, Fitted)}
        changes = {path: np.zeros(np.size(leaf)) for path, leaf in own.items()}
        for path, leaf in jax.tree.leaves_with_path(others, is_number_list):
            name = "given" + jax.tree_util.keystr(path)
            if any(leaf is fit for fit in self.fits):
                continue
            if path not in own or isinstance(leaf, Fitted):
                choices = listed("given" + jax.tree_util.keystr(each) for each in own)
                raise InputError(f"`{name}` is none of the problem's given numbers, which are {choices}.")
            values, shape = floats(leaf, name), np.shape(own[path])
            if shape not in (values.shape, values.shape[1:]) or not values.size or not np.isfinite(values).all():
                raise InputError(
                    f"`{name}` has shape {values.shape}, or is not finite. Pass finite values of shape {shape}, or "
                    "several such values stacked on a first axis."
                )
            changes[path] = (values - own[path]).reshape(*values.shape[: values.ndim - len(shape)], -1)
        if len(counts := {len(change) for change in changes.values() if change.ndim > 1}) > 1:
            raise InputError(f"The parts of `given` stack {listed(sorted(counts))} values. Give each the same number.")
        return np.concatenate([np.broadcast_to(each, (*counts, each.shape[-1])) for each in changes.values()], axis=-1)


NOTHING_GIVEN = GivenValues.of(None)
