"""The third stage: how far each row lies from the spheres of its series, and what those learn from it.

There is a sphere for each window and each shape, over all columns together. Each of several columns also has one by
itself, over all its windows. With labels, one more has the labelled anomalies as its negative rows. Each reading is
scaled from its held-out median to its 99th percentile. The score is the mean of the joint readings plus that of the
worst columns, or the labelled sphere's reading if that is higher, so labels hide nothing.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from csslm.history.series import Runs
from csslm.history.shelf import Loan, copy_to_write
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper, inlined
from csslm.kernels.machine.memory import empty, floats_at
from csslm.kernels.machine.signatures import Cube, Matrix, Out
from csslm.kernels.machine.threads import over_rows
from csslm.monitor.alerting.budget import QUIET_ROWS
from csslm.monitor.features.windows import FIRST_SHAPE, POINTS, RATIO, Frame
from csslm.monitor.recipe import Recipe
from csslm.monitor.scoring import pool as pools
from csslm.monitor.scoring.pool import HEAD, SOUND, UNIT, Shape

#: A score is 0 for the middle held-out row, and this for the highest hundredth.
RARE = 2.5
#: A series takes a lesson every so many rows, or sooner where rows are slow. Small spheres need half as many.
LESSON_ROWS = 32
#: Being nearer than usual counts for this share of being farther.
_NEARER = 0.1
# A sphere sees each member's like about so many times before that can fade.
_CHANCES = 16.0
# A series' memory: its rows, its age, how many rows more are held back, then each sphere's drift, and a bit for each
# member that has been the nearest since the last lesson.
ROWS, AGE, _HELD, _DRIFTS = range(4)


class Part(IntEnum):
    """A sphere's first feature and the step to its next, its `Shape`, and where it and its bits begin."""

    FIRST, STRIDE, FEATURES, CAPACITY, ROOM, POOL, BITS = range(7)


class Gauge(IntEnum):
    """A sphere's γ, the median of its held-out readings, and how far their 99th percentile is above that."""

    GAMMA, CENTRE, SPREAD = range(3)


