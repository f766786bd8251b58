"""The compiled steps that take an entity from one row to its next. `feature_extraction` says what they derive.

Every feature is zero for an entity without a past, or else compares it with all rows, so being new is no evidence.
"""

import math

import numpy as np

from csslm.history.entities import totals
from csslm.history.entities.layout import RATIO, Fact, Known, Level, Pace, Prior, Recent, Tally, Value
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.problem.sample import mix

# An entity's memory begins with its last time, its rows, its last active time and its decayed visits, and then by span
# its rows and time.
LAST, ROWS, ACTIVE, _VISITS, _COUNTS, _TIMES, _HEAD = 0, 1, 2, 3, 4, 7, 10
# For each number: the rows seen, their mean, spread and extremes, and the recent sums of their features.
_SEEN, _MEAN, _VARIANCE, _LEAST, _MOST, _RECENT, _NUMBER = 0, 1, 2, 3, 4, 5, 7
# For each category or partner: a Bloom filter in three words of 52 bits, and the recent new values and those expected.
_WORDS, _BITS, _NEW, _EXPECTED, _OTHER = 3, 52, 3, 4, 5
# For the labels: the latest known row, the decayed rows and anomalies, and the latest run of anomalies.
_KNOWN_AT, _KNOWN, _BAD, _LAST_BAD, _FIRST_BAD, _RUN, _LABELS = 0, 1, 4, 7, 8, 9, 10

# An entity's usual rests on about so many of its latest rows, beside a few rows' worth of what all have in common.
_MOST_ROWS, _PRIOR_ROWS = 64.0, 3.0
# No row moves the usual, or counts in the recent sums, as more than so many deviations.
_MOST_PULL, _MOST_RECENT = 2.5, 4.0
_FACTS, _PACES, _VALUES, _KNOWNS, _RECENTS, _TALLIES, _LEVELS = map(
    len, (Fact, Pace, Value, Known, Recent, Tally, Level)
)


def memory_width(numbers: int, others: int, labelled: bool, amounts: int, partners: int) -> int:
    tallies = totals.AMOUNT * amounts + totals.PARTNER * partners
    return _HEAD + _NUMBER * numbers + _OTHER * others + _LABELS * labelled + tallies


