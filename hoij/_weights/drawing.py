"""The bootstrap schemes by name: checking a user's options for one, and setting it up to draw."""

from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from hoij._errors import InputError, check_choice, listed
from hoij._inputs.arrays import first_rows, floats
from hoij._problem.recipe import Recipe
from hoij._runtime.devices import has_accelerator
from hoij._solve.centre import Centre
from hoij._weights import schemes
from hoij._weights.device import MAX_UNITS
from hoij._weights.smoothing import Smoothed
from hoij._weights.surveys import StratifiedDesign

_WeightScheme: TypeAlias = Literal["multinomial", "poisson", "bayesian", "gaussian", "rademacher", "subsample"]
SchemeName: TypeAlias = Literal[_WeightScheme, "moving", "circular", "stationary", "jackboot", "smoothed", "rao-wu"]
DrawOn: TypeAlias = Literal["host", "device"]

SCHEMES: dict[str, type[schemes.Scheme]] = {
    "multinomial": schemes.Multinomial,
    "poisson": schemes.Poisson,
    "bayesian": schemes.Bayesian,
    "gaussian": schemes.Gaussian,
    "rademacher": schemes.Rademacher,
    "subsample": schemes.Subsample,
    "moving": schemes.MovingBlocks,
    "circular": schemes.CircularBlocks,
    "stationary": schemes.StationaryBlocks,
    "jackboot": schemes.Jackboot,
    "smoothed": Smoothed,
    "rao-wu": schemes.RaoWu,
}


def drawing_of(
    recipe: Recipe, name: str, count: int, seed: tuple[int, ...], draw_on: DrawOn | None, **options: Any
) -> dict[str, Any]:
    """The arguments of `make_scheme`, which give the same weights again at any time.

    They are checked copies of the user's options, with integer codes in place of labels.
    """
    check_choice("scheme", name, SCHEMES)
    given = {key: value for key, value in options.items() if value is not None}
    for key in given:
        if key not in SCHEMES[name].options:
            accepting = listed((repr(other) for other, kind in SCHEMES.items() if key in kind.options), len(SCHEMES))
            raise InputError(f"`{key}` has no meaning for scheme={name!r}. Omit it, or choose from {accepting}.")
    units = recipe.count
    if name == "smoothed":
        recipe.check_single_cases("Smoothing", "Use scheme='jackboot', which has a similar effect.")
    if recipe.frequency is not None and "groups" not in given:
        if draw_on == "device":
            raise InputError("The cases of a `frequency` are drawn on the host. Omit `draw_on`.")
        draw_on = draw_on or "host"
    if name == "rao-wu":
        design = StratifiedDesign.of(recipe, given.get("groups"), given.get("strata"), as_declared=False)
        given = {"groups": design.units.codes, "strata": design.row_strata, "frequency": design.frequency}
        return {"name": name, "count": count, "seed": seed, "on_device": _draws_on_device(name, 0, draw_on), **given}
    if "strata" in given:
        given["strata"] = recipe.labels(given["strata"], "strata", as_declared=False).codes
    if "groups" in given:
        codes, levels = recipe.groups(given["groups"], as_declared=SCHEMES[name].in_order)
        given["groups"], units = codes, len(levels)
        strata = given.get("strata")
        if strata is not None and (split := (codes >= 0) & (strata[first_rows(codes)][codes] != strata)).any():
            spanning = listed(levels[np.unique(codes[split])])
            raise InputError(
                f"Groups {spanning} span several strata. Give each group one stratum, or if a survey numbers them "
                "within its strata, use scheme='rao-wu'."
            )
    if "noise_covariance" in given:
        given["noise_covariance"] = np.array(floats(given["noise_covariance"], "noise_covariance"))
    if "columns" in given:
        given["columns"] = [given["columns"]] if isinstance(given["columns"], str) else list(given["columns"])
    return {"name": name, "count": count, "seed": seed, "on_device": _draws_on_device(name, units, draw_on), **given}


def make_scheme(
    centre: Centre, name: str, count: int, seed: tuple[int, ...], on_device: bool | None = None, **options: Any
) -> schemes.Scheme:
    """The scheme `name`, set up to draw `count` resamples. `options` are already checked, as by `drawing_of`."""
    recipe = centre.recipe
    groups = options.get("groups", recipe.rows_as_groups())
    strata = options.get("strata", np.zeros(recipe.n, int))
    strata = strata if groups is None else strata[first_rows(groups)]
    frequency = options.pop("frequency", None)
    if recipe.frequency is not None and "groups" not in options:
        frequency, on_device = recipe.frequency[recipe.counted], False
    if np.bincount(strata, frequency).max() < 2:
        raise InputError("Every stratum has one row or group, so nothing can be resampled. Use coarser `strata`.")
    on_device = _draws_on_device(name, len(strata), None) if on_device is None else on_device
    scheme = SCHEMES[name](centre, count, seed, groups, strata, on_device, frequency)
    scheme.configure(**options)
    return scheme


def _draws_on_device(name: str, units: int, draw_on: DrawOn | None) -> bool:
    """Whether the weights are drawn on the device. It raises if `draw_on` asks for that and it cannot be done."""
    capable = [other for other, kind in SCHEMES.items() if kind.device_draw is not None]
    if draw_on is None:
        return has_accelerator() and name in capable and units <= MAX_UNITS
    check_choice("draw_on", draw_on, get_args(DrawOn))
    if draw_on == "device" and name not in capable:
        choices = listed(map(repr, capable))
        raise InputError(f"scheme={name!r} cannot be drawn on the device. Omit `draw_on`, or choose from {choices}.")
    if draw_on == "device" and units > MAX_UNITS:
        raise InputError(f"At most {MAX_UNITS:,} rows or groups can be resampled on the device. Omit `draw_on`.")
    return draw_on == "device"
