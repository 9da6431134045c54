"""Regressions with `absorb`: lay out the factors for the `Absorbed` structure, and take their effects out of columns.

The effects of the largest factor are removed by subtracting each level's mean. Those of the other factors are
*auxiliary parameters*, which follow theta and which users never see: one for each independent dummy. If there would be
too many, conjugate gradients fit those effects within the equation instead.

The *used* rows are those that say something of theta (`Panel.used`). Singletons, for example, do not.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import kl_div
from jax.tree_util import Partial
from scipy import linalg, sparse

from hoij._errors import FitError, listed
from hoij._inputs.panel import Panel
from hoij._linalg.equilibrated import INVOLVED, involved
from hoij._problem.absorbed import Absorbed
from hoij._problem.effects import Factors, fitted_effects
from hoij._problem.problem import Problem
from hoij._problem.recipe import Scoring
from hoij._problem.runner import size_class
from hoij._problem.structure import Structure
from hoij._runtime.devices import Devices
from hoij._runtime.kernels import Arguments
from hoij.models._design import Design

# The other factors' effects are auxiliary parameters if there are at most `MAX_AUXILIARY`, and if their number times
# the rows is at most `_MAX_VALUES`. That gives each refit their Jacobian, and leaves groups out in linear time. Beyond
# those limits, conjugate gradients need far less memory.
MAX_AUXILIARY, _MAX_VALUES = 256, 2**26
# A dummy is redundant if the other effects leave less than this share of its sum of squares, which is its level's
# number of rows. So little is only rounding error.
_REDUNDANT = 1e-10
_ROUNDING = 1e-14  # What demeaning leaves of a column that the largest factor absorbs, as a share of the column's norm.
# What fitting the other factors leaves of a column that they absorb, as a share of its norm once it is demeaned. This
# is larger, since their equations may be ill-conditioned.
_UNSOLVED = 1e-9


class Effects:
    """The fixed effects of a panel's factors, on its used rows.

    `indices` is the number of linear indices that a row has, each of which has effects of its own.
    """

    def __init__(self, panel: Panel, indices: int = 1) -> None:
        self.panel = panel
        self.level = panel.codes[0]  # Each row's level of the largest factor, of shape (used,).
        self.levels, *sizes = panel.sizes
        # Each row's levels of the other factors, of shape (used, factors - 1), numbered through all of those factors.
        codes = np.array(panel.codes[1:], int).reshape(len(sizes), len(self.level)).T
        self.others = codes + np.cumsum([0, *sizes])[:-1]
        self.other_levels = sum(sizes)
        auxiliary = indices * self.other_levels
        # Whether conjugate gradients fit the other factors' effects, which are then not parameters.
        self.iterates = auxiliary > MAX_AUXILIARY or auxiliary * len(panel.used) > _MAX_VALUES

    def may_separate(self, counts: np.ndarray) -> bool:
        """Whether only zero counts link some levels to the rest. Their effects may then have no finite estimate."""
        positive = tuple(codes[counts > 0] for codes in self.panel.codes)
        return self.dummies > 0 and Effects(self.panel._replace(codes=positive)).dummies < self.dummies

    @property
    def dummies(self) -> int:
        """The number of auxiliary parameters of each linear index."""
        return 0 if self.iterates else len(self._independent[0])

    def within(self, columns: np.ndarray) -> np.ndarray:
        """Columns of shape (used, ...), less the largest factor's level means. That changes only its effects."""
        return columns - (self._averaging @ columns)[self.level]

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """Columns of shape (used, k), less their least-squares fit by the effects of all the factors."""
        columns = self.within(self.within(columns))  # Twice, since rounding in a long sum leaves some of the mean.
        if self.iterates:
            arguments = Arguments(shared=(self.level, self.others, columns))
            fitted = Devices().run(_fitted_effects, arguments, sizes=(self.levels, self.other_levels))
            if np.isnan(fitted := np.asarray(fitted)).any():
                raise FitError(
                    "The effects could not be fitted, since few rows link the levels of one factor in `absorb` through "
                    "those of another. Keep the levels that are well connected, or absorb a coarser factor."
                )
            return columns - fitted
        if not self.dummies:
            return columns
        kept, cholesky = self._independent
        dummies = self._indicators[:, kept]
        return columns - self.within(dummies @ linalg.cho_solve((cholesky, False), dummies.T @ columns))

    def checked_residuals(self, design: Design, noun: str = "regressor", *, penalised: bool = False) -> np.ndarray:
        """The `residuals` of a design's columns, which error messages call `noun`.

        It raises if the effects absorb one of the columns or, unless the model is `penalised`, a combination of them.
        """
        x = design.x[self.panel.used]
        residuals = self.residuals(x)
        noise = _ROUNDING * np.linalg.norm(x, axis=0) + _UNSOLVED * np.linalg.norm(self.within(x), axis=0)
        if len(absorbed := np.flatnonzero(np.linalg.norm(residuals, axis=0) <= noise)):
            has_unused = self.panel.singletons or self.panel.zero_rows
            aside = ", once singletons and levels of zeros are set aside" if has_unused else ""
            raise FitError(
                f"The effects absorb the {noun} {listed(design.names[j] for j in absorbed)}: it does not vary within "
                f"the levels of `absorb`, or only as a sum of their effects does{aside}. Drop it, or absorb less."
            )
        if not penalised:
            _, values, vectors = np.linalg.svd(np.linalg.qr(residuals / noise, mode="r"))
            if len(null := vectors[np.count_nonzero(values > 1) :]):
                names = listed(design.names[j] for j in involved(null, INVOLVED))
                raise FitError(f"Once the effects are taken out, the {noun}s {names} are dependent. Drop one of them.")
        return residuals

    def structure(self, x: np.ndarray, y: np.ndarray, offset: np.ndarray, design: Design, **fields: Any) -> Absorbed:
        """The `Absorbed` structure on all n rows, from `x`, `y` and `offset` on the used rows.

        `fields` are more of its fields, and must include `reads` and `writes`. The unused rows get a weight of zero.
        They and the redundant dummies go to an extra, last level.
        """
        used, levels = self.panel.used, size_class(self.levels + 1)
        others, other_levels = self.others, self.other_levels
        if not self.iterates:
            slots, other_levels = np.full(other_levels, self.dummies), self.dummies
            slots[self._independent[0]] = np.arange(self.dummies)
            others = slots[others]

        def on_all_rows(values: np.ndarray, blank: int = 0) -> np.ndarray:
            whole = np.full((len(used), *values.shape[1:]), blank, np.int32 if values.dtype.kind == "i" else float)
            whole[used] = values
            return whole

        rows = {"x": on_all_rows(x), "y": on_all_rows(y), "offset": on_all_rows(offset), "weight": design.weight * used}
        return Absorbed(
            function=None,
            rows=rows | {"level": on_all_rows(self.level, levels - 1), "others": on_all_rows(others, other_levels)},
            present=np.ones(len(used)),
            base=np.zeros(fields["reads"].shape[:2]),
            size=fields["reads"].shape[2],
            linear_in_w=False,
            multilinear=False,
            levels=levels,
            other_levels=other_levels + 1,
            iterates=self.iterates,
            **fields,
        )

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        """The matrix of shape (levels, used) that gives a column's mean in each level of the largest factor."""
        shares = 1 / np.bincount(self.level)
        return sparse.csr_array((shares[self.level], (self.level, np.arange(len(self.level)))))

    @cached_property
    def _indicators(self) -> sparse.csc_array:
        """The dummies of the other factors, of shape (used, other_levels)."""
        rows = np.repeat(np.arange(len(self.level)), self.others.shape[1])
        return sparse.csc_array((np.ones(len(rows)), (rows, self.others.ravel())), (len(self.level), self.other_levels))

    @cached_property
    def _independent(self) -> tuple[np.ndarray, np.ndarray]:
        """A largest set of the other factors' dummies that are independent once they are demeaned.

        It returns their positions, and the upper Cholesky factor of their Gram matrix after demeaning.
        """
        if not self.other_levels:
            return np.empty(0, int), np.empty((0, 0))
        means, counts = self._averaging @ self._indicators, np.bincount(self.others.ravel())
        products = (self._indicators.T @ self._indicators - means.T.multiply(np.bincount(self.level)) @ means).toarray()
        root, order, rank, _ = linalg.lapack.dpstrf(products / np.sqrt(np.outer(counts, counts)), tol=_REDUNDANT)
        kept = order[: rank if np.max(np.diag(products) / counts) > _REDUNDANT else 0] - 1
        return kept, np.triu(root[: len(kept), : len(kept)]) * np.sqrt(counts[kept])


