"""Finding which of the D parameters can be put in blocks that do not interact (`hoij._linalg.blocks`).

Two parameters interact if one row reads both, or if the penalty's Hessian couples them. The parameters that the most
rows read are made global, until the others fall apart into small components. There are G globals, and m blocks of at
most b parameters.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from hoij._linalg.pattern import Pattern
from hoij._problem.patterns.costs import seconds_for, sets_of_locals

_GLOBAL = -1  # The label of a global parameter. Any other has the number of its component.
_GROWTH = 1.2  # The factor between the numbers of globals that are tried.

# Takes `(tests, D)` masks of parameters, and gives for each a mask of those that the penalty couples with any of them.
Coupled = Callable[[np.ndarray], np.ndarray]


def in_blocks(reads: sparse.csc_array, rankings: Sequence[np.ndarray], coupled: Coupled | None) -> Pattern:
    """The pattern of separate blocks that is quickest to factorize, from the `(n, D)` matrix of what the rows read.

    Each of the `rankings` has a number of readers for each parameter, as `sets_of_locals` takes it.
    """
    size = reads.shape[1]
    labels, least_seconds = np.full(size, _GLOBAL), seconds_for(size, 0, 0)
    for local in (each for readers in rankings for each in sets_of_locals(readers, _GROWTH)):
        if seconds_for(size - len(local), 1, len(local)) >= least_seconds:
            continue
        components = _components(reads[:, local])
        slots = np.bincount(components).max()
        if (seconds := seconds_for(size - len(local), slots, len(local) / slots)) < least_seconds:
            labels, least_seconds = np.full(size, _GLOBAL), seconds
            labels[local] = components
    if coupled is not None:
        labels = _with_penalty(labels, rankings[0] == 0, coupled)
    return Pattern.of(_packed(labels), size)


def _with_penalty(labels: np.ndarray, unread: np.ndarray, coupled: Coupled) -> np.ndarray:
    """Labels under which the penalty joins no two components either. No row reads the parameters that are `unread`."""
    # One that the penalty couples with those that rows do read, such as a prior's variance, may couple all the blocks.
    labels = np.where(unread & coupled(((labels != _GLOBAL) & ~unread)[None])[0], _GLOBAL, labels)
    neighbours, crossing = _neighbours(labels, coupled)
    if crossing.any():
        # Parameters that all couple with each other have the same neighbours, as the effects of an empty group do.
        alike = np.unique(np.packbits(neighbours[:, crossing], axis=0), axis=1, return_inverse=True)[1].ravel()
        links = sparse.csr_array((np.ones(len(alike)), (alike, labels[crossing])), (len(alike), labels.max() + 1))
        labels = np.where(labels == _GLOBAL, _GLOBAL, _components(links)[labels])
        labels[_neighbours(labels, coupled)[1]] = _GLOBAL
    return labels


def _neighbours(labels: np.ndarray, coupled: Coupled) -> tuple[np.ndarray, np.ndarray]:
    """What the penalty shows of each parameter's neighbours, and a mask of the locals with one in another component.

    Each binary digit of the labels gives two tests: whether it is zero for the parameter or any neighbour, and whether
    it is one. The first result has a row for each test. Two components differ in some digit, so the mask misses none.
    """
    digits = (labels >> np.arange(len(labels).bit_length())[:, None]) % 2 == 1
    sides, local = np.vstack([digits, ~digits]), labels != _GLOBAL
    neighbours = coupled(sides & local) | sides
    return neighbours, local & np.any(neighbours != sides, axis=0)


def _components(links: sparse.sparray) -> np.ndarray:
    """A number for each column of a sparse matrix, which is the same for any two that a chain of its rows joins."""
    from scipy.sparse.csgraph import connected_components  # Small problems never need this import.

    found = connected_components(sparse.block_array([[None, links.T], [links, None]]), directed=False)[1]
    return np.unique(found[: links.shape[1]], return_inverse=True)[1]


def _packed(labels: np.ndarray) -> np.ndarray:
    """`Pattern.members`. The largest component sets b, and smaller ones of equal size share a block if they fit."""
    local = np.flatnonzero(labels != _GLOBAL)
    if not len(local):
        return np.empty((0, 0), int)
    sizes = np.bincount(labels[local])[labels[local]]
    order, slots, parts = np.lexsort((labels[local], sizes)), sizes.max(), []
    for size in np.unique(sizes):
        members, width = local[order][sizes[order] == size], slots - slots % size
        filled = np.pad(members, (0, -len(members) % width), constant_values=-1).reshape(-1, width)
        parts.append(np.pad(filled, ((0, 0), (0, slots - width)), constant_values=-1))
    return np.ascontiguousarray(np.vstack(parts).T)
