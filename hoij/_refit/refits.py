"""`refit`, and the result that every inference shares."""

import copy
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from hoij._display import Result
from hoij._errors import InputError, warn
from hoij._inputs.arrays import as_slice, take_rows
from hoij._inputs.layout import Layout, flatten
from hoij._inputs.limits import check_memory
from hoij._linalg.embedded import Embedding
from hoij._refit import reasons
from hoij._refit.common_factor import without_common_factor
from hoij._refit.engine import stream
from hoij._refit.options import Options
from hoij._refit.polynomial import is_traced
from hoij._refit.state import Method, Reason
from hoij._refit.store import expanded, store_for
from hoij._refit.traced import traced_refits
from hoij._runtime.precision import without_numpy_warnings
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of
from hoij._stored import PublicClass
from hoij._weights.sets import Given, Weights, check_shape

METHODS = np.array([method.name.lower() for method in Method])
_ON_DEMAND = ("theta", "identified", "_flat")


@dataclass(frozen=True, eq=False, repr=False)
class Refits(Result):
    """Solutions for many weight vectors, each with its status.

    Attributes
    ----------
    theta : pytree
        Shaped like the fit's, with a leading axis for the refits. NaN where no refit exists. None if only a
        `statistic` or the held-out losses would fit in memory. With `l1`, a sparse design or more columns than rows,
        it is made when it is first read.
    identified : pytree
        Like `theta`, but a refit that loses some directions, or runs to infinity in them, keeps the entries that they
        do not touch. Those are within `tol` too. With traced weights or a given `order`, it is `theta`.
    error : ndarray
        The estimated error, in units of the shift that weights of that size typically cause.
    ok : ndarray of bool
        Whether `error` is at most `tol`.
    method : ndarray of str
        "series", "corrected", "solved" or "failed".
    reason : ndarray of str
        "" where `ok`, and otherwise why not: "lost direction", "no finite root", "branch ends", "work limit",
        "not finite", "rounding", or "series order" if the polynomial of a given `order` is too far from the refit.
    """

    theta: Any
    error: np.ndarray
    ok: np.ndarray
    method: np.ndarray
    _flat: np.ndarray | None
    _names: tuple[str, ...]
    reason: np.ndarray = None  # type: ignore[assignment]
    identified: Any = field(default_factory=lambda: None)  # With no default on the class, it can be left for later.
    # The "ids" of the refits that lost directions, and one flat "root" of each.
    _remnants: dict[str, np.ndarray] | None = None
    # For a wide problem: what `_ON_DEMAND` are made from. It is empty if that was too much to keep; see `collect`.
    _compact: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.reason is None:  # The first release had no reasons.
            vars(self)["reason"] = np.where(self.ok, "", "not recorded")[()]
        if self._compact is not None:
            for name in _ON_DEMAND:
                vars(self).pop(name, None)
        elif vars(self).get("identified") is None:
            vars(self)["identified"] = self.theta
        super().__post_init__()

    def __getattr__(self, name: str) -> Any:
        if name not in _ON_DEMAND or self._compact is None:
            raise AttributeError(f"'{type(self).__name__}' object has no attribute {name!r}")
        compact = self._compact or self._made_again()._compact
        identified, unravel = expanded(compact), Layout.of(compact["like"]).unravel
        flat = identified if self._remnants is None else np.where(self.method[:, None] == "failed", np.nan, identified)
        flat.flags.writeable = identified.flags.writeable = False
        vars(self).update(theta=unravel(flat), identified=unravel(identified), _flat=flat)
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        if self._compact is None:
            return super().__getstate__()
        read = {} if self._compact else {name: vars(self).get(name) for name in _ON_DEMAND} | {"_compact": None}
        return Result.__getstate__(copy.copy(self)._having(**dict.fromkeys(_ON_DEMAND) | read))

    @property
    def _lost_directions(self) -> np.ndarray:
        """For each refit: whether it did, and has a root in the others."""
        return np.isin(np.arange(np.size(self.ok)), [] if self._remnants is None else self._remnants["ids"])

    def _roots(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Theta in the fit's own coordinates, or else one of the refit's roots; and which refits lost directions."""
        flat = self._flat if self._compact is None else self._compact["coordinates"]
        assert flat is not None
        roots, lost = flat[ids], np.zeros(len(ids), bool)
        if self._remnants is not None:
            _, ours, theirs = np.intersect1d(ids, self._remnants["ids"], return_indices=True)
            roots[ours], lost[ours] = self._remnants["root"][theirs], True
        return roots, lost

    def _title(self) -> str:
        return f"{np.size(self.ok):,} refits, {np.count_nonzero(self.ok):,} ok"

    def _columns(self) -> dict[str, Any]:
        status = {name: np.ravel(getattr(self, name)) for name in ("error", "ok", "method", "reason")}
        values = () if self._flat is None else zip(self._names, self._flat.T, strict=False)
        return {f"theta.{name}" if name in status else name: column for name, column in values} | status

    def _shown_columns(self) -> dict[str, Any]:
        errors = [np.ravel(self.error)[np.ravel(self.method) == method] for method in METHODS]
        largest = [error.max() if len(error) else "" for error in errors]
        return {"method": METHODS, "refits": [len(error) for error in errors], "largest error": largest}

    def _summary(self) -> str:
        """One line for the results that are built on these refits."""
        counts = [f"{np.count_nonzero(self.method == method):,} {method}" for method in METHODS]
        failed = np.count_nonzero(self.method == "failed")
        inexact = np.count_nonzero(~self.ok) - failed
        partly = np.count_nonzero(self._lost_directions & (self.method == "failed"))
        notes = [f"Refits: {', '.join(counts)}{' and left out' if failed and not partly else ''}."]
        notes += [f"{partly:,} of those lost directions, and count wherever they are still identified."] * bool(partly)
        return " ".join(notes + ([f"{inexact:,} are above the tolerance."] if inexact else []))


@jax.tree_util.register_pytree_node_class
class TracedRefits(Refits):
    """The `Refits` of traced weights, which `jit` and `vmap` can return. `method` and `reason` can then be read."""

    def __init__(self, names: tuple[str, ...], *parts: Any) -> None:
        vars(self).update(
            zip(("theta", "error", "ok", "_values", "_method", "_reason"), parts, strict=True), _names=names
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(value for name, value in vars(self).items() if name != "_names"), self._names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], parts: Any) -> "TracedRefits":
        return cls(names, *parts)

    @property
    def _flat(self) -> np.ndarray:
        return np.reshape(np.asarray(vars(self)["_values"]), (-1, len(self._names)))

    @property
    def identified(self) -> Any:
        return self.theta

    @property
    def method(self) -> np.ndarray:
        return METHODS[self._codes("method")]

    @property
    def reason(self) -> np.ndarray:
        return reasons.named(self._codes("reason"))

    def _codes(self, name: str) -> np.ndarray:
        if is_traced(codes := vars(self)[f"_{name}"]):
            raise InputError(f"`{name}` is text, which JAX cannot trace. Return the refits whole, and read it outside.")
        return np.asarray(codes)

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = jax.device_get((self.theta, self.error, self.ok))
        plain = Refits(*arrays, self.method, self._flat, self._names, self.reason)  # type: ignore[call-arg]
        return object.__new__, (PublicClass(Refits),), plain.__getstate__()

    def __repr__(self) -> str:
        return f"Traced refits of shape {self.ok.shape}" if is_traced(self.ok) else super().__repr__()


def refit(
    fit: Fit,
    weights: Any,
    *,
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
        Any finite reals. For one vector, the results have no leading axis.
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
    if is_traced(weights):
        return _traced(fit, jnp.asarray(weights), options)
    given = Given.checked(weights, centre.recipe)
    check_memory(given.count, centre.raw.size, "Pass fewer weight vectors at a time")
    refits = collect(fit, *without_common_factor(centre, given, options))
    if not given.single or refits._flat is None:
        return refits
    theta, identified = (centre.layout.unravel(flatten(tree, "theta")[0]) for tree in (refits.theta, refits.identified))
    status = refits.error[0], refits.ok[0], refits.method[0]
    return Refits(theta, *status, refits._flat, fit.names, refits.reason[0], identified)


def _traced(fit: Fit, weights: jax.Array, options: Options) -> TracedRefits:
    check_shape(weights.shape, fit.n)
    found = traced_refits(fit._centre, jnp.atleast_2d(weights), options)
    flat, error, method, reason = found if weights.ndim == 2 else (part[0] for part in found)
    flat = fit._centre.embedding.traced(flat)
    theta, shown = fit._centre.layout.unravel(flat), flat[..., : len(fit.names)]
    return TracedRefits(fit.names, theta, error, error <= options.tol, shown, method, reason)


class Consumer(Protocol):
    """Something that is computed from refits as they arrive."""

    fate: str  # Tells the user what becomes of a value that is missing, after "is NaN".

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Some refits that exist, with their flat theta, and what gives the user's own from that."""

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Some that have lost directions, with flat theta at each of their `RankDeficientRefits.points`."""


def collect(fit: Fit, weights: Weights, options: Options, consumer: Consumer | None = None) -> Refits:
    """Run the engine and warn once."""
    refits, doubts = _gathered(fit, weights, options, consumer)
    if doubts:
        warn(doubts)
    if refits._compact == {}:  # They were too many to keep. If they are asked for, the same run gives them again.
        refits._having(_made_again=lambda: _gathered(fit, weights, options, None)[0])
    return refits


def _gathered(fit: Fit, weights: Weights, options: Options, consumer: Consumer | None) -> tuple[Refits, str]:
    """With the text of any warning."""
    centre: Centre = fit._centre
    count = weights.count
    check_memory(count, 1, "Use fewer refits")
    error, (method, reason) = np.empty(count), np.empty((2, count), np.int8)
    store = store_for(fit, count, wanted=consumer is None)
    for outcome in stream(centre, weights, options):
        (theta, embedding), where = outcome.thetas(centre), as_slice(outcome.ids)
        error[where], method[where], reason[where] = outcome.error, outcome.method, outcome.reason
        store.add(outcome.ids, theta, embedding)
        whole = outcome.method != Method.FAILED
        if (deficient := outcome.deficient) is not None:
            # A refit that has lost only absorbed effects counts as whole, whatever its error.
            ids, points, _ = take_rows(
                deficient, (deficient.error <= options.tol) | np.isin(deficient.ids, outcome.ids[whole])
            )
            whole &= ~np.isin(outcome.ids, ids)
            store.add_rank_deficient(ids, *(at_points := outcome.thetas(centre, points)))
            if consumer is not None and len(ids):
                with np.errstate(all="ignore"):  # These points are probes, far out along the lost directions.
                    consumer.use_rank_deficient(ids, *at_points)
        if consumer is not None and whole.any():
            with without_numpy_warnings():
                consumer.use(outcome.ids[whole], theta if whole.all() else theta[whole], embedding)
    ok, doubts = error <= options.tol, ""
    if not ok.all():
        reason[~ok & (reason == Reason.NONE)] = Reason.ROUNDING
        fate = "" if consumer is None else consumer.fate
        doubts = " ".join(reasons.doubts(centre, weights, options, error, reason, store.losses(ok), fate=fate))
    status: dict[str, Any] = {"error": error, "ok": ok, "method": METHODS[method], "reason": reasons.named(reason)}
    return Refits(_names=fit.names, **status, **store.fields()), doubts
