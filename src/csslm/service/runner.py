"""One monitor at work. Whatever changes its state is in the journal before anybody hears of it.

An entry, the incidents that it touched and the messages about those are one transaction. The state itself is written
only now and then, as a checkpoint, and a start replays the entries after that. So a kill at any point loses nothing.
"""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from csslm.model_file.contents import SavedMonitor
from csslm.monitor.alerting.policy import SETTINGS
from csslm.monitor.outcome import Outcome
from csslm.monitor.state import Incident
from csslm.monitor.verdicts import Verdicts
from csslm.service.config import PUSHED, MonitorConfig
from csslm.service.pager import Pager
from csslm.service.running_model import RunningModel
from csslm.service.sources.protocol import Batch
from csslm.service.store import journal
from csslm.service.store.checkpoints import Checkpoints
from csslm.service.store.database import Database
from csslm.service.store.incidents import Incidents, Record
from csslm.service.store.journal import Entry, Journal
from csslm.service.store.plots import Plots

DEFAULT_BUDGET = "1/week"
# A checkpoint is due once a replay would take so many seconds, and so many times as long as one takes to write, or once
# so many bytes of points wait for it.
_REPLAY_SECONDS, _TIMES_ITS_COST, _WAITING_BYTES = 20.0, 10.0, 48 << 20
_FEW_ENTRIES, _MOST_ROUNDS = 8, 10


class NoModelError(ValueError):
    pass


class Taken(NamedTuple):
    """The verdicts on an entry's rows, with the service's id for each of their incidents."""

    verdicts: Verdicts
    ids: dict[int, int]
    notes: list[str]


def under_the_policy(saved: SavedMonitor, config: MonitorConfig) -> SavedMonitor:
    """The file's settings come before the model's, and those before the service's budget."""
    is_dated = saved.fitted.watched.clock.kind == "date"
    budget = saved.parameters["false_incidents"] or (DEFAULT_BUDGET if is_dated else None)
    settings = {"false_incidents": budget, **config.policy}
    return replace(
        saved, parameters=saved.parameters | settings | {"false_incidents": settings["false_incidents"] or None}
    )


