"""The strengths of `l1=` and `l2=`."""

from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_series

from hoij._errors import InputError, check_between, listed
from hoij._inputs.layout import flatten

Strength = float | np.ndarray


def checked_strength(value: Any, name: str) -> Any:
    """A number, or else a copy of the values that are given for each coefficient. A pandas series keeps its labels."""
    if is_pandas_series(value):
        checked_strength(value.to_numpy(), name)
        return value
    if value is None or isinstance(value, str) or (not isinstance(value, dict | list | tuple) and not np.ndim(value)):
        return check_between(name, value, 0, np.inf, closed=True)
    values = flatten(value, name, from_user=True)[0]
    if len(bad := np.flatnonzero(~((values >= 0) & (values < np.inf)))):
        raise InputError(
            f"`{name}` is negative or not finite in positions {listed(bad)}. Pass numbers in [0, inf); a zero leaves "
            "that coefficient unpenalised."
        )
    return values


def for_each(strength: Any, name: str, names: tuple[str, ...], *, intercept: bool = False) -> np.ndarray:
    """A checked strength for each of these coefficients. The first is spared if it is a ready-made `intercept`."""
    if isinstance(strength, float):
        return strength * (np.arange(len(names)) >= intercept)
    penalised = names[intercept:]
    if is_pandas_series(strength) and sorted(labels := list(map(str, strength.index))) == sorted(penalised):
        strength = strength.set_axis(labels)[list(penalised)]
    values = np.array(strength, float)
    if intercept and len(values) == len(names) and not values[0]:  # Laid out as theta is.
        return values
    if len(values) != len(penalised):
        raise InputError(
            f"`{name}` has {len(values):,} values, and there are {len(penalised):,} coefficients"
            f"{' beside the intercept, which is never penalised' * intercept}. Pass one number, or one for each of "
            f"{listed(penalised)}."
        )
    return np.concatenate([np.zeros(int(intercept)), values])
