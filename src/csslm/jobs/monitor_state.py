"""A monitor at work on a state, which is in memory or in a file that other commands share."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from csslm.jobs.scorers import MonitorScorer
from csslm.model_file import archive, monitor_checks, states
from csslm.monitor.alerting.book import Change
from csslm.monitor.columns import Rows
from csslm.monitor.engine import Engine
from csslm.monitor.outcome import RECENT_ROWS, Outcome
from csslm.monitor.state import State
from csslm.monitor.store import database, recent
from csslm.monitor.store.database import Database, Stored, damaged
from csslm.tables import atomic


class Message(NamedTuple):
    """Alarms or changes in words, and as lines under a header for an output of some form."""

    words: list[str]
    form: str = ""
    header: str = ""
    lines: str = ""

    def notes(self) -> list[str]:
        return [f"The last run may have stopped before it wrote this alarm: {words}" for words in self.words]


class Keeper:
    """All that is done with the engine within one `transaction` reaches the disk together, or not at all."""

    def __init__(self, scorer: MonitorScorer, path: Path | None, may_swap: bool = True) -> None:
        self._scorer, self._model, self._may_swap = scorer, scorer.saved.fitted, may_swap
        self._state, self._unsent, self._database = scorer.saved.state, list[str](), None
        self._old: Stored | None = None
        #: What the user should know, and the incidents that a new model has ended.
        self.notes: list[str] = []
        self.ended: list[Change] = []
        if path is not None:
            is_database = database.is_one(path)
            if path.exists() and not is_database:
                self._old, self._unsent = states.read_archive(path, self._model)
            self._database = Database(path, is_new=not is_database)

    def close(self) -> None:
        if self._database is not None:
            self._database.close()

    @contextmanager
    def transaction(self, client: Any = None) -> Iterator[Engine]:
        with self._database.transaction() if self._database else nullcontext():
            stored = self._database.read() if self._database else None
            engine = self._engine_for(stored or self._old, client)
            if self._unsent:
                self.post(Message(self._unsent))
            yield engine
            if self._database is not None and (stored is None or engine.state is not stored.state):
                self._database.write(Stored(self._model.digest, self._model.feed, engine.state))
        self._state, self._old, self._unsent = engine.state, None, []

    def _engine_for(self, stored: Stored | None, client: Any) -> Engine:
        if stored is None or stored.state is self._state:
            return self._scorer.engine(self._state, client)
        assert self._database is not None
        path, is_same_fit = self._database.path, stored.fit == self._model.digest
        if not stored.feed.goes_on_as(self._model.feed):
            raise damaged(path, f"is the state of {stored.feed}, but this model is for {self._model.feed}")
        if not is_same_fit and not self._may_swap:
            raise ValueError(f"Another csslm is using {path} with another model. Name that model here too.")
        try:
            with archive.suspecting(path):
                monitor_checks.check_state(stored.state, self._model if is_same_fit else None)
                rows = [] if is_same_fit else list(recent.decoded(self._database.recent(), self._model.watched))
        except ValueError:
            raise damaged(path) from None
        return self._scorer.engine(stored.state, client) if is_same_fit else self._swapped(stored.state, rows, client)

    def _swapped(self, old: State, rows: list[Rows], client: Any) -> Engine:
        engine, end = self._scorer.engine(self._scorer.saved.state, client), self._scorer.saved.state.last
        self.ended += engine.swap(old, rows).changes
        self.notes.append("The state was another fit's. This model carries on with its incidents, ids and budgets.")
        self.notes += [
            f"Incident {each.id} has ended: this model does not expect {each.entity}." for _, each, _ in self.ended
        ]
        first = min((piece.times.moments[0] for piece in rows), default=old.last)
        if first > end + self._model.roster.leaps[-1]:
            written = self._model.watched.clock.written
            self.notes.append(
                f"The rows from {written(end)} to {written(first)} are neither in its history nor among those that the "
                "state keeps, so it has not learnt from them. To have it do so, fit it to those too."
            )
        return engine

    def undelivered(self) -> list[str]:
        """Return notes on all that is in the outbox."""
        return [note for message in self.outbox().values() for note in message.notes()]

    def remember(self, outcome: Outcome) -> None:
        """Keep the latest rows, for a later model."""
        if self._database is not None:
            for rows in outcome.recent:
                latest = rows.take(slice(-RECENT_ROWS, None))
                self._database.add_recent(len(latest.times.moments), recent.encoded(latest, self._model.watched))

    def post(self, message: Message) -> int | None:
        return self._database.post(message._asdict()) if self._database else None

    def outbox(self, after: int = 0) -> dict[int, Message]:
        waiting = self._database.outbox(after) if self._database else {}
        return {number: Message(**fields) for number, fields in waiting.items()}

    def delivered(self, last: int = 2**62) -> None:
        """Drop the messages up to an id, or all."""
        assert self._database is not None
        with self._database.transaction():
            self._database.delivered(last)


@contextmanager
def keeping(scorer: MonitorScorer, path: Path | None, shares: bool = False) -> Iterator[Keeper]:
    """Hold a state's file against other commands that take rows. One that `shares` it need not be the holder."""
    with ExitStack() as stack:
        is_holder = True
        if path is not None:
            try:
                stack.enter_context(
                    atomic.locked(
                        path, f"Another csslm is using {path}. Stop that one, or pass --state with another name."
                    )
                )
            except ValueError:
                if not (shares and database.is_one(path)):
                    raise
                is_holder = False
        yield stack.enter_context(closing(Keeper(scorer, path, may_swap=is_holder)))
