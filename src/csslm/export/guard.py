"""From cells to the least score that the guard gives, as `detector/guard/` does it."""

import numpy as np

from csslm.detector.guard import calibration_map as knots
from csslm.detector.guard.calibration_map import CalibrationMap
from csslm.detector.guard.checks import MUTED_GROWTH, Guard, Readings
from csslm.detector.guard.groups import Groups
from csslm.detector.guard.implications import Implication
from csslm.detector.guard.relations import Relations
from csslm.detector.guard.sentinels import MARKS, MOVED_RANGES, Sentinels
from csslm.detector.guard.tails import KNOTS, Tails
from csslm.export.graph import HUGE, Value, side_by_side
from csslm.export.mirroring import mirrors
from csslm.kernels.arrays import Ints


@mirrors(Guard, "readings tails sound_tails calibration_map")
def least_scores(guard: Guard, values: Value) -> Value:
    """Mirror `Guard.scores`, given the values of its checks."""
    unrelated = len(guard.sound_tails.places)
    found, plain = _surprisals(guard.tails, values), np.arange(unrelated)
    parts = [found.take(plain), _muted(_surprisals(guard.sound_tails, values.take(plain)))]
    if len(related := np.arange(unrelated, len(guard.tails.places))):
        parts.append(_muted(found.take(related) - 1.0))
    return _calibrated(guard.calibration_map, side_by_side(parts).max())


@mirrors(Readings, "units categories groups relations dates implications sentinels")
def values_of(readings: Readings, directions: Ints, cells: Value) -> Value:
    """Mirror `Readings.of`."""
    cells = _far_out(readings.sentinels, cells, len(readings.units)) if readings.sentinels else cells
    scaled = (cells / readings.units).clip(-1e100, 1e100)
    is_category = cells.graph.constant(np.isin(np.arange(len(readings.units)), readings.categories))
    alone = is_category.choose((scaled < 0.0).doubles() + (scaled < -1.0).doubles(), scaled)
    if len(readings.dates):
        is_date = np.isin(np.arange(len(readings.units)), readings.dates)
        alone = ((alone < 0.0) & is_date).choose(0.0, alone)
    related = [_residuals(readings.relations, directions, scaled)] if readings.relations else []
    within = [_deviations(groups, scaled) for groups in readings.groups]
    return side_by_side([alone, *within, *(_broken(rule, scaled) for rule in readings.implications), *related])


@mirrors(Sentinels, "columns lows highs ranges")
def _far_out(sentinels: Sentinels, cells: Value, width: int) -> Value:
    lows = np.full(width, -np.inf)
    highs = np.full(width, np.inf)
    steps = np.zeros(width)
    lows[sentinels.columns], highs[sentinels.columns] = sentinels.lows, sentinels.highs
    steps[sentinels.columns] = MOVED_RANGES * sentinels.ranges
    marked = cells.op("Equal", cells.count_below(MARKS[:-1]).looks_up(MARKS))
    return cells + ((marked & (cells >= highs)).doubles() - (marked & (-cells >= -lows)).doubles()) * steps


@mirrors(Implication, "column by implied", unused="rows")
def _broken(rule: Implication, cells: Value) -> Value:
    places = cells.take([rule.by]).count_below(np.arange(-0.5, len(rule.implied)))
    implied, values = places.looks_up(np.concatenate([[-1.0], rule.implied, [-1.0]])), cells.take([rule.column])
    return ((implied < 0.0) | values.is_nan()).choose(np.nan, (~values.op("Equal", implied)).doubles())


@mirrors(Groups, "column by keys centres scales", unused="constant")
def _deviations(groups: Groups, cells: Value) -> Value:
    keys = cells.take([groups.by])
    places = keys.count_below(groups.keys[:-1])
    deviations = (cells.take([groups.column]) - places.looks_up(groups.centres)) / places.looks_up(groups.scales)
    return keys.op("Equal", places.looks_up(groups.keys)).choose(deviations, np.nan)


@mirrors(Relations, "columns means scales slopes checked")
def _residuals(relations: Relations, directions: Ints, cells: Value) -> Value:
    z = ((cells.take(relations.columns) - relations.means) / relations.scales).clip(-1e100, 1e100)
    blank = z.is_nan()
    signs = directions[relations.columns].astype(float)
    slopes = relations.slopes.T
    known = blank.choose(0.0, z)
    suggested = (known * signs < 0.0).choose(0.0, known) @ slopes
    known = (blank | ((known - suggested) * signs < 0.0)).choose(suggested, known)
    return blank.choose(np.nan, known - known @ slopes).take(relations.checked)


@mirrors(Tails, "places surprisals")
def _surprisals(tails: Tails, values: Value) -> Value:
    sides = []
    for side, signed in enumerate((values, -values)):
        places, surprisals, found = tails.places[:, side].T, tails.surprisals[:, side].T, values.graph.constant(-HUGE)
        for knot in range(KNOTS - 1):
            run, rise = np.maximum(places[knot + 1] - places[knot], 1e-150), surprisals[knot + 1] - surprisals[knot]
            line = (signed.clip(-1e150, 1e150) - places[knot]) * rise / run + surprisals[knot]
            found = (signed > places[knot]).choose(line, found)
        sides.append(found)
    return (values > tails.places[:, 0, 0]).choose(*sides).clip(-HUGE, HUGE)


def _muted(surprisal: Value) -> Value:
    past = (surprisal - knots.ALARMING).maximum(0.0)
    return (past > 0.0).choose(((past + 1.0).log() + 1.0).log() * MUTED_GROWTH + knots.ALARMING, surprisal)


@mirrors(CalibrationMap, "surprisals levels")
def _calibrated(calibration_map: CalibrationMap, surprisal: Value) -> Value:
    beyond = (surprisal - float(calibration_map.surprisals[-1])).maximum(0.0)
    # The logarithm of hypot(1, x) is taken in a form that cannot overflow.
    far = beyond / knots.FAR
    larger = far.maximum(1.0)
    ratio = far.op("Min", 1.0) / larger
    growth = (beyond + 1.0).log() * knots.CREEP + (larger.log() + (ratio * ratio + 1.0).log() * 0.5) * knots.CLIMB
    levels = surprisal.interpolated(calibration_map.surprisals, calibration_map.levels) + growth
    return (surprisal < float(calibration_map.surprisals[0])).choose(-HUGE, levels)
