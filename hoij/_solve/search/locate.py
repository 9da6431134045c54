"""Finding a root from any start, if the problem is convex: Newton's method, a slower descent, and another start."""

from collections.abc import Callable

import numpy as np

from hoij._problem.structure import SMALL_D
from hoij._solve.search import far
from hoij._solve.search.approach import in_short_steps
from hoij._solve.search.point import Point
from hoij._solve.search.root import VALUE_ROUNDING, Search

_SAME_VALUE = 1e-7  # Relative. Two methods that end this near each other have both found the bottom.
_NUDGES = (1e-3, -1e-3, 1e-7, -1e-7)  # Of each entry of a start, or of one for an entry that is zero.


def locate(start: Point, home: Callable[[], np.ndarray | None], *, trusted: bool) -> Search | None:
    """The search that found a root, or else the one that best shows why not. None if no start is finite.

    `home` gives a second start. Unless that is `trusted`, its root is taken only if a convex problem could have it.
    """
    first = search_from(start) if start.finite else None
    if (first is None or (first.point is start and not first.found and first.kink is None)) and (near := _near(start)):
        first = search_from(near)
    if first is not None and (first.found or first.lowest or first.stopped_by_kink):
        return first
    if first is not None and first.curves_down and start.finite and not trusted:
        return first
    theta = home()
    if theta is None or np.array_equal(theta, start.z) or not (point := Point(start.evaluator, theta)).finite:
        return first
    second = search_from(point)
    if trusted or (second.found and _could_be_convex(first, second)):
        return second
    return second if second.runaway is not None and (first is None or first.runaway is None) else first


def search_from(start: Point) -> Search:
    first = Search(start).run()
    if first.found or first.stopped_by_kink:
        return first
    if first.curves_down:
        if first.kink is not None or first.structure.size > SMALL_D:
            return first
        second = Search(in_short_steps(start), curves_down=True).run()
        return second if second.found else first
    if (nearer := far.descend(start)) is None:
        return first
    if first.structure.minimises and abs(nearer.value - first.point.value) < _SAME_VALUE * abs(first.point.value):
        first.lowest = True
        return first
    second = Search(nearer, runaway=first.runaway).run()
    return second if second.found or (first.runaway is None and second.runaway is not None) else first


def _near(start: Point) -> Point | None:
    """A finite point beside `start`. Round numbers often sit just where a formula for a derivative breaks down."""
    sizes = np.where(start.z == 0, 1, np.abs(start.z)) * np.random.default_rng(0).uniform(0.5, 1, len(start.z))
    return next((point for nudge in _NUDGES if (point := start.moved(nudge * sizes)).finite), None)


def _could_be_convex(first: Search | None, second: Search) -> bool:
    if not second.structure.minimises:
        return second.factor is not None and second.factor.definite
    return first is None or not second.point.value > first.point.value + VALUE_ROUNDING * abs(first.point.value)
