"""Regressions with `absorb`: how the factors are laid out for the structure, and what the effects leave of a column."""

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
from hoij._problem.recipe import Recipe, Scoring
from hoij._problem.runner import size_class
from hoij._runtime.devices import Devices
from hoij._runtime.kernels import Arguments
from hoij.models._design import Design

# The smaller factors' effects are auxiliary parameters up to this many, and this many times the rows. That gives each
# refit their Jacobian, and leaves groups out in linear time. Beyond it, conjugate gradients need far less memory.
MAX_AUXILIARY, _MAX_VALUES = 256, 2**26
_REDUNDANT = 1e-10  # Of a level's rows. The other effects leave a redundant dummy only rounding error of that.
_ROUNDING = 1e-14  # Of a column as given: what taking out the largest factor leaves of one that it absorbs.
_UNSOLVED = 1e-9  # Of what that leaves: the same for the other factors, whose equations may be ill-conditioned.


class Effects:
    """A panel's factors, on the rows that are used."""

    def __init__(self, panel: Panel, indices: int = 1) -> None:
        self.panel, self.level, (self.levels, *sizes) = panel, panel.codes[0], panel.sizes
        self.others = (
            np.array(panel.codes[1:], int).reshape(len(sizes), len(self.level)).T + np.cumsum([0, *sizes])[:-1]
        )
        self.other_levels = sum(sizes)
        auxiliary = indices * self.other_levels
        self.iterates = auxiliary > MAX_AUXILIARY or auxiliary * len(panel.used) > _MAX_VALUES

    def may_separate(self, counts: np.ndarray) -> bool:
        """Whether only zero counts link some levels to the rest. Their effects may then have no finite estimate."""
        positive = tuple(codes[counts > 0] for codes in self.panel.codes)
        return self.dummies > 0 and Effects(self.panel._replace(codes=positive)).dummies < self.dummies

    @property
    def dummies(self) -> int:
        """The auxiliary parameters of each index."""
        return 0 if self.iterates else len(self._independent[0])

    def within(self, columns: np.ndarray) -> np.ndarray:
        """For the rows that are used: less the largest factor's means, which changes only its effects."""
        return columns - (self._averaging @ columns)[self.level]

    def remainder(self, columns: np.ndarray) -> np.ndarray:
        """Likewise, less all the effects."""
        columns = self.within(self.within(columns))  # A long sum leaves a level some of its mean.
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
        kept, root = self._independent
        dummies = self._indicators[:, kept]
        return columns - self.within(dummies @ linalg.cho_solve((root, False), dummies.T @ columns))

    def check_left(self, design: Design, noun: str = "regressor", *, penalised: bool = False) -> np.ndarray:
        """The `remainder` of a design's columns, unless the effects absorb one of them or some combination."""
        x = design.x[self.panel.used]
        left = self.remainder(x)
        noise = _ROUNDING * np.linalg.norm(x, axis=0) + _UNSOLVED * np.linalg.norm(self.within(x), axis=0)
        if len(absorbed := np.flatnonzero(np.linalg.norm(left, axis=0) <= noise)):
            aside = ", once singletons and levels of zeros are set aside" * bool(
                self.panel.singletons + self.panel.zero_rows
            )
            raise FitError(
                f"The effects absorb the {noun} {listed(design.names[j] for j in absorbed)}: it does not vary within "
                f"the levels of `absorb`, or only as a sum of their effects does{aside}. Drop it, or absorb less."
            )
        if not penalised:
            _, values, vectors = np.linalg.svd(np.linalg.qr(left / noise, mode="r"))
            if len(null := vectors[np.count_nonzero(values > 1) :]):
                names = listed(design.names[j] for j in involved(null, INVOLVED))
                raise FitError(f"Once the effects are taken out, the {noun}s {names} are dependent. Drop one of them.")
        return left

    def structure(self, x: np.ndarray, y: np.ndarray, offset: np.ndarray, design: Design, **fields: Any) -> Absorbed:
        """The columns are given for the rows that are used."""
        used, levels = self.panel.used, size_class(self.levels + 1)
        others, other_levels = self.others, self.other_levels
        if not self.iterates:
            slots, other_levels = np.full(other_levels, self.dummies), self.dummies
            slots[self._independent[0]] = np.arange(self.dummies)
            others = slots[others]

        def filled(values: np.ndarray, blank: int = 0) -> np.ndarray:
            whole = np.full((len(used), *values.shape[1:]), blank, np.int32 if values.dtype.kind == "i" else float)
            whole[used] = values
            return whole

        rows = {"x": filled(x), "y": filled(y), "offset": filled(offset), "weight": design.weight * used}
        return Absorbed(
            function=None,
            rows=rows | {"level": filled(self.level, levels - 1), "others": filled(others, other_levels)},
            present=np.ones(len(used)),
            base=np.zeros(fields["reads"].shape[:2]),
            size=fields["reads"].shape[2],
            linear=False,
            multilinear=False,
            levels=levels,
            other_levels=other_levels + 1,
            iterates=self.iterates,
            **fields,
        )

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        shares = 1 / np.bincount(self.level)
        return sparse.csr_array((shares[self.level], (self.level, np.arange(len(self.level)))))

    @cached_property
    def _indicators(self) -> sparse.csc_array:
        rows = np.repeat(np.arange(len(self.level)), self.others.shape[1])
        return sparse.csc_array((np.ones(len(rows)), (rows, self.others.ravel())), (len(self.level), self.other_levels))

    @cached_property
    def _independent(self) -> tuple[np.ndarray, np.ndarray]:
        """As many dummies as are independent given the largest factor, and the Cholesky factor of their products."""
        if not self.other_levels:
            return np.empty(0, int), np.empty((0, 0))
        means, counts = self._averaging @ self._indicators, np.bincount(self.others.ravel())
        products = (self._indicators.T @ self._indicators - means.T.multiply(np.bincount(self.level)) @ means).toarray()
        root, order, rank, _ = linalg.lapack.dpstrf(products / np.sqrt(np.outer(counts, counts)), tol=_REDUNDANT)
        kept = order[: rank if np.max(np.diag(products) / counts) > _REDUNDANT else 0] - 1
        return kept, np.triu(root[: len(kept), : len(kept)]) * np.sqrt(counts[kept])