def absorbed_glm(design: Design, panel: Panel, data: Any, prior: Any, *, poisson: bool, **recipe: Any) -> Problem:
    """A gaussian or Poisson `glm` with absorbed effects.

    `data` holds "y" and "offset", each of shape (n,). `prior` is the ridge penalty, or None.
    """
    effects, used = Effects(panel), panel.used
    effects.iterates |= poisson and effects.may_separate(data["y"][used])  # The iteration needs no finite effects.

    def structure(x: np.ndarray, coefficients: np.ndarray, y: np.ndarray, offset: np.ndarray) -> Absorbed:
        """The structure whose regressors are `x @ coefficients`, on the used rows."""
        reads = linalg.block_diag(coefficients, np.eye(effects.dummies))[None]
        form = {"poisson": poisson, "prior": prior, "minimises": True, "convex": True}
        return effects.structure(x, y, offset, design, reads=reads, writes=reads.mT, **form)

    @cache
    def build() -> Absorbed:
        effects.checked_residuals(design, penalised=prior is not None)
        y, offset = data["y"][used], effects.within(data["offset"][used])
        # Orthonormal columns keep the digits that forming their products would lose.
        return structure(*np.linalg.qr(effects.within(design.x[used])), y if poisson else effects.within(y), offset)

    def movable() -> Absorbed:
        """The structure on the user's own columns, only centred, so that the smoothed bootstrap can add noise."""
        x, offset = (each[used] - each[used].mean(axis=0) for each in (design.x, data["offset"]))  # Against overflow.
        return structure(x, np.eye(len(design.names)), data["y"][used], offset)

    return absorbed_problem(design, panel, build, data["y"], poisson=poisson, movable=movable, **recipe)


