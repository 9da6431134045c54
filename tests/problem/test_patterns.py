"""Which parameters are put in blocks. A penalty is given here by the mask of its Hessian."""

import numpy as np
import pytest
from scipy import sparse

from hoij._problem.patterns.choice import find_pattern

NONE = np.empty(0, int)


def blocks_of(pattern):
    """Each parameter's block, or -1 if it is global."""
    block = np.full(len(pattern.places) + 1, -1)
    block[pattern.members] = np.arange(pattern.members.shape[1])
    return block[:-1]


def found(positions, shared, coupling):
    """The pattern, which is first checked to allow every interaction."""
    size = len(coupling)
    pattern = find_pattern(positions, shared, size, lambda masks: masks @ sparse.csr_array(coupling | coupling.T))
    assert sorted([*pattern.shared, *pattern.members[pattern.members >= 0]]) == list(range(size))
    interacts, block = coupling.copy(), blocks_of(pattern)
    for row in positions:
        interacts[np.ix_(*2 * [np.append(row, shared)])] = True
    first, second = np.nonzero(interacts)
    assert np.all((np.abs(block[first] - block[second]) <= pattern.chained) | (block[first] < 0) | (block[second] < 0))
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


def test_rare_levels_of_the_smaller_factor_are_global_too():
    rng = np.random.default_rng(0)
    small = rng.choice(60, 6000, p=rng.dirichlet(np.full(60, 0.5)))
    pattern = found(np.column_stack([rng.integers(900, size=6000), 900 + small]), NONE, np.eye(960, dtype=bool))
    assert len(pattern.shared) <= 60 and len(pattern.members) <= 3


def test_a_small_penalty_that_ties_the_groups_leaves_no_blocks():
    assert not found(np.arange(600)[:, None] % 300, NONE, np.eye(300, k=1, dtype=bool)).members.size


@pytest.mark.parametrize("order", [1, 2])
def test_a_field_in_any_order_becomes_a_chain_and_its_variance_is_global(order):
    side, rng = 40, np.random.default_rng(order)
    row, column = np.divmod(rng.permutation(side**2), side)
    coupling = np.abs(row - row[:, None]) + np.abs(column - column[:, None]) <= order
    pattern = found(
        2 + rng.integers(side**2, size=(2000, 1)), np.arange(1), np.pad(coupling, (2, 0), constant_values=1)
    )
    assert pattern.chained and list(pattern.shared) == [0, 1] and len(pattern.members) <= 1.5 * order * side


@pytest.mark.parametrize("seed", range(6))
def test_any_rows_and_penalty_along_a_line_get_a_pattern_that_holds_them(seed):
    rng, size = np.random.default_rng(seed), 1100
    first = rng.integers(size - 40, size=(2, 2500))
    near, coupling = first + rng.integers(40, size=first.shape), np.zeros((size, size), bool)
    coupling[first[0], near[0]] = coupling[tuple(rng.integers(size, size=(2, seed // 2)))] = True
    assert found(np.column_stack([first[1], near[1]]), NONE, coupling).chained


@pytest.mark.parametrize("seed", range(30))
def test_any_rows_and_penalty_get_a_pattern_that_holds_them(seed):
    rng, size = np.random.default_rng(seed), 300
    positions = rng.choice(size, (rng.integers(20, 300), rng.integers(1, 4)), p=rng.dirichlet(np.full(size, 0.3)))
    pattern = found(positions, rng.integers(size, size=seed % 3), rng.random((size, size)) < seed % 4 * 1e-4)
    assert len(pattern.shared) > 0
