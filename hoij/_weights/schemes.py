"""Bootstrap schemes. Each draws weights for *units*, which are rows or groups of rows, within strata of units.

Resamples are numbered, and are drawn in *runs* of consecutive numbers, each from a random stream of its own. So a
resample's weights depend only on the seed and its number, however a job is cut into batches.

If the units are rows with a `frequency`, it is their cases that are resampled. `draw_cases` then gives each row's total
from its exact distribution, without listing the cases.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hoij._errors import InputError, check_count, listed, warn
from hoij._inputs.arrays import centred_in_strata, first_rows, join, rows_by_code, sum_by, take_rows
from hoij._inputs.cases import rows_of_cases
from hoij._runtime.devices import floor_power_of_two
from hoij._solve.centre import Centre
from hoij._weights import counts, device
from hoij._weights.cases import without_replacement
from hoij._weights.seeds import generator
from hoij._weights.sets import Maker, Weights, compact
from hoij._weights.shuffles import DrawOrder, Segments, shuffle_apart

Generator = np.random.Generator
# A run holds about so many values, and at most so many resamples. Changing either would change a seed's weights.
_RUN_VALUES, LONGEST_RUN = 2**18, 64
_LEAST_MERGED = 50  # Merging leaves a stratum so many units, since centring takes a share of their moments.
_UNEVEN_RATE = 0.25  # The share by which subsampling may misstate a stratum's variance without a warning.


@dataclass
class Scheme(Weights):
    """`count` resamples of a fit's rows. A subclass writes `draw`, and overrides the class attributes that differ."""

    centre: Centre
    count: int
    seed: tuple[int, ...]
    # The unit of each row, or -1 for one that does not count. `field` drops the default that `Weights` gives it.
    groups: np.ndarray | None = field()
    strata: np.ndarray  # The stratum of each unit.
    on_device: bool = False  # Whether to use `device_draw`, if the scheme has one.
    frequency: np.ndarray | None = None  # If given, how many cases each unit stands for.

    noun = "resamples"
    options: ClassVar[tuple[str, ...]] = ("groups", "strata")  # The arguments of `bootstrap` that the scheme accepts.
    # Draws the same distribution on a device, from other random numbers.
    device_draw: ClassVar[device.Draw | None] = None
    studentizes = True  # A resample has a sandwich variance of its own, as a studentized interval needs.
    in_order = False  # The scheme takes the units as a sequence, so their order matters.
    skewness = 1.0  # The skewness of one unit's weight.
    degrees_of_freedom = np.inf  # If finite, intervals are widened as Student's t widens the normal distribution.
    spread = 1.0  # The factor that rescales a replicate's deviation from the estimate.

    def __post_init__(self) -> None:
        if self.frequency is not None:  # A row's weight is then the mean of its cases'.
            self.independent = self.whole_numbers = False

    def configure(self, **options: Any) -> None:
        """Check and keep the options that are this scheme's own."""

    def draw(self, rng: Generator, ids: np.ndarray) -> Any:
        """The `(resamples, units)` weights of one `run` of consecutive resamples."""
        raise NotImplementedError

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        """For `count` resamples, the sum of the cases' weights in each of one stratum's units: `(count, units)`."""
        raise NotImplementedError

    def maker(self) -> Maker | None:
        draw = type(self).device_draw
        if draw is None or not self.on_device:
            return None
        groups = None if self.groups is None else self.groups.astype(np.int32)
        return device.Drawn(np.array(self.seed, np.uint32), groups, device.Strata.of(self.strata), draw, self.units)

    def typical_distance(self) -> float:
        return self.centre.recipe.n**0.5 if self.frequency is None else float(np.sum(1 / self.frequency) ** 0.5)

    def batch(self, ids: np.ndarray) -> Any:
        if (maker := self.maker()) is not None:
            return device.fetched(maker, ids, self.centre.recipe.n)
        return self.by_row(self._drawn(ids))

    def of_units(self, ids: np.ndarray) -> np.ndarray:
        """The weights of the resamples `ids` for each group, and not for each row: `(len(ids), units)`."""
        assert self.groups is not None
        if self.maker() is None:
            return self._drawn(ids)
        return self.batch(ids)[:, first_rows(self.groups)]

    def _drawn(self, ids: np.ndarray) -> Any:
        """The units' weights in the resamples `ids`, drawn on the host. Each run that holds one is drawn whole."""
        run, parts = self.run, []
        for first in np.unique(ids // run) * run:
            rng = generator(self.seed, 0, first)
            drawn = self.draw(rng, first + np.arange(run)) if self.frequency is None else self._means_of_cases(rng)
            wanted = ids[(first <= ids) & (ids < first + run)] - first
            parts.append(drawn if len(wanted) == run else take_rows(drawn, wanted))
        return join(parts)

    def _means_of_cases(self, rng: Generator) -> np.ndarray:
        """The `(run, units)` weights of units with a `frequency`."""
        totals = np.empty((self.run, self.units))
        for stratum, units in enumerate(rows_by_code(self.strata)):
            totals[:, units] = self.draw_cases(rng, self.run, self.cases[units], stratum)
        return totals / self.cases

    def by_row(self, drawn: Any) -> Any:
        """The rows' `(resamples, n)` weights, from the units'. A row that is in no unit keeps a weight of one."""
        if self.groups is None:
            return drawn
        return np.pad(drawn, ((0, 0), (0, 1)), constant_values=1).take(self.groups, axis=1)

    def matrix(self) -> np.ndarray:
        """The weights of all the resamples, of shape (count, n)."""
        return self.batch(np.arange(self.count)).astype(float)

    def unit_influence(self, influence: np.ndarray) -> np.ndarray:
        """The rows' `(n, k)` influence values, summed within units and centred within strata: `(units, k)`.

        For a unit with a `frequency`, it is the value of each of its cases.
        """
        units = influence if self.groups is None else sum_by(self.groups, influence)
        return centred_in_strata(units, self.strata, self.frequency)

    def moments(self, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The second and third moments, of shape (k,), of k linearised statistics, from their `(n, k)` influence."""
        units = self.unit_influence(influence)
        totals = units if self.frequency is None else units * self.frequency[:, None]
        return np.einsum("ij,ij->j", totals, units), np.einsum("ij,ij,ij->j", totals, units, units)

    def merged(self, most: int) -> "Scheme":
        """A scheme with about `most` units, which are random sets of this one's. Its `moments` estimate this one's."""
        if self.units < 2 * most or self.in_order or self.frequency is not None:
            return self
        counts = np.maximum(self.stratum_sizes * most // self.units, np.minimum(self.stratum_sizes, _LEAST_MERGED))
        places = np.argsort(np.lexsort((np.random.default_rng(0).random(self.units), self.strata)))
        codes = (np.cumsum(counts) - counts)[self.strata] + places % counts[self.strata]
        groups = codes if self.groups is None else np.append(codes, -1)[self.groups]
        return replace(self, groups=groups, strata=np.repeat(np.arange(len(counts)), counts))

    @property
    def units(self) -> int:
        return len(self.strata)

    @property
    def cases(self) -> np.ndarray:
        """How many cases each unit stands for. A group is one."""
        return np.ones(self.units) if self.frequency is None else self.frequency

    @property
    def total(self) -> int:
        return int(self.stratum_sizes.sum())

    @property
    def width(self) -> int:
        """How many values are drawn for one resample."""
        return self.units

    @property
    def run(self) -> int:
        """How many resamples share a random stream. It is fixed, so that batches and devices cannot change them."""
        return min(floor_power_of_two(_RUN_VALUES / self.width), LONGEST_RUN)

    @cached_property
    def stratum_sizes(self) -> np.ndarray:
        """The number of cases in each stratum."""
        return np.bincount(self.strata, self.frequency).astype(int)

    @cached_property
    def by_stratum(self) -> np.ndarray:
        """The units, sorted by stratum."""
        return np.argsort(self.strata, kind="stable")

    @cached_property
    def draw_order(self) -> DrawOrder:
        return DrawOrder(self.strata, self.run)


class Multinomial(Scheme):
    """The ordinary bootstrap: each stratum's units are drawn with replacement, as many times as it has units."""

    independent, device_draw = True, device.multinomial

    def draw(self, rng: Generator, ids: np.ndarray) -> Any:
        sizes = self.stratum_sizes
        if len(sizes) == 1:
            return counts.multinomial(rng, len(ids), self.units)
        picks = Segments(sizes).starts[self.strata] + rng.integers(sizes[self.strata], size=(len(ids), self.units))
        return compact(counts.tally(self.by_stratum[picks], self.units))

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        size = self.stratum_sizes[stratum]
        return rng.multinomial(size, frequency / size, count)


class RaoWu(Scheme):
    """Rao and Wu's bootstrap for surveys: n_h - 1 draws from a stratum of n_h units, each weighing n_h / (n_h - 1)."""

    studentizes = whole_numbers = False  # A stratum of two has one unit in a resample, and so no variance of its own.

    def configure(self, **options: Any) -> None:
        self.degrees_of_freedom = self.total - len(self.stratum_sizes)

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        sizes = self.stratum_sizes
        of_draws = np.repeat(np.arange(len(sizes)), sizes - 1)
        picks = Segments(sizes).starts[of_draws] + rng.integers(sizes[of_draws], size=(len(ids), len(of_draws)))
        return counts.tally(self.by_stratum[picks], self.units) * self._factors

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        size = self.stratum_sizes[stratum]
        return rng.multinomial(size - 1, frequency / size, count) * (size / (size - 1))

    def moments(self, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        units = self.unit_influence(influence)
        return (self.cases * self._factors) @ units**2, (self.cases * self._factors**2) @ units**3

    @property
    def _factors(self) -> np.ndarray:
        return (self.stratum_sizes / (self.stratum_sizes - 1))[self.strata]


class Poisson(Scheme):
    """Independent Poisson counts with a mean of one."""

    options = ("groups",)
    independent, device_draw = True, device.poisson

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        return counts.poisson(rng, 1.0, len(ids), self.units)

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        return rng.poisson(frequency, (count, len(frequency)))


class Bayesian(Scheme):
    """Dirichlet weights that add up to each stratum's size."""

    skewness = 2.0
    whole_numbers = False
    independent, device_draw = True, device.bayesian

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        weights = rng.standard_exponential((len(ids), self.units))
        return weights * (self.stratum_sizes / sum_by(self.strata, weights.T).T)[:, self.strata]

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        return self.stratum_sizes[stratum] * rng.dirichlet(frequency, count)


class Gaussian(Scheme):
    """Independent normal weights with a mean and variance of one. Some are negative."""

    options = ("groups",)
    skewness = 0.0
    studentizes = whole_numbers = False
    independent, device_draw = True, device.gaussian

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        return rng.normal(1, 1, (len(ids), self.units))

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        return rng.normal(frequency, np.sqrt(frequency), (count, len(frequency)))


class Rademacher(Scheme):
    """Independent weights of 0 or 2, with equal chances."""

    options = ("groups",)
    skewness = 0.0
    independent, device_draw = True, device.rademacher

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        return 2 * rng.integers(2, size=(len(ids), self.units), dtype=np.uint8)

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        return 2 * rng.binomial(frequency.astype(np.int64), 0.5, (count, len(frequency)))


class Subsample(Scheme):
    """Draws m of the n units without replacement. Each weighs n / m, so that a penalty keeps its strength."""

    options = ("groups", "strata", "subsample_size")
    whole_numbers = False

    def configure(self, subsample_size: Any = None, **options: Any) -> None:
        m = self.total // 2 if subsample_size is None else subsample_size
        m = check_count("subsample_size", m, 1, self.total - 1)
        self.kept = np.maximum(np.round(self.stratum_sizes * (1.0 * m) / self.total), 1).astype(
            int
        )  # For each stratum.
        share = self.kept.sum() / self.total
        if share == 1:
            raise InputError("The strata are too small to subsample. Merge them, or lower `subsample_size`.")
        # The variance of a weight in each stratum, over the one variance that the rescaling undoes.
        ratios = (self.stratum_sizes / self.kept - 1) * share / (1 - share)
        if len(uneven := np.flatnonzero(np.abs(ratios - 1) > _UNEVEN_RATE)):
            warn(
                f"Strata of {listed(self.stratum_sizes[uneven])} units cannot be subsampled at the same rate as the "
                "rest, so their share of the variance is off. Merge them, or use scheme='multinomial'."
            )
        self.spread = np.sqrt(share / (1 - share))
        self.skewness = (1 - 2 * share) / np.sqrt(share * (1 - share))

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        return self.draw_order.shuffled(rng, self._unshuffled).take(self.draw_order.by_unit)

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        size, kept = self.stratum_sizes[stratum], self.kept[stratum]
        return without_replacement(rng, frequency, kept, count) * (size / kept)

    @cached_property
    def _unshuffled(self) -> np.ndarray:
        """The flat weights of a run, laid out as `draw_order` is, if each stratum kept its first units."""
        order = self.draw_order
        kept = np.repeat(self.kept, self.run)
        return (order.positions() < order.spread(kept)) * order.spread(order.sizes / kept)


class Jackboot(Scheme):
    """Hesterberg's jackboot: n draws from what is left after omitting some units, each in its turn."""

    options = ("groups", "strata", "omit")

    def configure(self, omit: Any = None, **options: Any) -> None:
        if self.stratum_sizes.min() < 2:
            raise InputError("A stratum has one unit, so the jackboot cannot omit any. Merge it with another.")
        self.omit = check_count("omit", 1 if omit is None else omit, 1, self.stratum_sizes.min() - 1)

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        # In each stratum, a cycle of resamples works through one random order of the units. Each takes its
        # turn to omit the next `omit` of them, and picks from the rest by stepping past those, around the order.
        cycle, turn = np.divmod(ids, self.stratum_sizes[:, None] // self.omit)
        orders, starts = self._orders(cycle)
        spread = self.draw_order.spread
        sizes = spread(self.draw_order.sizes)
        steps = rng.integers(self.omit, sizes, size=len(sizes))
        picks = orders[spread(starts) + (spread(turn.ravel() * self.omit) + steps) % sizes]
        return compact(counts.tally(picks.take(self.draw_order.by_unit), self.units))

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        """The omitted cases are drawn afresh for each resample, and do not take turns."""
        size = self.stratum_sizes[stratum]
        return rng.multinomial(
            size, (frequency - without_replacement(rng, frequency, self.omit, count)) / (size - self.omit)
        )

    def _orders(self, cycle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The random orders of the units in these `(strata, resamples)` cycles.

        The first result holds each distinct order once, end to end. The second says where each cycle's order starts.
        """
        is_new = np.diff(cycle, prepend=-1) > 0
        strata = np.nonzero(is_new)[0]
        segments = Segments(self.stratum_sizes[strata])
        orders = self.by_stratum[segments.spread(Segments(self.stratum_sizes).starts[strata]) + segments.positions()]
        shuffle_apart(orders, segments, self.seed, np.column_stack([np.ones_like(strata), strata, cycle[is_new]]))
        return orders, segments.starts[np.cumsum(is_new) - 1]


class MovingBlocks(Scheme):
    """Blocks of `length` consecutive units from random starts, joined until they hold as many units as the data."""

    options = ("groups", "block_length")
    studentizes = False
    in_order = True

    def configure(self, block_length: Any = None, **options: Any) -> None:
        length = max(round(self.total ** (1 / 3)), 1) if block_length is None else block_length
        self.length = check_count("block_length", length, 1, self.total - 1)
        if self.frequency is not None:  # Blocks cut through a unit's cases, so those must be listed.
            self._owners = rows_of_cases(self.frequency, "A block scheme")
            self._listed = replace(self, groups=None, strata=np.zeros(self.total, int), frequency=None)
            self._listed.configure(self.length)

    @property
    def width(self) -> int:
        return self.total

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        starts = rng.integers(self.starts, size=(len(ids), -(-self.units // self.length), 1))
        picks = (starts + np.arange(self.length)).reshape(len(ids), -1)[:, : self.units]
        return compact(counts.tally(picks % self.units, self.units))

    def draw_cases(self, rng: Generator, count: int, frequency: np.ndarray, stratum: int) -> np.ndarray:
        return sum_by(self._owners, 1.0 * self._listed.draw(rng, np.arange(count)).T).T

    @property
    def starts(self) -> int:
        """The number of units at which a block may start."""
        return self.units - self.length + 1

    def moments(self, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        units = self.unit_influence(influence)
        units = units if self.frequency is None else units[self._owners]
        running = np.cumsum(np.concatenate([units, units[: self.length]]), axis=0)
        blocks = running[self.length :] - running[: -self.length]
        return np.sum(blocks**2, axis=0) / self.length, np.sum(blocks**3, axis=0) / self.length


class CircularBlocks(MovingBlocks):
    """Moving blocks that may wrap around from the last unit to the first."""

    @property
    def starts(self) -> int:
        return self.units


class StationaryBlocks(MovingBlocks):
    """Circular blocks whose lengths are geometric, with a mean of `length`."""

    def draw(self, rng: Generator, ids: np.ndarray) -> np.ndarray:
        shape, position = (len(ids), self.units), np.arange(self.units)
        began = np.maximum.accumulate(np.where(rng.random(shape) < 1 / self.length, position, 0), axis=1)
        starts = np.take_along_axis(rng.integers(self.units, size=shape), began, axis=1)
        return compact(counts.tally((starts + position - began) % self.units, self.units))
