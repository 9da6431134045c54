"""`hoij.fit` and its result. The numerical work starts in `solving.py`.

A `Fit` holds only what is stored. Everything that refits need is in its `Centre`, which is built again after loading.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from hoij._display import Result, rows_of
from hoij._errors import FitError, InputError, check_choice, listed, warn
from hoij._inputs.arrays import floats
from hoij._inputs.layout import Layout, flatten, flatten_start
from hoij._inputs.limits import MAX_PARAMETERS
from hoij._inputs.matrices import packed, unpacked
from hoij._linalg.embedded import IDENTITY
from hoij._problem.new_effects import NewEffects
from hoij._problem.problem import Problem
from hoij._problem.recipe import Recipe
from hoij._problem.stacked import Member
from hoij._problem.structure import Structure
from hoij._runtime.devices import check_mesh
from hoij._runtime.precision import ambient_dtype, has_float64
from hoij._runtime.progress import showing_stages
from hoij._runtime.threads import on_the_side
from hoij._solve.centre import Centre
from hoij._solve.solving import Options, centre_at
from hoij._summary import Summary, wald_summary, warn_of_bounds, warn_of_zeros
from hoij._types import ColumnLike, Numbers, PyTree, TableLike

Follow: TypeAlias = Literal["branch", "descent"]

# In standard errors. If solving a stored fit again changes theta or its standard error by more, the problem has
# changed.
_SAME_FIT = 1e-3
_TYPED_DIGITS = 4  # A start whose entries mostly have more significant digits was computed, and is not a guess.


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A problem solved at unit weights, made by `hoij.fit`.

    Attributes
    ----------
    theta : pytree
        The estimate, shaped like `init`.
    standard_error : pytree
        The sandwich standard errors, shaped like theta. They treat the rows as independent.
    local : pytree or None
        The rows' own parameters, shaped like the problem's `local` with a leading axis of rows. For `models.mixed`, the
        groups' predicted random effects.
    n : int
        The number of rows.
    names : tuple of str
        A label for each entry of theta, in the order of `ravel_pytree` and of every matrix.
    """

    theta: PyTree
    n: int
    names: tuple[str, ...]
    _standard_error: np.ndarray
    _auxiliary: np.ndarray  # The parameters that follow theta. They only spare a loaded fit its search.
    _problem: Problem
    _options: Options
    _moved: float = 0.0  # How many standard errors theta is from an `init` that looks like an estimate.
    local: PyTree = None

    @property
    def standard_error(self) -> PyTree:
        return Layout.of(self.theta).unravel(self._standard_error.copy())

    def summary(self, confidence_level: float = 0.95, *, exponentiate: bool = False) -> Summary:
        """A table of the estimates, with normal intervals and p-values from the sandwich standard errors.

        `exponentiate` gives odds, rate or hazard ratios. For clustered rows, use the summary of a `jackknife`.

        Examples
        --------
        >>> fit = hoij.fit(hoij.models.glm([0, 0, 0, 1, 1, 1], [1, 2, 3, 3, 4, 5], "poisson"))
        >>> fit.summary(exponentiate=True).low.round(2)
        array([1.26, 1.19])
        """
        self._warn_of_limits()
        return wald_summary(self._columns(), confidence_level, "sandwich", self._notes())._exponentiated(exponentiate)

    def predict(
        self,
        X: TableLike,
        *,
        offset: Numbers = None,
        absorb: ColumnLike = None,
        groups: ColumnLike = None,
        Z: TableLike = None,
    ) -> np.ndarray:
        """A regression's predictions for new rows, on the scale of `CrossValidation.predictions`.

        Cox's hazard ratios are relative to a row of zeros here, and to the mean row there.

        Parameters
        ----------
        X : array, data frame or SciPy sparse matrix
            Like the fit's. A frame's columns are matched by name, and encoded as they were in the fit. With a formula,
            a row that has a missing value gets NaN.
        offset : float or array, optional
            Added to the linear predictor. Required if the fit had one, unless its formula finds that in `X`.
        absorb : array, or a tuple of them, optional
            The new rows' labels. Required likewise.
        groups, Z : optional
            For `models.mixed`: the new rows' groups, and their `Z` if the fit had one. A formula finds both in `X`.
            A row gets its group's predicted effects, or none if it has no group that the fit had.

        Examples
        --------
        >>> fit = hoij.fit(hoij.models.glm([0, 0, 0, 1, 1, 1], [1, 2, 3, 3, 4, 5], "poisson"))
        >>> fit.predict([0, 1, 2]).round(3)
        array([2., 4., 8.])
        """
        recipe = self._problem._recipe
        reader, predict = recipe.predicting()
        rows, theta = reader.read(X, offset, absorb), self.theta
        if reader.groups is not None:
            rows = rows._replace(offset=rows.offset + reader.groups.added(self.local, X, Z, groups, len(rows.offset)))
        elif groups is not None or Z is not None:
            raise InputError("`groups` and `Z` are for the random effects of `models.mixed`. Omit them.")
        found = predict(theta, rows.x, rows.offset) if recipe.panel is None else NewEffects(recipe, rows).at_fit(theta)
        found[rows.missing] = np.nan
        return found

    def predictor(self, X: TableLike, *, offset: Numbers = None) -> Callable[[PyTree], Any]:
        """`predict` as a function of theta, for `statistic=`. JAX can trace it, and it can be pickled.

        For `models.mixed` it leaves out the random effects, which are not in theta.

        Examples
        --------
        >>> fit = hoij.fit(hoij.models.glm([0, 0, 0, 1, 1, 1], [1, 2, 3, 3, 4, 5], "poisson"))
        >>> hoij.jackknife(fit, statistic=fit.predictor([0, 1])).standard_error.round(2)
        array([0.65, 0.65])
        """
        recipe = self._problem._recipe
        if recipe.panel is not None:
            raise InputError(
                "With `absorb`, a prediction needs effects that are not in theta, and so is no function of it. Put the "
                "factors in `X` as categorical columns, or use `predict` or `hoij.prediction_interval`."
            )
        rows = recipe.predicting()[0].complete(X, offset)
        return partial(self._predicted, packed(rows.x), rows.offset)

    def _predicted(self, x: Any, offset: np.ndarray, theta: Any) -> Any:
        """The function that `predictor` returns. A stored predictor names this method, so its signature must stay."""
        if (shape := np.shape(theta)) != np.shape(self.theta):
            raise InputError(f"theta has shape {shape}, and the fit's has {self.theta.shape}. Pass one like it.")
        return self._problem._recipe.predicting()[1](theta, unpacked(x), offset)

    def survival(self, X: TableLike, times: Numbers, *, strata: ColumnLike = None) -> Callable[[PyTree, Any], Any]:
        """A Cox model's survival curves for new rows, as a function of `(theta, w)` for `statistic=`.

        That function gives the chance of surviving beyond each of `times`, with shape (rows, times). It estimates the
        baseline hazard again from each refit's weights, by the fit's rule for ties. A curve stays level after the last
        event of its stratum. JAX can trace the function, and it can be pickled.

        Parameters
        ----------
        X : array, data frame or SciPy sparse matrix
            As for `predict`.
        times : float or array
        strata : label or array, optional
            The new rows' strata. Required if the fit had them, unless its formula finds them in `X`.

        Examples
        --------
        >>> fit = hoij.fit(hoij.models.cox([0, 1, 1, 0, 1, 0], [1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 0, 1]))
        >>> fit.survival([0, 1], [2.5, 4.5])(fit.theta, np.ones(6)).round(2)
        array([[0.7 , 0.4 ],
               [0.69, 0.37]])
        """
        recipe = self._problem._recipe
        if recipe.baseline is None:
            raise InputError("Only a fit of `models.cox` has survival curves. For other predictions, use `predictor`.")
        reader, times = recipe.predicting()[0], np.array(floats(times, "times"), ndmin=1)
        if times.ndim != 1 or not len(times) or np.isnan(times).any():
            raise InputError(f"`times` has shape {times.shape}, or a NaN. Pass a number, or a list of them.")
        x = reader.complete(X, None).x
        return partial(self._survived, packed(x), times, reader.strata(X, strata, recipe.baseline.levels, x.shape[0]))

    def _survived(self, x: Any, times: np.ndarray, strata: list[Any], theta: Any, w: Any) -> Any:
        """The function that `survival` returns. A stored one names this method, so its signature must stay."""
        return self._problem._recipe.baseline.curves(unpacked(x), times, strata, theta, w)

    @property
    def _centre(self) -> Centre:
        """What refits need of this fit. `fit` sets it, and a loaded fit is solved again from its theta on first use.

        Python 3.11's `cached_property` has one lock for all fits, and solving one may need another in a second thread.
        """
        if "_centre" not in vars(self):
            self._having(_centre=self._solved_again())
        return vars(self)["_centre"]

    def _solved_again(self) -> Centre:
        theta, layout = flatten(self.theta, "theta")
        changed = InputError(
            "The stored fit does not solve its problem as that is now, so a variable that the problem's function uses "
            "has changed since the fit. Restore it, or fit again; pass such values as `data` to have them stored."
        )
        try:
            centre = on_the_side(centre_at, self._problem._recipe, theta, layout, None, self._auxiliary, self._options)
        except FitError as error:
            raise changed from error
        errors, distance = np.nan_to_num(self._standard_error), np.full(2, centre.error_distance)
        gaps = np.array([centre.estimate[: len(theta)] - theta, np.nan_to_num(centre.standard_errors) - errors])
        # Weights at a distance of zero have the least unit, which is what rounding allows.
        if not np.all((centre.sizes(gaps, distance) <= _SAME_FIT) | (centre.sizes(gaps, 0 * distance) <= 1)):
            raise changed
        return centre

    def _as_member(self, purpose: str) -> Member:
        """This fit as one equation of a stack. `purpose` names the feature that needs it, for any error."""
        if (recipe := self._problem._recipe).selects or recipe.bounds is not None:
            raise InputError(
                f"{purpose} does not work with an L1 penalty or `bounds`, under which the equation changes from refit "
                "to refit. Use a ridge penalty or a transform, or bootstrap each fit with one seed and combine the "
                "replicates."
            )

        def structure(dtype: DTypeLike) -> Structure:
            centre = in_own_coordinates(self, purpose)._centre
            traced = centre.raw if np.dtype(dtype) == np.float64 else centre.local_float32
            return replace(centre.raw.plain(), function=traced.function, prior=traced.prior)

        return Member(recipe, flatten(self.theta, "theta")[0], self._auxiliary, structure)

    @property
    def _zeros(self) -> int:
        """How many coefficients an L1 penalty holds at zero."""
        return int(np.count_nonzero(flatten(self.theta, "theta")[0] == 0)) if self._problem._recipe.selects else 0

    @property
    def _at_bounds(self) -> list[str]:
        """The names of the entries that are at a bound."""
        theta, layout = flatten(self.theta, "theta")
        box = self._problem._recipe.box(layout)
        return [] if box is None else [self.names[j] for j in np.flatnonzero(box.holds(theta) & (box.low < box.high))]

    def _warn_of_limits(self) -> None:
        """Warn that intervals are unreliable, if an L1 penalty holds entries at zero or some are at a bound."""
        warn_of_zeros(self._zeros)
        warn_of_bounds(self._at_bounds, "the fit")

    def _title(self) -> str:
        absent = self.n - self._problem._recipe.count
        if (members := self._problem._recipe.members) is not None:
            return f"Fit to {self.n:,} groups, with {len(members.codes):,} rows in all"
        if self._problem._recipe.frequency is not None:
            return f"Fit to {self._problem._recipe.cases.total:,} cases, in {self.n:,} rows"
        return f"Fit to {self.n:,} rows" + (f", {absent:,} of them with no weight" if absent else "")

    def _notes(self) -> Sequence[str]:
        recipe = self._problem._recipe
        notes = [] if recipe.panel is None else list(recipe.panel.notes())
        if recipe.notes is not None:
            notes = recipe.notes(self.theta)
        if recipe.selects:
            zeros = f"{self._zeros:,} of {len(self.names):,} coefficients are zero"
            notes = [f"{zeros}. Standard errors hold the support fixed."]
        if names := self._at_bounds:
            notes.append(
                f"At a bound: {listed(names)}. Standard errors hold {'it' if len(names) == 1 else 'them'} there."
            )
        if self._moved >= 1:
            notes.append(
                f"The fit moved theta from `init` by up to {self._moved:,.1f} standard errors. Results describe this "
                "theta, not `init`."
            )
        return notes

    def _columns(self) -> dict[str, Any]:
        return {"name": self.names, "estimate": flatten(self.theta, "theta")[0], "standard_error": self._standard_error}

    def _shown_columns(self) -> dict[str, Any]:
        columns = self._columns()
        if (mirrors := self._problem._recipe.mirrors) is not None:  # A mixed model's coefficients come first.
            return rows_of(columns, np.argsort(mirrors.leaders[: len(self.names)] >= 0, kind="stable"))
        return rows_of(columns, np.flatnonzero(columns["estimate"])) if self._problem._recipe.selects else columns


