"""The history of each pair of entities, such as a card at a vendor. A monitor with one key takes each entity as a pair.

A pair's rows within a short window make one visit. So a purchase that was split is a visit with many rows and a large
total, and an invoice that was paid twice is a repeat of one of the pair's last amounts.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from csslm.features import hashing
from csslm.history.entities import totals
from csslm.history.entities.keys import NOBODY
from csslm.history.entities.layout import AGES, PairFact, Prior, Visit
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.problem.sample import mix

# A pair's memory begins with its last active time, its rows and visits, and the start and rows of the latest visit.
ACTIVE, ROWS, _VISITS, _START, _VISIT_ROWS, _HEAD = range(6)
# For each amount: the visit's total, the mean of the earlier ones, the latest amounts' fingerprints in one word, and
# the repeats and those expected.
_TOTAL, _MEAN, _PRINTS, _REPEATS, _EXPECTED, _AMOUNT = range(6)
#: So many of a pair's latest amounts are known again, each by so many bits.
LATEST, _BITS = 3, 17
# A pair's usual rests on about so many of its latest visits or rows.
_MOST_VISITS = 32.0
# A total counts as at most so many times its smaller part.
_UNEVEN = 4.0


class Pair(NamedTuple):
    """What the pairs of some keys have in common."""

    keys: list[int]
    #: A pair is forgotten after so much active time without a row.
    horizon: float
    #: For each amount: the `Prior` of a visit's total, and the share of repeats up to each `range_of` time.
    priors: Floats
    repeats: Floats

    @property
    def widths(self) -> tuple[int, int, int]:
        """The numbers in a pair's memory, and a row's features and facts."""
        amounts = len(self.priors)
        return _HEAD + _AMOUNT * amounts, Visit.TOTAL + 2 * amounts, PairFact.TOTAL + 3 * amounts


def of_keys(count: int) -> list[list[int]]:
    """Return the places of each pair's keys."""
    return [list(pair) for pair in combinations(range(count), 2)] or [[0]]


def hashes_of(members: Ints) -> Ints:
    """Return each row's pair, given its members' hashes. A blank key makes none."""
    return hashing.combined(members) * (members != NOBODY).all(axis=0)


def range_of(since: Floats, window: float) -> Ints:
    """Tell apart times within a visit, of one or two windows, of two to four, and so on."""
    return np.clip(np.frexp(since / window)[1], 0, AGES - 1)


@usual(Job.ENTITIES)
@compiled
def advance(
    places: Ints,
    moments: Floats,
    active: Floats,
    now: Floats,
    counted: Bools,
    amounts: Matrix[Floats],
    window: float,
    horizon: float,
    priors: Matrix[Floats],
    repeats: Matrix[Floats],
    memories: Out[Matrix[Floats]],
    features: Out[Matrix[Floats]],
    facts: Out[Matrix[Floats]],
) -> None:
    """As `recurrences.advance`, but amounts are in their own units. `now` is the latest active time at each row."""
    spare = zeros(memories.shape[1], np.float64)
    for row, place in enumerate(places):
        memory, feature, fact = spare, features[row], facts[row]
        if place >= 0 and counted[row]:
            memory = memories[place]
        else:
            for k in range(len(spare)):
                spare[k] = memories[place, k] if place >= 0 else 0.0
        is_known = memory[ROWS] > 0 and now[row] - memory[ACTIVE] <= horizon
        if not is_known:
            fill(memory, 0.0)
            memory[ACTIVE], memory[_START] = active[row], moments[row]
        since = abs(moments[row] - memory[_START])
        fact[PairFact.GAP], fact[PairFact.SINCE] = max(active[row] - memory[ACTIVE], 0.0) if is_known else np.inf, since
        begins, of_the_last_visit = not is_known or since >= window, memory[_VISIT_ROWS]
        if begins:
            memory[_START], memory[_VISIT_ROWS] = moments[row], 0.0
        feature[Visit.ROWS] = math.log(1.0 + memory[ROWS])
        feature[Visit.WAIT] = totals.log_wait(fact[PairFact.GAP], 30.0 * window)
        memory[_VISITS] += begins
        age = min(max(math.frexp(since / window)[1], 0), AGES - 1)
        for k in range(len(amounts)):
            amount, kept = amounts[k, row], memory[_HEAD + _AMOUNT * k :]
            excess = _of_a_total(
                amount, memory[_VISIT_ROWS], memory[_VISITS] - 1.0, priors[k], kept, fact[PairFact.TOTAL + 3 * k :]
            )
            feature[Visit.TOTAL + 2 * k] = excess
            feature[Visit.REPEAT + 2 * k], back = _of_a_repeat(amount, repeats[k, age] * is_known, kept)
            fact[PairFact.IS_RECENT + 3 * k] = back < min(of_the_last_visit, LATEST)
        memory[ROWS], memory[ACTIVE] = memory[ROWS] + 1.0, max(active[row], memory[ACTIVE])
        fact[PairFact.ROWS] = memory[_VISIT_ROWS] = memory[_VISIT_ROWS] + 1.0


