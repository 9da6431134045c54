"""L1 steps for many dropped rows at once, all through the fit's one factorization.

A step d solves `gradient + M d = -l1 * sign` for the active coefficients and `theta + d = 0` for the others, where M is
the fit's Hessian less the dropped row's outer product. So each coefficient has one of two values prescribed: its
gradient, or itself. The Hessian, swept on the fit's support, maps those that the fit prescribes (the *inputs*) to the
others (the *outputs*). A refit then needs a linear system only for the coefficients that enter or leave.

They do so by block principal pivoting (Júdice and Pires, 1994). Columns are scaled to a curvature of one, and those of
the support come first.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hoij._solve.active_set import ENTERS, TIED

# The most that an inverse may enlarge a vector. A singular system shows as about 1 / (eps * this), which is far more.
MAX_GAIN = 1e7
_MAX_ROUNDS = 40
_PATIENCE = 3  # Rounds without progress, after which one coefficient changes at a time. That cannot cycle.
_MOST_CHANGES = 256  # A refit with more is as quickly solved with its own Hessian.
_REGULAR = 1e-14  # On the diagonal. It keeps LAPACK from refusing a whole batch for one singular system.


class Sweep(NamedTuple):
    matrix: np.ndarray  # `inputs @ matrix` are the outputs.
    support: int  # How many columns it has.
    l1: np.ndarray

    @classmethod
    def of(cls, inverse: np.ndarray, hessian: np.ndarray, l1: np.ndarray) -> "Sweep":
        """`inverse` is that of the Hessian's leading block."""
        size = len(inverse)
        explained = inverse @ hessian[:size, size:]
        left = hessian[size:, size:] - hessian[size:, :size] @ explained
        return cls(np.block([[inverse, explained], [-explained.T, left]]), size, l1)


class Downdates(NamedTuple):
    """Without a row, `outer(reads, writes)` is added to the sweep. This is Sherman and Morrison's formula."""

    reads: np.ndarray
    writes: np.ndarray
    regular: np.ndarray  # The support does not need the row.

    @classmethod
    def of(cls, sweep: Sweep, rows: np.ndarray) -> "Downdates":
        """Each of `rows` is the square root of a row's share of the Hessian."""
        size = sweep.support
        writes = rows[:, :size] @ sweep.matrix[:size]
        left = 1 - np.einsum("ij,ij->i", writes[:, :size], rows[:, :size])
        writes[:, size:] -= rows[:, size:]
        regular = left > 1 / MAX_GAIN
        reads = writes / np.where(regular, left, 1)[:, None]
        reads[:, size:] *= -1
        return cls(reads, writes, regular)


class Solution(NamedTuple):
    theta: np.ndarray
    gradient: np.ndarray  # The model's, there.
    found: np.ndarray  # It is the model's only minimum.


def pivot(sweep: Sweep, downdates: Downdates, theta: np.ndarray, gradient: np.ndarray) -> Solution:
    """From each refit's coefficients, and the gradient of its smooth part there."""
    size, (count, width) = sweep.support, theta.shape
    free, in_support = sweep.l1 == 0, np.arange(width) < size
    bound, signs = np.where(free, np.inf, sweep.l1), np.sign(theta).astype(np.int8) * ~free
    inputs, outputs = _swapped(gradient, theta, size), _swapped(theta, gradient, size)
    change = -sweep.l1 * signs - inputs
    change[((signs != 0) | free) != in_support] = 0
    inputs += change
    outputs += change @ sweep.matrix + np.einsum("ij,ij->i", change, downdates.reads)[:, None] * downdates.writes
    solution = Solution(np.zeros_like(theta), np.zeros_like(theta), np.zeros(count, bool))
    batch = _Batch(np.arange(count), inputs, outputs, signs, *downdates[:2], np.full(count, width + 1), np.zeros(count))
    flipped, going = np.zeros(theta.shape, bool), downdates.regular
    for _ in range(_MAX_ROUNDS):
        if not going.all():
            batch, flipped = _Batch(*(each[going] for each in batch)), flipped[going]
        if not len(batch.ids):
            break
        changed = ((batch.signs != 0) | free) != in_support
        regular = _impose(sweep, batch, changed, flipped)
        values = np.where(changed, batch.inputs, batch.outputs)  # The coefficient if it is active, else its gradient.
        flipped = (batch.signs * values < 0) | ((batch.signs == 0) & (np.abs(values) > ENTERS * bound))
        wrong = flipped.sum(axis=1)
        _record(solution, batch, np.flatnonzero(regular & (wrong == 0)), size, bound)
        _flip(batch, flipped, wrong, values)
        going = regular & (wrong > 0)
    return solution


