"""Gathering the refits of a call that have lost directions."""

from functools import cached_property

import numpy as np

from hoij._inputs.arrays import join, take_rows
from hoij._refit import reasons
from hoij._refit.state import Remnants
from hoij._solve.centre import Centre


class Lost:
    def __init__(self, centre: Centre, tol: float) -> None:
        self.centre, self.tol = centre, tol
        self.parts: list[dict[str, np.ndarray]] = []

    def add(self, remnants: Remnants, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ids, and theta at the points, of those that are within the tolerance or count as `whole` anyway."""
        ids, points, _ = take_rows(remnants, (remnants.error <= self.tol) | np.isin(remnants.ids, whole))
        thetas = self.centre.theta(points)
        self.parts.append({"ids": ids, "root": thetas[:, 0].copy(), "identified": Remnants.where_identified(thetas)})
        return ids, thetas

    @cached_property
    def found(self) -> dict[str, np.ndarray] | None:
        return join(self.parts) if self.parts else None

    def filled(self, flat: np.ndarray | None) -> np.ndarray | None:
        """`flat` with their identified entries, or None if that adds nothing."""
        if flat is None or self.found is None:
            return None
        identified = flat.copy()
        identified[self.found["ids"]] = self.found["identified"]
        return identified

    def named(self, names: tuple[str, ...], ok: np.ndarray) -> reasons.Losses | None:
        if self.found is None:
            return None
        failed = ~ok[self.found["ids"]]
        missing = np.isnan(self.found["identified"][failed, : len(names)])
        return reasons.Losses(self.found["ids"][failed], missing, names)

    def stored(self) -> dict[str, np.ndarray] | None:
        return None if self.found is None else {key: self.found[key] for key in ("ids", "root")}
