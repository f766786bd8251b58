"""One sphere as a bounded memory of rows, in a flat array.

Its members are the rows that it was last fitted to. Other rows wait beside them: sound ones for the next refit, and
those of incidents on probation, until their like has kept coming back. A refit starts from the old multipliers, and
keeps the rows with the largest.

With f = Σβk, d² is a constant less 2f, and saturates far from the sphere. So a distance is √(−log f), which does not.
A member that was accepted from an incident has no neighbours to show how its like varies. So the way to it is measured
in proportion to how far out it lies.
"""

import math
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.elementary import LOG2_E, exp2_minus_one
from csslm.kernels.machine.jit import compiled, helper, inlined, linked
from csslm.kernels.machine.memory import empty
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import (
    LANES,
    fma,
    if_greater,
    lane_numbers,
    largest,
    load,
    maximum,
    minimum,
    smallest,
    splat,
    store,
    total,
)
from csslm.problem.certificate import Certificate
from csslm.solvers.exact.equal_weights import solve

#: The head: the normal members and the labelled ones after them, the fits so far, and then the fields of `Solved`.
NORMAL, LABELLED, FITS, PRIMAL, DUAL, GAP, RADIUS_SQUARED, MARGIN, HEAD = range(9)
#: The gap at which a fit is certified, and that of the fits which only choose its rows.
TOLERANCE, _ROUGH = 1e-7, 1e-2
#: A capacity is a multiple of this, so that it is whole vectors on any processor.
UNIT = 32
#: A member's multiplier is followed by its tags, and those by its features.
SEEN, IS_ACCEPTED, TAGS = range(3)
_FEATURES = 1 + TAGS
#: A waiting row begins with its credit, which is zero for a free place, and the day on which its like was last seen.
_CREDIT, _DAY, _POINT = range(3)
SOUND = 1e6
# Each round of a fit keeps this share of the rows. Labelled ones may have the second of the places.
_KEPT, _OF_THE_PLACES = 0.6, 0.25
_NOWHERE, _TINY = 1e8, 1e-12


class Shape(NamedTuple):
    """A sphere's number of features, of members and of waiting rows."""

    features: int
    capacity: int
    room: int


def size_of(shape: Shape) -> int:
    """After the head come the members, as a line for each of their numbers, and then the waiting rows."""
    return HEAD + (_FEATURES + shape.features) * shape.capacity + shape.room * (_POINT + shape.features)


def certificate(pool: Floats) -> Certificate:
    primal, dual, gap = pool[PRIMAL : GAP + 1].tolist()
    return Certificate(primal, dual, gap, gap <= TOLERANCE)


def members_of(pool: Floats, shape: Shape) -> tuple[Floats, Floats, Floats]:
    """Return the members' rows, multipliers and tags."""
    lines = pool[HEAD:][: (_FEATURES + shape.features) * shape.capacity].reshape(-1, shape.capacity)
    lines = lines[:, : int(pool[NORMAL] + pool[LABELLED])]
    return lines[_FEATURES:].T.copy(), lines[0].copy(), lines[1:_FEATURES].T.copy()


@helper
def _write_squares(pool: Floats, shape: Shape, point: Floats, squares: Floats) -> None:
    """Write each member's squared distance in the features that are known."""
    for left in range(0, shape.capacity, LANES):
        sums = splat(0.0)
        for feature in range(shape.features):
            if point[feature] == point[feature]:
                step = load(pool, HEAD + (_FEATURES + feature) * shape.capacity + left) - point[feature]
                sums = fma(step, step, sums)
        store(squares, left, sums)


