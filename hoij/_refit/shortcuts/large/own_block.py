"""Leaving out each row of a model with blocks, by evaluating only the rows of that row's own block.

There are n rows and D parameters: G globals, and blocks of b (`hoij._linalg.blocks`). Each row has k linear indices.
A dropped row moves its own block far, and the globals a little. The other blocks only respond to the globals, and a
polynomial stands for them (`response.py`). So a refit has the r = G + b unknowns u = (g, y), which are the whitened
coordinates of the globals and of its own block, and Newton's method finds them. J is the `(r, r)` Jacobian in u.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hoij._inputs.arrays import join, take_rows
from hoij._jaxpr.cut import Cut
from hoij._linalg.batches import dot
from hoij._linalg.dense import solve_each
from hoij._problem.indexed import Indexed
from hoij._problem.sparse import is_quadratic
from hoij._refit import evidence, rules
from hoij._refit.job import Job
from hoij._refit.patched import Patched, Patches
from hoij._refit.shortcuts.large.response import Response
from hoij._refit.shortcuts.rows import uses_tensors
from hoij._refit.shortcuts.shortcut import Shortcut
from hoij._refit.state import Outcome
from hoij._runtime.devices import Devices
from hoij._runtime.rows import map_rows
from hoij._runtime.threads import ahead, workers
from hoij._solve.centre import Centre

_MAX_STEPS = 12  # The most Newton steps. A refit that needs more is left to a phase with a line search.
_STEP_SHARE = 0.25  # The share of the allowed error at which Newton's method stops. The rest is for the polynomial.
_NEGLIGIBLE = 0.02  # What the polynomial misses is not bounded more tightly than this share of the allowed error.
_PAIR_VALUES = 2**21  # The most values that a batch holds for all its pairs of a refit and a row of the same block.
_BATCH_ROWS = 4096  # Kernels take the pairs in batches of this size, so that one compilation serves all.


class _Roots(NamedTuple):
    """Where Newton's method ended, for some refits."""

    ids: np.ndarray
    u: np.ndarray
    length: np.ndarray  # The larger of the norms of the last step and of the last residual.
    least: np.ndarray  # J's least eigenvalue.


