"""`Refits`, the result that every kind of inference shares. `solutions.py` has the forms in which it holds theta."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from hoij._display import Result
from hoij._errors import InputError
from hoij._refit import reasons
from hoij._refit.polynomial import is_traced
from hoij._refit.solutions import Solutions, Whole, opened
from hoij._refit.state import Method
from hoij._stored import FORMAT, PublicClass, check_format
from hoij._summary import warn_of_bounds
from hoij._types import PyTree

METHODS = np.array([method.name.lower() for method in Method])  # The word for each `Method` code.
_STATUS = ("error", "ok", "method", "reason")  # The attributes that say how each refit went.
_OFTEN = 0.01  # A smaller share of refits at a bound lies beyond the usual intervals' limits.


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

    theta: PyTree = field(init=False)  # `__getattr__` asks `_solutions` for this and for `identified`.
    error: np.ndarray
    ok: np.ndarray
    method: np.ndarray
    reason: np.ndarray
    identified: PyTree = field(init=False)
    _names: tuple[str, ...]
    _solutions: Solutions
    # If theta has bounds: how many refits have each entry at one, and last, how many have any entry there.
    _at_bounds: np.ndarray | None = None

    def __getattr__(self, name: str) -> Any:
        if name not in ("theta", "identified"):
            raise AttributeError(f"'{type(self).__name__}' object has no attribute {name!r}")
        return getattr(self._solutions.whole, name)

    def __getstate__(self) -> dict[str, Any]:
        status = {name: getattr(self, name) for name in _STATUS}
        bounded = {} if self._at_bounds is None else {"at_bounds": self._at_bounds}
        return {"format": FORMAT, "names": self._names, **status, **bounded, **self._solutions.stored()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of format 1 has no format number and no reasons, and its private keys begin with an underscore.
        keys: dict[str, Any] = {"format": 1, "reason": None}
        keys |= {key.lstrip("_"): value for key, value in state.items()}
        check_format(keys)
        if keys["reason"] is None:
            keys["reason"] = np.where(keys["ok"], "", "not recorded")[()]
        vars(self).update({name: keys[name] for name in _STATUS}, _names=keys["names"], _solutions=opened(keys))
        vars(self).update(_at_bounds=keys.get("at_bounds"))
        self.__post_init__()

    @property
    def _flat(self) -> np.ndarray | None:
        """The `(refits, D)` values of the user's flat theta, with any auxiliary parameters after it."""
        return self._solutions.whole.flat

    @property
    def _lost_directions(self) -> np.ndarray:
        """For each refit: whether it is rank-deficient, having lost some directions but with a root in the others."""
        deficient = self._solutions.deficient
        return np.isin(np.arange(np.size(self.ok)), [] if deficient is None else deficient["ids"])

    def _title(self) -> str:
        return f"{np.size(self.ok):,} refits, {np.count_nonzero(self.ok):,} ok"

    def _columns(self) -> dict[str, Any]:
        status = {name: np.ravel(getattr(self, name)) for name in _STATUS}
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
        if partly:
            notes.append(f"{partly:,} of those lost directions, and count wherever they are still identified.")
        if inexact:
            notes.append(f"{inexact:,} are above the tolerance.")
        if self._at_bounds is not None and self._at_bounds[-1]:
            notes.append(f"{self._at_bounds[-1]:,} are at a bound.")
        return " ".join(notes)

    def _warn_of_bounds(self) -> None:
        """Warn that intervals are unreliable, if an entry is at a bound in enough of these refits to matter."""
        if self._at_bounds is not None:
            often = np.flatnonzero(self._at_bounds[:-1] >= _OFTEN * np.size(self.ok))
            where = f"up to {self._at_bounds[:-1].max():,} of {np.size(self.ok):,} refits"
            warn_of_bounds([self._names[j] for j in often], where)


@jax.tree_util.register_pytree_node_class
class TracedRefits(Refits):
    """The `Refits` of traced weights, which `jit` and `vmap` can return. `method` and `reason` can then be read."""

    def __init__(self, names: tuple[str, ...], *parts: Any) -> None:
        fields = ("theta", "error", "ok", "_values", "_method", "_reason")
        vars(self).update(zip(fields, parts, strict=True), _names=names)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return tuple(value for name, value in vars(self).items() if name != "_names"), self._names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], parts: Any) -> "TracedRefits":
        return cls(names, *parts)

    @property
    def _flat(self) -> np.ndarray:
        return np.reshape(np.asarray(vars(self)["_values"]), (-1, len(self._names)))

    @property
    def identified(self) -> PyTree:
        return self.theta

    @property
    def method(self) -> np.ndarray:
        return METHODS[self._codes("method")]

    @property
    def reason(self) -> np.ndarray:
        return reasons.named(self._codes("reason"))

    def _codes(self, name: str) -> np.ndarray:
        """The integer codes of "method" or of "reason", which can be read only once they are no longer traced."""
        if is_traced(codes := vars(self)[f"_{name}"]):
            raise InputError(f"`{name}` is text, which JAX cannot trace. Return the refits whole, and read it outside.")
        return np.asarray(codes)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain `Refits`, with its values on the host."""
        theta, error, ok = jax.device_get((self.theta, self.error, self.ok))
        solutions = Whole(theta=theta, identified=theta, flat=self._flat)
        plain = Refits(error, ok, self.method, self.reason, self._names, solutions)
        return object.__new__, (PublicClass(Refits),), plain.__getstate__()

    def __repr__(self) -> str:
        return f"Traced refits of shape {self.ok.shape}" if is_traced(self.ok) else super().__repr__()
