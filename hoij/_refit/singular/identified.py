"""What is still identified in a rank-deficient refit: one whose Jacobian J has lost some directions.

Such a refit comes here from near a root at which J is singular. Newton's method with J's pseudo-inverse finishes it in
the other directions, on the host. A direction that runs to infinity loses its curvature on the way, and then counts as
lost too.

The pseudo-inverse merely picks one root of many. So the root comes with null-space probes (`probes.py`), which differ
from it only in the lost directions, and a function of theta is identified where it is the same at all of them.

Positions z are in whitened coordinates, with D parameters, where the fit's Jacobian is the identity. A *curvature* is a
singular value of J, and a *size* is a length in the unit of error. Arrays have a first axis over a batch of refits.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from hoij._inputs.arrays import join, slices, take_rows
from hoij._inputs.limits import MAX_PARAMETERS
from hoij._inputs.matrices import BLOCK_VALUES
from hoij._linalg.pseudo_inverse import by_blocks, by_decomposition
from hoij._refit import rules
from hoij._refit.job import Job
from hoij._refit.singular.probes import FAR, LEAK, REMOTE, RankDeficientRefits
from hoij._refit.state import Method, Outcome, Reason

# The most Newton steps. Each takes a factor of e from the curvature of a direction that runs away, so about 25 are
# needed.
_MAX_STEPS = 60
# A residual may be at most this share of the last. Newton's method does better near a root, and on the way to infinity.
_CONTRACTION = 0.6
_NEGLIGIBLE = 0.1  # A residual below this share of the tolerance need not contract, and may lie in a lost direction.
# A relative curvature counts as none below `_NULL` times `Contract.singular`, since the engine only estimates J's least
# curvature by probes. `_MOST_NULL` caps that cutoff.
_NULL, _MOST_NULL = 100.0, 1e-3
_CLEARLY_REGULAR = 1e-3  # A smaller curvature may be on its way to zero, unless it has stopped falling.
_STEADY = 0.9  # A curvature has stopped falling if it kept this share over the last step.
_FADED = 10.0  # A direction that runs away falls below this multiple of the cutoff before it is lost.
_LEFT_PER_STEP = 4.0  # The error after a step, as a multiple of the step, at the rate that is allowed across a kink.
_NEAR = 0.5  # Null-space probes on a curve of roots lie this many standard errors along it.
_PROBE_AIM = 1e-7  # The tolerance for probes that are solved for, which must agree to well within what `LEAK` allows.


class _Roots(NamedTuple):
    """The result of Newton's method with the pseudo-inverse, for a batch."""

    z: np.ndarray  # The last positions, of shape (batch, D).
    error: np.ndarray  # The size of each root's error. It is infinite where no root was found.
    lost: np.ndarray  # As `_Step.lost`.
    ran_away: np.ndarray  # Some direction was lost on its way to infinity.


def find_rank_deficient(
    job: Job, ids: np.ndarray, z: np.ndarray, distance: np.ndarray
) -> tuple[list[RankDeficientRefits], np.ndarray]:
    """Find which of the refits `ids` have lost a direction, and have a root in the others near `z`.

    `distance` is each refit's norm of w - 1. The result is those refits, in batches, and a `Reason` for each of `ids`,
    as judged on the way from `z`. The reason is `NONE` if there is no such root.
    """
    found: list[RankDeficientRefits] = []
    reason = np.full(len(ids), Reason.NONE)
    if not len(ids) or not _can_decompose(job):
        return found, reason
    singular = float(job.contract(job.exact).singular)
    for part in _batches(job, len(ids)):
        solver = _Solver(job, singular, job.weights.batch(ids[part]), distance[part])
        roots = solver.roots(z[part], job.options.aim)
        if len(kept := np.flatnonzero(np.isfinite(roots.error))):
            roots = take_rows(roots, kept)
            found.append(RankDeficientRefits(ids[part][kept], _probe_points(solver.only(kept), roots), roots.error))
            reason[part.start + kept] = np.where(roots.ran_away, Reason.NO_FINITE_ROOT, Reason.LOST_DIRECTION)
    return found, reason