def centre_of(fit: Fit) -> Centre:
    """The centre of a user's `fit` argument, which is checked to be a `Fit`."""
    if not isinstance(fit, Fit):
        remedy = "Pass `hoij.fit(problem)`" if isinstance(fit, Problem) else "Pass the result of `hoij.fit`"
        raise InputError(
            f"`fit` is a {type(fit).__name__}. {remedy}, or of `hoij.from_sklearn` or `hoij.from_statsmodels`."
        )
    return fit._centre


def fit(
    problem: Problem,
    init: PyTree = None,
    *,
    dtype: Any = None,
    mesh: Mesh | None = None,
    follow: Follow = "branch",
    progress: bool | None = None,
) -> Fit:
    """Solve a problem at unit weights, and factorize its Jacobian.

    Parameters
    ----------
    problem : Problem
    init : pytree, optional
        A starting point, which also gives theta its structure. Ready-made problems know their own.
        An optimum found elsewhere is polished. If that moves it by a standard error or more, the printed fit says so.
    dtype : {"float64", "float32"}, optional
        The precision of later passes over the data: float32 on a TPU and float64 elsewhere, by default.
        The fit itself is always found in float64.
    mesh : jax.sharding.Mesh, optional
        Devices for the fit, and the default for later calls.
    follow : {"branch", "descent"}
        Which minimum a refit is, where there are several. "branch" is the one that continues from the fit as the
        weights change; if it vanishes on the way, the refit fails. "descent" is the strict local minimum that descent
        from the fit reaches, as with a warm-started optimiser. It needs a loss or an objective.
    progress : bool, optional
        Show the steps of the search. By default, a long fit does on a terminal or in a notebook.

    Raises
    ------
    FitError
        If no unique, finite root is found at which the equation is smooth.

    Examples
    --------
    >>> fit = hoij.fit(hoij.models.glm([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.5, 4.5, 7.0], "gaussian"))
    >>> fit.names, fit.theta.round(2)
    (('intercept', 'x0'), array([1.15, 1.9 ]))
    """
    if not isinstance(problem, Problem):
        raise InputError(f"`problem` is a {type(problem).__name__}. Make one with `hoij.Problem` or `hoij.models`.")
    check_mesh(mesh)
    check_choice("follow", follow, get_args(Follow))
    recipe = problem._recipe
    options = {"dtype": _check_dtype(dtype).name, "follow": follow, "x64": bool(ambient_dtype() == np.float64)}
    start, layout = _start(recipe, init)
    with showing_stages("Fit", progress):
        centre = centre_at(recipe, start, layout, mesh, None, options)
    origin, names = centre.estimate.copy(), recipe.names or layout.names("theta")
    moved = _distance_moved(centre, start) if not recipe.ready_made and _is_computed(start) else 0.0
    private = centre.standard_errors, origin[layout.size :], problem, options, moved
    result = Fit(layout.unravel(origin), recipe.n, names, *private, centre.own_parameters)._having(_centre=centre)
    if centre.tie is not None and len(tied := np.flatnonzero(centre.tie)):
        warn(
            f"The solution is not unique: the columns of {listed(names[j] for j in tied)} repeat or "
            "depend on each other, and the L1 penalty does not choose among them. theta is one solution, and refits "
            "keep only what all solutions share, such as predictions. Drop the repeats, or add a ridge penalty."
        )
    if recipe.review is not None:
        recipe.review(result)
    return result