def absorbed_problem(
    design: Design, panel: Panel, build: Callable[[], Absorbed], y: np.ndarray, *, poisson: bool = False, **recipe: Any
) -> Problem:
    """The problem of a regression with absorbed effects. The fit calls `build`, since a `FitError` belongs there."""
    loss, name = (_deviance, "Poisson deviance") if poisson else (_squared_error, "squared error")
    inputs = {"prediction": np.full(design.n, np.nan), "y": y}
    scoring = Scoring(inputs, y, Partial(_prediction), Partial(loss), design.weight, name, observes_response=True)
    start = np.zeros(len(design.names))
    return design.lazy_problem(build, scoring, start=start, prepare=_with_auxiliary_zeros, panel=panel, **recipe)


def _with_auxiliary_zeros(start: np.ndarray, structure: Structure) -> np.ndarray:
    return np.pad(start, (0, structure.size - len(start)))


def _prediction(theta: Array, row: Any) -> Array:
    """A held-out prediction needs the refit's effects, so cross-validation computes it and puts it in the row."""
    return row["prediction"]


def _squared_error(theta: Array, row: Any) -> Array:
    return (row["y"] - row["prediction"]) ** 2


def _deviance(theta: Array, row: Any) -> Array:
    return 2 * kl_div(row["y"], row["prediction"])


def _fitted_effects(level: Array, others: Array, columns: Array, *, sizes: tuple[int, int]) -> Array:
    """The kernel that fits every factor's effects to `columns` by conjugate gradients, at unit weights."""
    return fitted_effects(Factors(level, others, *sizes), jnp.ones(len(level)), columns)
