"""A mixed model's theta: the root of its effects' covariance, its p coefficients, and for a gaussian model its scale.

Each group has q random effects. They are L u, for a lower triangular L and a standard normal vector u.
"""

from typing import Any, NamedTuple

import numpy as np

from hoij._linalg.interface import namespace
from hoij._problem.bounds import Mirrors


class Parameters(NamedTuple):
    root: Any  # L, of shape (q, q).
    coefficients: Any
    log_scale: Any  # It means nothing unless the model is gaussian.

    @classmethod
    def of(cls, theta: Any, p: int, q: int) -> "Parameters":
        """The parts of a flat theta, in NumPy or JAX. JAX flattens a dictionary in the order of its keys."""
        count = q * (q + 1) // 2
        places = np.zeros((q, q), int)
        places[np.tril_indices(q)] = np.arange(count)
        return cls(namespace(theta).tril(theta[places]), theta[count : count + p], theta[-1])


def names_of(coefficients: tuple[str, ...], effects: tuple[str, ...], *, has_scale: bool) -> tuple[str, ...]:
    entries = (f"cholesky[{effects[i]}, {effects[j]}]" for i, j in zip(*np.tril_indices(len(effects)), strict=True))
    return (*entries, *coefficients, *(["log_scale"] if has_scale else []))


def mirrors_of(start: np.ndarray, q: int, groups: int, size: int) -> Mirrors:
    """Each column of L can change its sign, and is reported with a diagonal entry of zero or more.

    `start` is a typical flat L. The error of a variance falls as the root of the number of `groups`, and that of its
    own root at zero as the fourth root.
    """
    rows, columns = np.tril_indices(q)
    leaders, scales = np.flatnonzero(rows == columns)[columns], np.sqrt(np.bincount(rows, start**2))[rows]
    others = (0, size - len(rows))
    return Mirrors(np.pad(leaders, others, constant_values=-1), np.pad(scales / groups**0.25, others))


def spreads_table(effects: tuple[str, ...], theta: dict[str, Any]) -> list[str]:
    """Lines of text with each effect's standard deviation, and its correlations with those before it."""
    root = Parameters.of(theta["cholesky"], 0, len(effects)).root
    spreads = np.linalg.norm(root, axis=1)
    with np.errstate(all="ignore"):
        correlations = root @ root.T / np.outer(spreads, spreads)
    rows = [["random effect", "spread", *(f"with {name}" for name in effects[:-1])]]
    rows += [[name, f"{spreads[i]:.5g}", *(f"{r:.3f}" for r in correlations[i, :i])] for i, name in enumerate(effects)]
    if "log_scale" in theta:
        rows.append(["residual", f"{np.exp(theta['log_scale']):.5g}"])
    widths = [max(len(row[k]) for row in rows if k < len(row)) for k in range(len(rows[0]))]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