@usual(Job.ENTITIES)
@compiled
def advance(
    places: Ints,
    moments: Floats,
    active: Floats,
    counted: Bools,
    numbers: Matrix[Floats],
    others: Matrix[Ints],
    gaps: Matrix[Floats],
    known_places: Ints,
    known_from: Ints,
    known: Matrix[Floats],
    span: float,
    usual_wait: float,
    priors: Matrix[Floats],
    novelties: Matrix[Floats],
    poolings: Floats,
    amounts: Ints,
    delay: float,
    horizon: float,
    start: float,
    window: float,
    memories: Out[Matrix[Floats]],
    features: Out[Matrix[Floats]],
    facts: Out[Matrix[Floats]],
) -> None:
    """A place is −1 for a blank key. A row that is not `counted` leaves no trace. Without labels `delay` is negative.

    `active` is each row's time less the lulls in which no entity had rows, such as a shop's nights. `gaps` has, by
    other key, the active time since the entity's last row with this partner: infinite for a new one, NaN for a blank.

    Each row of `known` is a moment, and the rows and anomalies that it adds. They count `known_from` a row on.
    """
    spare, taken = zeros(memories.shape[1], np.float64), 0
    first_other = _HEAD + _NUMBER * len(numbers)
    first_label = first_other + _OTHER * len(others)
    first_sum, first_feature = first_label + _LABELS * (delay >= 0), _PACES + _VALUES * len(numbers)
    first_recent, first_tally = first_feature + len(others) + _KNOWNS * (delay >= 0), _FACTS + 2 * len(numbers)
    first_level = first_recent + _RECENTS * (len(amounts) + len(gaps))
    for row in range(len(places) + 1):
        while taken < len(known_from) and known_from[taken] <= row:
            if known_places[taken] >= 0 and memories[known_places[taken], ROWS]:
                _take_in(known[taken], span, memories[known_places[taken], first_label:])
            taken += 1
        if row == len(places):
            break
        memory, moment, feature, fact = spare, moments[row], features[row], facts[row]
        if places[row] >= 0 and counted[row]:
            memory = memories[places[row]]
        else:
            for k in range(len(spare)):
                spare[k] = memories[places[row], k] if places[row] >= 0 else 0.0
        if not memory[ROWS] or abs(moment - memory[LAST]) > horizon:
            fill(memory, 0.0)
            memory[LAST], memory[ACTIVE] = moment, active[row]
        fact[Fact.ROWS], fact[Fact.WAIT] = memory[ROWS], max(moment - memory[LAST], 0.0)
        memory[LAST] = max(moment, memory[LAST])
        decays = _pace(active[row], span, usual_wait, memory, feature, fact)
        fact[Fact.AGE] = memory[_TIMES + 2]
        for k in range(len(numbers)):
            kept, shown = memory[_HEAD + _NUMBER * k :], feature[_PACES + _VALUES * k :]
            kept[_RECENT], kept[_RECENT + 1] = kept[_RECENT] * decays[0], kept[_RECENT + 1] * decays[1]
            shown[Value.SHORT] = _bad_side(kept[_RECENT] / math.sqrt(1.0 + fact[Fact.COUNT]), priors[k])
            shown[Value.MIDDLE] = _bad_side(kept[_RECENT + 1] / math.sqrt(1.0 + fact[Fact.MIDDLE_COUNT]), priors[k])
            shown[Value.DEVIATION] = _against_its_usual(numbers[k, row], priors[k], kept, fact[_FACTS + 2 * k :])
        for k in range(len(others)):
            kept = memory[first_other + _OTHER * k :]
            feature[first_feature + k] = _novelty(others[k, row], memory[ROWS], novelties[k], kept)
        if delay >= 0:
            _of_labels(
                moment, delay, span, memory[first_label:], feature[first_feature + len(others) : first_recent], fact
            )
        for k, number in enumerate(amounts):
            usuals, sums = memory[_HEAD + _NUMBER * number :], memory[first_sum + totals.AMOUNT * k :]
            size, shown = totals.size_of(numbers[number, row], priors[number]), feature[first_recent + _RECENTS * k :]
            given = size, usuals[_MEAN], usuals[_VARIANCE], priors[number], decays, fact[Fact.COUNT :]
            totals.of_an_amount(*given, sums, shown, fact[first_tally + _TALLIES * k :])
        for k in range(len(gaps)):
            gap = gaps[k, row]
            tally = len(amounts) + k
            by_age = novelties[len(others) - len(gaps) + k]
            totals.of_partners(
                _decays(gap if gap == gap else 0.0, span),
                gap == np.inf and memory[ROWS] > 0,
                by_age[min(int(math.log2(memory[ROWS])), len(by_age) - 1)] if memory[ROWS] else 0.0,
                poolings[k],
                _expected_in_its_life(active[row] - start, window, span, usual_wait, memory),
                decays,
                fact[Fact.COUNT :],
                memory[first_sum + totals.AMOUNT * len(amounts) + totals.PARTNER * k :],
                feature[first_recent + _RECENTS * tally :],
                fact[first_tally + _TALLIES * tally :],
                feature[first_level + _LEVELS + 3 * k :],
            )
        if window:
            for k in range(3):
                feature[first_level + Level.SHORT + k] = math.log(memory[_COUNTS + k])
            feature[first_level + Level.WAIT] = totals.log_wait(fact[Fact.WAIT] if memory[ROWS] else np.inf, span)
            feature[first_level + Level.KNOWN] = math.log(1.0 + memory[first_label + _KNOWN + 2]) if delay >= 0 else 0.0
        memory[ROWS] += 1.0


@inlined
def _decays(wait: float, span: float) -> tuple[float, float, float]:
    """Each span is six times the last, so one exponential serves all three."""
    long = math.exp(-wait / (span * RATIO * RATIO))
    middle = (long * long * long) * (long * long * long)
    return (middle * middle * middle) * (middle * middle * middle), middle, long