class Plan(NamedTuple):
    """What all members share. The joint spheres come first, then the columns', and last any labelled one."""

    parts: Matrix[Ints]
    #: The joint spheres begin with those of the windows, and end with those of the shapes.
    windows: int
    joint: int
    alone: int
    #: The rows between two lessons, the rows in a day, and the weight of each feature in the labelled sphere.
    lesson_rows: int
    day_rows: float
    weights: Floats

    @classmethod
    def of(cls, frame: Frame, capacity: int, day_rows: float, weights: Floats) -> "Plan":
        """Without labels there are no weights."""
        columns, lines = frame.columns, frame.line(frame.scales)
        borders = [*map(frame.line, range(frame.scales)), *range(lines, lines + POINTS * frame.shapes + 1, POINTS)]
        joint = [(top * columns, 1, (end - top) * columns, capacity) for top, end in pairwise(borders)]
        alone = [
            (column, columns, lines, max(capacity // columns // UNIT, 1) * UNIT)
            for column in range(columns)
            if columns > 1
        ]
        parts = np.array(joint + alone + [(0, 1, lines * columns, capacity)] * bool(len(weights)))
        parts = np.column_stack([parts, np.maximum(parts[:, Part.CAPACITY] // 4, UNIT // 2)])
        sizes = np.array(
            [(pools.size_of(Shape(*part[Part.FEATURES :])), part[Part.CAPACITY] // UNIT) for part in parts]
        )
        starts = sizes.cumsum(axis=0) - sizes + [0, _DRIFTS + len(parts)]
        lesson_rows = int(np.clip(day_rows / 4, LESSON_ROWS // 4, LESSON_ROWS * (1 + (capacity <= 2 * UNIT))))
        return cls(
            np.column_stack([parts, starts]), frame.scales, len(joint), len(alone), lesson_rows, day_rows, weights
        )

    def shape(self, sphere: int) -> Shape:
        return Shape._make(self.parts[sphere, Part.FEATURES : Part.POOL].tolist())

    def pool(self, sphere: int, every: Floats) -> Floats:
        return every[self.parts[sphere, Part.POOL] :][: pools.size_of(self.shape(sphere))]

    def points(self, sphere: int, features: Floats) -> Floats:
        first, stride, count = self.parts[sphere, : Part.CAPACITY].tolist()
        points = features[:, first : first + stride * count : stride]
        return np.ascontiguousarray(points * self.weights if self.is_labelled(sphere) else points)

    def by_column(self, readings: Floats) -> Floats:
        """Return each column's reading. A single column's is the highest of the joint ones."""
        joint, alone = readings[..., : self.joint], readings[..., self.joint : self.joint + self.alone]
        return alone if self.alone else joint.max(axis=-1, keepdims=True)

    def is_labelled(self, sphere: int) -> bool:
        return sphere == self.joint + self.alone

    def fresh_pools(self) -> Floats:
        return np.zeros(self.parts[-1, Part.POOL] + pools.size_of(self.shape(-1)))

    def fresh_memory(self) -> Floats:
        return np.zeros(self.parts[-1, Part.BITS] + self.parts[-1, Part.CAPACITY] // UNIT)


def window_rows(frame: Frame) -> list[int]:
    """Return the length of each joint sphere's window."""
    return [RATIO**scale for scale in (*range(frame.scales), *range(FIRST_SHAPE, FIRST_SHAPE + frame.shapes))]


@dataclass(frozen=True)
class Gauges:
    """One series' `Gauge`s by sphere. Then the centre and spread of their mean live, with hindsight and if sudden."""

    spheres: Floats
    means: Floats


def suddenness(recipe: Recipe, readings: Floats, windows: int) -> Floats:
    """Return each row's mean bent reading over the shortest windows: how far off it is, and not for how long."""
    short = readings[:, : min(recipe.sudden_scales, windows)]
    return np.where(short > 0, recipe.knee * np.arcsinh(short / recipe.knee), _NEARER * short).mean(axis=1)


def severities(recipe: Recipe, sudden: Floats, scores: Floats, gauges: Floats) -> Floats:
    """Return what rows are worth as a page, given the centre and spread of their suddenness."""
    found = RARE * (sudden - gauges[..., 0]) / gauges[..., 1]
    return np.minimum(np.maximum(found, recipe.slow_share * scores), scores / recipe.slow_share)


def read(
    plan: Plan,
    gauges: Floats,
    means: Floats,
    recipe: Recipe,
    runs: Runs,
    is_new: Bools,
    rows: tuple[Floats, Floats, Floats, Bools],
    memories: Floats,
    loan: Loan,
    adapts: bool,
    n_jobs: int | None,
) -> tuple[Floats, Floats]:
    """Return each row's score with any echo and without, and its readings by sphere, in two layers likewise.

    The memories and the pools are carried on. `rows` are their standard features in the same two forms, their waits in
    days, and whether a check has failed on each.
    """
    scores, readings = np.empty((2, len(rows[0]))), np.empty((2, len(rows[0]), len(plan.parts)))
    given: tuple[Any, ...] = (
        plan,
        gauges,
        means,
        recipe,
        *runs,
        is_new,
        *rows,
        memories,
        loan,
        adapts,
        scores,
        readings,
    )
    work = 4.0 * loan.copies.shape[1] * len(rows[0]) / len(is_new)
    over_rows(partial(_read, *given), len(is_new), work, n_jobs)
    return scores, readings


@inlined
def bent(reading: float, knee: float) -> float:
    """One sphere that is far off must not drown what the others see."""
    return knee * math.asinh(reading / knee) if reading > 0 else _NEARER * reading


@helper
def _worst(readings: Floats, most: int) -> float:
    """Return the mean of the highest few."""
    count, taken, above, mean = min(most, len(readings)), 0, np.inf, 0.0
    while taken < count:
        worst, ties = -np.inf, 1
        for reading in readings:
            if worst <= reading < above:
                worst, ties = reading, ties + 1 if reading == worst else 1
        ties = min(ties, count - taken)
        mean = mean + ties * worst / count
        taken = taken + ties
        above = worst
    return mean


@helper
def _mean(plan: Plan, recipe: Recipe, readings: Floats, scratch: Floats) -> float:
    total, weights = 0.0, plan.windows + recipe.shape_weight * (plan.joint - plan.windows)
    for sphere in range(plan.joint):
        total += bent(readings[sphere], recipe.knee) * (1.0 if sphere < plan.windows else recipe.shape_weight)
    for column in range(plan.alone):
        scratch[column] = bent(readings[plan.joint + column], recipe.knee)
    return total / weights + recipe.columns_weight * _worst(scratch[: plan.alone], recipe.worst_columns)


@usual(Job.MONITORING)
@compiled
def means_of(plan: Plan, recipe: Recipe, readings: Matrix[Floats], out: Out[Floats]) -> None:
    """Write each row's mean of its joint readings, plus that of its worst columns."""
    scratch = empty(plan.alone, np.float64)
    for row in range(len(readings)):
        out[row] = _mean(plan, recipe, readings[row], scratch)


@usual(Job.MONITORING)
@compiled
def _read(
    plan: Plan,
    gauges: Cube[Floats],
    means: Matrix[Floats],
    recipe: Recipe,
    starts: Ints,
    members: Ints,
    is_new: Bools,
    features: Matrix[Floats],
    present: Matrix[Floats],
    days: Floats,
    has_failed: Bools,
    memories: Out[Matrix[Floats]],
    loan: Loan,
    adapts: bool,
    scores: Out[Matrix[Floats]],
    readings: Out[Cube[Floats]],
    first: int,
    stop: int,
) -> None:
    point, squares = empty(features.shape[1], np.float64), empty(plan.parts[0, Part.CAPACITY], np.float64)
    scratch, nearest = empty(plan.alone, np.float64), empty((2, len(plan.parts)), np.float64)
    for run in range(first, stop):
        memory, gauge, mean = memories[run], gauges[members[run]], means[members[run]]
        for row in range(starts[run], starts[run + 1]):
            every = floats_at(loan.addresses[run], loan.copies.shape[1])
            is_young = is_new[run] and memory[AGE] < recipe.warm_up_days
            shown = features[row]
            for layer in range(2):
                # An echo only raises a score, so a low one need not be measured without it.
                if layer and scores[0, row] < RARE / 2:
                    scores[1, row] = scores[0, row]
                    for sphere in range(len(plan.parts)):
                        readings[1, row, sphere] = readings[0, row, sphere]
                    break
                shown, found = present[row] if layer else features[row], readings[layer, row]
                _measure(plan, gauge, recipe, every, shown, memory, point, squares, found, nearest)
                score = _score(plan, recipe, found, mean, scratch)
                scores[layer, row] = min(score, 0.0 if is_young else scores[0, row] if layer else np.inf)
            is_unusual = scores[1, row] > RARE or has_failed[row]
            memory[_HELD] = QUIET_ROWS if is_unusual else max(memory[_HELD] - 1.0, 0.0)
            memory[ROWS], memory[AGE] = memory[ROWS] + 1.0, memory[AGE] + days[row]
            if (adapts or is_young) and len(loan.copies):
                given = shown, readings[1, row], nearest, is_young, memory, point, squares
                _learn(plan, gauge, recipe, loan, run, members[run], *given)


@helper
def _score(plan: Plan, recipe: Recipe, readings: Floats, mean: Floats, scratch: Floats) -> float:
    score = RARE * (_mean(plan, recipe, readings, scratch) - mean[0]) / mean[1]
    return max(score, RARE * readings[len(readings) - 1]) if len(plan.weights) else score


@inlined
def _gather(plan: Plan, sphere: int, every: Floats, features: Floats, point: Floats, squares: Floats) -> Shape:
    """A feature that is NaN is no evidence."""
    part, total = plan.parts[sphere], 0.0
    for place in range(part[Part.FEATURES]):
        weight = plan.weights[place] if sphere == plan.joint + plan.alone else 1.0
        point[place] = features[part[Part.FIRST] + place * part[Part.STRIDE]] * weight
        total += point[place]
    shape = Shape(part[Part.FEATURES], part[Part.CAPACITY], part[Part.ROOM])
    if total != total:
        pools.complete(every[part[Part.POOL] :], shape, point, squares)
    return shape


@helper
def _measure(
    plan: Plan,
    gauges: Floats,
    recipe: Recipe,
    every: Floats,
    features: Floats,
    memory: Floats,
    point: Floats,
    squares: Floats,
    readings: Floats,
    nearest: Floats,
) -> None:
    """Also write each sphere's nearest member, and how far that is."""
    for sphere in range(len(plan.parts)):
        shape, gauge = _gather(plan, sphere, every, features, point, squares), gauges[sphere]
        distance, member = pools.measure(
            every[plan.parts[sphere, Part.POOL] :], shape, gauge[Gauge.GAMMA], recipe.remote, point, squares
        )
        readings[sphere] = (distance - gauge[Gauge.CENTRE]) / gauge[Gauge.SPREAD] - memory[_DRIFTS + sphere]
        nearest[0, sphere], nearest[1, sphere] = member, math.sqrt(squares[member])


@helper
def _learn(
    plan: Plan,
    gauges: Floats,
    recipe: Recipe,
    loan: Loan,
    run: int,
    member: int,
    features: Floats,
    readings: Floats,
    nearest: Floats,
    is_young: bool,
    memory: Floats,
    point: Floats,
    squares: Floats,
) -> None:
    """The members of a fleet take their lessons in turns."""
    today, is_sound, is_lesson = memory[AGE], not memory[_HELD], not (memory[ROWS] + member) % plan.lesson_rows
    for sphere in range(len(plan.parts)):
        part, reading, gauge = plan.parts[sphere], readings[sphere], gauges[sphere]
        if is_sound:
            rate = 1.0 / min(memory[ROWS], plan.day_rows) if is_young else recipe.tracking_rate
            memory[_DRIFTS + sphere] += rate * (reading if is_young else min(max(4.0 * reading, -1.0), 1.0))
        if reading < 1.0:
            word, bit = part[Part.BITS] + int(nearest[0, sphere]) // UNIT, int(nearest[0, sphere]) % UNIT
            memory[word] = int(memory[word]) | 1 << bit
        elif memory[_HELD] == QUIET_ROWS and sphere < plan.joint + plan.alone:
            every = floats_at(loan.addresses[run], loan.copies.shape[1])
            shape = _gather(plan, sphere, every, features, point, squares)
            _put_on_probation(loan, run, part[Part.POOL], shape, point, nearest[1, sphere], today)
        if is_lesson:
            copy_to_write(loan, run)
            every = loan.copies[run]
            pool, shape = every[part[Part.POOL] :], _gather(plan, sphere, every, features, point, squares)
            for place in range(shape.capacity):
                if int(memory[part[Part.BITS] + place // UNIT]) >> place % UNIT & 1:
                    pool[HEAD + shape.capacity + place] = today
            for word in range(shape.capacity // UNIT):
                memory[part[Part.BITS] + word] = 0.0
            if is_sound:
                pools.seat(pool, shape, pools.place_for(pool, shape, SOUND, today), point, SOUND, today)
            if pools.is_due(pool, shape, recipe.recurrence_days):
                share = recipe.nu if sphere < plan.joint + plan.alone else recipe.labelled_nu
                faded = today - max(recipe.fading_days, _CHANCES * shape.capacity / plan.day_rows)
                pools.refit(pool, shape, gauge[Gauge.GAMMA], share, recipe.recurrence_days, faded)


@helper
def _put_on_probation(loan: Loan, run: int, start: int, shape: Shape, point: Floats, far: float, today: float) -> None:
    """A row's like is one that is under half as far from it as any member. One that is far nearer stands for it."""
    pool = floats_at(loan.addresses[run], loan.copies.shape[1])[start:]
    credit, like, distance = pools.credit_for(pool, shape, point, far / 2.0, today)
    if distance < far / 4.0:
        place = -1 if pools.is_credited(pool, shape, like, today) else like
    else:
        place = pools.place_for(pool, shape, credit, today)
    if place >= 0:
        copy_to_write(loan, run)
        pools.seat(loan.copies[run][start:], shape, place, point, credit, today)