def absorbed_glm(design: Design, panel: Panel, data: Any, prior: Any, *, poisson: bool, **recipe: Any) -> Problem:
    effects, used = Effects(panel), panel.used
    effects.iterates |= poisson and effects.may_separate(data["y"][used])  # The iteration needs no finite effects.

    def structure(x: np.ndarray, coefficients: np.ndarray, y: np.ndarray, offset: np.ndarray) -> Absorbed:
        reads = linalg.block_diag(coefficients, np.eye(effects.dummies))[None]
        form = {"poisson": poisson, "prior": prior, "minimises": True, "convex": True}
        return effects.structure(x, y, offset, design, reads=reads, writes=reads.mT, **form)

    @cache
    def build() -> Absorbed:
        effects.check_left(design, penalised=prior is not None)
        y, offset = data["y"][used], effects.within(data["offset"][used])
        # Orthonormal columns keep the digits that forming their products would lose.
        return structure(*np.linalg.qr(effects.within(design.x[used])), y if poisson else effects.within(y), offset)

    def movable() -> Absorbed:
        x, offset = (each[used] - each[used].mean(axis=0) for each in (design.x, data["offset"]))  # Against overflow.
        return structure(x, np.eye(len(design.names)), data["y"][used], offset)

    return absorbed_problem(design, panel, build, data["y"], poisson=poisson, movable=movable, **recipe)


def absorbed_problem(
    design: Design, panel: Panel, build: Callable[[], Absorbed], y: np.ndarray, *, poisson: bool = False, **recipe: Any
) -> Problem:
    """`build` is first called by the fit, which is where a `FitError` belongs."""
    loss, name = (_deviance, "Poisson deviance") if poisson else (_squared_error, "squared error")
    inputs = {"prediction": np.full(design.n, np.nan), "y": y}
    scoring = Scoring(inputs, y, Partial(_prediction), Partial(loss), design.weight, name, observes_response=True)
    recipe = {"penalty": "a penalty (`l2=`)", "source": design.source, **recipe}
    return Problem(
        _recipe=Recipe(
            n=design.n,
            build=lambda *_: build(),
            scoring=lambda *_: scoring,
            present=design.present,
            start=np.zeros(len(design.names)),
            names=design.names,
            prepare=lambda start, structure: np.pad(start, (0, structure.size - len(start))),
            analytic=True,
            panel=panel,
            **recipe,
        )
    )


def _prediction(theta: Array, row: Any) -> Array:
    """It needs the refit's effects, so cross-validation puts it in the row."""
    return row["prediction"]


def _squared_error(theta: Array, row: Any) -> Array:
    return (row["y"] - row["prediction"]) ** 2


def _deviance(theta: Array, row: Any) -> Array:
    return 2 * kl_div(row["y"], row["prediction"])


def _fitted_effects(level: Array, others: Array, columns: Array, *, sizes: tuple[int, int]) -> Array:
    return fitted_effects(Factors(level, others, *sizes), jnp.ones(len(level)), columns)
