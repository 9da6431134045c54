"""What is learnt once about a fit, by looking around it, so that each refit need not learn it again."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hoij._inputs.matrices import blocks
from hoij._linalg.equilibrated import EPS
from hoij._problem.runner import Runner, has_cheap_jacobian
from hoij._refit.rules import UNKNOWN_INVERSE_NORM
from hoij._series import indices
from hoij._solve.centre import Centre
from hoij._solve.scores import scores

_LINES = 4  # Random directions. Every row is tested along each.
# Along a line, in bootstrap shifts: about as far as refits go. From afar a curved valley looks convex, so one is near.
_STOPS = np.array([-2.5, -1.0, 0.0, 0.02, 1.0, 2.5])
_SHORTENINGS = 3  # Of a line that is not finite throughout, each to a quarter.
_SLOPE_ROUNDING = 1e-9  # Relative to the terms that make up a slope.
_ROUNDING_SAFETY = 100.0  # Times what the conditioning and the rounding of theta add to that.
_MOST_ROUNDING = 1e-4  # A slope that falls by more is taken to fall, however ill-conditioned the fit.
_DRIFT_SAFETY = 4.0  # All the lines miss three quarters of some direction's spread with a chance of 0.2%.
_SPREAD_FLOOR = 1e-10  # Of the largest variance. A direction with less is one that the lines did not explore.
_SAMPLES = 24  # Resamples. They all miss a pair of rows that matter with a chance of 2^-24.
_SPREADS = 6.0  # If one row makes all the spread, its count is further out 1e-5 of the time. The margin covers that.


class Sample(NamedTuple):
    """What resampling does to the Jacobian J."""

    deviation: float  # Above |J - I|, for all but a negligible share of independent weights with a variance of one.
    inverse_norm: float  # The largest norm of J^-1 that was seen.


class Certificate(NamedTuple):
    """For dropping row i, |J - I| <= leverage[i] + |drift_form @ z| at the position z."""

    leverage: np.ndarray
    drift_form: np.ndarray


def has_one_minimum(centre: Centre, runner: Runner) -> bool:
    """Whether any weights that are not negative leave at most one strict minimum near the fit.

    That is so if each row's loss, and the penalty, is convex. A ready-made model knows. Otherwise the slope of each
    must not fall along a few random lines through the fit. With so many rows, a loss that bends down is soon caught.
    """
    structure = centre.local
    if structure.convex or centre.recipe.unimodal:
        return True
    if not (structure.minimises and structure.linear):
        return False

    own_rounding = EPS * centre.condition + centre.bootstrap_gauge.rounding
    rounding = min(_SLOPE_ROUNDING + _ROUNDING_SAFETY * own_rounding, _MOST_ROUNDING)

    def slopes_rise(direction: np.ndarray, tries: int = _SHORTENINGS) -> bool:
        points, (slopes, sizes) = np.outer(_STOPS, direction), np.empty((2, len(_STOPS), centre.recipe.n))
        for k, terms in enumerate(scores(structure, runner, z) for z in points):
            slopes[k], sizes[k] = terms @ direction, np.abs(terms) @ np.abs(direction)
        # A row's slope can be the small difference of terms that are as large as any other row's.
        if not _rising(slopes, rounding * (sizes + np.median(sizes[_STOPS == 0]))):
            return False
        penalty = residuals(centre, runner, points) @ direction - slopes.sum(axis=1)
        if not _rising(penalty, rounding * sizes.sum(axis=1)):
            return False
        # A convex loss may overflow or leave its domain. The line then says too little, and a shorter one must pass.
        return bool(np.isfinite(penalty).all()) or (tries > 0 and slopes_rise(direction / 4, tries - 1))

    return centre.remembered(has_one_minimum, lambda: all(map(slopes_rise, centre.random_shifts(_LINES))))


def self_concordance(centre: Centre) -> float:
    """`Contract.sharpness`. A step of length one moves a row's index by at most the length of its x."""
    if np.isinf(per_index := centre.recipe.self_concordance):
        return np.inf
    longest = centre.remembered(self_concordance, centre.local.longest_row)
    return per_index * longest if np.isfinite(longest) else np.inf


