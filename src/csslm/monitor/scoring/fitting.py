"""Fit one series' spheres, and gauge them on held-out blocks of time.

Rows that are near in time are alike, so a row held out at random would have its neighbours among the members, and seem
too usual. Each block is read instead by spheres that are refitted without that block's members.
"""

from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.baseline import robust
from csslm.monitor.features.windows import Frame
from csslm.monitor.recipe import Recipe
from csslm.monitor.scoring import hindsight
from csslm.monitor.scoring import pool as pools
from csslm.monitor.scoring.spheres import Gauge, Gauges, Part, Plan, severities, suddenness

BLOCKS, _NEIGHBOURS, _PROBES = 5, 3, 128
# A rare stretch that comes again scores about so many times as high as the highest ordinary row.
_RECURRENCE = 2.0
# In standard deviations of a feature, no kernel is narrower than the first. No spread of readings is under the others.
_LEAST_WIDTH, _LEAST_ODDS, _LEAST_SPREAD_OF_MEANS = 0.05, 0.1, 0.3


class Examples(NamedTuple):
    """Standard features by row, in time order, with each row's block."""

    features: Floats
    blocks: Ints

    def take(self, rows: Bools | Ints) -> "Examples":
        return Examples(self.features[rows], self.blocks[rows])


class Spheres(NamedTuple):
    """The pools of the whole history and those without each block, and their gauges."""

    pools: Floats
    without: Floats
    gauges: Gauges
    #: The held-out scores, live and with hindsight, and severities.
    scores: Floats
    later_scores: Floats
    severities: Floats


def fit(
    normal: Examples,
    is_checked: Bools,
    calibrates: Bools,
    anomalies: Examples,
    plan: Plan,
    frame: Frame,
    recipe: Recipe,
    rows_in_all: int,
) -> Spheres:
    """Checked rows are always candidates. Only the rows that `calibrate` are held out."""
    every, gauges = plan.fresh_pools(), np.zeros((len(plan.parts), len(Gauge)))
    without = np.tile(every, (BLOCKS, 1))
    order = np.argsort(np.random.default_rng(0).random(len(is_checked)) - is_checked * (is_checked.mean() < 0.5))
    is_plain = ~is_checked | (is_checked.mean() > 0.5)
    drawn = {size: np.sort(order[: recipe.candidates * size]) for size in set(plan.parts[:, Part.CAPACITY].tolist())}
    candidates = {size: normal.take(places) for size, places in drawn.items()}
    for sphere, gauge in enumerate(gauges):
        shape, is_labelled = plan.shape(sphere), plan.is_labelled(sphere)
        rows, blocks = plan.points(sphere, candidates[shape.capacity].features), candidates[shape.capacity].blocks
        gauge[Gauge.GAMMA] = 0.5 / max(recipe.width * _usual_distance(rows, blocks), _LEAST_WIDTH) ** 2
        share = recipe.labelled_nu if is_labelled else recipe.nu
        normal_rows = len(rows)
        pool = plan.pool(sphere, every)
        if is_labelled:
            rows = np.concatenate([rows, plan.points(sphere, anomalies.features)])
            blocks = np.append(blocks, anomalies.blocks)
        # While the blocks are held out, the day when a member was seen stands for its block.
        tags = np.zeros((len(rows), pools.TAGS))
        tags[:, pools.SEEN], tags[:normal_rows, pools.IS_ACCEPTED] = blocks, ~is_plain[drawn[shape.capacity]]
        pools.fit(rows.copy(), np.ones(len(rows)), tags, normal_rows, shape, gauge[Gauge.GAMMA], share, pool)
        rows, x, tags = pools.members_of(pool, shape)
        is_normal = np.arange(len(x)) < pool[pools.NORMAL]
        for block in range(BLOCKS):
            # A class that lies wholly in one block cannot be held out.
            kept = tags[:, pools.SEEN] != block
            kept |= np.where(is_normal, not kept[is_normal].any(), not kept[~is_normal].any())
            given = rows[kept], x[kept], tags[kept], int(is_normal[kept].sum()), shape, gauge[Gauge.GAMMA], share
            pools.fit(*given, plan.pool(sphere, without[block]))
        pool[pools.HEAD + shape.capacity :][: shape.capacity] = 0.0

    gauges[:, Gauge.SPREAD] = 1.0
    readings = held_out(plan, recipe, gauges, without, normal.take(calibrates) if not calibrates.all() else normal)
    is_plain = is_plain[calibrates] | (not is_plain[calibrates].any())
    for sphere, (gauge, values) in enumerate(zip(gauges, readings[is_plain].T, strict=True)):
        least = _LEAST_ODDS if plan.is_labelled(sphere) else recipe.least_distance * gauge[Gauge.GAMMA] ** 0.5
        gauge[Gauge.CENTRE :] = _gauged(values, least)
    live = (readings - gauges[:, Gauge.CENTRE]) / gauges[:, Gauge.SPREAD]
    both = live, hindsight.covering(frame, recipe, live)
    means = [_gauged(hindsight.means(plan, recipe, found)[is_plain], _LEAST_SPREAD_OF_MEANS) for found in both]
    scores = [hindsight.scores(plan, recipe, found, gauge) for found, gauge in zip(both, means, strict=True)]
    sudden = suddenness(recipe, live, plan.windows)
    means.append(_gauged(sudden[is_plain], _LEAST_SPREAD_OF_MEANS))
    scores.append(severities(recipe, sudden, scores[0], means[-1]))
    # A checked stretch is cut to about what its like will score, now that it is learnt.
    scores = [np.minimum(each, _RECURRENCE * np.abs(each[is_plain]).max()) for each in scores]
    # A history holds few windows that are long beside it, and so shows too little of how far they stray.
    gauges[:, Gauge.SPREAD] *= 1.0 + recipe.doubt * hindsight.lengths(frame, recipe, len(gauges)) / rows_in_all
    return Spheres(every, without, Gauges(gauges, np.concatenate(means)), *scores)


