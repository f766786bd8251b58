"""Daily and weekly patterns: what each column usually is at each time of the week.

A pattern is built from coarse to fine. Each step takes, for some stretch of the day, the median over days of what
the earlier steps left, and keeps it only if it stands out from the differences between those days. So a smooth wave
costs few numbers, while a job of two minutes is still learnt.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from csslm.history.clock import DAY, HOUR, MINUTE, MONDAY
from csslm.kernels.arrays import Bools, Floats, Ints

_SLOT_MINUTES = (1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440)
_MOST_CELLS, _LEAST_WEEKS = 3_000_000, 4
# The days, from Monday, that share a step: all, then workdays and the weekend, then each by itself. With each goes
# the least history, in days.
_GROUPINGS = (([range(7)], 2.9), ([range(5), range(5, 7)], 12.9), ([[day] for day in range(7)], 20.9))
_WIDTHS = (DAY, 3 * HOUR, HOUR, 15 * MINUTE, 0.0)
# A pattern must remove this share of the squared error on blocks that it was not learnt from.
_LEAST_GAIN = 0.1
#: Rows that are further apart have no patterns.
LONGEST_STEP = 1.1 * DAY


@dataclass(frozen=True)
class Seasons:
    """A row of `effects` for each column that has a pattern, with a value for each slot of time."""

    #: Each column's row, or −1.
    places: Ints
    #: The length of a slot, and the middle of the first. The slots cover a day or a week.
    slot: float
    origin: float
    effects: Floats

    @classmethod
    def none(cls, columns: int) -> "Seasons":
        return cls(np.full(columns, -1), 1.0, 0.0, np.zeros((0, 1)))

    def positions(self, local: Floats) -> Floats:
        """Return where times fall among the slots."""
        return (local - self.origin) / self.slot % self.effects.shape[1]

    def by_day(self, column: int) -> Floats:
        """Return a column's pattern with a row for each day that it covers."""
        return self.effects[self.places[column]].reshape(-1, round(DAY / self.slot))


class CrossFitted(NamedTuple):
    """The patterns of the whole history, and of the history without each block."""

    whole: Seasons
    without: list[Seasons]

    def held_out(self, local: Floats, blocks: Ints) -> Floats:
        """Return the effects by column and row, each under the patterns without its block."""
        found = np.zeros((len(self.whole.places), len(local)))
        for block, other in enumerate(self.without):
            positions, slots = other.positions(local[blocks == block]), other.effects.shape[1]
            for column in np.flatnonzero(other.places >= 0):
                effects = other.effects[other.places[column]]
                found[column, blocks == block] = np.interp(positions, np.arange(slots), effects, period=slots)
        return found

    def without_columns(self, columns: Ints) -> "CrossFitted":
        places = np.where(np.isin(np.arange(len(self.whole.places)), columns), -1, self.whole.places)
        return CrossFitted(replace(self.whole, places=places), [replace(each, places=places) for each in self.without])


def slot_for(step: float) -> float:
    """Return the shortest slot that divides a day, and that rows at this step fill."""
    return MINUTE * next(minutes for minutes in _SLOT_MINUTES if minutes * MINUTE >= 0.9 * step)


def phase(local: Floats, slot: float) -> float:
    """Return where times lie in a slot, on average."""
    return float(np.angle(np.exp(2j * np.pi * (local % slot) / slot).mean()) / (2 * np.pi) * slot)


def learn(local: Floats, values: Floats, blocks: Ints, step: float) -> CrossFitted:
    """Learn from times in order, and their blocks. `values` has a row for each column, and may hold NaN."""
    count, nothing = int(blocks.max()) + 1, Seasons.none(len(values))
    varying = np.flatnonzero(np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))
    days = np.ptp(local) / DAY
    if days < _GROUPINGS[0][1] or step > LONGEST_STEP or not len(varying):
        return CrossFitted(nothing, [nothing] * count)
    slot = slot_for(step)
    origin = MONDAY + phase(local, slot)
    grid, owners = _by_slot(np.rint((local - origin) / slot).astype(np.int64), values[varying], blocks, slot)
    grid = _without_the_trend(grid, 7 if days >= _GROUPINGS[1][1] else 1)

    without = [_effects(np.where(owners == block, np.nan, grid), slot, days) for block in range(count)]
    left = grid - sum(np.where(owners == block, effects[:, None], 0.0) for block, effects in enumerate(without))
    if not (kept := _explained(grid, left)).any():
        return CrossFitted(nothing, [nothing] * count)
    tables = [effects[kept] for effects in (_effects(grid, slot, days), *without)]
    length = 7 if any((effects != effects[:, :1]).any() for effects in tables) else 1
    places = nothing.places.copy()
    places[varying[kept]] = np.arange(kept.sum())
    whole, *others = (Seasons(places, slot, origin, effects[:, :length].reshape(kept.sum(), -1)) for effects in tables)
    return CrossFitted(whole, others)


