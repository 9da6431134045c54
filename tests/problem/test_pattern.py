"""Which parameters are put in blocks. A penalty is given here by the mask of its Hessian."""

import numpy as np
import pytest

from hoij._problem.pattern import find_pattern

NONE = np.empty(0, int)


def blocks_of(pattern):
    """Each parameter's block, or -1 if it is global."""
    block = np.full(len(pattern.places) + 1, -1)
    block[pattern.members] = np.arange(pattern.members.shape[1])
    return block[:-1]


def found(positions, shared, coupling):
    """The pattern, which is first checked to allow every interaction."""
    size = len(coupling)
    pattern = find_pattern(positions, shared, size, lambda masks: masks @ (coupling | coupling.T))
    assert sorted([*pattern.shared, *pattern.members[pattern.members >= 0]]) == list(range(size))
    interacts, block = coupling.copy(), blocks_of(pattern)
    for row in positions:
        interacts[np.ix_(*2 * [np.append(row, shared)])] = True
    first, second = np.nonzero(interacts)
    assert np.all((block[first] == block[second]) | (block[first] < 0) | (block[second] < 0))
    return pattern


def test_groups_become_blocks_and_a_priors_variance_is_global():
    group = np.arange(900) % 300
    coupling = np.eye(604, dtype=bool)
    coupling[3, 4:] = True
    pattern = found(4 + np.column_stack([group, 300 + group]), np.arange(3), coupling)
    assert list(pattern.shared) == [0, 1, 2, 3] and pattern.members.shape == (2, 300)


@pytest.mark.parametrize("slots", [2, 3])
def test_a_prior_keeps_the_effects_of_an_empty_group_in_one_block(slots):
    group = np.arange(900) % 200 * 3 // 2  # A third of the 300 groups have no rows.
    coupling = np.pad(np.kron(np.eye(300), np.ones((slots, slots))), (2, 0)) > 0
    coupling[1] = True
    pattern = found(2 + slots * group[:, None] + np.arange(slots), np.arange(1), coupling)
    assert list(pattern.shared) == [0, 1] and len(pattern.members) <= 2 * slots


def test_of_two_crossed_factors_the_smaller_is_global():
    rng = np.random.default_rng(0)
    positions = np.column_stack([rng.integers(400, size=3000), 400 + rng.integers(20, size=3000)])
    assert list(found(positions, NONE, np.eye(420, dtype=bool)).shared) == list(range(400, 420))


def test_a_penalty_that_chains_the_groups_leaves_no_blocks():
    assert not found(np.arange(600)[:, None] % 300, NONE, np.eye(300, k=1, dtype=bool)).members.size


@pytest.mark.parametrize("seed", range(30))
def test_any_rows_and_penalty_get_a_pattern_that_holds_them(seed):
    rng, size = np.random.default_rng(seed), 300
    positions = rng.choice(size, (rng.integers(20, 300), rng.integers(1, 4)), p=rng.dirichlet(np.full(size, 0.3)))
    pattern = found(positions, rng.integers(size, size=seed % 3), rng.random((size, size)) < seed % 4 * 1e-4)
    assert len(pattern.shared) > 0