def held_out(plan: Plan, recipe: Recipe, gauges: Floats, without: Floats, rows: Examples) -> Floats:
    """Return the readings by row and sphere, each by the pools without its block."""
    found = np.empty((len(gauges), len(rows.blocks)))
    borders = np.searchsorted(rows.blocks, np.arange(len(without) + 1))
    for sphere, gauge in enumerate(gauges):
        points, shape = plan.points(sphere, rows.features), plan.shape(sphere)
        for every, start, stop in zip(without, borders, borders[1:], strict=False):
            pool, out = plan.pool(sphere, every), found[sphere, start:stop]
            pools.measure_all(pool, shape, gauge[Gauge.GAMMA], recipe.remote, points[start:stop], out)
    return np.ascontiguousarray((found.T - gauges[:, Gauge.CENTRE]) / gauges[:, Gauge.SPREAD])


def contrast(normal: Floats, anomalies: Floats) -> Floats:
    """Weigh each feature by how far the anomalies' mean is from the normal rows', in their spreads."""
    weights = np.abs(anomalies.mean(axis=0) - normal.mean(axis=0)) / np.sqrt(
        1e-3 + normal.var(axis=0) + anomalies.var(axis=0)
    )
    return np.maximum(weights / max(weights.max(), 1e-12), 0.05)


def _gauged(values: Floats, least_spread: float) -> Floats:
    middle, high = robust.quantiles(values, 0.5, 0.99)
    return np.array([middle, max(high - middle, least_spread)])


def _usual_distance(rows: Floats, blocks: Ints) -> float:
    """Return the mean distance from some rows to the nearest few of other blocks."""
    probes = slice(None, None, len(rows) // _PROBES + 1)
    sizes = (rows * rows).sum(axis=1)
    squares = np.where(
        blocks[probes, None] == blocks, np.inf, sizes[probes, None] + sizes - 2.0 * rows[probes] @ rows.T
    )
    count = min(_NEIGHBOURS, len(rows) - 1)
    nearest = np.partition(squares, count, axis=1)[:, :count]
    return float(np.sqrt(np.maximum(nearest[nearest < np.inf], 0.0)).mean()) if (nearest < np.inf).any() else 1.0
