"""Held-out residuals of a model with absorbed effects. They need each refit's effects, which are not in theta.

A *cell* is the set of rows of one level that one refit drops. Where a refit drops only its own rows, the level's new
effect follows from the cell's sums. Otherwise the effects are fitted again by a pass over all rows. z is a refit's
position in whitened coordinates, in which the fit's Jacobian is the identity.
"""

import numpy as np

from hoij._inputs.arrays import runs
from hoij._problem.absorbed import held_out_residuals
from hoij._refit.shortcuts.cells import Cells, has_cells
from hoij._refit.shortcuts.levels import Levels
from hoij._solve.centre import Centre
from hoij._weights.sets import Weights

_BLOCK_VALUES = 2**22  # About so many entries of the design are gathered at once, which bounds the memory.
# A level's remaining count is zero if it is below this share of the total that it was subtracted from. Rounding leaves
# that much where the level's other rows are all zero.
_NO_COUNTS = 1e-9
# If the indices of a level move by less, the mean of their exponentials is the exponential of their mean, to within
# half this share of that move.
_LINEAR_MOVE = 1e-3


def residuals_with_effects(
    centre: Centre, weights: Weights, ids: np.ndarray, thetas: np.ndarray, rows: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """The held-out prediction less the response, for each of `rows`.

    `rows[i]` is predicted by the refit `ids[owner[i]]`, whose theta is `thetas[owner[i]]`. The residual is NaN if that
    refit does not identify the row's effects.
    """
    z, residuals = centre.frame.position(thetas), np.full(len(rows), np.nan)
    used = centre.raw.rows["weight"][rows] > 0
    if used.any() and has_cells(centre, weights):
        residuals[used] = _from_cells(Levels.of(centre), z, rows[used], owner[used])
    elif used.any():
        runner = centre.runner(None)
        shape = runner.jacobian_shape()
        for start in range(0, len(ids), shape.size):
            part, mine = slice(start, start + shape.size), used & (start <= owner) & (owner < start + shape.size)
            found = runner.map(held_out_residuals, weights.batch(ids[part]), z[part], shape=shape)
            residuals[mine] = found[owner[mine] - start, rows[mine]]
    return residuals


def _from_cells(levels: Levels, z: np.ndarray, rows: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The held-out residuals of `rows`, from their cells' sums. `z[owner]` are the positions of their refits.

    For least squares the formula is exact. For Poisson counts it takes a level's effect to be linear in the moves of
    its indices, unless those are large enough to need a sum over the level's rows.
    """
    structure, terms, cells = levels.structure, levels.terms, Cells.of(levels, rows, owner)
    coefficients, kept = z @ structure.reads[0].T, np.where(cells.kept > 0, cells.kept, np.nan)
    moves = np.einsum("ij,ij->i", terms.columns[rows], coefficients[owner])
    effects = np.einsum("ij,ij->i", cells.moved, coefficients[cells.owner])
    if not structure.poisson:
        return terms.residuals[rows] + moves + (effects + cells.slopes[:, 0] / kept)[cells.of_row]
    ratio = np.where(cells.ratio * kept > _NO_COUNTS * levels.curvature[cells.level], cells.ratio, np.nan)
    # The whole Jacobian is the identity, so a level's mean square of the moves is at most its share of |z|^2.
    spread = np.linalg.norm(z, axis=1)[cells.owner] * np.sqrt(levels.shares[cells.level] / kept)
    curved = np.flatnonzero((spread > _LINEAR_MOVE) & ~np.isnan(ratio))
    dropped = np.bincount(cells.of_row, terms.curvature[rows] * np.exp(moves))[curved]
    remaining = _level_totals(levels, cells.level[curved], coefficients[cells.owner[curved]]) - dropped
    effects[curved] = -np.log(np.where(remaining > _NO_COUNTS * dropped, remaining, np.nan) / kept[curved])
    y = structure.rows["y"][rows]
    return (y + terms.residuals[rows]) * ratio[cells.of_row] * np.exp(moves + effects[cells.of_row]) - y


def _level_totals(levels: Levels, chosen: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The sum of the fitted means in each `chosen` level, once that level's row of `coefficients` moves its indices."""
    sizes, totals = levels.sizes[chosen].astype(int), np.empty(len(chosen))
    starts = (np.cumsum(levels.sizes) - levels.sizes).astype(int)[chosen]
    work = np.cumsum(sizes) * coefficients.shape[1] // _BLOCK_VALUES
    for part in np.split(np.arange(len(chosen)), np.flatnonzero(np.diff(work)) + 1):
        positions, cell = runs(starts[part], sizes[part])
        rows = levels.in_order[positions]
        moves = np.einsum("ij,ij->i", levels.terms.columns[rows], coefficients[part][cell])
        totals[part] = np.bincount(cell, levels.terms.curvature[rows] * np.exp(moves), len(part))
    return totals
