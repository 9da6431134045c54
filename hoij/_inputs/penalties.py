"""Checks the strengths that users pass as `l1=` and `l2=`, and expands them to one for each coefficient."""

from typing import Any

import jax
import numpy as np
from narwhals.dependencies import is_pandas_series

from hoij._errors import InputError, check_between, listed
from hoij._inputs.arrays import floats, is_number_list
from hoij._inputs.layout import Layout, flatten

# Stands for an infinite `l1`. No gradient reaches it, so the coefficient stays at zero, and its product with that zero
# is not NaN. It leaves room to be divided by the scale of a column.
INFINITE_L1 = 1e250


def is_penalised(**strengths: Any) -> bool:
    """Whether any of the strengths is above zero. All of them are checked, whatever the answer."""
    checked = [_values(value, name) for name, value in strengths.items()]
    return any(map(np.any, checked))


def is_one_number(strength: Any) -> bool:
    return jax.tree_util.all_leaves([strength]) and not np.ndim(strength)


def own_copy(strength: Any, name: str) -> Any:
    """A copy of a user's strength: a checked number, or a pytree of float64 arrays."""
    return _values(strength, name) if is_one_number(strength) else own_arrays(strength, name)


def own_arrays(values: Any, name: str) -> Any:
    """A copy of a pytree of numbers, in float64 arrays."""
    return jax.tree.map(lambda leaf: np.array(floats(leaf, name)), values, is_leaf=is_number_list)


def for_columns(strength: Any, name: str, names: tuple[str, ...], *, intercept: bool = False) -> np.ndarray:
    """A strength for each of the named coefficients, from one number, a sequence, or values labelled by name.

    With `intercept`, the first coefficient is an intercept that hoij added, and its strength is zero.
    """
    values, penalised = _values(strength, name), names[intercept:]
    if is_one_number(strength):
        return values * (np.arange(len(names)) >= intercept)
    if (labels := _labels(strength, penalised)) is not None:
        by_name = dict(zip(labels, _values([value for _, value in strength.items()], name), strict=False))
        if unknown := sorted(set(labels) ^ set(penalised)):
            raise InputError(
                f"The labels of `{name}` and the coefficients' names differ in {listed(unknown)}. Give it one value "
                f"for each of {listed(penalised)}."
            )
        values = np.array([by_name[each] for each in penalised])
    elif intercept and len(values) == len(names) and not values[0]:  # The user gave the intercept its zero.
        return values
    if len(values) != len(penalised):
        raise InputError(
            f"`{name}` has {len(values):,} values, and there are {len(penalised):,} coefficients"
            f"{' beside the intercept, which is never penalised' if intercept else ''}. Pass one number, or one for "
            f"each of {listed(penalised)}."
        )
    return np.concatenate([np.zeros(int(intercept)), values])


def for_pytree(strength: Any, name: str, layout: Layout) -> np.ndarray:
    """A strength for each entry of flat theta, from the result of `own_copy`."""
    return _values(for_each_entry(strength, name, layout), name)


def for_each_entry(values: Any, name: str, layout: Layout) -> np.ndarray:
    """A value for each entry of flat theta, from a number, a flat array, or a pytree that is shaped like theta."""
    if isinstance(values, float | np.ndarray) and np.shape(values) in ((), (layout.size,)):
        return values * np.ones(layout.size)
    own = Layout.of(values)
    shapes = zip(own.shapes, layout.shapes, strict=False)
    if own.treedef != layout.treedef or any(mine not in ((), its) for mine, its in shapes):
        raise InputError(
            f"`{name}` is a {own.treedef} of shapes {listed(own.shapes)}, and theta a {layout.treedef} of shapes "
            f"{listed(layout.shapes)}. Match theta, with a number or a whole array for each part, or pass one flat "
            f"array of {layout.size:,} values."
        )
    parts = zip(jax.tree.leaves(values), layout.shapes, strict=True)
    return np.concatenate([np.broadcast_to(part, shape).ravel() for part, shape in parts])


def _labels(strength: Any, names: tuple[str, ...]) -> list[str] | None:
    """The labels of a dictionary or a pandas series, or None if the strengths are to be matched by position.

    An index of whole numbers only counts positions, unless those numbers are the coefficients' `names`.
    """
    if not (isinstance(strength, dict) or is_pandas_series(strength)):
        return None
    labels = [str(label) for label, _ in strength.items()]
    counts = is_pandas_series(strength) and strength.index.dtype.kind in "iu" and set(labels) != set(names)
    return None if counts else labels


def _values(strength: Any, name: str) -> Any:
    """A strength as a checked number or flat array. Only `l1` may be infinite, which becomes `INFINITE_L1`."""
    single = strength is None or is_one_number(strength)
    if single and strength != np.inf:
        return check_between(name, strength, 0, np.inf, closed=True)
    values = np.inf if single else flatten(strength, name, from_user=True)[0]
    if len(bad := np.flatnonzero(~np.greater_equal(values, 0))):
        raise InputError(
            f"`{name}` is negative or NaN in positions {listed(bad)}. Pass numbers of 0 or more; a zero leaves that "
            "coefficient unpenalised."
        )
    if name != "l1" and np.isinf(values).any():
        raise InputError(
            f"`{name}` has an infinite value. To hold a coefficient at zero, drop its column, or give it an infinite "
            "`l1` in a model that takes one."
        )
    return np.minimum(values, INFINITE_L1) if name == "l1" else values
