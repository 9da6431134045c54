"""Many strata are drawn at once, and a seed keeps the weights that one NumPy call for each stratum gives."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hoij._weights import shuffles
from hoij._weights.schemes import Jackboot, Subsample
from hoij._weights.seeds import generator

SEED, IDS = (7, 0, 2**32 - 1, 123456), np.arange(64, 128)
SIZES = {"one": [50], "equal": [4] * 60, "mixed": [3, 4, 5, 8, 9] * 10 + [200, 150] + [6, 3] * 10 + [90]}


def drawn(kind, sizes, **options):
    """The scheme's second run of resamples, and the units of each stratum."""
    strata = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    scheme = kind(None, 128, SEED, None, strata)
    scheme.configure(**options)
    return scheme.batch(IDS), [np.flatnonzero(strata == stratum) for stratum in range(len(sizes))]


@pytest.mark.filterwarnings("ignore:Strata of")
@pytest.mark.parametrize("sizes", [*SIZES.values(), [1, 2] * 30], ids=[*SIZES, "single units"])
def test_subsamples_are_those_of_shuffling_each_stratum_in_turn(sizes):
    weights, strata = drawn(Subsample, sizes)
    rng, share = generator(SEED, 0, IDS[0]), sum(sizes) // 2 / sum(sizes)
    for units in strata:
        kept = max(round(len(units) * share), 1)
        expected = [(rng.permutation(len(units)) < kept) * (len(units) / kept) for _ in IDS]
        assert_array_equal(weights[:, units], expected)


@pytest.mark.parametrize("omit", [1, 2])
@pytest.mark.parametrize("name", SIZES)
def test_jackboots_are_those_of_a_generator_for_each_stratum_and_cycle(name, omit):
    weights, strata = drawn(Jackboot, SIZES[name], omit=omit)
    rng = generator(SEED, 0, IDS[0])
    for stratum, units in enumerate(strata):
        for found, number in zip(weights[:, units], IDS, strict=True):
            cycle, turn = divmod(number, len(units) // omit)
            order = np.roll(generator(SEED, 1, stratum, cycle).permutation(len(units)), -turn * omit)
            picks = order[rng.integers(omit, len(units), size=len(units))]
            assert_array_equal(found, np.bincount(picks, minlength=len(units)))


def test_small_strata_need_no_generator_of_their_own(monkeypatch):
    made = []
    monkeypatch.setattr(shuffles, "generator", lambda *key: made.append(key) or generator(*key))
    drawn(Jackboot, [4] * 500 + [1000])
    assert made == [(SEED, 1, 500, 0)]