def _by_slot(slots: Ints, values: Floats, blocks: Ints, slot: float) -> tuple[Floats, Ints]:
    """Average the latest weeks by column, week, weekday and slot. Also return each slot's block."""
    week = 7 * round(DAY / slot)
    weeks = min(slots.max() // week - slots.min() // week + 1, max(_MOST_CELLS // (week * len(values)), _LEAST_WEEKS))
    slots = slots - (slots.max() // week + 1 - weeks) * week
    grid, owners = np.empty((len(values), weeks * week)), np.full(weeks * week, -1)
    for means, column in zip(grid, values, strict=True):
        known = (slots >= 0) & np.isfinite(column)
        means[:] = _ratio(
            np.bincount(slots[known], column[known], len(means)), np.bincount(slots[known], None, len(means))
        )
    owners[slots[slots >= 0]] = blocks[slots >= 0]
    return grid.reshape(len(values), weeks, 7, -1), owners.reshape(weeks, 7, -1)


def _ratio(sums: Any, counts: Any) -> Floats:
    return sums / np.where(counts > 0, counts, np.nan)


def _mean(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    return _ratio(np.nansum(values, axis), (values == values).sum(axis))


def _median(values: Floats) -> Floats:
    """Take the median along the second axis, passing over NaN."""
    ascending, counts = np.sort(values, axis=1), (values == values).sum(axis=1, keepdims=True)
    lower, upper = (np.take_along_axis(ascending, middle, 1)[:, 0] for middle in ((counts - 1) // 2, counts // 2))
    return (lower + upper) / 2


def _without_the_trend(grid: Floats, days: int) -> Floats:
    """Take away the mean of the cycle round each slot. A few gross values must not move that."""
    flat, window = grid.reshape(len(grid), -1), days * grid.shape[-1]
    low, high = np.nan_to_num(np.ma.filled([_quantiles(values) for values in flat])).T[:, :, None]
    tamed, present = np.clip(flat, 2 * low - high, 2 * high - low), np.flatnonzero((flat == flat).any(axis=0))
    starts = np.clip(np.arange(flat.shape[1]) - window // 2, present[0], max(present[-1] + 1 - window, present[0]))
    stops = np.minimum(starts + window, flat.shape[1])
    sums, counts = (np.pad(np.nancumsum(values, axis=1), ((0, 0), (1, 0))) for values in (tamed, flat == flat))
    return (flat - _ratio(sums[:, stops] - sums[:, starts], counts[:, stops] - counts[:, starts])).reshape(grid.shape)


def _quantiles(values: Floats) -> Floats:
    known = values[values == values]
    return np.quantile(known, [0.02, 0.98]) if len(known) else np.zeros(2)


def _effects(grid: Floats, slot: float, days: float) -> Floats:
    """Return each column's pattern, by weekday and slot."""
    columns, weeks, _, slots = grid.shape
    effects = np.zeros((columns, 7, slots))
    widths = sorted({count for wanted in _WIDTHS if slots % (count := max(round(wanted / slot), 1)) == 0}, reverse=True)
    for group in (list(days_alike) for grouping, least in _GROUPINGS if days >= least for days_alike in grouping):
        for width in widths:
            left = (grid[:, :, group] - effects[:, None, group]).reshape(columns, weeks * len(group), -1, width)
            found = _beyond_chance(_mean(left, 3) if width > 1 else left[..., 0], len(group) < 7)
            effects[:, group] += _spread_out(found, width)[:, None]
    return effects


def _beyond_chance(samples: Floats, is_later: bool) -> Floats:
    """Return the median of each stretch over the days, shrunk to nothing where chance could explain it."""
    middles, counts = _median(samples), (samples == samples).sum(axis=1)
    departures = np.abs(samples - middles[:, None])
    slot_spread = 1.48 * _median(departures) * np.sqrt(_ratio(counts, counts - 1.0))
    pooled = 1.48 * _median(np.where(departures > 0, departures, np.nan).reshape(len(samples), -1, 1))
    error = 1.25 * np.fmax(slot_spread, pooled) / np.sqrt(np.where(counts > 1, counts, np.nan))
    chance = math.sqrt(2 * math.log(samples.shape[2] * (20 if is_later else 4))) * error
    stands_out = np.abs(middles) > chance
    return np.where(stands_out, middles * (1 - (chance / np.where(stands_out, middles, np.inf)) ** 4), 0.0)


def _spread_out(values: Floats, width: int) -> Floats:
    """Interpolate between the middles of stretches, round the clock."""
    count = values.shape[1]
    before, share = np.divmod((np.arange(count * width) + 0.5) / width - 0.5, 1.0)
    first = before.astype(np.int64) % count
    return values[:, first] + share * (values[:, (first + 1) % count] - values[:, first])


def _explained(grid: Floats, left: Floats) -> Bools:
    """Mark the columns whose patterns held in the blocks that they were not learnt from."""
    before, after = (values.reshape(len(values), -1, 1) for values in (grid, left))
    before, after = (np.abs(values - _median(values)[:, None])[..., 0] for values in (before, after))
    # A gross value that no pattern explains must not drown what one does.
    size = _mean(before, 1)[:, None]
    before, after = (np.minimum(_ratio(departures, size), 10.0) for departures in (before, after))
    return (_mean(after**2, 1) < (1 - _LEAST_GAIN) * _mean(before**2, 1)) & (_mean(after, 1) < _mean(before, 1))