@helper
def measure(
    pool: Floats, shape: Shape, gamma: float, remote: float, point: Floats, squares: Floats
) -> tuple[float, int]:
    """Return a row's distance, or with labelled members the log-odds of its being their like, and its nearest member.

    `squares` has room for a number for each member.
    """
    capacity = shape.capacity
    least = splat(np.inf)
    where = splat(0.0)
    _write_squares(pool, shape, point, squares)
    for left in range(0, capacity, LANES):
        sums = load(squares, left)
        where, least = if_greater(least, sums, left, where), minimum(sums, least)
    nearest = smallest(least)
    normal = splat(0.0)
    labelled = splat(0.0)
    for left in range(0, capacity, LANES):
        kernel = exp2_minus_one((load(squares, left) - nearest) * (-gamma * LOG2_E)) + 1.0
        terms = kernel * load(pool, HEAD + left)
        normal, labelled = normal + maximum(terms, 0.0), labelled - minimum(terms, 0.0)
    member = int(largest(if_greater(least, nearest, -1.0, where + lane_numbers())))
    if pool[LABELLED]:
        return math.log((total(labelled) + _TINY) / (total(normal) + _TINY)), member
    size = 0.0
    for feature in range(shape.features if pool[HEAD + (1 + IS_ACCEPTED) * capacity + member] else 0):
        size += pool[HEAD + (_FEATURES + feature) * capacity + member] ** 2
    nearest /= max(size / (remote * remote * shape.features), 1.0)
    return math.sqrt(max(gamma * nearest - math.log(total(normal) + _TINY), 0.0)), member


@helper
def complete(pool: Floats, shape: Shape, point: Floats, squares: Floats) -> None:
    """Give a row's features that are NaN the values of the normal member that is nearest in the others."""
    capacity, nearest = shape.capacity, 0
    _write_squares(pool, shape, point, squares)
    for member in range(int(pool[NORMAL])):
        nearest = member if squares[member] < squares[nearest] else nearest
    for feature in range(shape.features):
        if point[feature] != point[feature]:
            point[feature] = pool[HEAD + (_FEATURES + feature) * capacity + nearest]


@usual(Job.MONITORING)
@compiled
def measure_all(
    pool: Floats, shape: Shape, gamma: float, remote: float, points: Matrix[Floats], out: Out[Floats]
) -> None:
    squares = empty(shape.capacity, np.float64)
    for row in range(len(points)):
        out[row], _ = measure(pool, shape, gamma, remote, points[row], squares)


@usual(Job.MONITORING)
@compiled
def fit(
    rows: Out[Matrix[Floats]],
    x: Out[Floats],
    tags: Out[Matrix[Floats]],
    normal: int,
    shape: Shape,
    gamma: float,
    share: float,
    pool: Out[Floats],
) -> None:
    """Choose the members from some rows, of which the normal ones come first, and certify their sphere."""
    count, capacity = len(rows), shape.capacity
    most_labelled = min(count - normal, int(_OF_THE_PLACES * capacity))
    while count > capacity or count - normal > most_labelled:
        solve(rows[:count], normal, gamma, share, _ROUGH, x[:count])
        labelled = max(int(_KEPT * (count - normal)), most_labelled)
        kept = _keep_the_largest(rows, x, tags, 0, normal, max(int(_KEPT * normal), capacity - most_labelled), 0)
        normal, count = kept, kept + _keep_the_largest(rows, x, tags, normal, count, labelled, kept)
    found = solve(rows[:count], normal, gamma, share, TOLERANCE, x[:count])
    pool[NORMAL], pool[LABELLED], pool[FITS] = normal, count - normal, pool[FITS] + 1.0
    pool[PRIMAL], pool[DUAL], pool[GAP], pool[RADIUS_SQUARED], pool[MARGIN] = found
    for place in range(capacity):
        is_used = place < count
        pool[HEAD + place] = x[place] if is_used else 0.0
        for tag in range(TAGS):
            pool[HEAD + (1 + tag) * capacity + place] = tags[place, tag] if is_used else 0.0
        for feature in range(shape.features):
            pool[HEAD + (_FEATURES + feature) * capacity + place] = rows[place, feature] if is_used else _NOWHERE


@helper
def _keep_the_largest(rows: Floats, x: Floats, tags: Floats, start: int, stop: int, most: int, to: int) -> int:
    """Move up to so many rows of a range forward, in order, and count them. Of equals, the later ones stay."""
    low, high, kept = -1.0, 4.0, 0
    for _ in range(40):
        above = 0
        for row in range(start, stop):
            above += abs(x[row]) > 0.5 * (low + high)
        low, high = (0.5 * (low + high), high) if above > most else (low, 0.5 * (low + high))
    spare = -most
    for row in range(start, stop):
        spare += abs(x[row]) > low
    for row in range(start, stop):
        if low < abs(x[row]) <= high and spare > 0:
            spare -= 1
        elif abs(x[row]) > low:
            x[to + kept] = x[row]
            for tag in range(TAGS):
                tags[to + kept, tag] = tags[row, tag]
            for feature in range(rows.shape[1]):
                rows[to + kept, feature] = rows[row, feature]
            kept += 1
    return kept


