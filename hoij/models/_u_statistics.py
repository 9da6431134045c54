"""U-statistics and U-process minimisers: a tuple of distinct rows carries the product of their weights.

A tuple has `degree` of the n rows. "Kernel" here means the user's function of a tuple. Pairs are summed in blocks and
never listed. Tuples of any other degree are listed, as an array of row numbers of shape (tuples, degree).

The sandwich of such a problem is the projection formula of Graham's lecture notes (2015).
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from hoij._errors import InputError, check_count, listed, warn
from hoij._inputs.arrays import take_rows
from hoij._inputs.data import copy_data, count_rows
from hoij._inputs.layout import Layout, ravel
from hoij._inputs.limits import check_memory
from hoij._problem.problem import Problem, trace_flat
from hoij._problem.recipe import Call, Recipe, Scoring
from hoij._problem.structure import Opaque, Structure
from hoij._problem.tracing import check_callable, one_row, trace
from hoij._runtime.rows import map_rows
from hoij._solve.fit import Fit
from hoij._types import Data, PyTree, Seed
from hoij._weights.seeds import generator, replayable_entropy

_BLOCK_PAIRS = 2**16  # About how many pairs are evaluated at once, which bounds the memory of a sum over all of them.
_MAX_DEGREE = 6  # The most rows in a tuple. Symmetrising a kernel evaluates it in each of their degree! orders.
_TRIAL_TUPLES = 4096  # The random tuples on which a kernel is tested for symmetry and for degeneracy.
# A kernel is symmetric if reordering its rows changes it by less than this share. It then only rounds differently.
_SYMMETRIC = 1e-10


def u_statistic(
    kernel: Callable[..., Any], data: Data, *, degree: int = 2, n_tuples: int = 200_000, rng: Seed = 0
) -> Problem:
    """The mean of `kernel(row_a, row_b, ...)` over tuples of distinct rows. theta is shaped like the kernel's value.

    Parameters
    ----------
    kernel : callable
        A JAX function of `degree` rows. It need not be smooth, and is symmetrised if it is not symmetric.
    data : pytree of arrays, or data frame
    degree : int
        Pairs are summed exactly, in blocks. Larger tuples are too, if there are at most `n_tuples` of them.
    n_tuples : int
        Otherwise this many are drawn at random, once, using `rng`. Their noise makes standard errors err high.
    rng : int, numpy.random.Generator or JAX key

    Examples
    --------
    >>> def concordance(a, b):
    ...     return jnp.sign((a[0] - b[0]) * (a[1] - b[1]))
    >>> data = [[1, 1], [2, 3], [3, 2], [4, 4], [5, 6], [6, 5]]
    >>> float(hoij.fit(hoij.models.u_statistic(concordance, data)).theta.round(3))  # Kendall's tau
    0.733
    """
    check_callable(kernel, "kernel", "row_a, row_b")
    tuples = _Tuples(data, degree, n_tuples, rng)
    layouts = []  # Tracing records the layout of the kernel's value here.

    def flat(theta: Array, *rows: Any) -> Array:
        layouts.append(Layout.of(value := kernel(*rows)))
        return ravel(value)

    traced = partial(trace, flat, "kernel", np.zeros(0), *tuples.example)
    in_float64 = traced(dtype=np.float64)
    start = layouts[0].unravel(np.zeros(layouts[0].size))

    def build(layout: Layout, dtype: DTypeLike) -> Structure:
        function = in_float64 if np.dtype(dtype) == np.float64 else traced(dtype=dtype)
        function = tuples.symmetric(function, in_float64, 0)
        return tuples.structure(Partial(_mean_equation, function), layout.size, minimises=False)

    call = Call("models.u_statistic", {"kernel": kernel, **tuples.arguments})
    return tuples.problem(build, call=call, start=start, analytic=True)


def u_process(
    loss: Callable[..., Any], data: Data, *, degree: int = 2, n_tuples: int = 200_000, rng: Seed = 0
) -> Problem:
    """Minimise the sum of `loss(theta, row_a, row_b, ...)` over tuples of distinct rows. Give `hoij.fit` a start.

    The loss must be smooth in theta. The other arguments are those of `u_statistic`.
    """
    check_callable(loss, "loss", "theta, row_a, row_b")
    tuples = _Tuples(data, degree, n_tuples, rng)

    def build(layout: Layout, dtype: DTypeLike) -> Structure:
        traced = partial(trace_flat, loss, "loss", layout, True, *tuples.example)
        in_float64 = traced(dtype=np.float64)
        function = in_float64 if np.dtype(dtype) == np.float64 else traced(dtype=dtype)
        function = tuples.symmetric(function, in_float64, layout.size)
        return tuples.structure(Partial(_sum_over_tuples, function), layout.size, minimises=True)

    return tuples.problem(build, call=Call("models.u_process", {"loss": loss, **tuples.arguments}))


class _Tuples:
    """The data, and which of its tuples are summed.

    `listed` holds those tuples, or is None for all pairs. `trial` holds random tuples on which the kernel is tested.
    `example` is one tuple of rows to trace it with, and `arguments` make the problem again.
    """

    def __init__(self, data: Data, degree: int, n_tuples: int, rng: Seed) -> None:
        self.data, self.source = copy_data(data)
        self.n, self.degree = count_rows(self.data), check_count("degree", degree, 1, _MAX_DEGREE)
        if self.n <= self.degree:
            raise InputError(f"`data` has {self.n} rows, too few for tuples of {degree}. Pass more rows.")
        self.example = [one_row(self.data)] * self.degree
        n_tuples = check_count("n_tuples", n_tuples, 1)
        seed, rng = replayable_entropy(rng)
        if self.degree > 2:
            check_memory(min(n_tuples, math.comb(self.n, self.degree)), 4 * self.degree, "Lower `n_tuples`")
        self.arguments = {"data": self.data, "degree": degree, "n_tuples": n_tuples, "rng": rng}
        random = generator(seed)
        self.trial = self._sample(random, _TRIAL_TUPLES)
        if self.degree == 2:
            self.listed = None
        elif self.degree == 1 or math.comb(self.n, self.degree) <= n_tuples:
            self.listed = np.array(list(itertools.combinations(range(self.n), self.degree)))
        else:
            self.listed = self._sample(random, n_tuples)

    def _sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draw `count` tuples of distinct rows, independently, as row numbers of shape (count, degree)."""
        picks = np.empty((count, 0), int)
        for k in range(self.degree):
            pick = random.integers(self.n - k, size=count)
            for taken in np.sort(picks, axis=1).T:  # Step over the rows already in the tuple.
                pick += pick >= taken
            picks = np.column_stack([picks, pick])
        return picks

    def _rows(self, order: Any) -> list[Any]:
        """The data of the trial tuples: one pytree for each place in a tuple, with the places in this `order`."""
        return [take_rows(self.data, self.trial[:, k]) for k in order]

    def symmetric(self, function: Any, in_float64: Any, size: int) -> Any:
        """`function`, averaged over the orders of its rows if they matter. Pairs are summed in both orders anyway.

        The test uses `in_float64`, which is the same function in that precision, at a random theta with `size` entries.
        It tries a rotation and a swap, which together generate every order.
        """
        if self.listed is None:
            return function
        theta, order = np.random.default_rng(0).normal(size=size), np.arange(self.degree)
        first, *others = (
            map_rows(tuple_value, (in_float64, theta), self._rows(moved), width=64)
            for moved in (order, np.roll(order, 1), [*order[1::-1], *order[2:]])
        )
        same = all(np.allclose(first, other, rtol=_SYMMETRIC, atol=0) for other in others)
        return function if same else Partial(_symmetrised, function)

    def structure(self, function: Any, size: int, minimises: bool) -> Structure:
        rows = {"data": self.data, "tuples": self.listed}
        present, linear = np.ones(self.n), self.degree == 1
        return Opaque(function=function, rows=rows, present=present, size=size, minimises=minimises, linear_in_w=linear)

    def problem(self, build: Any, **recipe: Any) -> Problem:
        scoring = Scoring(self.data, self.data)
        recipe |= {"n": self.n, "review": self._review, "source": self.source}
        return Problem(_recipe=Recipe(build=build, scoring=lambda *_: scoring, **recipe))

    def _review(self, fit: Fit) -> None:
        """Warn of a degenerate kernel, whose first projection has no more variance than the tuples' own noise gives."""
        centre = fit._centre
        function, theta = centre.raw.function.args[0], centre.frame.origin
        function = Partial(_symmetrised, function) if self.listed is None else function
        rows = self._rows(range(self.degree))
        count = self.n * (self.n - 1) if self.listed is None else len(self.listed)
        if centre.raw.minimises:
            scores = map_rows(tuple_gradient, (function, theta), rows, width=64 + len(theta))
        else:
            scores = map_rows(tuple_value, (function, theta[:0]), rows, width=64 + len(theta))
        shifts = count * centre.frame.solve(scores)
        # What the sandwich would be if only pairs, with all of a tuple's variance, had any effect.
        noise = self.degree**2 * (self.degree - 1) * shifts.var(axis=0) / self.n**2
        degenerate = centre.influence.var(axis=0) * self.n < min(5, self.n / 25) * noise
        if degenerate.any():
            names = listed(np.array(fit.names)[degenerate])
            warn(
                f"The kernel looks degenerate for {names}: single rows explain little of "
                "the estimate's variance. It may then be far from normal, and the sandwich and the bootstrap overstate "
                "its spread. Use a permutation test, or the kernel's own limiting distribution."
            )


