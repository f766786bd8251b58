"""Learn from a history what the entities of each key have in common, and the spans over which to watch them."""

from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from csslm.history.entities import pairs
from csslm.history.entities.feature_extraction import EventBatch, FeatureExtractor, Population, measured
from csslm.history.entities.keys import NOBODY
from csslm.history.entities.layout import AGES, Prior
from csslm.history.entities.pairs import Pair
from csslm.kernels.arrays import Bools, Floats, Ints

_SAMPLE_CELLS, _LEAST_ENTITIES = 2_000_000, 200
#: The shortest span is so many of an entity's mean waits.
_WAITS_A_SPAN = 2.0
# A lull is so many times a long wait between any two rows.
_WAITS_A_LULL = 5.0
# A number is measured by its logarithm if it is more skewed than this.
_SKEWED = 1.0
# At most so many numbers are summed. One without a knee is an amount only if this share of it has one sign.
_MOST_AMOUNTS, _OF_ONE_SIGN = 2, 0.95
#: About so many pairs are remembered at most, of all keys together, while rows come as fast as in the history.
MOST_PAIRS = 1_000_000
_POOLINGS, _YOUNG_ROWS = (0.5, 50.0), 4


def learn(
    pieces: Callable[[], Iterable[EventBatch]],
    moments: Floats,
    hashes: Ints,
    sides: Ints,
    delay: float | None,
    horizon: float,
    longest_visit: float = np.inf,
    exposure: int | None = None,
) -> FeatureExtractor:
    """`moments` and `hashes` are those of all the rows. `sides` are as in `history.learning`.

    `exposure` is the place of a number that must be the first amount.
    """
    groups = pairs.of_keys(len(hashes))
    samples = [_sample(pieces(), key, of_a_key, len(sides)) for key, of_a_key in enumerate(hashes)]
    keys = [_population(sample, key, sides) for key, sample in enumerate(samples)]
    amounts = _amounts(samples[0].numbers, keys[0].priors[:, Prior.KNEE], exposure)
    waits, window = np.diff(moments), min(longest_visit, *(population.span / _WAITS_A_SPAN for population in keys))
    lull = _WAITS_A_LULL * float(np.quantile(waits[waits > 0], 0.9))
    kept_for = min(horizon, float(np.minimum(waits, lull).mean()) * MOST_PAIRS / len(groups))
    found = [Pair(group, kept_for, *_of_pairs(samples[group[0]], group, amounts, sides, window)) for group in groups]
    return FeatureExtractor(keys, delay, horizon, lull, amounts, found, window, float(moments[0]))


def _amounts(numbers: Floats, knees: Floats, exposure: int | None) -> Ints:
    """Choose the numbers that are worth summing: the most skewed of those that have a long tail or keep one sign."""
    skews = {} if exposure is None else {exposure: np.inf}
    for place, values in enumerate(numbers):
        known = values[np.isfinite(values)]
        if len(np.unique(known)) > 2 and (
            knees[place] or max((known >= 0).mean(), (known <= 0).mean()) >= _OF_ONE_SIGN
        ):
            skews.setdefault(place, _skew(known))
    return np.array(sorted(skews, key=lambda place: -skews[place])[:_MOST_AMOUNTS], np.int64)


def _of_pairs(rows: EventBatch, keys: list[int], amounts: Ints, sides: Ints, window: float) -> tuple[Floats, Floats]:
    """Return the priors and the repeats of a `Pair`, given all the rows of some pairs."""
    rows, hashes, follows, ages = _by_entity(rows, pairs.hashes_of(rows.hashes[keys]))
    ranges = pairs.range_of(np.diff(rows.moments, prepend=0.0), window)
    begins = np.flatnonzero(~follows | (ranges > 0))
    # A few busy pairs have habits that say nothing of a young one's.
    is_young = (ages < _YOUNG_ROWS) & (hashes != NOBODY)
    young = is_young.sum() + 1
    priors, repeats = np.empty((len(amounts), len(Prior))), np.empty((len(amounts), AGES))
    for k, (values, side) in enumerate(zip(rows.numbers[amounts], sides[amounts], strict=True)):
        sign = 1.0 if (values > 0).sum() >= (values < 0).sum() else -1.0
        totals = sign * np.add.reduceat(np.clip(np.nan_to_num(sign * values), 0.0, 1e100), begins)
        knee = float(np.quantile(np.abs(totals[totals != 0]), 0.1)) if totals.any() else 1.0
        priors[k] = _prior(totals, follows[begins], ~rows.anomalous[begins], side, knee)
        is_repeat = np.zeros(len(values), bool)
        for back in range(1, pairs.LATEST + 1):
            is_repeat[back:] |= (values[back:] == values[:-back]) & (hashes[back:] == hashes[:-back])
        repeats[k] = (np.bincount(ranges[is_repeat & is_young & (values != 0)], None, AGES).cumsum() + 0.5) / young
    return priors, repeats


