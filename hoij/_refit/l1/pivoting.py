"""L1 steps for many dropped rows at once, all through the fit's one factorization.

A step d solves `gradient + M d = -l1 * sign` for the active coefficients and `theta + d = 0` for the others, where M is
the fit's Hessian less the dropped row's outer product. So each coefficient has one of two values prescribed: its
gradient, or itself. The Hessian, swept on the fit's support, maps the values that the fit prescribes (the *inputs*) to
the others (the *outputs*). A refit then needs a linear system only for the coefficients that enter or leave.

Block principal pivoting (Júdice and Pires, 1994) finds which those are. The k columns of the working set are scaled to
a curvature of one, and the support's come first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hoij._linalg.dense import solve_each
from hoij._linalg.low_rank import Downdate
from hoij._solve.l1.active_set import ENTERS, TIED

# The most that an inverse may enlarge a vector. A singular system shows as about 1 / (eps * this), which is far more.
MAX_INVERSE_NORM = 1e7
_MAX_ROUNDS = 40  # The most rounds of pivoting for one step.
_PATIENCE = 3  # Rounds without progress, after which one coefficient changes at a time. That cannot cycle.
_MOST_CHANGES = 256  # A refit in which more coefficients change is as quickly solved with its own Hessian.
# Systems are batched by size. Smaller ones than the first number count as that size, and each class of sizes spans the
# second number as a ratio.
_LEAST_SYSTEM, _SIZE_RATIO = 6, 1.6
# Added to the diagonal, so that a singular system seldom makes `solve_each` take its batch one at a time.
_RIDGE = 1e-14


class Sweep(NamedTuple):
    """The fit's Hessian on the working set, after the sweep operator has been applied to the support's columns."""

    matrix: np.ndarray  # Of shape (k, k). `inputs @ matrix` are the outputs.
    support: int  # The number of columns in the support.
    free: np.ndarray  # Which columns have no L1 penalty.

    @classmethod
    def of(cls, inverse: np.ndarray, hessian: np.ndarray, free: np.ndarray) -> "Sweep":
        """Sweep `hessian` on its leading block, whose inverse is `inverse`."""
        size = len(inverse)
        explained = inverse @ hessian[:size, size:]
        left = hessian[size:, size:] - hessian[size:, :size] @ explained
        return cls(np.block([[inverse, explained], [-explained.T, left]]), size, free)


class Downdates(NamedTuple):
    """Dropping a row adds `outer(reads, writes)` to the sweep's matrix, by Sherman and Morrison's formula.

    `reads` and `writes` have the shape (refits, k).
    """

    reads: np.ndarray
    writes: np.ndarray
    regular: np.ndarray  # Whether the support's Hessian is still nonsingular without the row.

    @classmethod
    def of(cls, sweep: Sweep, rows: np.ndarray) -> "Downdates":
        """Each of `rows` is the square root of a row's share of the Hessian."""
        size = sweep.support
        writes = rows[:, :size] @ sweep.matrix[:size]
        left = Downdate(rows[:, :size], writes[:, :size], 1.0).kept
        writes[:, size:] -= rows[:, size:]
        regular = left > 1 / MAX_INVERSE_NORM
        reads = writes / np.where(regular, left, 1)[:, None]
        reads[:, size:] *= -1
        return cls(reads, writes, regular)


class Solution(NamedTuple):
    """The minimum of each refit's quadratic model plus its L1 penalty."""

    theta: np.ndarray
    gradient: np.ndarray  # The quadratic model's gradient at `theta`.
    found: np.ndarray  # Whether `theta` was found, and is the only minimum.


def pivot(sweep: Sweep, downdates: Downdates, theta: np.ndarray, gradient: np.ndarray, l1: np.ndarray) -> Solution:
    """Minimise each refit's model, given its `(refits, k)` coefficients, smooth gradient there, and L1 penalties."""
    search, count = _Search(sweep, downdates, theta, gradient, l1), len(theta)
    values, signs, found = np.zeros_like(theta), search.first_signs.copy(), np.zeros(count, bool)
    fewest, waited, ids = np.full(count, np.inf), np.zeros(count), np.flatnonzero(downdates.regular)
    for _ in range(_MAX_ROUNDS):
        if not len(ids):
            break
        own = signs[ids]
        trial, regular = search.values(ids, own)
        owner, column = search.wrong(ids, trial, own)
        wrong = np.bincount(owner, minlength=len(ids))
        done = regular & (wrong == 0)
        values[ids[done]], found[ids[done]] = trial[done], True
        waited[ids], fewest[ids] = np.where(wrong < fewest[ids], 0, waited[ids] + 1), np.minimum(fewest[ids], wrong)
        flips = (waited[ids] <= _PATIENCE)[owner] | (np.diff(owner, prepend=-1) > 0)
        owner, column = owner[flips], column[flips]
        signs[ids[owner], column] = np.where(own[owner, column] == 0, -np.sign(trial[owner, column]), 0)
        ids = ids[regular & (wrong > 0)]
    active = (signs != 0) | search.free
    theta = values * active
    values -= theta  # This leaves the gradients of the zero coefficients.
    found &= ~np.any((np.abs(values) >= TIED * l1) & ~active, axis=1)
    values -= l1 * signs
    return Solution(theta, values, found)