@inlined
def _pace(
    active: float, span: float, usual_wait: float, memory: Floats, feature: Floats, fact: Floats
) -> tuple[float, float, float]:
    """Compare the recent counts and the wait with the entity's long-run rate. Return the decays.

    Rows of one moment, such as an invoice's lines, make one visit.
    """
    wait, length = max(active - memory[ACTIVE], 0.0), span
    # The rate of visits is uncertain, so the chance of so long a wait follows Lomax's law. The cube root of minus its
    # logarithm is nearly normal, with this mean and spread.
    visits, time = memory[_VISITS] + 1.0, memory[_TIMES + 2] + span
    feature[Pace.WAIT] = ((visits * math.log(1.0 + wait / time)) ** (1 / 3) - 0.89) / 0.32 if wait else 0.0
    fact[Fact.USUAL_WAIT], decays = time / visits * (visits > _PRIOR_ROWS + 1.0), _decays(wait, span)
    for k in range(3):
        memory[_COUNTS + k] *= decays[k]
        memory[_TIMES + k] = memory[_TIMES + k] * decays[k] + length * (1.0 - decays[k])
        length *= RATIO
    memory[_VISITS] = memory[_VISITS] * decays[2] + (wait > 0 or not memory[ROWS])
    rate = (memory[_COUNTS + 2] + _PRIOR_ROWS) / (memory[_TIMES + 2] + _PRIOR_ROWS * usual_wait)
    rows_a_visit = (memory[_COUNTS + 2] + 1.0) / memory[_VISITS]
    for k in range(2):
        # A young entity is given a whole span's rows, so that its first few are no burst.
        count, expected = memory[_COUNTS + k], rate * max(memory[_TIMES + k], span)
        fact[Fact.COUNT + 2 * k], fact[Fact.EXPECTED + 2 * k] = count, expected
        excess = math.sqrt(count / rows_a_visit + 0.375) - math.sqrt(expected / rows_a_visit + 0.375)
        feature[Pace.SHORT + k] = max(2.0 * excess, 0.0)
    for k in range(3):
        memory[_COUNTS + k] += 1.0
    memory[ACTIVE] = max(active, memory[ACTIVE])
    return decays


@inlined
def _expected_in_its_life(
    watched: float, window: float, span: float, usual_wait: float, memory: Floats
) -> tuple[float, float]:
    """Return the rows that are expected before this one over the two shorter spans, or since the entity's first.

    A young entity is expected to come at the usual rate, but only if it is known to be young: if it had no row for part
    of the time that all have been `watched`.
    """
    lived = max(memory[_TIMES + 2], window)
    weight = min(max(watched - lived, 0.0) / usual_wait, _PRIOR_ROWS) * (1.0 - memory[_TIMES] / span)
    rate = (memory[_COUNTS + 2] - 1.0 + weight) / (lived + weight * usual_wait)
    return rate * max(memory[_TIMES], window), rate * max(memory[_TIMES + 1], window)


@inlined
def _bad_side(value: float, prior: Floats) -> float:
    return 0.0 if prior[Prior.SIDE] * value < 0 else value


@inlined
def _against_its_usual(value: float, prior: Floats, memory: Floats, ends: Floats) -> float:
    """Return the value's distance from the entity's mean in deviations, as Student's t would judge it, and learn it."""
    seen, within = memory[_SEEN], prior[Prior.WITHIN]
    mean, variance = (memory[_MEAN], memory[_VARIANCE]) if seen else (prior[Prior.MEAN], within)
    variance = max(variance, 0.02 * within)
    doubt = 1.0 / (1.0 / prior[Prior.BETWEEN] + seen / variance)
    spread = math.sqrt(variance + doubt)
    ends[0], ends[1] = mean - 1.645 * spread, mean + 1.645 * spread
    if seen:
        ends[0] = min(max(ends[0], memory[_LEAST]), memory[_MOST])
        ends[1] = max(min(ends[1], memory[_MOST]), memory[_LEAST])
    if value != value:
        return value
    distance, freedom = (value - mean) / spread, seen + _PRIOR_ROWS
    feature = math.copysign(math.sqrt((freedom + 1.0) * math.log(1.0 + distance * distance / freedom)), distance)

    # The first rows may pull harder, since the entity may be unlike all others.
    most = _MOST_PULL * (1.0 + 8.0 / (1.0 + seen * seen)) if seen else np.inf
    pull = min(max(distance, -most), most)
    memory[_MEAN] = mean + pull * spread * doubt / (doubt + variance)
    memory[_VARIANCE] = variance * (1.0 + (pull * pull - 1.0) / (freedom + 1.0)) if seen else variance
    if not seen and abs(distance) > _MOST_PULL:
        memory[_MEAN] = value
    memory[_LEAST], memory[_MOST] = (min(memory[_LEAST], value), max(memory[_MOST], value)) if seen else (value, value)
    memory[_SEEN] = min(seen + 1.0, _MOST_ROWS)
    for k in range(2):
        memory[_RECENT + k] += min(max(feature, -_MOST_RECENT), _MOST_RECENT) if seen else 0.0
    return _bad_side(feature, prior)


