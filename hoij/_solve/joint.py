"""`hoij.joint`: several fits as one, whose refits use the same weights for all."""

from collections.abc import Mapping

from hoij._errors import InputError
from hoij._problem.problem import Problem
from hoij._problem.recipe import Call
from hoij._problem.stacked import side_by_side
from hoij._solve.fit import Fit, fit
from hoij._stored import PRIVATE_MAKERS


def joint(fits: Mapping[str, Fit]) -> Fit:
    """One fit whose theta is a dictionary of these fits' thetas, so that a statistic can combine them.

    Every refit solves them all with the same weights, so their correlation is accounted for. Rows are matched by their
    pandas index, or by their place in the frame. The joint fit has every row that any of them has, in the order of the
    largest fit or of the frame. A fit may not have an L1 penalty, `bounds`, or a wide and sparse `X`.

    Examples
    --------
    >>> x, y = np.array([1.0, 2.0, 6.0]), np.array([2.0, 4.0, 9.0])
    >>> means = [hoij.fit(hoij.Problem.from_score(lambda mean, row: row - mean, data), 0.0) for data in (x, y)]
    >>> both = hoij.joint({"before": means[0], "after": means[1]})
    >>> change = hoij.jackknife(both, statistic=lambda theta: theta["after"] - theta["before"])
    >>> float(change.standard_error.round(3))  # As in a paired t test.
    0.577
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(key, str) for key in fits):
        raise InputError("`fits` is no dictionary of named fits. Pass one such as `{'short': fit, 'long': other}`.")
    for key, each in fits.items():
        if not isinstance(each, Fit):
            raise InputError(f"`fits[{key!r}]` is a {type(each).__name__}. Pass the result of `hoij.fit`.")
    centres = [each._centre for each in fits.values()]
    descends = any(each.descends for each in centres) and all(each.raw.minimises for each in centres)
    dtype = max((each.dtype for each in centres), key=lambda dtype: dtype.itemsize)
    return fit(_problem(dict(fits)), dtype=dtype, mesh=centres[0].mesh, follow="descent" if descends else "branch")


def _problem(fits: dict[str, Fit]) -> Problem:
    """The problem of `joint`. Stored problems are rebuilt by this function."""
    fits = dict(sorted(fits.items()))  # JAX flattens a dictionary in this order.
    recipe = side_by_side(
        {key: each._as_member("`joint`") for key, each in fits.items()},
        call=Call("joint", {"fits": fits}),
        start={key: each.theta for key, each in fits.items()},
        names=tuple(f"{key}.{name}" for key, each in fits.items() for name in each.names),
    )
    return Problem(_recipe=recipe)


PRIVATE_MAKERS["joint"] = _problem
