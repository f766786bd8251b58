"""``--check`` and ``--backtest``. Neither sends an incident, nor changes the state."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl

from csslm.history.clock import MINUTE, WEEK
from csslm.service import serving
from csslm.service.calls import Caller, RefusalError
from csslm.service.config import ALERTMANAGER, DATES, PUSHED, Config, MonitorConfig, SinkConfig
from csslm.service.loop import Service, source_for, wall_clock
from csslm.service.runner import under_the_policy
from csslm.service.running_model import RunningModel
from csslm.service.sources.protocol import Bookmark
from csslm.service.sources.sql import Sql
from csslm.service.store import database, journal
from csslm.service.store.incidents import Record
from csslm.service.store.journal import Entry
from csslm.service.upkeep import check_model
from csslm.tables.source import find_column

# The keys of a fit that name columns.
_COLUMNS = ("by", "metric", "value", "label", "ignore", "number", "category", "text", "date")
_COLUMNS_OR_METRICS = ("context", "high", "low")


class Finding(NamedTuple):
    name: str
    words: str
    is_sound: bool


def check(config: Config) -> Iterator[Finding]:
    def of_the_state() -> str:
        serving.token()
        return f"{config.state} {'is sound' if database.check(config.state) else 'will be made'}."

    trials: list[tuple[str, Callable[[], str]]] = [("state", of_the_state)]
    trials += [(each.name, partial(_of_a_monitor, each)) for each in config.monitors]
    trials += [(each.name, partial(_of_a_sink, each)) for each in config.sinks]
    for name, trial in trials:
        try:
            yield Finding(name, config.secrets.hidden(trial()), True)
        except (ValueError, OSError) as error:
            yield Finding(name, config.secrets.hidden(error), False)


def _of_a_monitor(config: MonitorConfig) -> str:
    saved = check_model(config)
    running = RunningModel(under_the_policy(saved, config)) if saved else None
    if (source := source_for(replace(config, history=max(2 * config.every, MINUTE)), Bookmark())) is None:
        return f"It takes pushed rows{', and its model is sound' if running else ', and will gather them for a fit'}."
    with closing(source):
        batches = list(source.read(wall_clock()))
    if warnings := batches[-1].warnings:
        raise ValueError(" ".join(warnings))
    if not (frames := [batch.frame for batch in batches if batch.frame.height]):
        raise ValueError("Its source answers, but has no recent rows. Check that it is being fed.")
    frame = frames[-1]
    if running is not None:
        running.rows_in(Entry(journal.READ, frame, 0.0))
    named = {key: config.fit.get(key, []) for key in (*_COLUMNS, *_COLUMNS_OR_METRICS * ("metric" not in config.fit))}
    least = config.policy.get("min_change")
    named["min_change"] = list(least) if isinstance(least, dict) and "metric" not in config.fit and not running else []
    for key, names in named.items():
        for name in (
            name for name in ([names] if isinstance(names, str) else names) if not find_column(frame.columns, name)
        ):
            raise ValueError(f"{key} names {name!r}, but the columns are {', '.join(map(repr, frame.columns[:30]))}.")
    keys = [frame.get_column(find_column(frame.columns, name) or "").alias(str(k)) for k, name in enumerate(config.by)]
    verb = f"are from {pl.DataFrame(keys).n_unique():,} entities with" if keys else "have"
    return f"Its latest rows {verb} {frame.width} columns."


def _of_a_sink(config: SinkConfig) -> str:
    """A webhook is asked only for its options, which most refuse."""
    with closing(Caller(config.headers, 10.0)) as caller:
        try:
            if config.kind == ALERTMANAGER:
                caller.call("GET", config.address, "api/v2/status")
            else:
                caller.call("OPTIONS", config.address)
        except OSError as error:
            if config.kind == ALERTMANAGER or not isinstance(error, RefusalError):
                raise OSError(f"It would get no message, since {error}. Check its address.") from None
    return "It answers."


class Backtest(NamedTuple):
    monitor: str
    words: str
    incidents: list[Record]
    has_run: bool = True


def backtest(config: Config, span: float, log: Callable[[str], None]) -> Iterator[Backtest]:
    """Start each monitor a span ago, in a store that is then thrown away, and let it catch up."""
    for monitor in config.monitors:
        if monitor.source == PUSHED:
            yield Backtest(monitor.name, "Its rows are pushed. To try it, give a file of them to csslm score.", [])
            continue
        with tempfile.TemporaryDirectory(prefix="csslm") as folder, database.opened(Path(folder, "state")) as store:
            try:
                yield _replayed(Service(replace(config, monitors=[monitor], sinks=[]), store, "", log), span)
            except (ValueError, OSError) as error:
                yield Backtest(monitor.name, config.secrets.hidden(error), [], has_run=False)


def _replayed(service: Service, span: float) -> Backtest:
    ((name, watch),), end = service.watches.items(), wall_clock()
    config, runner = watch.config, watch.runner
    if isinstance(source := source_for(config, Bookmark()), Sql):
        with closing(source):
            end = source.latest(end) or end
    watch.upkeep.start()
    start = end - span
    if runner.running is not None:
        start = max(start, runner.running.engine.state.last)
    else:
        watch.source = source_for(config, Bookmark(latest=start))
        with closing(watch), closing(watch.upkeep):
            watch.poll()
            watch.upkeep.turn()
            if not watch.upkeep.is_fitting:
                raise ValueError(
                    f"There is too little history before the backtest, so shorten it. {watch.upkeep.waiting}"
                )
            service.log(f"{name}: Fitting the history up to {DATES.written(start // MINUTE * MINUTE)}.")
            while watch.upkeep.is_fitting:
                time.sleep(0.1)
                watch.upkeep.turn()
    if start >= end:
        raise ValueError("Its model has learnt from the latest rows, so none is left to try it on.")
    watch.source = source_for(replace(config, history=end - start + config.every), Bookmark(earliest=start))
    running = runner.model()

    def without_points() -> bool:
        running.let_go(len(running.points))
        return True

    with closing(watch):
        watch.poll(without_points)
    found, entities = service.incidents.listed("1")[::-1], len(running.entities) if running.model.has_members else 1
    groups, weekly = len({each.facts["group"] or each.id for each in found}), len(found) * WEEK / (end - start)
    counts = f"{len(found):,} incident{'s' * (len(found) != 1)} in {groups:,} group{'s' * (groups != 1)}"
    rate = f"{weekly / entities:,.2f} a week{f' for each of {entities:,} entities' * (entities > 1)}"
    return Backtest(name, f"{counts} over {DATES.length(end - start)}, which is {rate}.", found)