class DroppedInBlock(Shortcut):
    """The shortcut for dropped rows of a smooth model with a quadratic penalty. It runs on the host."""

    @classmethod
    def applies(cls, job: Job) -> bool:
        centre, raw, options = job.centre, cast(Indexed, job.centre.raw), job.options
        if not (raw.has_separate_blocks and job.weights.drops_single_rows):
            return False
        if options.order is not None or options.mesh is not None:
            return False
        if len(raw.pattern.shared) > job.thresholds.response_globals or not centre.smooth:
            return False
        block, thresholds = _row_blocks(centre), job.thresholds
        rows = np.mean(np.bincount(block)[block])
        if rows > thresholds.own_block_share * len(block) or (
            rows > thresholds.own_block_rows and uses_tensors(job, 2)
        ):
            return False
        return raw.prior is None or is_quadratic(raw.prior, centre.frame.origin)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        centre = job.centre
        self._raw = raw = cast(Indexed, centre.raw)
        self._gauge, self._count = centre.metric.gauge(np.float64(1)), len(raw.pattern.shared)
        self._convex = evidence.has_one_minimum(centre, centre.runner(None))
        members, block = raw.pattern.members.T, _row_blocks(centre)
        self._members = np.pad(members, ((0, 1), (0, 0)), constant_values=-1)[np.minimum(block, len(members))]  # (n, b)
        self._order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
        self._sizes, self._firsts = sizes[block], (np.cumsum(sizes) - sizes)[block]  # Of each row's block, in `_order`.
        # The `(r, D)` shifts of theta for each entry of u. One shift serves the same slot of every block.
        self._shifts = centre.frame.shift(raw.pattern.seeds(np.arange(raw.pattern.colour_count)))
        self._loss_and_origin = Devices().keep((raw.function, centre.frame.origin))
        shared = *self._loss_and_origin, self._shifts
        self._indices, self._slopes = map_rows(
            indices_and_slopes, shared, raw.rows, width=raw.row_values * len(self._shifts)
        )
        gradients = self._derivatives(np.arange(len(block)), self._indices)[0]
        first_terms = np.linalg.norm(np.einsum("ik,ikr->ir", gradients, self._slopes[..., : self._count]), axis=1)
        # If no row moves the globals, the step is a tiny share of a typical shift.
        step = max(first_terms.mean(), rules.SHORT / self._gauge.most_per_length)
        self._response = Response(centre.runner(None), raw.pattern, step)
        # A one and the `Response.terms`, times this matrix, give the whole theta of the response.
        self._whole = Devices().keep(np.vstack([centre.frame.origin, centre.frame.shift(self._response.moves)]))
        self._per_length = np.append(np.where(centre.metric.touched, centre.metric.reach / self._gauge.unit, 0), 0)

    def outcomes(self) -> Iterator[Outcome]:
        if self._gauge.rounding > rules.allowed_rounding(self.job.options.aim):
            return
        pairs = np.maximum(self._sizes[self._order], self._slopes.shape[1])  # `_gram` holds k for each row in any case.
        held = np.cumsum(pairs) * self._slopes[0].size * len(self._shifts) // _PAIR_VALUES
        batches = np.split(self._order, np.flatnonzero(np.diff(held)) + 1)
        for roots in ahead(np.errstate(all="ignore")(self._solved), batches, workers(None), self.job.stopped.set):
            if len(roots.ids):
                yield from self._accepted(roots)

    def _accepted(self, roots: _Roots) -> Iterator[Outcome]:
        """Yield the refits that meet the tolerance, counting the error of the other blocks' polynomial response."""
        centre, gauge, aim, response = self.job.centre, self._gauge, self.job.options.aim, self._response
        g, members = roots.u[:, : self._count], self._members[roots.ids]
        missed = response.missed(np.linalg.norm(g, axis=1), gauge, _NEGLIGIBLE * rules.allowed_error(aim))
        # J^-1 enlarges the residual only in the globals and in the refit's own block.
        per_length = self._per_length
        own_per_length = np.maximum(per_length[members].max(axis=1), per_length[self._raw.pattern.shared].max())
        left = np.maximum(missed.size, own_per_length * missed.entry * len(self._shifts) ** 0.5)
        error = rules.error_in_block(gauge.most_per_length * roots.length, left, roots.least, missed.deviation)
        accepted = np.flatnonzero(rules.accepts(aim, error))
        accepted = accepted[np.argsort(roots.ids[accepted])]
        if len(accepted):
            theta, error = self._theta(roots.u[accepted], members[accepted]), error[accepted] + gauge.rounding
            yield Outcome.accepted(roots.ids[accepted], theta, error, False, centre.embedding)

    def _theta(self, u: np.ndarray, members: np.ndarray) -> Patched:
        """The thetas: the response to g, but with each refit's own block at y."""
        terms = self._response.terms(u[:, : self._count])
        beyond = u[:, self._count :] - self._own_response(terms, members)
        values = np.einsum("is,sit->it", beyond, self._shifts[self._count :, members])
        return Patched(self._whole, Patches(np.column_stack([np.ones(len(u)), terms]), members, values))

    def _own_response(self, terms: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The y that each refit's block would have if it only responded to g, from the `Response.terms` of g."""
        return np.einsum("ip,pis->is", terms, self._response.moves[:, members]) * (members >= 0)

    def _solved(self, ids: np.ndarray) -> _Roots:
        """Newton's method from the fit. The result has those of the refits `ids` that converged with J steady."""
        enough = _STEP_SHARE * rules.allowed_error(self.job.options.aim) / self._gauge.most_per_length
        u, last_length = np.zeros((len(ids), len(self._shifts))), np.full(len(ids), np.inf)
        rows, starts = self._pairs(ids)
        # The penalty and the other blocks give J what the own rows do not give it at the fit.
        rest = np.eye(u.shape[1]) - self._gram(rows, starts, self._derivatives(rows, self._indices[rows])[1])
        last_jacobian, found, (first, travelled) = rest, [], np.zeros((2, len(ids)))
        for count in range(_MAX_STEPS):
            residual, jacobian = self._linearised(ids, u, rest)
            step = solve_each(jacobian, residual[..., None])[..., 0]
            u, length = u - step, np.linalg.norm(step, axis=1)
            longer = np.maximum(length, np.linalg.norm(residual, axis=1))
            least, near = np.full(len(ids), np.nan), longer <= enough
            least[near] = np.linalg.eigvalsh(jacobian[near])[:, 0]
            drift = np.linalg.norm(jacobian - last_jacobian, axis=(1, 2)) / least
            energy = np.sqrt(dot(step, residual))  # The step's length in the norm of J.
            first, travelled = first if count else energy, travelled + energy
            on_branch = self._convex | rules.near_first_step(travelled, first, self._gauge.size_per_length)
            done = (least > 0) & on_branch & rules.is_steady(drift, length / last_length, length, last_length)
            found.append(take_rows(_Roots(ids, u, longer, least), done))
            going = ~done & on_branch & np.isfinite(length) & ~(least <= 0)
            ids, u, rest, last_jacobian, last_length = take_rows((ids, u, rest, jacobian, length), going)
            first, travelled = first[going], travelled[going]
            if not len(ids) or self.job.stopped.is_set():
                break
        return join(found)

    def _linearised(self, ids: np.ndarray, u: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equation in u of each refit, and J.

        The polynomial gives the whole equation at the response. To that is added what changes as the own block moves
        on from there to y, and as the row is dropped: exactly for the own rows, and by `rest` for the penalty.
        """
        count, (rows, starts), sizes = self._count, self._pairs(ids), self._sizes[ids]
        terms, kept, slopes = self._response.terms(u[:, :count]), rows != ids.repeat(sizes), self._slopes[rows]
        responding = np.hstack([u[:, :count], self._own_response(terms, self._members[ids])])
        (gradients, hessians), (at_response, _) = (
            self._derivatives(rows, self._indices[rows] + np.einsum("jkr,jr->jk", slopes, each.repeat(sizes, axis=0)))
            for each in (u, responding)
        )
        change = np.einsum("jk,jkr->jr", np.where(kept[:, None], gradients, 0) - at_response, slopes)
        residual = np.add.reduceat(change, starts) + np.einsum("irs,is->ir", rest, u - responding)
        residual[:, :count] += terms @ self._response.residuals
        return residual, rest + self._gram(rows, starts, np.where(kept[:, None, None], hessians, 0))

    def _pairs(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of each refit's block, one refit after another, and the position at which each refit's begin."""
        sizes = self._sizes[ids]
        starts = np.cumsum(sizes) - sizes
        return self._order[np.arange(sizes.sum()) + (self._firsts[ids] - starts).repeat(sizes)], starts

    def _gram(self, rows: np.ndarray, starts: np.ndarray, hessians: np.ndarray) -> np.ndarray:
        """For each refit, the sum over its `rows` of their Hessians in u, from those in their indices."""
        distinct, places = np.unique(rows, return_inverse=True)  # The refits of one block share their rows.
        slopes, entries, size = self._slopes[distinct], hessians[0].size, len(self._shifts)
        products = np.einsum("jkr,jls->jklrs", slopes, slopes).reshape(-1, size**2)
        columns, limits = entries * places[:, None] + np.arange(entries), entries * np.append(starts, len(rows))
        sums = sparse.csr_array((hessians.ravel(), columns.ravel(), limits)) @ products
        return sums.reshape(-1, size, size)

    def _derivatives(self, rows: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian of each row's loss, at these values of its indices."""
        arguments, width = (indices, take_rows(self._raw.rows, rows)), self._raw.row_values
        return map_rows(index_derivatives, self._loss_and_origin, arguments, width=width, size=_BATCH_ROWS)


def _row_blocks(centre: Centre) -> np.ndarray:
    """The block that each row reads. One that reads only globals gets a further number: a block with no members."""
    raw = cast(Indexed, centre.raw)
    block = centre.remembered(_row_blocks, lambda: raw.row_blocks(centre.frame.origin))
    return np.where(block < 0, raw.pattern.members.shape[1] + np.arange(len(block)), block)


def indices_and_slopes(loss: Any, theta: Array, shifts: Array, row: Any) -> tuple[Array, Array]:
    """A kernel: a row's k indices at `theta`, and their `(k, r)` changes for each of the `(r, D)` shifts."""
    indices, change = jax.linearize(lambda theta: Cut(loss, theta, row).indices(theta, row), theta)
    return indices, jax.vmap(change, out_axes=1)(shifts)


def index_derivatives(loss: Any, theta: Array, arguments: tuple[Array, Any]) -> tuple[Array, Array]:
    """A kernel: the gradient and the Hessian of a row's loss in its indices. `theta` gives only a shape.

    The gradient is NaN outside the loss's domain. That of a logarithm would be finite there, and could have a root.
    """
    head = Cut(loss, theta, arguments[1]).head
    value, gradient = jax.value_and_grad(head)(*arguments)
    return jnp.where(jnp.isfinite(value), gradient, jnp.nan), jax.hessian(head)(*arguments)