def are_walled_in(job: Job, ids: np.ndarray, z: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """For convex refits that seemed to run away at `z`: whether the objective rises again further on.

    Between two sharp bends a loss is flat to rounding, and its curvature fades just as it does on the way to infinity.
    """
    solver = _Solver(job, float(job.contract(job.exact).singular), job.weights.batch(ids), distance)

    def lost_part(part: slice) -> np.ndarray:
        return solver.only(part).step_at(z[part]).lost[:, 0]

    def rises(ray: np.ndarray) -> np.ndarray:
        beyond = job.exact.linearisations(z + REMOTE * ray, solver.weights).residual
        return np.sum(beyond * ray, axis=1) / np.sum(ray**2, axis=1) * solver.size(ray) > solver.negligible()

    if not _can_decompose(job):  # The lost part cannot be found, so it may be walled in.
        return rises(z)
    # All of theta may run away, or its lost part alone.
    return rises(z) & rises(np.vstack([lost_part(part) for part in _batches(job, len(ids))]))


def _can_decompose(job: Job) -> bool:
    """Whether J is small enough to decompose as a dense matrix, or can be decomposed block by block."""
    return job.exact.size <= MAX_PARAMETERS or job.structure.has_separate_blocks


def _batches(job: Job, count: int) -> Iterator[slice]:
    """Cut `count` refits into batches that have room to decompose their Jacobians."""
    entries = job.exact.placed.jacobian_entries if job.structure.has_separate_blocks else job.exact.size**2
    return slices(count, min(job.exact.jacobian_shape().size, max(BLOCK_VALUES // entries, 1)))


def with_rank_deficient(job: Job, outcome: Outcome, found: list[RankDeficientRefits]) -> Outcome:
    """Attach the refits that were `found` to `outcome`. One that has lost only absorbed effects counts as solved."""
    if not found:
        return outcome
    deficient = join(found)
    deficient = take_rows(deficient, np.argsort(deficient.ids))
    if job.structure.hidden_are_effects:
        known = np.isfinite(deficient.where_identified(job.centre.frame.theta(deficient.points)))
        ids, points, error = take_rows(deficient, known[:, : job.centre.layout.size].all(axis=1))
        where = np.searchsorted(outcome.ids, ids)
        outcome.z[where], outcome.error[where] = points[:, 0], error
        outcome.method[where], outcome.reason[where] = Method.SOLVED, Reason.NONE
    return outcome._replace(deficient=deficient)


class _Step(NamedTuple):
    """A Newton step with J's pseudo-inverse, and what it showed of J's rank, for a batch."""

    residual: np.ndarray
    step: np.ndarray  # The vector to subtract from z, of shape (batch, D).
    unsolved: np.ndarray  # The length of the part of the residual that no step can remove, of shape (batch, 1).
    # The parts of z, and of the three directions of the null-space probes, that are in the lost directions. The shape
    # is (batch, 4, D).
    lost: np.ndarray
    touched: np.ndarray  # A mask of the parameters that the lost directions move, of shape (batch, D).
    lost_count: np.ndarray
    cutoff: np.ndarray  # A direction with less curvature is lost.
    min_curvature: np.ndarray  # The least curvature of a direction that is kept.
    is_root: np.ndarray  # Some direction is lost, and for a minimum, the others curve up.


class _History(NamedTuple):
    """What the steps so far leave for the next. Each field is infinite before the first step."""

    residual: np.ndarray  # The size of the last residual.
    min_curvature: np.ndarray  # The last `_Step.min_curvature`.
    fewest_lost: np.ndarray  # The least `_Step.lost_count` so far.


class _Solver(NamedTuple):
    """Newton's method for some refits, in the directions that each has kept."""

    job: Job
    singular: float  # `Contract.singular`
    weights: Any
    distance: np.ndarray

    def only(self, rows: np.ndarray | slice) -> "_Solver":
        """The solver for the refits at these positions of the batch."""
        return _Solver(self.job, self.singular, *take_rows((self.weights, self.distance), rows))

    def size(self, z: np.ndarray) -> np.ndarray:
        """The size that a move as long as `z` can have. The lost parameters, whose units may be tiny, play no part."""
        return self.job.centre.metric.gauge(self.distance).size_per_length * np.linalg.norm(z, axis=1)

    def roots(self, z: np.ndarray, aim: float) -> _Roots:
        """Iterate from `z` until each refit's rank is settled and its error within `aim`, or it stops converging."""
        count, size = z.shape
        roots = _Roots(z.copy(), np.full(count, np.inf), np.zeros((count, 4, size)), np.zeros(count, bool))
        active, history = np.arange(count), _History(*np.full((3, count), np.inf))
        for _ in range(_MAX_STEPS):
            if not len(active) or self.job.stopped.is_set():
                break
            solver = self.only(active)
            step = solver.step_at(roots.z[active])
            residual, error, rounding = solver.size(step.residual), solver.error_after(step), solver.rounding()
            done = _rank_is_settled(step, history) & _is_accurate(error, rounding, aim)
            sound = done & solver.ends_at_root(step, history)
            roots.z[active] -= step.step
            roots.error[active[sound]], roots.lost[active[sound]] = (error + rounding)[sound], step.lost[sound]
            roots.ran_away[active] |= _has_run_away(step, history)
            going = solver.contracts(residual, history) & ~done & np.isfinite(error)
            history = _History(residual, step.min_curvature, np.minimum(history.fewest_lost, step.lost_count))
            active, history = take_rows((active, history), going)
        return roots

    def step_at(self, z: np.ndarray) -> _Step:
        """The step from each of the positions `z`. It is NaN where J is not finite."""
        job, metric, share = self.job, self.job.centre.metric, min(_NULL * self.singular, _MOST_NULL)
        _, residual, _, jacobians = job.exact.linearisations(z, self.weights)
        finite = np.all([np.isfinite(leaf).reshape(len(z), -1).all(axis=1) for leaf in jax.tree.leaves(jacobians)], 0)
        jacobians = jax.tree.map(lambda leaf: np.nan_to_num(leaf, posinf=0, neginf=0), jacobians)
        directions = _probe_directions(job)[0]
        vectors = np.concatenate([z[:, None], np.broadcast_to(directions, (len(z), *directions.shape))], axis=1)
        given = np.where(finite[:, None], residual, np.nan), vectors, share
        if job.structure.has_separate_blocks:
            found = by_blocks(jacobians, *given)
        else:
            found = by_decomposition(jacobians.as_matrix(), *given, symmetric=job.structure.minimises)
        null = (sizes := np.abs(found.curvatures)) < found.cutoff[:, None]
        return _Step(
            residual=residual,
            step=found.solution,
            unsolved=found.unsolved[:, None],
            lost=found.projected,
            touched=np.linalg.norm(metric.frame.shift(found.spanning), axis=1) > LEAK * metric.reach,
            lost_count=null.sum(axis=1),
            cutoff=found.cutoff,
            min_curvature=np.where(null, np.inf, sizes).min(axis=1),
            is_root=null.any(axis=1) & np.all(null | (found.curvatures > 0), axis=1),
        )

    def rounding(self) -> np.ndarray:
        """The size of the rounding error in any step."""
        return self.job.centre.metric.gauge(self.distance).rounding

    def negligible(self) -> np.ndarray:
        """The size below which a residual counts as zero."""
        return _NEGLIGIBLE * self.job.options.aim + self.rounding()

    def error_after(self, step: _Step) -> np.ndarray:
        """The size of the error that `step` leaves.

        A step solves an affine equation but for J's rounding, which its least curvature divides.
        """
        share_left = self.singular / step.min_curvature if self.job.structure.affine else _LEFT_PER_STEP
        return share_left * self.kept_size(step.step, step.touched)

    def ends_at_root(self, step: _Step, history: _History) -> np.ndarray:
        """Whether `step` ends at a rank-deficient root, with next to no residual in the lost directions.

        Unless the problem `keeps_limits`, no direction may be lost on the way, as one that runs to infinity is.
        """
        allowed = self.job.centre.recipe.keeps_limits | (step.lost_count <= history.fewest_lost)
        return allowed & step.is_root & (self.size(step.unsolved) <= self.negligible())

    def contracts(self, residual: np.ndarray, history: _History) -> np.ndarray:
        return residual <= np.maximum(_CONTRACTION * history.residual, self.negligible())

    def kept_size(self, z: np.ndarray, touched: np.ndarray) -> np.ndarray:
        """The size of `z` over the parameters that the lost directions have not `touched`, and at least `size(z)`."""
        metric = self.job.centre.metric
        sizes = np.where(touched, 0, np.abs(metric.frame.shift(z)) / metric.unit.at(self.distance))
        return np.maximum(sizes.max(axis=1), self.size(z))


def _rank_is_settled(step: _Step, history: _History) -> np.ndarray:
    """Whether every curvature that is kept is clear of zero, or has stopped falling."""
    return (step.min_curvature >= _CLEARLY_REGULAR) | (step.min_curvature >= _STEADY * history.min_curvature)


def _is_accurate(error: np.ndarray, rounding: np.ndarray, aim: float) -> np.ndarray:
    """Whether the error is within the aim, or as small as rounding allows."""
    return error <= np.maximum(rules.allowed_error(aim) - rounding, _LEFT_PER_STEP * rounding)


def _has_run_away(step: _Step, history: _History) -> np.ndarray:
    """Whether a further direction is lost after its curvature faded. Across a kink, curvature vanishes all at once."""
    return (step.lost_count > history.fewest_lost) & (history.min_curvature < _FADED * step.cutoff)


def _se_length(job: Job) -> float:
    """The length in z of a standard error."""
    return 1 / job.centre.bootstrap_gauge.typical_size_per_length


def _probe_directions(job: Job) -> tuple[np.ndarray, np.ndarray]:
    return RankDeficientRefits.directions(job.exact.size, _se_length(job))


def _probe_points(solver: _Solver, roots: _Roots) -> np.ndarray:
    """`RankDeficientRefits.points`. The null-space probes lie around the fit's own position in the lost directions."""
    centre, control_moves = solver.job.centre, _probe_directions(solver.job)[1]
    nearest, moves = roots.z[:, None] - roots.lost[:, :1], roots.lost[:, 1:]
    points = np.concatenate([roots.z[:, None], nearest + FAR * moves], axis=1)
    remote = nearest + REMOTE * FAR * moves[:, :2]
    if centre.smooth and not solver.job.structure.has_straight_roots:
        lengths = np.linalg.norm(moves, axis=2, keepdims=True)
        curved = _follow_curves(solver, points, _NEAR * _se_length(solver.job) * moves / lengths)
        remote[curved] = points[curved, 1:3]
    controls = points[:, :1] + FAR * max(LEAK, solver.singular) * control_moves
    return RankDeficientRefits.stacked(points[:, 0], points[:, 1:], remote, controls)


def _follow_curves(solver: _Solver, points: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Where the roots lie on a curve, as when only a product of parameters is left, move the probes onto it.

    The curve's tangent would miss a parameter that happens to be at a turning point, and would not keep the product.
    `points`, of shape (batch, 4, D), holds each root and three null-space probes, and is updated in place. `moves`, of
    shape (batch, 3, D), leads along the tangent. The result is the positions of the refits whose roots are curved.
    """
    roots = points[:, 0].copy()
    residuals = solver.job.exact.linearisations(roots + moves[:, 0], solver.weights).residual
    negligible = _NEGLIGIBLE * _PROBE_AIM + _LEFT_PER_STEP * solver.rounding()
    at_root = solver.job.exact.linearisations(roots, solver.weights).residual
    curved = np.flatnonzero(~(solver.size(residuals - at_root) <= negligible))
    for k, move in enumerate([0, *moves[curved].swapaxes(0, 1)] if len(curved) else []):
        probes = solver.only(curved).roots(roots[curved] + move, _PROBE_AIM)
        solved = np.isfinite(probes.error)
        points[curved[solved], k] = probes.z[solved]
    return curved
