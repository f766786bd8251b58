"""The service's threads: two for each monitor and one for each sink, so that none waits for another."""

import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from csslm.history.clock import DAY
from csslm.monitor.state import RECOVERED, RETIRED
from csslm.service import config as configs
from csslm.service.condition import Condition, without_figures
from csslm.service.config import Config, MonitorConfig, SinkConfig
from csslm.service.pager import Pager
from csslm.service.runner import Runner
from csslm.service.sinks.delivery import sink_for
from csslm.service.sources.prometheus import Prometheus
from csslm.service.sources.protocol import Bookmark, Source
from csslm.service.sources.sql import Sql
from csslm.service.store.checkpoints import Checkpoints
from csslm.service.store.database import Database
from csslm.service.store.incidents import Incidents, Record, in_utc
from csslm.service.store.journal import Journal
from csslm.service.store.plots import Plots
from csslm.service.upkeep import Upkeep

#: A source, model or sink that has failed for so many seconds is an incident itself.
TROUBLE_SECONDS = 300.0
# In seconds: between turns of a loop that has little to do, the longest wait after failures, and the wait for a stop.
_TURN, _LONGEST_BACKOFF, _STOP = 0.25, 60.0, 3.0


def wall_clock() -> float:
    return 1e6 * time.time()


def source_for(config: MonitorConfig, bookmark: Bookmark) -> Source | None:
    if config.source == configs.PROMETHEUS:
        return Prometheus(config, bookmark)
    return Sql(config, bookmark) if config.source == configs.SQL else None


class Watch:
    """A monitor with its source."""

    def __init__(self, runner: Runner, service: "Service") -> None:
        self.runner, self.config, self.upkeep = runner, runner.config, Upkeep(runner)
        self.of_source, self.of_model = (service.condition(kind, self.config.name) for kind in ("source", "model"))
        self.source: Source | None = None
        #: What the source's latest read warned of, and whether the checkpoint has been read.
        self.warnings, self.has_started = list[str](), threading.Event()
        self._told: object = None

    def tend(self) -> None:
        """Take one turn of the upkeep."""
        if not self.has_started.is_set():
            self.upkeep.start()
            self.source = self.source or source_for(self.config, self._bookmark())
            self.has_started.set()
        try:
            self.upkeep.turn()
        finally:
            running = self.runner.running
            if (latest := running.model.digest if running else without_figures(self.state[1])) != self._told:
                self._told, self.of_model.notes = latest, []
                self.of_model.say(self.state[1])
                self.of_model.note(self.upkeep.notes)

    def _bookmark(self) -> Bookmark:
        runner, earliest = self.runner, self.runner.checkpoints.facts.get("earliest")
        taken = runner.journal.frames(since=runner.age - self.config.late - DAY, until=runner.last_entry)
        return Bookmark(runner.position, earliest if earliest and self.config.model else float("-inf"), taken)

    def poll(self, goes_on: Callable[[], bool] = lambda: True) -> None:
        """Take all that the source has by now."""
        if self.source is None:
            self.runner.tick()
            return
        try:
            for batch in self.source.read(self.runner.clock()):
                self.of_source.note(self.runner.take_batch(batch))
                if not batch.has_more:
                    for warning in sorted(set(batch.warnings) - set(self.warnings)):
                        self.of_source.say(warning)
                    self.warnings = list(batch.warnings)
                elif batch.frame.height:
                    self.of_source.note(f"In earlier rows: {warning}" for warning in batch.warnings)
                self.of_source.beat()
                if not goes_on():
                    return
        except BaseException:
            self.runner.fall_behind()
            raise

    def close(self) -> None:
        if self.source is not None:
            self.source.close()

    @property
    def lag(self) -> float:
        """In seconds."""
        runner = self.runner
        return (runner.clock() - (runner.heard if runner.position is None else runner.position)) / 1e6

    @property
    def state(self) -> tuple[str, str]:
        """A word and a sentence on what it is doing."""
        if (running := self.runner.running) is None:
            return "fitting" if self.upkeep.is_fitting else "gathering", self.upkeep.waiting
        model, (first, last, rows, *_) = running.model, running.model.training
        what = (
            f"{len(running.entities):,} entities"
            if model.has_members
            else {"events": "events"}.get(model.shape, "one series")
        )
        words = f"Watching {what}, with a model of {rows:,} rows over {model.watched.clock.length(last - first)}."
        return "catching up" if self.runner.is_catching_up else "watching", words