class _Search:
    """Solves the linear part of the optimality conditions, for any trial signs of the coefficients.

    A sign is zero for a coefficient that is zero, or that has no L1 penalty.
    """

    def __init__(
        self, sweep: Sweep, downdates: Downdates, theta: np.ndarray, gradient: np.ndarray, l1: np.ndarray
    ) -> None:
        self.sweep, self.downdates, self.l1, size = sweep, downdates, l1, sweep.support
        self.free, self.in_support = sweep.free, np.arange(len(sweep.free)) < size
        self.bound = ENTERS * l1
        self.bound[:, self.free] = np.inf
        self.first_signs = signs = ((theta > 0).view(np.int8) - (theta < 0).view(np.int8)) * ~self.free
        # With these signs, every input that is prescribed gets its value, and the others stay as they are.
        change = (-l1[:, :size] * signs[:, :size] - gradient[:, :size]) * ((signs != 0) | self.free)[:, :size]
        self.inputs = np.concatenate([gradient[:, :size] + change, theta[:, size:]], axis=1)
        self.outputs = change @ sweep.matrix[:size]
        self.outputs += np.einsum("ij,ij->i", change, downdates.reads[:, :size])[:, None] * downdates.writes
        self.outputs[:, :size] += theta[:, :size]
        self.outputs[:, size:] += gradient[:, size:]

    def values(self, ids: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient if it is active, and else its gradient; and whether each refit's system is nonsingular."""
        changed = (signs != 0) != (self.in_support & ~self.free)
        owner, column = _nonzero(changed | (signs != self.first_signs[ids]))
        values = self.outputs[ids]
        if not len(owner):
            return values, np.ones(len(ids), bool)
        where, is_output = (ids[owner], column), changed[owner, column]
        inputs, reads = self.inputs[where], self.downdates.reads[where]
        gaps = -self.l1[where] * signs[owner, column] - np.where(is_output, values[owner, column], inputs)
        starts = np.searchsorted(owner, np.arange(len(ids) + 1))
        moves, regular = self._moves(starts, _Entries(column, is_output, gaps, reads, self.downdates.writes[where]))
        values += sparse.csr_array((moves, column, starts), values.shape) @ self.sweep.matrix
        through_row = self.downdates.writes[ids]
        through_row *= np.bincount(owner, moves * reads, len(ids))[:, None]
        values += through_row
        values[owner[is_output], column[is_output]] = (inputs + moves)[is_output]
        return values, regular

    def wrong(self, ids: np.ndarray, values: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (refit, column) pairs where a coefficient crossed zero, or a zero's gradient exceeds its penalty."""
        positive, negative = values > 0, values < 0
        exceeds = np.abs(values) > (self.bound if len(ids) == len(self.bound) else self.bound[ids])
        return _nonzero((positive & (signs < 0)) | (negative & (signs > 0)) | (exceeds & (signs == 0)))

    def _moves(self, starts: np.ndarray, entries: "_Entries") -> tuple[np.ndarray, np.ndarray]:
        """The changes in the inputs that close every gap, and whether they are unique for each refit.

        Refit i has the entries from `starts[i]` up to `starts[i + 1]`.
        """
        counts, matrix = np.diff(starts), self.sweep.matrix
        regular, moves = counts <= _MOST_CHANGES, np.zeros(starts[-1])
        # Systems of about one size are solved together, padded with rows of the identity.
        sizes = np.where(
            regular & (counts > 0), np.ceil(np.log(np.maximum(counts, _LEAST_SYSTEM)) / np.log(_SIZE_RATIO)), 0
        )
        for alike in (np.flatnonzero(sizes == size) for size in np.unique(sizes[sizes > 0])):
            places = np.arange(counts[alike].max())
            real = places < counts[alike, None]
            positions = np.where(real, starts[alike, None] + places, 0)
            column, is_output, gaps, reads, writes = (each[positions] for each in entries)
            solved = real & is_output
            systems = matrix.take(column[:, None, :] * len(matrix) + column[:, :, None])
            systems += writes[:, :, None] * reads[:, None, :]
            systems[~solved] = 0
            systems[:, places, places] += np.where(solved, _RIDGE, 1)
            # A second right-hand side, whose solution is huge if the system is singular. It is unlike any pattern in
            # data.
            probe = np.cos(places**2 + 1.0) * solved
            found = solve_each(systems, np.stack([gaps * real, probe], axis=2))
            regular[alike] = np.abs(found[:, :, 1]).max(axis=1) < MAX_INVERSE_NORM
            moves[positions[real]] = found[:, :, 0][real]
        return moves, regular


class _Entries(NamedTuple):
    """The coefficients that take part in some refit's system, refit by refit."""

    column: np.ndarray
    is_output: np.ndarray  # Whether its prescribed value is an output. If not, an input only takes a new value.
    gaps: np.ndarray  # The prescribed value, less the value with the first signs.
    reads: np.ndarray  # Its entry in `Downdates.reads`.
    writes: np.ndarray  # Its entry in `Downdates.writes`.


def _nonzero(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.nonzero` of a matrix, in a fraction of the time."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])
