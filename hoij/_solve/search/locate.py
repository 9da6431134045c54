"""The order in which searches for a root are tried. If the problem is convex, they find its root from any start.

First comes Newton's method (`root.py`). If that fails, a slower descent leads to a better place from which to try it
again. Last, the same is done from the problem's default start.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from hoij._linalg.equilibrated import Inverse
from hoij._problem.structure import SMALL_D
from hoij._solve.search import far
from hoij._solve.search.approach import trust_region_descent
from hoij._solve.search.point import Point
from hoij._solve.search.root import VALUE_ROUNDING, Search

_SAME_VALUE = 1e-7  # Two methods whose objectives end within this relative difference have both found the bottom.
# Relative changes of each entry of a start, tried in turn. For an entry of zero they are absolute.
_PERTURBATIONS = (1e-3, -1e-3, 1e-7, -1e-7)


def locate(start: Point, fallback: Callable[[], np.ndarray | None], *, trusted: bool) -> Search | None:
    """The search that found a root, or else the one that best shows why not. It is None if no start is finite.

    `fallback` gives a second start, as a flat theta, if there is one. Unless that start is `trusted`, its root is taken
    only if a convex problem could have it.
    """
    first = search_from(start) if start.finite else None
    stuck = first is None or (first.point is start and not first.found and first.kink is None)
    if stuck and (near := _beside(start)):
        first = search_from(near)
    if first is not None and (first.found or first.lowest or first.stopped_by_kink):
        return first
    if first is not None and first.curves_down and start.finite and not trusted:
        return first
    theta = fallback()
    if theta is None or np.array_equal(theta, start.z) or not (point := Point(start.evaluator, theta)).finite:
        return first
    second = search_from(point)
    if trusted or (second.found and _could_be_convex(first, second)):
        return second
    return second if second.runaway is not None and (first is None or first.runaway is None) else first


def search_from(start: Point) -> Search:
    """Search by Newton's method from `start`, and if that fails, again after a slower descent from `start`.

    The descent keeps within a trust radius if the objective has been seen not to be convex, and is `far.descend`
    otherwise. Both need a dense Jacobian.
    """
    first = Search(start).run()
    if first.found or first.stopped_by_kink or not start.evaluator.dense:
        return first
    if first.curves_down:
        if first.kink is not None or first.structure.size > SMALL_D:
            return first
        second = Search(trust_region_descent(start), curves_down=True).run()
        return second if second.found else first
    if (nearer := far.descend(start)) is None:
        return first
    if first.structure.minimises and abs(nearer.value - first.point.value) < _SAME_VALUE * abs(first.point.value):
        first.lowest = True
        return first
    second = Search(nearer, runaway=first.runaway).run()
    return second if second.found or (first.runaway is None and second.runaway is not None) else first


def _beside(start: Point) -> Point | None:
    """A finite point beside `start`. Round numbers often sit just where a formula for a derivative breaks down."""
    sizes = np.where(start.z == 0, 1, np.abs(start.z)) * np.random.default_rng(0).uniform(0.5, 1, len(start.z))
    return next((point for share in _PERTURBATIONS if (point := start.moved(share * sizes)).finite), None)


def _could_be_convex(first: Search | None, second: Search) -> bool:
    """Whether a convex problem could have the root that `second` found.

    An equation's Jacobian must be definite there. An objective must be no higher there than where `first` ended.
    """
    if not second.structure.minimises:
        return cast(Inverse, second.factor).definite
    return first is None or not second.point.value > first.point.value + VALUE_ROUNDING * abs(first.point.value)