@inlined
def _seat(shape: Shape, place: int) -> int:
    """Return where a waiting row begins."""
    return HEAD + (_FEATURES + shape.features) * shape.capacity + place * (_POINT + shape.features)


@inlined
def _standing(waiting: Floats, today: float) -> float:
    """Return a waiting row's credit, less one for each whole day on which its like did not come."""
    return waiting[_CREDIT] - max(math.floor(today) - math.floor(waiting[_DAY]) - 1.0, 0.0)


@helper
def credit_for(pool: Floats, shape: Shape, point: Floats, reach: float, today: float) -> tuple[float, int, float]:
    """Return what an incident's row has earned, given how near its like must be. Also its like's place and distance."""
    like, nearest = -1, reach * reach
    for place in range(shape.room):
        waiting, square = pool[_seat(shape, place) :], 0.0
        if 0 < _standing(waiting, today) < SOUND / 2:
            for feature in range(shape.features):
                square += (waiting[_POINT + feature] - point[feature]) ** 2
            like, nearest = (place, square) if square < nearest else (like, nearest)
    if like < 0:
        return 1.0, like, np.inf
    waiting = pool[_seat(shape, like) :]
    return _standing(waiting, today) + (math.floor(today) > math.floor(waiting[_DAY])), like, math.sqrt(nearest)


@helper
def is_credited(pool: Floats, shape: Shape, place: int, today: float) -> bool:
    return math.floor(pool[_seat(shape, place) + _DAY]) == math.floor(today)


@helper
def place_for(pool: Floats, shape: Shape, credit: float, today: float) -> int:
    """Return the place of the waiting row that has earned least, the oldest of equals, or −1 if all earned more."""
    weakest, least = -1, credit
    for place in range(shape.room):
        waiting = pool[_seat(shape, place) :]
        standing = _standing(waiting, today) - 0.25 * min(today - waiting[_DAY] + 1e-3, 2.0)
        weakest, least = (place, standing) if standing < least else (weakest, least)
    return weakest


@helper
def seat(pool: Floats, shape: Shape, place: int, point: Floats, credit: float, today: float) -> None:
    waiting = pool[_seat(shape, place) :]
    waiting[_CREDIT], waiting[_DAY] = credit, today
    for feature in range(shape.features):
        waiting[_POINT + feature] = point[feature]


@helper
def is_due(pool: Floats, shape: Shape, needed: float) -> bool:
    """A refit is due when sound rows fill half of the room, or a row on probation has earned what is needed."""
    sound = 0
    for place in range(shape.room):
        credit = pool[_seat(shape, place) + _CREDIT]
        sound += shape.room if needed <= credit < SOUND else int(credit == SOUND)
    return 2 * sound >= shape.room


@usual(Job.MONITORING)
@linked
def refit(pool: Out[Floats], shape: Shape, gamma: float, share: float, needed: float, faded: float) -> None:
    """Take in the waiting rows that have earned it, and drop the normal members that were last seen before `faded`."""
    capacity, members, count = shape.capacity, int(pool[NORMAL]), 0
    rows = empty((capacity + shape.room, shape.features), np.float64)
    x, tags = empty(len(rows), np.float64), empty((len(rows), TAGS), np.float64)
    for turn in range(members + shape.room + int(pool[LABELLED])):
        place = turn if turn < members else turn - shape.room
        if members <= turn < members + shape.room:
            waiting = pool[_seat(shape, turn - members) :]
            if waiting[_CREDIT] >= needed:
                tags[count, SEEN], tags[count, IS_ACCEPTED] = waiting[_DAY], 1.0 * (waiting[_CREDIT] != SOUND)
                x[count] = waiting[_CREDIT] = 0.0
                for feature in range(shape.features):
                    rows[count, feature] = waiting[_POINT + feature]
                count += 1
        elif turn >= members or pool[HEAD + capacity + place] >= faded:
            x[count] = pool[HEAD + place]
            for tag in range(TAGS):
                tags[count, tag] = pool[HEAD + (1 + tag) * capacity + place]
            for feature in range(shape.features):
                rows[count, feature] = pool[HEAD + (_FEATURES + feature) * capacity + place]
            count += 1
    fit(rows[:count], x[:count], tags[:count], count - int(pool[LABELLED]), shape, gamma, share, pool)