@inlined
def _novelty(value: int, rows: float, priors: Floats, memory: Floats) -> float:
    """Return minus the log of the chance of a new value, if this is one.

    That is the chance for all entities of this age, times how many more new values this one has had than they.
    """
    word, is_new = mix(np.uint64(value)), False
    for _ in range(2):
        place = np.intp(word % np.uint64(_WORDS))
        bit = np.int64(1) << np.int64((word >> np.uint64(8)) % np.uint64(_BITS))
        is_new |= not np.int64(memory[place]) & bit
        memory[place], word = np.int64(memory[place]) | bit, word >> np.uint64(32)
    if not rows:
        return 0.0
    usual = priors[min(int(math.log2(rows)), len(priors) - 1)]
    chance = min(usual * (memory[_NEW] + 1.0) / (memory[_EXPECTED] + 1.0), 1.0)
    memory[_NEW] += is_new - memory[_NEW] / _MOST_ROWS
    memory[_EXPECTED] += usual - memory[_EXPECTED] / _MOST_ROWS
    return -math.log(chance) if is_new else 0.0


@inlined
def _take_in(known: Floats, span: float, memory: Floats) -> None:
    """The sums are linear, so a label that comes late leaves them as if it had come in time."""
    moment, rows, anomalies = known[0], known[1], known[2]
    if not memory[_KNOWN + 2]:
        memory[_KNOWN_AT] = moment
    decays, is_latest = _decays(abs(moment - memory[_KNOWN_AT]), span), moment > memory[_KNOWN_AT]
    for k in range(3):
        earlier, weight = (decays[k], 1.0) if is_latest else (1.0, decays[k])
        memory[_KNOWN + k] = memory[_KNOWN + k] * earlier + rows * weight
        memory[_BAD + k] = max(memory[_BAD + k] * earlier + anomalies * weight, 0.0)
    memory[_KNOWN_AT] = max(moment, memory[_KNOWN_AT])
    if anomalies > 0 and (not memory[_RUN] or moment > memory[_LAST_BAD] + RATIO * span):
        memory[_FIRST_BAD], memory[_LAST_BAD], memory[_RUN] = moment, moment, anomalies
    elif anomalies and memory[_RUN] and moment >= memory[_FIRST_BAD] - RATIO * span * (anomalies > 0):
        memory[_FIRST_BAD], memory[_LAST_BAD] = min(memory[_FIRST_BAD], moment), max(memory[_LAST_BAD], moment)
        memory[_RUN] = max(memory[_RUN] + anomalies, 0.0)


@inlined
def _of_labels(moment: float, delay: float, span: float, memory: Floats, feature: Floats, fact: Floats) -> None:
    """A row that comes late gets nothing from labels, if any of them is too young for it."""
    fill(feature, 0.0)
    fact[Fact.RUN] = fact[Fact.RUN_AGE] = 0.0
    if not memory[_RUN] or memory[_KNOWN_AT] + delay > moment:
        return
    decays = _decays(moment - delay - memory[_KNOWN_AT], span)
    for k in range(3):
        feature[Known.SHORT + k] = memory[_BAD + k] * decays[k] / (memory[_KNOWN + k] * decays[k] + 0.5)
    feature[Known.LATEST] = memory[_LAST_BAD] == memory[_KNOWN_AT]
    fact[Fact.RUN], fact[Fact.RUN_AGE] = memory[_RUN], moment - memory[_FIRST_BAD]
    feature[Known.AGE] = math.log(1.0 + (moment - delay - memory[_FIRST_BAD]) / span)
