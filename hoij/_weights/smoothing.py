"""Hesterberg's smoothed bootstrap, which resamples the rows and adds noise to them. It moves data, not weights.

G is the fit's equation, and G* is the same equation on a resample's rows. The path `(1 - t) G + t G*` between them is
linear in t, as a path between weight vectors is, so the same term tables, factorization and checks apply.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from hoij._errors import InputError, listed
from hoij._inputs.arrays import rows_by_code, slices, take_rows
from hoij._inputs.limits import check_parameters
from hoij._jaxpr.profile import ARITHMETIC_SECONDS, Profile
from hoij._problem.recipe import Feature
from hoij._problem.runner import Runner
from hoij._problem.structure import Structure
from hoij._runtime.precision import to_float32
from hoij._solve.centre import Centre
from hoij._weights import counts
from hoij._weights.schemes import LONGEST_RUN, Generator, Scheme

_NEGATIVE = 1e-8  # An eigenvalue of a correlation matrix that is further below zero is not rounding.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Moved(Structure):
    """The equation `(1 - t) G + t G*`.

    `function` is the structure of G, a sum of rows in theta's own coordinates. In place of weights, `w` is one resample
    from `Smoothed.draw`.
    """

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        theta = self.theta(z)
        value, equation = self.function.evaluate(theta)
        if w is not None:
            moved_value, moved_equation = replace(self.function, rows=w["rows"]).evaluate(theta)
            value, equation = value + t * (moved_value - value), equation + t * (moved_equation - equation)
        return value, equation if self.frame is None else self.frame.precondition(equation)

    @property
    def hidden_are_effects(self) -> bool:  # type: ignore[override]
        return self.function.hidden_are_effects

    def weight_sizes(self, w: Any) -> tuple[Array, Array]:
        """The distance of the counts from one, but at least 1: noise moves the fit even if each row is drawn once."""
        return jnp.maximum(super().weight_sizes(w["counts"])[0], 1), jnp.array(True)

    def profile(self) -> Profile:
        inner, data = self.function.profile(), sum(leaf.size for leaf in jax.tree.leaves(self.function.rows))
        return inner._replace(
            footprint=2 * inner.footprint + 4 * data,
            residual_seconds=2 * inner.residual_seconds + data * ARITHMETIC_SECONDS,
            product_seconds=2 * inner.product_seconds,
        )


class Smoothed(Scheme):
    """The scheme that draws rows with replacement within strata, and adds normal noise to some of their columns."""

    options = ("strata", "columns", "noise_covariance")
    studentizes = weighs_rows = False

    def configure(self, columns: Any = None, noise_covariance: Any = None, **options: Any) -> None:
        movable = self.centre.recipe.movable
        self.unmoved = self.centre.raw.plain() if movable is None else movable()
        check_parameters(self.unmoved.size, "Noise may change which parameters a row reads", "Use another scheme")
        self.rows = self.unmoved.rows
        if not self.unmoved.sums_rows and self.centre.recipe.panel is None:
            raise InputError(
                "Smoothing adds noise to rows of data, and this problem is not a sum over rows. State it with "
                "`from_loss`, `from_score` or `from_index`, or use scheme='jackboot', which has a similar effect."
            )
        self.columns = self._chosen_columns(columns)
        self.positions = np.arange(self.centre.recipe.n)[self.centre.recipe.counted]  # The row of each unit.
        values = np.column_stack([_view(self.rows, column, 1)[self.positions] for column in self.columns])
        self.members = rows_by_code(self.strata)
        if noise_covariance is None:  # Each stratum's sample covariance, over its number of rows.
            covariances = [np.cov(values[rows].T, ddof=len(rows) > 1) / len(rows) for rows in self.members]
        else:
            covariances = [noise_covariance] * len(self.members)
        self.roots = [_square_root(np.atleast_2d(covariance), len(self.columns)) for covariance in covariances]

    @property
    def width(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.rows))

    def draw(self, rng: Generator, ids: np.ndarray) -> Any:
        """For each resample, on a leading axis: its noisy "rows", and the "counts" of how often it drew each row."""
        picks = np.empty((len(ids), self.units), int)
        noise = rng.standard_normal((*picks.shape, len(self.columns)))
        for members, root in zip(self.members, self.roots, strict=True):
            picks[:, members] = rng.choice(members, (len(ids), len(members)))
            noise[:, members] = noise[:, members] @ root.T
        sources = np.tile(np.arange(self.centre.recipe.n), (len(ids), 1))
        sources[:, self.positions] = self.positions[picks]
        rows = take_rows(self.rows, sources)
        for j, column in enumerate(self.columns):
            _view(rows, column, 2)[:, self.positions] += noise[..., j]
        return {"rows": rows, "counts": counts.tally(sources, self.centre.recipe.n)}

    def by_row(self, drawn: Any) -> Any:
        return drawn

    def matrix(self) -> np.ndarray:
        ids = np.arange(self.count)
        return np.concatenate([self.batch(ids[part])["counts"] for part in slices(len(ids), LONGEST_RUN)], dtype=float)

    def structure(self, centre: Centre, dtype: DTypeLike) -> Structure:
        working = centre.structure(dtype)
        inner = replace(self.unmoved, function=working.function, prior=working.prior)
        inherited = {name: getattr(inner, name) for name in ("present", "size", "minimises", "convex")}
        moved = Moved(function=inner, rows=None, frame=centre.frame, **inherited)
        return moved if np.dtype(dtype) == np.float64 else to_float32(moved)

    def runner(self, centre: Centre, mesh: Mesh | None, dtype: DTypeLike) -> Runner:
        return Runner(self.structure(centre, dtype), mesh, dtype)

    def _chosen_columns(self, names: Any) -> list[Feature]:
        """The columns that get noise: those in `names`, or by default each continuous one with over two values."""
        known = {column.name: column for column in self.centre.recipe.columns}
        if len(known) < len(self.centre.recipe.columns):
            raise InputError("Two columns have the same name, or a feature is called 'response'. Rename one.")
        if names is None:  # Noise would turn an indicator into an impossible value.
            chosen = [c for c in known.values() if c.continuous and len(np.unique(_view(self.rows, c, 1))) > 2]
        else:
            if unknown := [name for name in names if name not in known]:
                raise InputError(f"`columns` names {listed(unknown)}. Choose from {listed(known, 30)}.")
            chosen = [known[name] for name in dict.fromkeys(names)]
        if not chosen:
            raise InputError("This problem has no continuous column that can be smoothed. Use scheme='jackboot'.")
        return chosen


def _view(rows: Any, column: Feature, leading: int) -> np.ndarray:
    """A view of one column of the pytree `rows`, whose arrays have `leading` axes before those of a single row."""
    leaf = next(leaf for path, leaf in jax.tree.leaves_with_path(rows) if jax.tree_util.keystr(path) == column.path)
    return leaf[(..., *np.unravel_index(column.position, leaf.shape[leading:]))] if leaf.ndim > leading else leaf


def _square_root(covariance: np.ndarray, size: int) -> np.ndarray:
    """A matrix R with R R' = `covariance`, which is checked to be a covariance matrix of `size` columns."""
    if covariance.shape == (size, size) and np.isfinite(covariance).all():
        scale = np.sqrt(np.abs(np.diag(covariance)))
        scale = np.where(scale > 0, scale, 1)
        scaled = covariance / np.outer(scale, scale)
        values, vectors = np.linalg.eigh(scaled)
        if np.allclose(scaled, scaled.T) and values[0] > -_NEGATIVE:
            return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    raise InputError(
        f"`noise_covariance` is no covariance of {size} columns. Pass a positive semidefinite {size} x {size} matrix."
    )