class _Batch(NamedTuple):
    """The refits that are still pivoting."""

    ids: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    signs: np.ndarray  # Zero for a coefficient that is held at zero, or that has no penalty.
    reads: np.ndarray
    writes: np.ndarray
    fewest: np.ndarray  # The fewest wrong coefficients that each has had,
    waited: np.ndarray  # and the rounds since.


def _swapped(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([first[:, :size], second[:, size:]], axis=1)


def _impose(sweep: Sweep, batch: _Batch, changed: np.ndarray, flipped: np.ndarray) -> np.ndarray:
    """Give the outputs that have `changed` their prescribed values, and so too the inputs that have `flipped` back.

    It returns which refits' systems are regular.
    """
    owner, column = np.nonzero(changed | flipped)
    counts, is_output = np.bincount(owner, minlength=len(changed)), changed[owner, column]
    starts = np.append(0, np.cumsum(counts))
    now = np.where(is_output, batch.outputs[owner, column], batch.inputs[owner, column])
    gaps = -sweep.l1[column] * batch.signs[owner, column] - now
    reads, writes = batch.reads[owner, column], batch.writes[owner, column]
    regular, moves = counts <= _MOST_CHANGES, np.zeros(len(owner))
    classes = np.where(regular & (counts > 0), np.ceil(2 * np.log2(np.maximum(counts, 4))), 0)  # Alike in size.
    for alike in (np.flatnonzero(classes == each) for each in np.unique(classes[classes > 0])):
        places = np.arange(counts[alike].max())
        real = places < counts[alike, None]
        entries = np.where(real, starts[alike, None] + places, 0)
        chosen = column[entries]
        systems = sweep.matrix.take(chosen[:, None, :] * len(sweep.matrix) + chosen[:, :, None])
        systems += writes[entries][:, :, None] * reads[entries][:, None, :]
        solved = real & is_output[entries]
        systems *= solved[:, :, None]
        systems[:, places, places] += np.where(solved, _REGULAR, 1)
        probe = np.cos(places**2 + 1.0) * solved  # Unlike any pattern that data would have.
        found = np.linalg.solve(systems, np.stack([gaps[entries] * real, probe], axis=2))
        regular[alike] = np.abs(found[:, :, 1]).max(axis=1) < MAX_GAIN
        moves[entries[real]] = found[:, :, 0][real]
    batch.inputs[owner, column] += moves
    batch.outputs[:] += sparse.csr_array((moves, column, starts), changed.shape) @ sweep.matrix
    batch.outputs[:] += np.bincount(owner, moves * reads, len(changed))[:, None] * batch.writes
    return regular


def _record(solution: Solution, batch: _Batch, done: np.ndarray, size: int, bound: np.ndarray) -> None:
    inputs, outputs, ids = batch.inputs[done], batch.outputs[done], batch.ids[done]
    held = (batch.signs[done] == 0) & (bound < np.inf)
    solution.theta[ids] = _swapped(outputs, inputs, size) * ~held
    solution.gradient[ids] = gradient = _swapped(inputs, outputs, size)
    solution.found[ids] = ~np.any(held & (np.abs(gradient) >= TIED * bound), axis=1)


def _flip(batch: _Batch, flipped: np.ndarray, wrong: np.ndarray, values: np.ndarray) -> None:
    """Change the side of the wrong coefficients. `flipped` is cut down to those that do change."""
    batch.waited[:] = np.where(wrong < batch.fewest, 0, batch.waited + 1)
    np.minimum(batch.fewest, wrong, out=batch.fewest)
    stuck = np.flatnonzero((batch.waited > _PATIENCE) & (wrong > 1))
    flipped[stuck] &= np.cumsum(flipped[stuck], axis=1) == 1
    where = np.nonzero(flipped)
    batch.signs[where] = np.where(batch.signs[where] == 0, -np.sign(values[where]), 0)