def _sample(pieces: Iterable[EventBatch], key: int, hashes: Ints, numbers: int) -> EventBatch:
    """Take all the rows of some entities, or the earliest if those are too many."""
    most, taken, count = _SAMPLE_CELLS // (numbers + 6), [], 0
    step = min(len(hashes) // most, len(np.unique(hashes[:most])) // _LEAST_ENTITIES) + 1
    for piece in pieces:
        rows = np.flatnonzero((piece.hashes[key] >> 40) % step == 0)[: most - count]
        taken.append(piece.take(rows))
        if (count := count + len(rows)) == most:
            break
    return EventBatch(*(np.concatenate(arrays, axis=-1) for arrays in zip(*taken, strict=True)))


def _by_entity(rows: EventBatch, hashes: Ints) -> tuple[EventBatch, Ints, Bools, Ints]:
    """Put each entity's rows together. Also return their hashes, which follow another of its rows, and how many."""
    order, places = np.argsort(hashes, kind="stable"), np.arange(len(hashes))
    hashes = hashes[order]
    follows = np.append(False, (hashes[1:] == hashes[:-1]) & (hashes[1:] != NOBODY))
    return rows.take(order), hashes, follows, places - np.maximum.accumulate(places * ~follows)


def _population(rows: EventBatch, key: int, sides: Ints) -> Population:
    rows, hashes, follows, ages = _by_entity(rows, rows.hashes[key])
    length = float(np.ptp(rows.moments)) or 1.0
    waits = np.diff(rows.moments, prepend=0.0)[follows]
    apart = float(waits[waits > 0].mean()) if waits.any() else length
    priors = [_prior(column, follows, ~rows.anomalous, side) for column, side in zip(rows.numbers, sides, strict=True)]
    ranges = np.minimum(np.log2(ages[follows]).astype(np.int64), AGES - 1)
    are_new = [_are_first(hashes, values)[follows] for values in rows.others(key)]
    novelties = [_novelties(is_new, ranges) for is_new in are_new]
    entities, of_partners = (~follows).cumsum()[follows], range(len(rows.codes), len(are_new))
    wait = float(waits.mean()) if waits.any() else length
    return Population(
        _WAITS_A_SPAN * apart,
        wait,
        np.array(priors).reshape(-1, len(Prior)),
        np.reshape(novelties, (-1, AGES)),
        bool(follows.any()),
        np.array([_pooling(are_new[k], novelties[k][ranges], entities) for k in of_partners]),
    )


def _are_first(hashes: Ints, values: Ints) -> Bools:
    frame = pl.DataFrame({"key": hashes, "value": values})
    return frame.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()


def _novelties(is_new: Bools, ranges: Ints) -> Floats:
    """Return how often a value is new for an entity, by its range of age. One with few rows leans on the one before."""
    chances = [0.25]
    new = np.bincount(ranges, is_new, AGES)
    rows = np.bincount(ranges, None, AGES)
    for novel, count in zip(new, rows, strict=True):
        chances.append((novel + 2 * chances[-1]) / (count + 2))
    return np.maximum(chances[1:], 0.5 / (len(ranges) + 1))


def _pooling(is_new: Bools, chances: Floats, entities: Ints) -> float:
    """Return one over the variance of the entities' ratios of new values to those expected, beyond that of chance."""
    new, expected, noise = (np.bincount(entities, each) for each in (is_new, chances, chances * (1 - chances)))
    variance = ((new - expected) ** 2 - noise).sum() / max((expected**2).sum(), 1.0)
    return float(1 / np.clip(variance, 1 / _POOLINGS[1], 1 / _POOLINGS[0]))


def _prior(values: Floats, follows: Bools, normal: Bools, side: int, knee: float | None = None) -> Floats:
    """The steps from an entity's row to its next show the variance within it. A few gross values count for little."""
    prior, known = np.zeros(len(Prior)), normal & np.isfinite(values)
    prior[[Prior.BETWEEN, Prior.WITHIN, Prior.KNEE, Prior.SIDE]] = 1.0, 1.0, knee or 0.0, side
    if not known.any():
        return prior
    prior[Prior.KNEE] = knee = knee or _knee(values[known])
    values = measured(values[None], np.array([knee]))[0]
    values = _tamed(values, values[known])
    mean, steps = values[known].mean(), np.diff(values)[(follows & known)[1:] & known[:-1]]
    total = max(values[known].var(), (1e-6 * mean) ** 2) or 1e-6
    within = 0.5 * (_tamed(steps, steps) ** 2).mean() if len(steps) > 10 else total / 2
    prior[[Prior.MEAN, Prior.BETWEEN, Prior.WITHIN]] = (
        mean,
        max(total - within, 0.01 * total),
        max(within, 1e-8 * total),
    )
    return prior


def _tamed(values: Floats, known: Floats) -> Floats:
    low, high = np.quantile(known, [0.005, 0.995])
    return np.clip(values, low, high) if low < high else values


def _skew(values: Floats) -> float:
    values = _tamed(np.clip(values, -1e100, 1e100), values)
    return float(abs((((values - values.mean()) / spread) ** 3).mean())) if (spread := values.std()) else 0.0


def _knee(values: Floats) -> float:
    """In amounts, an entity's spread grows with its level. The logarithm makes it alike for all."""
    return float(np.quantile(np.abs(values[values != 0]), 0.25)) if _skew(values) >= _SKEWED else 0.0