def certificate(centre: Centre, runner: Runner) -> Certificate:
    """Dropping a row changes J at the fit by that row's own Jacobian. Moving changes it about in proportion.

    The proportion is measured at random shifts of a bootstrap's size, with the move measured by the same spread. A kink
    makes J jump however short the move, by at most the largest leverage.
    """

    def measure() -> Certificate:
        structure, shifts = centre.local, centre.random_shifts(_LINES)
        leverage = np.sqrt(sum(np.einsum("ij,ij->i", column, column) for column in _row_slopes(centre, runner)))
        changes = runner.linearisations(np.vstack([shifts, -shifts])).jacobian.as_matrix() - np.eye(structure.size)
        drift = np.linalg.norm(changes, 2, axis=(1, 2)).max() if np.isfinite(changes).all() else np.inf
        variances, axes = np.linalg.eigh(centre.local_influence.T @ centre.local_influence)
        whitening = axes.T / np.sqrt(np.maximum(variances, _SPREAD_FLOOR * variances[-1]))[:, None]
        return Certificate(leverage + (0 if centre.smooth else leverage.max()), _DRIFT_SAFETY * drift * whitening)

    return centre.remembered(certificate, measure)


def sample_jacobians(centre: Centre, runner: Runner, groups: np.ndarray | None) -> Sample:
    """From the real Jacobians of some resamples of the rows or `groups`, each at the first term of its series.

    To first order E = J - I is a sum of independent matrices, each a weight less one times what its rows do to J, both
    directly and by moving theta. By the matrix Bernstein inequality, |E| is a few times s = |mean E'E|^(1/2). A rare
    level or an extreme row makes s large, and then the bound is of no use.
    """

    def measure() -> Sample:
        weights, size = sign_weights(centre.recipe.n, groups, _SAMPLES), centre.local.size
        shifts = np.array([(w - 1.0) @ centre.local_influence for w in weights])
        squares, least = np.zeros((2, size, size)), np.inf
        for part in blocks(_SAMPLES, size**2):
            jacobians = runner.linearisations(shifts[part], weights[part]).jacobian.as_matrix()
            if not np.isfinite(jacobians).all():
                return Sample(np.inf, UNKNOWN_INVERSE_NORM)
            changes = jacobians - np.eye(size)
            squares += [np.sum(e @ e.mT, axis=0) / _SAMPLES for e in (changes, changes.mT)]
            least = min(least, np.linalg.eigvalsh(jacobians + jacobians.mT).min() / 2)  # No singular value is smaller.
        spread = np.sqrt(np.linalg.eigvalsh(squares).max())
        return Sample(float(_SPREADS * spread), float(1 / max(least, 1 / UNKNOWN_INVERSE_NORM)))

    return centre.remembered((sample_jacobians, None if groups is None else groups.tobytes()), measure)


def polynomials(centre: Centre, runner: Runner, user: Runner) -> indices.Polynomials | None:
    """The rows' terms as polynomials in a few indices, if they have that form. They are placed for `user`."""

    def find() -> indices.Polynomials | None:
        terms_at, shifts = partial(scores, centre.local, runner), centre.random_shifts(indices.SHIFTS)
        found = indices.find_polynomials(terms_at, shifts, runner.profile.residual_seconds / runner.padded_rows)
        return None if found is None else user.keep_rows(found._replace(rest=None))._replace(rest=found.rest)

    return centre.remembered((polynomials, user), find)


def sign_weights(n: int, groups: np.ndarray | None, count: int) -> np.ndarray:
    """Fixed resamples in which each row, or each group, is dropped or doubled."""
    weights = 2 * np.random.default_rng(0).integers(2, size=(count, n), dtype=np.uint8)
    return weights if groups is None else weights[:, groups]


def _row_slopes(centre: Centre, runner: Runner) -> Iterator[np.ndarray]:
    """For each coordinate, the `(n, D)` derivatives of the rows' terms in it."""
    at_fit = scores(centre.local, runner, np.zeros(centre.local.size))
    return ((scores(centre.local, runner, step) - at_fit) / step.sum() for step in np.diag(centre.axis_steps))


def _rising(slopes: np.ndarray, rounding: np.ndarray) -> bool:
    """Whether no slope is seen to fall from one stop to the next, by more than the `rounding` at both."""
    return not np.any(np.diff(slopes, axis=0) < -(rounding[1:] + rounding[:-1]))


def residuals(centre: Centre, runner: Runner, points: np.ndarray, weights: Any = None) -> np.ndarray:
    """At a few points, by whichever kernel costs less."""
    if has_cheap_jacobian(centre.raw):
        return runner.linearisations(points, weights).residual
    return runner.residuals(points, weights)
