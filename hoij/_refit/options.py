"""The options that long calls share, and their limits."""

from dataclasses import dataclass, field
from typing import Any

from jax.sharding import Mesh

from hoij._errors import check_between, check_count
from hoij._refit.thresholds import Thresholds
from hoij._runtime.devices import check_mesh
from hoij._series.terms import MAX_ORDER
from hoij._solve.centre import Centre

DEFAULT_TOL = 1e-3  # The default of `refit`, for the calls that take no `tol`.
_MAX_AIM = 1e-2  # The cap on the aim, in the unit of error. An estimate from a local step means little above this.


@dataclass(frozen=True)
class Options:
    """The keyword options of one call, as `refit` documents them, and the fit's settings that go with them."""

    order: int | None
    tol: float
    progress: bool | None
    batch: int | None
    mesh: Mesh | None
    # The user's error is at most this many times the one that the engine measures. It is `Centre.strictness`, and more
    # if the weights were divided by a common factor.
    strictness: float = 1.0
    thresholds: Thresholds = field(default_factory=Thresholds)

    @classmethod
    def checked(cls, centre: Centre, order: Any, tol: Any, progress: Any, batch: Any, mesh: Any) -> "Options":
        """Validate the user's arguments, and take from the fit what they leave out."""
        check_mesh(mesh)
        return cls(
            None if order is None else check_order(order),
            check_between("tol", tol, 0, float("inf")),
            progress,
            None if batch is None else check_count("batch", batch, 1),
            centre.mesh if mesh is None else mesh,
            centre.strictness,
            centre.remembered(Thresholds, Thresholds),
        )

    @property
    def aim(self) -> float:
        """The tolerance that the engine works to: `tol`, capped and then divided by `strictness`."""
        return min(self.tol, _MAX_AIM) / self.strictness


def check_order(order: Any) -> int:
    return check_count("order", order, 0, MAX_ORDER)