class Runner:
    """Any thread may take entries. Only one may restore, adopt and write checkpoints."""

    def __init__(
        self, config: MonitorConfig, database: Database, incidents: Incidents, clock: Callable[[], float]
    ) -> None:
        self.config, self.database, self.incidents, self.clock = config, database, incidents, clock
        self.journal, self.plots = Journal(database, config.name), Plots(database, config.name)
        self.checkpoints, self.pager = Checkpoints(database, config.name), Pager(config.name, incidents)
        self.lock = threading.RLock()
        self.running: RunningModel | None = None
        #: The state of a model that cannot read the rows any more, for the next one to carry on from.
        self._outgoing: SavedMonitor | None = None
        #: The journal's latest entry, where the source has got to, and when a new row last came.
        self.last_entry, self.heard = max(self.journal.last(), self.checkpoints.facts.get("entry", 0)), clock()
        self.position = self.journal.position() if config.source != PUSHED else None
        self.is_catching_up, self.rows = config.source != PUSHED, 0
        self._replay_seconds = self._checkpoint_seconds = 0.0
        self._waiting_bytes = 0

    def restore(self) -> None:
        """Carry on from the last checkpoint."""
        facts, config = self.checkpoints.facts, self.config
        with self.lock:
            if (saved := self.checkpoints.read()) is None:
                with self.database.transaction() as connection:
                    self.pager.retire_all_but(connection, (), self.clock())
            elif facts["model_of"] != facts["rows_mean"]:
                self._outgoing = saved
            else:
                self._start(RunningModel(saved), facts["entry"], {})
            if facts.get("rows_mean") != config.rows_mean:
                self._outgoing, self.running = self.running.saved if self.running else self._outgoing, None
                self.journal.drop(self.database, self.last_entry)
                self.checkpoints.note({"rows_mean": config.rows_mean})
                self.position = None
            if facts.get("left"):
                self.checkpoints.note({"left": None})

    def _start(self, running: RunningModel, after: int, facts: Mapping[str, Any]) -> None:
        """Judge the entries after one, and bring the store's incidents into line with the engine's."""
        touched = {each.id: each for each in running.engine.state.open_incidents}

        def replay(first: int, last: int) -> None:
            for entry in self.journal.entries(first, last):
                try:
                    touched.update(running.apply(entry).incidents)
                except ValueError as error:
                    # Only rows that were gathered before there was a model can be unreadable.
                    running.unread = [f"Some gathered rows could not be judged. {error}"]

        with self._caught_up(replay, after):
            self.pager.is_holding = True
            last_id = max(running.engine.state.last_id, self.incidents.last_number(self.config.name))
            is_as_stored = not facts and after >= self.last_entry and last_id == running.engine.state.last_id
            running.engine.state = running.engine.state._replace(last_id=last_id)
            self._settle(running, touched, None if is_as_stored else facts)

    @contextmanager
    def _caught_up(self, take: Callable[[int, int], None], after: int) -> Iterator[None]:
        """Have a function take the entries after one, and then hold the lock. Only the last few are taken under it."""
        for _ in range(_MOST_ROUNDS):
            if (until := self.last_entry) - after > _FEW_ENTRIES:
                take(after, after := until)
        with self.lock:
            take(after, self.last_entry)
            yield

    def _settle(self, running: RunningModel, touched: Mapping[int, Incident], facts: Mapping[str, Any] | None) -> None:
        """Put a model to work. Unless the `facts` are None, that takes a checkpoint."""
        with self.database.transaction() as connection:
            self.pager.record(connection, touched.values(), running, now := self.clock())
            self.pager.retire_all_but(connection, running.engine.state.open_incidents, now)
        if facts is not None:
            self._write(running, {**facts, "model_of": self.checkpoints.facts["rows_mean"]})
        self.running, self._outgoing = running, None
        self._release()

    def _release(self) -> None:
        if self.running is not None and self.pager.is_holding and not self.is_catching_up:
            with self.database.transaction() as connection:
                self.pager.release(connection, self.running, self.clock())
            self.pager.is_holding = False

    def adopt(self, saved: SavedMonitor, after: int, facts: Mapping[str, Any]) -> None:
        """Put a new model to work, whose history has the entries up to one. `facts` say where it came from."""
        new, old = RunningModel(under_the_policy(saved, self.config)), self.running
        previous = old.saved if old else self._outgoing
        if previous is not None and not previous.fitted.feed.goes_on_as(new.model.feed):
            previous = old = None
        if old is None:
            with self.lock if self.running else nullcontext():
                if previous is not None:
                    new.engine.swap(previous.state)
                elif last_id := self.incidents.last_number(self.config.name):
                    new.engine.state = new.engine.state._replace(incidents=[], past=(), last_id=last_id)
                self._start(new, self.last_entry if self.running else after, facts)
            return
        new.engine.state = new.engine.state._replace(mutes=old.engine.state.mutes)
        with self._caught_up(partial(self._go_through, new), after):
            outcome = new.engine.swap(old.engine.state)
            new.take_over(old)
            self._settle(new, outcome.incidents, facts)

    def _go_through(self, new: RunningModel, after: int, until: int) -> None:
        """Bring a model's memory up to date, with no word of what it finds."""
        for frame in self.journal.frames(after, until):
            new.engine.go_through([new.rows_in(Entry(journal.PUSHED, frame, 0.0))])

    def follow_the_policy(self, as_fitted: Mapping[str, Any]) -> None:
        """Apply the file's settings, if they have changed."""
        with self.lock:
            if (old := self.running) is not None:
                saved = under_the_policy(replace(old.saved, parameters=old.parameters | dict(as_fitted)), self.config)
                if any(saved.parameters[name] != old.parameters[name] for name in SETTINGS):
                    (new := RunningModel(saved)).take_over(old)
                    self._settle(new, {}, {})

    def take(self, entry: Entry) -> Taken | None:
        """Apply an entry, and store it. Without a model, rows are only stored."""
        with self.lock:
            if (running := self.running) is None:
                with self.database.transaction() as connection:
                    number = self.journal.add(connection, entry)
                self.last_entry, self.heard = number, self.clock()
                return None
            began = time.perf_counter()
            before = running.engine.state
            points = len(running.points)
            try:
                if (rows := running.rows_in(entry) if entry.kind in journal.ROWS else None) is not None:
                    running.check_room(rows)
                outcome = running.apply(entry, rows)
                ids = {} if running.engine.state is before else self._store(entry, outcome, running)
            except BaseException:
                running.engine.state = before
                del running.points[points:]
                raise
            self._replay_seconds += (time.perf_counter() - began) * (running.engine.state is not before)
            self._waiting_bytes += sum(piece.points.nbytes for piece in running.points[points:])
            self.rows += len(outcome.verdicts.moments)
            self.heard = self.clock() if outcome.recent else self.heard
            return Taken(outcome.verdicts, ids, [*running.notes, *outcome.treatments().values(), *outcome.jumps()])

    def _store(self, entry: Entry, outcome: Outcome, running: RunningModel) -> dict[int, int]:
        with self.database.transaction() as connection:
            number = self.journal.add(connection, entry)
            ids = self.pager.record(connection, outcome.incidents.values(), running, self.clock())
        self.last_entry = number
        return ids

    def take_batch(self, batch: Batch) -> list[str]:
        """Take what a source has read, and return notes."""
        with self.lock:
            for start, end in batch.outages:
                # A shorter one is only the wait for the next reading, and no gap.
                if self.running and end - start > 1.5 * self.running.model.cadence.step:
                    self.take(Entry(journal.MUTE, [start, end, {}], batch.position))
            taken = self.take(Entry(journal.READ, batch.frame, batch.position)) if batch.frame.height else None
            self.position = batch.position
            # The time in which the source could not be read is no entity's silence.
            self.heard = self.clock() if self.is_catching_up else self.heard
            if not batch.has_more:
                if batch.is_complete is not False:
                    self.tick(batch.position if batch.is_complete else None)
                self.is_catching_up = False
                self._release()
        return taken.notes if taken else []

    def fall_behind(self) -> None:
        """The source has failed, so what it brings next may be long over."""
        with self.lock:
            self.is_catching_up = self.pager.is_holding = True

    def model(self) -> RunningModel:
        if self.running is None:
            raise NoModelError(f"The monitor {self.config.name!r} has no model yet. Try again once it is watching.")
        return self.running

    def present(self) -> float:
        """Return the time on the rows' own clock, which has gone on since a row last came."""
        running = self.model()
        return running.engine.now + round(self.clock() - self.heard) * (running.model.watched.clock.kind == "date")

    @property
    def age(self) -> float:
        """The moment from which the age of what is stored is counted."""
        return self.clock() if self.position is None else self.position

    def tick(self, now: float | None = None) -> None:
        with self.lock:
            if self.running is not None and self.running.model.watched.clock.kind == "date":
                self.take(Entry(journal.TICK, self.present() if now is None else now, self.age))

    def answer(self, record: Record, answer: str) -> None:
        with self.lock:
            self.model()
            start, end = record.facts["moments"]
            forgotten = Incident(record.number or 0, 0, "", start, end, ending=record.facts["ending"] or "")
            self.take(Entry(journal.ANSWER, [record.number, answer, forgotten._asdict()], self.age))

    def steer(self, entry: Entry) -> list[str]:
        """Begin or end a mute, and note on the open incidents how long they are muted for. Return notes."""
        with self.lock:
            running, taken = self.model(), self.take(entry)
            with self.database.transaction() as connection:
                self.pager.mark_muted(connection, running, self.present(), self.clock())
        return taken.notes if taken else []

    @property
    def is_checkpoint_due(self) -> bool:
        facts = self.checkpoints.facts
        return (
            self.running is not None
            and self.last_entry > facts["entry"]
            and (
                self._replay_seconds > max(_REPLAY_SECONDS, _TIMES_ITS_COST * self._checkpoint_seconds)
                or self._waiting_bytes > _WAITING_BYTES
                or self.age - facts["at"] > self.config.history / 4
            )
        )

    def checkpoint(self) -> None:
        """A state is never changed in place, so rows go on being judged while it is written."""
        if self.running is not None and self.last_entry > self.checkpoints.facts["entry"]:
            self._write(self.running, {})

    def _write(self, running: RunningModel, facts: Mapping[str, Any]) -> None:
        with self.lock:
            saved, entry, points, age = running.saved, self.last_entry, list(running.points), self.age
            began, self._replay_seconds, self._waiting_bytes = time.perf_counter(), 0.0, 0
        self.plots.drop(float("-inf"), self.checkpoints.facts.get("entry", 0))
        self.plots.write(points, entry, age)
        self.checkpoints.write(saved, {**facts, "entry": entry, "at": age})
        with self.lock:
            running.let_go(len(points))
        self._checkpoint_seconds = time.perf_counter() - began

    def prune(self) -> None:
        """Drop what is older than the history, unless a replay needs it."""
        needed = self.checkpoints.facts["entry"] if self.running else self.last_entry
        self.journal.drop(self.database, needed, self.age - self.config.history)
        self.plots.drop(self.age - self.config.history)
