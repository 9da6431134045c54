"""Solving with a batch of singular matrices A on the host, and finding their null spaces.

A *curvature* is a singular value, or an eigenvalue if A is symmetric. It counts as zero if it is below some `share` of
the largest, or of one if that is more. Vectors have D entries, and arrays have a first axis over the batch.
"""

from typing import Any, NamedTuple

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._linalg.blocks import Blocks, by_columns, each_block, flat, to_globals, to_locals


class PseudoSolution(NamedTuple):
    """What is found for each matrix, given one right-hand side and some further vectors."""

    solution: np.ndarray  # The shortest vector that solves as much of the system as can be solved.
    unsolved: Any  # The norm of the rest.
    projected: np.ndarray  # The further vectors' orthogonal projections onto the null space, of shape (batch, k, D).
    # Null vectors, of shape (batch, any, D). Every orthonormal basis of the null space has the same sum of squares in
    # each entry, and so have these.
    spanning: np.ndarray
    curvatures: np.ndarray
    cutoff: Any  # A curvature of a smaller magnitude counts as zero.


def by_decomposition(
    matrices: np.ndarray, sides: np.ndarray, vectors: np.ndarray, share: float, *, symmetric: bool
) -> PseudoSolution:
    """For `(batch, D, D)` matrices: from their eigendecomposition if they are `symmetric`, or else their SVD."""
    if symmetric:
        values, left = np.linalg.eigh(matrices)
        right = left
    else:
        left, values, right_transposed = np.linalg.svd(matrices)
        right = right_transposed.mT
    cutoff = share * np.maximum(np.abs(values).max(axis=1), 1)
    null, along = np.abs(values) < cutoff[:, None], np.einsum("bij,bi->bj", left, sides)
    solution = np.einsum("bij,bj->bi", right, along / np.where(null, np.inf, values))
    basis = (right * null[:, None])[:, :, null.any(axis=0)]
    unsolved = np.linalg.norm(along * null, axis=1)
    return PseudoSolution(solution, unsolved, vectors @ basis @ basis.mT, basis.mT, values, cutoff)


def by_blocks(matrices: Blocks, sides: np.ndarray, vectors: np.ndarray, share: float) -> PseudoSolution:
    """For matrices with separate blocks. The curvatures are those of each block, and of the Schur complement."""
    found = [_of_blocks(take_rows(matrices, i), sides[i], vectors[i], share) for i in range(len(sides))]
    most = max(len(each.spanning) for each in found)
    found = [each._replace(spanning=np.pad(each.spanning, ((0, most - len(each.spanning)), (0, 0)))) for each in found]
    return PseudoSolution(*map(np.array, zip(*found, strict=True)))


def _of_blocks(matrix: Blocks, side: np.ndarray, vectors: np.ndarray, share: float) -> PseudoSolution:
    """For one matrix. A null vector lies within one block, or moves the globals and takes the blocks with it."""
    pattern, border = matrix.pattern, matrix._border
    values, axes = np.linalg.eigh(matrix._own.transpose(2, 0, 1))
    cutoff = share * max(np.abs(values).max(), np.abs(matrix._corner).max(), 1)
    null = np.abs(values) < cutoff
    inverses = ((axes / np.where(null, np.inf, values)[:, None]) @ axes.mT).transpose(1, 2, 0)
    # There are b sets of local entries. Each has one null vector of every block, or zeros where a block has no more.
    in_block = (axes * null[:, None]).transpose(2, 1, 0)
    follows = by_columns(lambda columns: each_block(inverses, columns), border)
    schur_values, schur_axes = np.linalg.eigh(matrix._corner - flat(border).T @ flat(follows))
    lost = schur_axes[:, (schur_null := np.abs(schur_values) < cutoff)].T
    basis = np.linalg.qr(pattern.joined(lost, -to_locals(follows, lost)).T)[0].T if len(lost) else vectors[:0]

    def projected(vectors: np.ndarray) -> np.ndarray:
        shared, local = pattern.split(vectors)
        within = np.einsum("ksm,...km->...sm", in_block, np.einsum("ksm,...sm->...km", in_block, local))
        return pattern.joined(0 * shared, within) + vectors @ basis.T @ basis

    shared, local = pattern.split(side - (unsolved := projected(side)))
    top = schur_axes @ ((shared - to_globals(follows, local)) @ schur_axes / np.where(schur_null, np.inf, schur_values))
    solution = pattern.joined(top, each_block(inverses, local) - to_locals(follows, top))
    # A flat direction of a block that still interacts with the globals is part of a saddle.
    coupled = np.abs(np.einsum("ksm,smg->mkg", in_block, border)).max(axis=2) > cutoff
    curvatures = np.append(np.where(coupled, -1.0, values), schur_values)
    spanning = np.vstack([pattern.joined(np.zeros((len(in_block), len(shared))), in_block), basis])
    solution -= projected(solution)
    return PseudoSolution(solution, np.linalg.norm(unsolved), projected(vectors), spanning, curvatures, cutoff)
