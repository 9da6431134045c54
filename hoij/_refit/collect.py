"""The public `refit`, and `collect`, which gathers the engine's stream into a `Refits` for every kind of inference.

D is the number of coordinates in which the fit was solved. For a wide problem the user's theta has more entries, and an
`Embedding` gives them from those coordinates.
"""

from typing import Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from hoij._errors import InputError, warn
from hoij._inputs.arrays import as_slice, take_rows
from hoij._inputs.layout import flatten
from hoij._inputs.limits import check_memory
from hoij._linalg.embedded import Embedding
from hoij._refit import reasons
from hoij._refit.common_factor import without_common_factor
from hoij._refit.engine import stream
from hoij._refit.options import Options
from hoij._refit.patched import Patched
from hoij._refit.polynomial import is_traced
from hoij._refit.refits import METHODS, Refits, TracedRefits
from hoij._refit.solutions import Whole
from hoij._refit.state import Method, Reason
from hoij._refit.store import store_for
from hoij._refit.traced import traced_refits
from hoij._runtime.precision import without_numpy_warnings
from hoij._solve.fit import Fit, centre_of
from hoij._types import Numbers, PyTree
from hoij._weights.other_values import OtherValues
from hoij._weights.sets import Given, Weights, check_shape


def refit(
    fit: Fit,
    weights: Numbers = None,
    *,
    given: PyTree = None,
    order: int | None = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Refits:
    """The solution for each weight vector, with its error estimated.

    It works under `jit`, `vmap` and `grad`. Traced weights give traced `theta`, `error` and `ok`, in the precision of
    the surrounding code, and theta has the implicit derivative. Nothing can then warn of a refit, so look at `ok`.

    Parameters
    ----------
    fit : Fit
    weights : array of shape (n,) or (B, n)
        Any finite reals. For one vector, the results have no leading axis. With `given`, they are ones by default.
    given : pytree, optional
        Other values of the numbers that the problem was given, or B of them stacked on a first axis. A part that is
        left out keeps its value. These refits follow the fit's branch, and their unit of error is at least `se_j`.
    order : int, optional
        Return exactly the Taylor polynomial of this order. By default each refit is corrected, or solved outright,
        until it meets `tol`.
    tol : float
        The largest error that counts as `ok`: the maximum over parameters j of
        `|theta_j - exact_j| / (se_j * min(|w - 1| / sqrt(n), 2))`.
    progress : bool, optional
        Show a progress bar. By default, long calls do on a terminal or in a notebook.
    batch : int, optional
        How many refits to evaluate at once. By default it is sized to memory.
    mesh : jax.sharding.Mesh, optional
        Devices to spread refits over. An axis named "rows" splits the data's rows.

    Warns
    -----
    AccuracyWarning
        Once, if any refit is not `ok`.

    Examples
    --------
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, np.array([1.0, 2.0, 6.0])), 0.0)
    >>> refits = hoij.refit(fit, [[1, 1, 0], [2, 0, 1]])
    >>> refits.theta.round(3), refits.ok
    (array([1.5  , 2.667]), array([ True,  True]))
    """
    centre = centre_of(fit)
    options = Options.checked(centre, order, tol, progress, batch, mesh)
    if given is None and weights is None:
        raise InputError("There is nothing to refit. Pass `weights`, or other values as `given`.")
    if given is not None and is_traced((weights, given)):
        raise InputError(
            "A refit at other `given` values cannot be traced. Call it outside `jit`, or use `sensitivity`."
        )
    if is_traced(weights):
        return _traced(fit, jnp.asarray(weights), options)
    vectors = Given.checked(weights, centre.recipe) if given is None else OtherValues.checked(centre, weights, given)
    check_memory(vectors.count, centre.raw.size, "Pass fewer weight vectors at a time")
    single = vectors.single
    if isinstance(vectors, Given):
        vectors, options = without_common_factor(centre, vectors, options)
    refits = collect(fit, vectors, options)
    if not single or refits._flat is None:
        return refits
    theta, identified = (centre.layout.unravel(flatten(tree, "theta")[0]) for tree in (refits.theta, refits.identified))
    solutions = Whole(theta=theta, identified=identified, flat=refits._flat)
    return Refits(refits.error[0], refits.ok[0], refits.method[0], refits.reason[0], fit.names, solutions)


def _traced(fit: Fit, weights: jax.Array, options: Options) -> TracedRefits:
    """`refit` for weights that JAX is tracing, of shape (n,) or (B, n)."""
    check_shape(weights.shape, fit.n)
    found = traced_refits(fit._centre, jnp.atleast_2d(weights), options)
    flat, error, method, reason = found if weights.ndim == 2 else (part[0] for part in found)
    flat = fit._centre.embedding.traced(flat)
    theta, shown = fit._centre.layout.unravel(flat), flat[..., : len(fit.names)]
    return TracedRefits(fit.names, theta, error, error <= options.tol, shown, method, reason)


class Consumer(Protocol):
    """Something that is computed from refits as they arrive, such as a statistic or a held-out loss."""

    fate: str  # What becomes of a missing value, for the warning. It follows "is NaN", as " and left out" does.

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Take in the refits `ids`, which all have a solution. `thetas` has shape (len(ids), D)."""

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Take in the rank-deficient refits `ids`.

        `thetas`, of shape (len(ids), points, D), holds each one's root and probes, as in `RankDeficientRefits.points`.
        """


@runtime_checkable
class PatchedConsumer(Protocol):
    """A `Consumer` that may read so few entries of each theta that the rest need not be written out."""

    def takes_patched(self) -> bool:
        """Whether `use_patched` can stand for `Consumer.use`."""

    def use_patched(self, ids: np.ndarray, thetas: Patched) -> None:
        """Take in the refits `ids`, which each leave out the row of that number."""


def collect(fit: Fit, weights: Weights, options: Options, consumer: Consumer | None = None) -> Refits:
    """Run the engine, pass its refits to any `consumer`, and warn once if some are not `ok`."""
    refits, warning = _gather(fit, weights, options, consumer)
    if warning:
        warn(warning)
    return refits


def _gather(fit: Fit, weights: Weights, options: Options, consumer: Consumer | None) -> tuple[Refits, str]:
    """The refits, and the text of the warning about them, which is empty if all are `ok`."""
    centre = fit._centre
    count = weights.count
    check_memory(count, 1, "Use fewer refits")
    error = np.empty(count)
    method, reason = np.empty((2, count), np.int8)
    store = store_for(fit, count, wanted=consumer is None)
    box = centre.recipe.box(centre.layout)
    at_bounds = None if box is None else np.zeros(centre.layout.size + 1, int)
    may_patch = centre.raw.has_blocks and weights.drops_single_rows and not store.keeps
    patched = may_patch and isinstance(consumer, PatchedConsumer) and consumer.takes_patched()
    for outcome in stream(centre, weights, options, patched=patched):
        where = as_slice(outcome.ids)
        error[where], method[where], reason[where] = outcome.error, outcome.method, outcome.reason
        if outcome.is_patched:
            cast(PatchedConsumer, consumer).use_patched(outcome.ids, outcome.z)
            continue
        theta, embedding = outcome.thetas(centre)
        store.add(outcome.ids, theta, embedding)
        whole = outcome.method != Method.FAILED
        if box is not None:
            held = box.holds(embedding.full(theta)[:, : centre.layout.size]) & (box.low < box.high)
            at_bounds += np.append(held.sum(axis=0), held.any(axis=1).sum())
        if (deficient := outcome.deficient) is not None:
            # A refit that has lost only absorbed effects has not failed, and is kept whatever its error.
            kept = (deficient.error <= options.tol) | np.isin(deficient.ids, outcome.ids[whole])
            ids, points, _ = take_rows(deficient, kept)
            whole &= ~np.isin(outcome.ids, ids)
            store.add_rank_deficient(ids, *(at_points := outcome.thetas(centre, points)))
            if consumer is not None and len(ids):
                with np.errstate(all="ignore"):  # These points are probes, far out along the lost directions.
                    consumer.use_rank_deficient(ids, *at_points)
        if consumer is not None and whole.any():
            with without_numpy_warnings():
                consumer.use(outcome.ids[whole], theta if whole.all() else theta[whole], embedding)
    ok, warning = error <= options.tol, ""
    if not ok.all():
        reason[~ok & (reason == Reason.NONE)] = Reason.ROUNDING
        fate = "" if consumer is None else consumer.fate
        warning = " ".join(reasons.doubts(centre, weights, options, error, reason, store.losses(ok), fate=fate))
    solutions = store.solutions(method == Method.FAILED, lambda: _gather(fit, weights, options, None)[0]._solutions)
    return Refits(error, ok, METHODS[method], reasons.named(reason), fit.names, solutions, at_bounds), warning
