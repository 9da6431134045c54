"""What is learnt once about a fit, by evaluating its equation nearby, so that each refit need not learn it again.

z is a position in whitened coordinates, where the fit is at zero and its Jacobian is the identity I. J is a refit's
Jacobian there, n is the number of rows and D the number of parameters. A *bootstrap shift* is the move that a typical
resample causes. `runner` evaluates the fit's own equation in float64, and results are remembered on the `Centre`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hoij._inputs.limits import MAX_PARAMETERS
from hoij._inputs.matrices import blocks
from hoij._linalg.equilibrated import EPS
from hoij._problem.runner import Runner
from hoij._refit.rules import UNKNOWN_INVERSE_NORM
from hoij._series import indices
from hoij._solve.centre import Centre
from hoij._solve.scores import scores

_LINES = 4  # The number of random lines through the fit along which convexity and the change in J are measured.
# The points at which slopes are compared on a line, in bootstrap shifts. They reach about as far as refits go. One is
# near the fit, since from afar a curved valley looks convex.
_STOPS = np.array([-2.5, -1.0, 0.0, 0.02, 1.0, 2.5])
_SHORTENINGS = 3  # How often a line that is not finite throughout may be cut to a quarter.
_SLOPE_ROUNDING = 1e-9  # The rounding in a slope, relative to the terms that make it up.
_ROUNDING_SAFETY = 100.0  # A factor on what the fit's conditioning and the rounding of theta add to a slope's rounding.
_MOST_ROUNDING = 1e-4  # A slope that falls by more than this share is taken to fall, however ill-conditioned the fit.
# A factor on the measured change in J. The chance that no line covers a quarter of a given direction's spread is 0.2%.
_DRIFT_SAFETY = 4.0
_LEAST_VARIANCE = 1e-10  # The lines did not explore a direction with less than this share of the largest variance.
_SAMPLES = 24  # The number of sampled resamples. They all miss a pair of rows that matter with a chance of 2^-24.
# The bound on |J - I|, in spreads. If one row makes all the spread, its count is further out 1e-5 of the time, and the
# margin of `rules.allowed_error` covers that.
_SPREADS = 6.0


class Sample(NamedTuple):
    """What resampling does to the Jacobian J."""

    deviation: float  # It bounds |J - I| for all but a negligible share of independent weights with a variance of one.
    inverse_norm: float  # The largest norm of J^-1 that was seen.


class Certificate(NamedTuple):
    """A bound for each dropped row: without row i, |J - I| <= leverage[i] + |drift_form @ z| at the position z."""

    leverage: np.ndarray  # Of shape (n,).
    drift_form: np.ndarray  # Of shape (D, D).


def has_one_minimum(centre: Centre, runner: Runner) -> bool:
    """Whether any weights that are not negative leave at most one strict minimum near the fit.

    That is so if each row's loss, and the penalty, is convex. A ready-made model declares it. Otherwise the slope of
    each must not fall along a few random lines through the fit. Every row is tested, so a loss that bends down is soon
    caught.
    """
    structure = centre.local
    if structure.convex or centre.recipe.unimodal:
        return True
    if not (structure.minimises and structure.linear_in_w):
        return False

    own_rounding = EPS * centre.condition + centre.bootstrap_gauge.rounding
    rounding = min(_SLOPE_ROUNDING + _ROUNDING_SAFETY * own_rounding, _MOST_ROUNDING)

    def slopes_rise(direction: np.ndarray, tries: int = _SHORTENINGS) -> bool:
        points = np.outer(_STOPS, direction)
        slopes, sizes = np.empty((2, len(_STOPS), centre.recipe.n))
        for k, z in enumerate(points):
            slopes[k], sizes[k] = centre.row_slopes(runner, z, direction)
        # A row's slope can be the small difference of terms that are as large as any other row's.
        if not _rising(slopes, rounding * (sizes + np.median(sizes[_STOPS == 0]))):
            return False
        penalty = centre.residuals(runner, points) @ direction - slopes.sum(axis=1)
        if not _rising(penalty, rounding * sizes.sum(axis=1)):
            return False
        # A convex loss may overflow or leave its domain. The line then says too little, and a shorter one must pass.
        return bool(np.isfinite(penalty).all()) or (tries > 0 and slopes_rise(direction / 4, tries - 1))

    return centre.remembered(has_one_minimum, lambda: all(map(slopes_rise, centre.random_shifts(_LINES))))


def self_concordance(centre: Centre) -> float:
    """The most that a step of length one changes any row's log curvature, or infinity if no bound is known.

    The recipe gives that bound for each unit of a row's linear index, and such a step moves the index by at most the
    length of the row's x in whitened coordinates.
    """
    if np.isinf(per_index := centre.recipe.self_concordance):
        return np.inf
    longest = centre.remembered(self_concordance, centre.local.longest_row)
    return per_index * longest if np.isfinite(longest) else np.inf


def certificate(centre: Centre, runner: Runner) -> Certificate:
    """The bound on J for leave-one-out refits.

    Dropping a row changes J at the fit by that row's own Jacobian, whose Frobenius norm is its leverage. Moving from
    the fit changes J about in proportion to the move. That proportion is measured at random bootstrap shifts, with
    moves scaled by the covariance of such shifts. A kink makes J jump however short the move, by at most the largest
    leverage.
    """

    def measure() -> Certificate:
        structure, shifts = centre.local, centre.random_shifts(_LINES)
        leverage = np.sqrt(sum(np.einsum("ij,ij->i", column, column) for column in _row_slopes(centre, runner)))
        changes = runner.linearisations(np.vstack([shifts, -shifts])).jacobian.as_matrix() - np.eye(structure.size)
        drift = np.linalg.norm(changes, 2, axis=(1, 2)).max() if np.isfinite(changes).all() else np.inf
        variances, axes = np.linalg.eigh(centre.local_influence.T @ centre.local_influence)
        whitening = axes.T / np.sqrt(np.maximum(variances, _LEAST_VARIANCE * variances[-1]))[:, None]
        return Certificate(leverage + (0 if centre.smooth else leverage.max()), _DRIFT_SAFETY * drift * whitening)

    return centre.remembered(certificate, measure)


def sample_jacobians(centre: Centre, runner: Runner, groups: np.ndarray | None) -> Sample:
    """Bounds from the real Jacobians of some resamples of the rows or `groups`, each at the first term of its series.

    To first order E = J - I is a sum of independent matrices, each a weight less one times what its rows do to J, both
    directly and by moving theta. By the matrix Bernstein inequality, |E| is a few times the *spread*
    s = |mean E'E|^(1/2). A rare level or an extreme row makes s large, and then the bound is of no use.
    """
    if centre.raw.has_blocks or centre.raw.size > MAX_PARAMETERS:  # The eigenvalues would cost more than they save.
        return Sample(np.inf, UNKNOWN_INVERSE_NORM)

    def measure() -> Sample:
        weights, size = sign_weights(centre.recipe.n, groups, _SAMPLES), centre.local.size
        shifts = np.vstack([centre.first_terms(w[None] - 1.0) for w in weights])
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


def polynomials(centre: Centre, runner: Runner, target: Runner) -> indices.Polynomials | None:
    """The rows' terms as polynomials in a few linear indices, or None if they do not have that form.

    `runner` finds them, and they are placed on the devices of `target`, which will use them.
    """

    def find() -> indices.Polynomials | None:
        terms_at, shifts = partial(scores, centre.local, runner), centre.random_shifts(indices.SHIFTS)
        found = indices.find_polynomials(terms_at, shifts, runner.profile.residual_seconds / runner.padded_rows)
        return None if found is None else target.keep_rows(found._replace(rest=None))._replace(rest=found.rest)

    return centre.remembered((polynomials, target), find)


def sign_weights(n: int, groups: np.ndarray | None, count: int) -> np.ndarray:
    """Fixed `(count, n)` resamples, in which each row, or each group, has a weight of 0 or 2 at random."""
    weights = 2 * np.random.default_rng(0).integers(2, size=(count, n), dtype=np.uint8)
    return weights if groups is None else weights[:, groups]


def _row_slopes(centre: Centre, runner: Runner) -> Iterator[np.ndarray]:
    """For each coordinate of z: the `(n, D)` derivatives of the rows' terms in it, by a forward difference."""
    at_fit = scores(centre.local, runner, np.zeros(centre.local.size))
    return ((scores(centre.local, runner, step) - at_fit) / step.sum() for step in np.diag(centre.axis_steps))


def _rising(slopes: np.ndarray, rounding: np.ndarray) -> bool:
    """Whether no slope is seen to fall from one stop to the next, on axis 0, by more than the `rounding` at both."""
    return not np.any(np.diff(slopes, axis=0) < -(rounding[1:] + rounding[:-1]))