class Service:
    def __init__(
        self,
        config: Config,
        database: Database,
        url: str,
        log: Callable[[str], None],
        clock: Callable[[], float] = wall_clock,
    ) -> None:
        self.config, self.database, self.url, self.log, self.clock = config, database, url, log, clock
        self.incidents = Incidents(database, [sink.name for sink in config.sinks])
        self.conditions, self._stop = list[Condition](), threading.Event()
        self.watches = {
            each.name: Watch(Runner(each, database, self.incidents, clock), self) for each in config.monitors
        }
        self.of_sinks = {sink.name: self.condition("sink", sink.name) for sink in config.sinks}
        self._of_store, self._pruned = self.condition("store", "the store"), float("-inf")

    def condition(self, kind: str, name: str) -> Condition:
        self.conditions.append(Condition(kind, name, self.log, self.config.secrets.hidden))
        return self.conditions[-1]

    @property
    def is_healthy(self) -> bool:
        """A source or a sink that is down is no fault that a restart would mend."""
        return self.database.fault is None and not any(each.is_stalled for each in self.conditions)

    @contextmanager
    def running(self) -> Iterator[None]:
        """A stop writes checkpoints, so that the next start has nothing to replay."""
        jobs = [(job, watch) for watch in self.watches.values() for job in (self._tend, self._poll)]
        each: list[Any] = [
            *jobs,
            *((self._deliver, sink) for sink in self.config.sinks),
            (self._supervise, self._of_store),
        ]
        threads = [threading.Thread(target=job, args=[given], daemon=True) for job, given in each]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            self._stop.set()
            deadline = time.monotonic() + _STOP
            for thread, (job, _) in zip(threads, each, strict=True):
                thread.join(None if job == self._tend else max(deadline - time.monotonic(), 0.0))

    def _wait(self, seconds: float, condition: Condition) -> bool:
        """Tell whether to go on."""
        deadline = time.monotonic() + seconds
        while not self._stop.wait(min(max(deadline - time.monotonic(), 0.0), 1.0)):
            condition.beat()
            if time.monotonic() >= deadline:
                return True
        return False

    def _tend(self, watch: Watch) -> None:
        seconds = 0.0
        while self._wait(seconds, watch.of_model):
            with watch.of_model.trying():
                watch.tend()
            seconds = 4 * _TURN if watch.has_started.is_set() else _LONGEST_BACKOFF / 4
        watch.upkeep.close()
        with watch.of_model.trying():
            watch.runner.checkpoint()

    def _poll(self, watch: Watch) -> None:
        config, condition = watch.config, watch.of_source
        while not watch.has_started.wait(_TURN):
            if self._stop.is_set():
                return
        every, seconds = 1.0 if watch.source is None else config.every / 1e6, 0.0
        condition.beat()
        condition.may_stall = True
        while self._wait(seconds, condition):
            with condition.trying():
                watch.poll(lambda: not self._stop.is_set())
            # It wakes just after the next step is due.
            seconds = every - (self.clock() - config.delay) / 1e6 % every + 0.01
            seconds = min(seconds, 15.0) if condition.fault else seconds
        watch.close()

    def _deliver(self, config: SinkConfig) -> None:
        condition, seconds, backoff = self.of_sinks[config.name], 0.0, 2 * _TURN
        condition.may_stall = True
        sink = sink_for(config, self.incidents, self.url, self.clock)
        with closing(sink.caller):
            while self._wait(seconds, condition):
                with condition.trying():
                    try:
                        sink.deliver(condition.beat)
                    except OSError as error:
                        raise OSError(f"Messages wait in the store, since {error}") from None
                backoff = min(2 * backoff, _LONGEST_BACKOFF) if condition.fault else 2 * _TURN
                seconds = backoff * random.uniform(0.8, 1.0) if condition.fault else _TURN

    def _supervise(self, condition: Condition) -> None:
        seconds = 0.0
        while self._wait(seconds, condition):
            with condition.trying():
                self.supervise()
            seconds = 4 * _TURN

    def supervise(self) -> None:
        """Make incidents of the service's own troubles, and keep the store within its retention."""
        now, incidents = self.clock(), self.incidents
        troubles = {
            (each.monitor, each.facts["entity"]["csslm"]): each
            for each in incidents.listed("is_open = 1 AND number IS NULL")
        }
        for condition in self.conditions:
            old, fault = troubles.pop((condition.name, condition.kind), None), condition.fault
            if old is None and fault and condition.failing_seconds >= TROUBLE_SECONDS:
                with self.database.transaction() as connection:
                    incidents.put(connection, _trouble(condition, fault, now), None)
            elif old is not None and not fault and condition.has_worked:
                with self.database.transaction() as connection:
                    incidents.close(connection, old, RECOVERED, now)
        if now > self._pruned + 60e6:
            self._forget(list(troubles.values()), now)
            if lost := incidents.drop(now - self.config.retention):
                self._of_store.say(f"{lost:,} messages were dropped, since no sink took them within the retention.")
            self._pruned = now

    def _forget(self, troubles: list[Record], now: float) -> None:
        """A monitor that has left the file has its incidents ended, and after the retention all else dropped."""
        for (name,) in self.database.rows("SELECT name FROM monitors"):
            if name not in self.watches:
                checkpoints = Checkpoints(self.database, name)
                with self.database.transaction() as connection:
                    Pager(name, self.incidents).retire_all_but(connection, (), now)
                if not checkpoints.facts.get("left"):
                    checkpoints.note({"left": now})
                elif checkpoints.facts["left"] < now - self.config.retention:
                    Journal(self.database, name).drop(self.database, 2**62)
                    Plots(self.database, name).drop(float("inf"))
                    checkpoints.remove()
        for old in troubles:
            with self.database.transaction() as connection:
                self.incidents.close(connection, old, RETIRED, now)


def _trouble(condition: Condition, fault: str, now: float) -> Record:
    start = now - 1e6 * condition.failing_seconds
    facts = dict.fromkeys(("end", "group", "peak", "ending", "answer")) | {"columns": [], "rows": 0, "opened": now}
    facts |= {"start": in_utc(start), "moments": [start, now], "entity": {"csslm": condition.kind}}
    what = condition.name if condition.kind == "sink" else f"{condition.kind} of {condition.name}"
    reason = f"The {what} is failing. {fault}"
    return Record(0, condition.name, None, True, True, now, facts | {"reason": reason})
