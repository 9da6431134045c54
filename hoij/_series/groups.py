"""Sums over the rows of every dropped group, and so each group's series, in time linear in the number of rows.

As in `leave_one_out.py`, the terms that differentiate the whole equation come from its derivative tensors, which start
at degree two. If the equation is linear in the weights, a group's own terms are the sum of its rows' terms. Positions
are in whitened coordinates, with D parameters.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import runs, slices, take_rows
from hoij._problem.runner import Runner
from hoij._problem.structure import Rows, Structure
from hoij._runtime.devices import Devices, floor_power_of_two, pad_rows, to_host
from hoij._runtime.kernels import Arguments, Kernel
from hoij._runtime.rows import map_rows
from hoij._runtime.threads import ahead, product, workers
from hoij._series.evaluators import multi_indices
from hoij._series.group_terms import expansions
from hoij._series.leave_one_out import monomials, opaque_part_size, own_terms, polynomial_rows, row_shares, whole_terms
from hoij._series.terms import terms

_BATCH_VALUES = 2**19  # The values that a batch of rows, or of monomials, may hold. So many stay in cache.
# The range of rows in a batch: enough to outweigh a call, and few enough that padding the last batch costs little.
_BATCH_ROWS = (256, 8192)
_MOST_HELD = 2**24  # The most values in one array of a batch, however few rows that leaves it.
# The relative error of a group's term, as a share of the tolerance. It leaves room for terms far above the typical.
_TERMS_ACCURACY = 1e-3


@dataclass
class Members:
    """Some groups, and the rows that they hold."""

    ids: np.ndarray  # The groups' numbers.
    model: Rows  # It evaluates one entry of `rows`.
    rows: Any  # A pytree of arrays, with a first axis of rows.
    order: np.ndarray  # Positions in `rows`, sorted by group.
    starts: np.ndarray  # Where each of these groups starts in `order`.
    sizes: np.ndarray  # The number of rows in each of these groups.
    runner: Runner
    # If the rows are polynomials: each group's second derivatives in random directions, of shape (groups, directions,
    # D).
    bends: np.ndarray | None = None

    def total(self, kernel: Kernel, which: np.ndarray, *each: Any, held: int = 1, **static: Any) -> np.ndarray:
        """For each group at the positions `which`, the sum of `kernel(model, *each, row)` over its rows.

        The arrays in `each` have an entry for each of those groups. Batches have one size, so that fewer groups compile
        nothing new. A kernel that forms a large array for each row gives its size as `held`.
        """
        positions, owners = runs(self.starts[which], self.sizes[which])
        runner, rows = self.runner, self.order[positions]
        devices, width = Devices(runner.devices.mesh), runner.size + runner.footprint // runner.padded_rows
        quickest = np.clip(_BATCH_VALUES // width, *_BATCH_ROWS)
        if not devices.is_cpu:
            quickest = min(devices.hardware.block_values // width, max(len(self.order), _BATCH_ROWS[0]))
        size = floor_power_of_two(min(quickest, devices.hardware.room(_MOST_HELD) // held)) * devices.refit_shards
        shared = devices.keep((self.model,))

        def evaluate(start: int) -> tuple[int, np.ndarray]:
            """The first group in the batch that begins at `start`, and the batch's sum for each of its groups."""
            whose = owners[start : start + size]
            batch = pad_rows((*take_rows(each, whose), take_rows(self.rows, rows[start : start + size])), size)
            values = devices.run(kernel, Arguments(shared=shared, each=batch), effort=runner.effort, **static)
            firsts = np.flatnonzero(np.diff(whose, prepend=-1))
            with np.errstate(all="ignore"):  # A group that overflows is not accepted.
                return whose[0], np.add.reduceat(to_host(values)[: len(whose)], firsts)

        parts = list(ahead(evaluate, range(0, len(rows), size), workers(devices.mesh)))
        totals = np.zeros((len(which), *parts[0][1].shape[1:]))
        for first, sums in parts:  # A group may reach over several batches.
            totals[first : first + len(sums)] += sums
        return totals