def _is_computed(start: np.ndarray) -> bool:
    """Whether most of the entries that are not zero have more digits than anyone types, allowing for float32."""
    entries = np.abs(start[start != 0])
    with np.errstate(all="ignore"):
        digits = entries * 10 ** (_TYPED_DIGITS - 1 - np.floor(np.log10(entries)))
        is_round = np.abs(digits - np.round(digits)) <= np.finfo(np.float32).eps * digits
    return bool(2 * np.count_nonzero(is_round) < len(entries))


def _distance_moved(centre: Centre, start: np.ndarray) -> float:
    """The largest change of a parameter since `start`, in standard errors, among those that have one above rounding."""
    shift = np.where(centre.standard_errors > 0, centre.estimate[: len(start)] - start, 0)[None]
    in_errors, in_roundings = (centre.sizes(shift, np.array([distance])) for distance in (centre.error_distance, 0))
    return float(np.max(in_errors, where=in_errors < in_roundings, initial=0))


def in_own_coordinates(fitted: Fit, purpose: str) -> Fit:
    """The same fit, solved in the user's own theta if it was solved in fewer coordinates.

    `purpose` names the feature that needs a dense Jacobian of that theta, for the error if there can be none.
    """
    centre = centre_of(fitted)
    if centre.embedding is IDENTITY:
        return fitted
    reduction = centre.recipe.reduction
    if reduction is None or reduction.plain is None:
        cause = centre.sparse_cause or f"a sparse `X`, or over {MAX_PARAMETERS:,} coefficients"
        raise InputError(
            f"{purpose} does not work with {cause}. On this fit alone, you can use `cross_validate`, `jackknife`, or "
            "`bootstrap` with its default scheme and interval."
        )
    problem, options = reduction.plain, {"dtype": centre.dtype, "follow": fitted._options["follow"]}
    found = centre.remembered(in_own_coordinates, lambda: fit(problem(), fitted.theta, mesh=centre.mesh, **options))
    return copy.copy(fitted)._having(_centre=found._centre)


def _check_dtype(dtype: Any) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float64 if has_float64() else np.float32)
    if getattr(dtype, "__name__", str(dtype)) not in ("float32", "float64"):
        raise InputError(f"`dtype` is {dtype!r}. Pass 'float64' or 'float32'.")
    return np.dtype(dtype)


def _start(recipe: Recipe, init: PyTree) -> tuple[np.ndarray, Layout]:
    """The flat start and theta's layout, from `init` or else from the problem's own start."""
    if init is None and recipe.start is None:
        raise InputError("This problem has no start of its own. Pass `init`, shaped like theta: `fit(problem, init)`.")
    start, layout = flatten_start(recipe.start if init is None else init)
    if recipe.start is not None and layout != (own := Layout.of(recipe.start)):
        raise InputError(
            f"`init` has shape {listed(layout.shapes)}, but this problem's theta has shape {listed(own.shapes)}. "
            "Match it, counting any intercept, or omit `init`."
        )
    return start, layout
