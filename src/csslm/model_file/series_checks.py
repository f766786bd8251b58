"""Whether the arrays of a series' or a fleet's model and state agree. Compiled code takes that on trust."""

import numpy as np

from csslm.history.shelf import Shelf
from csslm.kernels.arrays import Floats
from csslm.model_file.checks import require, within
from csslm.monitor.baseline import calendar
from csslm.monitor.baseline.calendar import Day
from csslm.monitor.baseline.layout import AGE, ROWS, Term, Trait
from csslm.monitor.baseline.seasons import Seasons
from csslm.monitor.features import periods
from csslm.monitor.features.windows import FIRST_SHAPE, INPUTS, STATISTICS, VOLATILITY, WindowTrait
from csslm.monitor.long_form.model import OF_NEW_METRICS
from csslm.monitor.scoring import pool
from csslm.monitor.scoring.protocol import Tables
from csslm.monitor.scoring.spheres import Gauge, Part
from csslm.monitor.series.model import BASELINE, MEMORIES, POOLS, FleetModel, Member, SeriesModel


def check_model(model: SeriesModel) -> None:
    (recipe, grid, frame, capacity, day_rows, weights, holidays), columns = model.design, len(model.watched.names)
    require(
        grid.columns == frame.columns == columns > 0 and min(*grid, *frame) >= 0 < grid.hourly * grid.lesson_rows,
        "the sizes",
    )
    require(0 < frame.scales <= 8 and frame.shapes <= max(frame.scales - FIRST_SHAPE, 0), "the windows")
    require(VOLATILITY < frame.statistics <= STATISTICS and day_rows > 0, "the windows")
    require(
        0 < capacity <= 4096 and not capacity % pool.UNIT and 0 < recipe.nu <= 0.5 >= recipe.labelled_nu > 0,
        "the spheres",
    )
    require(weights.shape in ((0,), (frame.line(frame.scales) * columns,)), "the weights")
    for scores in (model.hindsight.scores, model.severities.scores):
        require(scores.ndim == 1 and len(scores), "the held-out scores")
    require(len(model.members) == len(model.roster.ids) + model.has_members, "the members")
    if holidays is not None:
        calendar.public_holidays(holidays)
    for member in model.members:
        _check_member(member, model)
    if isinstance(model, FleetModel):
        require(model.lent_profiles.shape == grid.fresh_profiles().shape, "the patterns")
        require(model.lent_pools.shape == model.panel.plan.fresh_pools().shape, "the spheres")
        _check_pools(model.lent_pools[None], model)
    if (form := model.long_form) is not None:
        metrics = form.given.categories.get(next(iter(form.given.categories), ""))
        require(metrics is not None and len(metrics.names) == columns and len(form.given.names) == 2, "the metrics")
        require(form.steps.shape == (columns,) and (form.steps > 0).all(), "the metrics")
        require(form.of_new_metrics.watched.keys[:-1] == form.given.keys == model.watched.keys, "the keys")
        require(form.of_new_metrics.design.grid.columns == 1, "the metrics")
        check_model(form.of_new_metrics)


def check_seasons(seasons: Seasons, columns: int) -> None:
    require(
        seasons.places.shape == (columns,) and seasons.effects.ndim == 2 and seasons.effects.shape[1], "the seasons"
    )
    require(seasons.slot > 0 and within(seasons.places + 1, len(seasons.effects) + 1), "the seasons")


def _check_member(member: Member, model: SeriesModel) -> None:
    (baseline, describer, gauges), (_, grid, frame, *_), columns = member, model.design, len(model.watched.names)
    traits, terms, has_dates = baseline.traits, baseline.terms, model.watched.clock.kind == "date"
    require(traits.shape == (columns, len(Trait)) and baseline.hourly.shape == (columns, grid.hourly), "the baselines")
    require(not np.isnan(traits).any() and (traits[:, [Trait.SPREAD, Trait.OFFSET]] > 0).all(), "the baselines")
    require(has_dates or not traits[:, Trait.RESET_EVERY].any(), "the counters")
    check_seasons(baseline.seasons, columns)
    require(terms.shape[1:] == (len(Term),) and within(terms[:, Term.COLUMN], columns), "the terms")
    require(within(terms[:, Term.SOURCE], columns + Day.MONTH * has_dates), "the terms")

    shapes = [
        array.shape for array in (describer.window_traits, describer.forecasts, describer.bounds, describer.scales)
    ]
    wanted = [(columns, len(WindowTrait)), (columns, 2, INPUTS + 1), (columns, frame.scales, 3), (3, frame.features)]
    require(shapes == wanted and within(describer.window_traits[:, WindowTrait.PARTNER], columns), "the windows")
    period, start, stop = describer.window_traits[
        :, [WindowTrait.PERIOD, WindowTrait.CYCLES_FROM, WindowTrait.CYCLES_TO]
    ].T
    require(min(period.min(), start.min()) >= 0 and (stop - start == periods.kept(period)).all(), "the periods")
    require(stop.max() <= frame.cycles and (describer.scales[1] > 0).all(), "the periods")
    require(
        gauges.spheres.shape == (len(model.design.plan.parts), len(Gauge)) and gauges.means.shape == (6,), "the spheres"
    )
    require(
        (gauges.spheres[:, [Gauge.GAMMA, Gauge.SPREAD]] > 0).all() and (gauges.means[1::2] > 0).all(), "the spheres"
    )


def _check_pools(rows: Floats, model: SeriesModel) -> None:
    parts = model.panel.plan.parts
    normal, labelled = rows[:, parts[:, Part.POOL] + pool.NORMAL], rows[:, parts[:, Part.POOL] + pool.LABELLED]
    is_within = (normal >= 1) & (labelled >= 0) & (normal + labelled <= parts[:, Part.CAPACITY])
    require(is_within.all() and np.isfinite(rows).all(), "the spheres")


def check_tables(tables: Tables, model: SeriesModel) -> None:
    """Take tables that have the right widths."""
    for name in model.fresh:
        require(np.isin(model.roster.ids, tables[name].select().keys).all(), "the state's entities")
    if model.long_form is not None:
        _check_learnt({name: tables[OF_NEW_METRICS + name] for name in model.fresh}, model.long_form.of_new_metrics)
    _check_learnt(tables, model)


def _check_learnt(tables: Tables, model: SeriesModel) -> None:
    _check_pools(Shelf.over(tables[POOLS]).select().rows, model)
    for name in MEMORIES:
        counts = tables[name].select().rows[:, [ROWS, AGE] if name == BASELINE else [ROWS]]
        require(((counts >= 0) & (counts < 2**52)).all(), "the state's counts")