def tuple_value(function: Any, theta: Array, rows: PyTree) -> Array:
    return function(theta, *rows)


def tuple_gradient(function: Any, theta: Array, rows: PyTree) -> Array:
    return jax.grad(function)(theta, *rows)


def _symmetrised(function: Any, theta: Array, *rows: PyTree) -> Array:
    """The mean of `function` over every order of one tuple's rows."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)
    orders = np.array(list(itertools.permutations(range(len(rows)))))
    return jax.vmap(partial(function, theta))(*(take_rows(stacked, column) for column in orders.T)).mean(axis=0)


def _mean_equation(kernel: Any, theta: Array, w: Array, rows: PyTree) -> Array:
    """The estimating equation whose root theta is the kernel's weighted mean over the tuples."""
    count = w.sum() ** 2 - w @ w if rows["tuples"] is None else _tuple_weights(w, rows["tuples"]).sum()
    return count * theta - _sum_over_tuples(kernel, jnp.zeros(0), w, rows)


def _tuple_weights(w: Array, tuples: Array) -> Any:
    return math.prod(w[column] for column in tuples.T)


def _sum_over_tuples(function: Any, theta: Array, w: Array, rows: PyTree) -> Array:
    """The sum of `function(theta, *tuple)` over the tuples, each weighted by the product of its rows' weights.

    `rows` holds the "data" and the listed "tuples". If those are None, the sum is over all ordered pairs of distinct
    rows.
    """
    data, tuples, n = rows["data"], rows["tuples"], len(w)
    if tuples is not None:
        values = jax.vmap(partial(function, theta))(*(take_rows(data, column) for column in tuples.T))
        return _tuple_weights(w, tuples) @ values

    def with_every_row(i: Array) -> Array:
        """The sum of `w[j] * function(theta, row i, row j)` over every other row j."""

        def pair(j: Array, b: Any) -> Array:
            # A row is never paired with itself, since a kernel may be NaN there. The next row stands in, times zero.
            b = jax.tree.map(partial(jnp.where, i == j), take_rows(data, (i + 1) % n), b)
            return (i != j) * function(theta, take_rows(data, i), b)

        return w @ jax.vmap(pair)(jnp.arange(n), data)

    @jax.checkpoint
    def add_block(total: Array, block: Array) -> tuple[Array, None]:
        return total + (w[block % n] * (block < n)) @ jax.vmap(with_every_row)(block % n), None

    # The blocks have equal numbers of rows, so the last may run past n. `add_block` gives those places no weight.
    blocks = -(-n * n // max(_BLOCK_PAIRS, n))
    size = -(-n // blocks)
    zero = jnp.zeros_like(jax.eval_shape(with_every_row, 0))
    return jax.lax.scan(add_block, zero, jnp.arange(-(-n // size) * size).reshape(-1, size))[0]