@inlined
def _measured(total: float, knee: float) -> float:
    return knee * math.asinh(total / knee)


@inlined
def _of_a_total(amount: float, rows: float, visits: float, prior: Floats, memory: Floats, fact: Floats) -> float:
    """Return how far a total of several rows lies above those of the pair's `visits` before, in deviations.

    This visit has had so many `rows`. One large amount beside small ones is no split, whichever comes first.
    """
    knee, visits, begins = prior[Prior.KNEE], min(visits, _MOST_VISITS), not rows
    if begins and visits:
        memory[_MEAN] += (_measured(memory[_TOTAL], knee) - memory[_MEAN]) / visits
    size = amount if prior[Prior.MEAN] >= 0 else -amount
    size, earlier = size if 0 < size < totals.ABSURD else 0.0, 0.0 if begins else memory[_TOTAL]
    memory[_TOTAL] = fact[0] = earlier + size
    fact[1] = knee * math.sinh(memory[_MEAN] / knee)
    if not (earlier and size and totals.is_watched(prior)):
        return 0.0
    within, between = prior[Prior.WITHIN], prior[Prior.BETWEEN]
    doubt = 1.0 / (1.0 / between + visits / within)
    mean = doubt * (abs(prior[Prior.MEAN]) / between + visits * memory[_MEAN] / within)
    total = min(memory[_TOTAL], _UNEVEN * earlier, _UNEVEN * size * rows)
    return max(_measured(total, knee) - mean, 0.0) / math.sqrt(within + doubt)


@inlined
def _of_a_repeat(amount: float, usual_chance: float, memory: Floats) -> tuple[float, int]:
    """Return the surprisal of an amount that is among the latest, in deviations, and how many have come since."""
    if amount != amount or not amount:
        return 0.0, LATEST
    mask, prints = np.int64((1 << _BITS) - 1), np.int64(memory[_PRINTS])
    fingerprint, back = np.int64(mix(np.float64(amount).view(np.uint64)) % np.uint64(mask)) + 1, 0
    while back < LATEST and (prints >> _BITS * back) & mask != fingerprint:
        back += 1
    is_repeat = back < LATEST
    memory[_PRINTS] = (prints & ((1 << _BITS * (LATEST - 1)) - 1)) << _BITS | fingerprint
    chance = min(usual_chance * (memory[_REPEATS] + 0.5) / (memory[_EXPECTED] + 0.5), 1.0)
    memory[_REPEATS] += is_repeat - memory[_REPEATS] / _MOST_VISITS
    memory[_EXPECTED] += usual_chance - memory[_EXPECTED] / _MOST_VISITS
    return math.sqrt(-2.0 * math.log(chance)) if is_repeat else 0.0, back