class Grouping:
    """The rows of a structure in `count` groups, none of them empty. A row with a code of -1 is in none."""

    def __init__(self, structure: Structure, runner: Runner, codes: np.ndarray, count: int, aim: float) -> None:
        self._structure, self._runner, self._codes, self._aim = structure, runner, codes, aim
        self._whole: tuple[list[np.ndarray], np.ndarray] | None = None  # Every group's polynomial, once it is known.
        self.sizes = np.bincount(codes + 1, minlength=count + 1)[1:]
        self._order = np.argsort(codes, kind="stable")[len(codes) - self.sizes.sum() :]
        self._starts = np.cumsum(self.sizes) - self.sizes

    def members(self, ids: np.ndarray, *, degree: int, bends: int) -> Iterator[Members]:
        """The groups `ids`, in as few parts as memory allows.

        An opaque equation has no rows to evaluate. Each of its groups becomes one row: its Taylor polynomial of this
        `degree`. Second derivatives along `bends` random directions then show what that misses.
        """
        structure, runner = self._structure, self._runner
        if structure.sums_rows:
            starts, sizes = self._starts[ids], self.sizes[ids]
            yield Members(ids, structure.row_model(), structure.rows, self._order, starts, sizes, runner)
            return
        axes = [np.eye(structure.size)[multi_indices(structure.size, k)] for k in range(degree + 1)]
        random = np.random.default_rng(0).normal(size=(bends, 1, structure.size)).repeat(2, axis=1)
        size = opaque_part_size(structure.size, degree, len(ids), len(self.sizes))
        if structure.has_group_terms:
            yield from (self._by_terms(ids[cut]) for cut in slices(len(ids), size))
            return
        for part in (ids[cut] for cut in slices(len(ids), size)):
            place_of_code = np.full(len(self.sizes) + 1, size, np.int32)  # Out of range, which a sum leaves out.
            place_of_code[part] = np.arange(len(part))
            places = np.pad(place_of_code[self._codes], (0, runner.padded_rows - runner.n), constant_values=size)
            *rows, second = (runner.whole(group_shares, places, along, count=size) for along in (*axes, random))
            each, ones = np.arange(len(part)), np.ones(len(part), int)
            yield Members(part, polynomial_rows(structure.size), rows, each, each, ones, runner, second[: len(part)])

    def _by_terms(self, ids: np.ndarray) -> Members:
        """The groups `ids` as polynomials of degree one, from the structure's `group_terms`."""
        each = np.arange(len(ids))
        if self._whole is not None:
            rows, second = take_rows(self._whole, ids)
        else:
            place_of_code = np.full(len(self.sizes) + 1, -1)
            place_of_code[ids] = each
            terms = self._structure.group_terms(place_of_code[self._codes], len(ids), _TERMS_ACCURACY * self._aim)
            gradients, hessians, second = expansions(terms)
            rows = [gradients[:, None], hessians]
            self._whole = (rows, second) if len(ids) == len(self.sizes) else None
        model = polynomial_rows(self._structure.size)
        return Members(ids, model, rows, each, each, np.ones(len(ids), int), self._runner, second)


def group_polynomials(members: Members, tensors: Sequence[np.ndarray], order: int) -> np.ndarray:
    """Each group's series of this `order`, of shape (groups, D), by Algorithms 3 and 4 of `algorithm.py`.

    Every derivative takes one pass over the rows.
    """
    everyone, size = np.arange(len(members.ids)), members.model.size
    derivatives: list[np.ndarray] = []
    for k in range(1, order + 1):
        derivative = members.total(row_terms, everyone, derivatives, order=k)
        if k > 1:
            shared, mesh = (tensors[: k - 1],), members.runner.devices.mesh
            derivative -= map_rows(tensor_terms, shared, derivatives, width=math.comb(size + k, k), mesh=mesh, order=k)
        derivatives.append(derivative)
    return sum((each / math.factorial(k) for k, each in enumerate(derivatives, 1)), np.zeros((len(everyone), size)))


def higher_terms(points: np.ndarray, tensors: Sequence[np.ndarray]) -> np.ndarray:
    """The whole equation's Taylor polynomial without its linear term, at `(count, D)` points.

    The products are in the tensors' precision.
    """
    total, lengths = np.zeros_like(points), np.linalg.norm(points, axis=1, keepdims=True)
    if not lengths.any():
        return total
    for degree, tensor in enumerate(tensors, start=2):
        # Powers of a direction stay within float32's range, whatever the scale of the problem.
        directions = np.ascontiguousarray((points / np.where(lengths > 0, lengths, 1)).T, tensor.dtype)
        size = max(_BATCH_VALUES // len(tensor), _BATCH_ROWS[0])
        for part in slices(len(points), size):
            total[part] += lengths[part] ** degree * product(monomials(directions[:, part], degree), tensor)
    return total


def row_leverage(model: Rows, row: Any) -> Array:
    return model.row_leverage(row)


def row_terms(model: Rows, lower: Sequence[Array], row: Any, *, order: int) -> Array:
    """One row's share of the derivative of this `order`, given its group's `lower` derivatives."""
    return own_terms(model, row, terms(order), lower)


def tensor_terms(tensors: Sequence[Array], lower: Sequence[Array], *, order: int) -> Array:
    """The sum of the whole equation's terms of this `order`, given one group's `lower` derivatives."""
    return sum(whole_terms(tensors, terms(order), lower), jnp.zeros_like(lower[0]))


def group_shares(structure: Structure, places: Array, directions: Array, *, count: int) -> Array:
    """Each group's share of the equation's mixed derivative along each set of `directions`: shape (count, sets, D).

    `directions` has shape (sets, degree, D). `places` gives each row's group, or `count` for a row that is left out.
    """
    shares = jax.lax.map(lambda along: jax.ops.segment_sum(row_shares(structure, along), places, count), directions)
    return shares.swapaxes(0, 1)
