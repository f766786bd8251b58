"""Answer a stream of rows as they come."""

import io
from collections import deque
from collections.abc import Callable, Iterable
from time import monotonic, sleep
from typing import Any

import numpy as np
import polars as pl

from csslm.detector.scoring.detector import Scored
from csslm.jobs import monitor_file, score_file
from csslm.jobs.monitor_file import Monitoring
from csslm.jobs.monitor_state import Keeper, Message
from csslm.jobs.outlet import Outlet
from csslm.jobs.score_file import Scoring
from csslm.jobs.scorers import MonitorScorer, Scorer
from csslm.jobs.stream_reading import RowReader, expectation
from csslm.monitor.alerting import listing
from csslm.monitor.alerting.book import OPENED, Change
from csslm.monitor.columns import Rows
from csslm.monitor.outcome import Outcome
from csslm.tables.output import delimited, json_lines
from csslm.tables.source import Chunk, Options
from csslm.tables.streams import Arrived, Stream

#: What may be written: an answer to each row, only the alarms, or only the changes to incidents.
ROWS, ALARMS, INCIDENTS = "rows", "alarms", "incidents"
_UNPARSED = "cannot be parsed, so not judged"
# In seconds: the time between ticks, and how long a reader gets to take the last lines.
_TICK, _LAST_WAIT = 0.5, 2.0


class Watch:
    """Answers each row by itself, with a model that has no state."""

    def __init__(
        self, scorer: Scorer, options: Options, form: str, out: Any, tell: Callable[[list[str]], None]
    ) -> None:
        """`tell` is given each kind of note once."""
        self._scorer, self._options, self._form, self._outlet, self._tell = scorer, options, form, Outlet(out), tell
        self.rows = self.flagged = 0
        self._told = set[str]()
        self._notes = list[str]()
        self._last_header = b""
        self._header: bytes | None = None

    def serve(self, given: Any) -> None:
        """Read bytes until they end."""
        self._stream, reader = Stream(given, self._options, expectation(self._scorer)), None
        for arrived in self._stream:
            if arrived is None:
                self._idle()
                continue
            reader = reader or RowReader(
                monitor_file.scoring_for(self._scorer, self._stream.source, self._options, False)
            )
            self._answer(arrived, reader)
            self._tell_once({note: note for note in (*reader.scoring.notes(), *reader.notes, *self._notes)})
        if reader is None and self._stream.has_begun and self._form != INCIDENTS:
            scoring = monitor_file.scoring_for(self._scorer, self._stream.source, self._options, False)
            nothing = self._stream.nothing()
            self._write(*self._rendered(nothing.chunk, _scored(nothing, np.empty(0, np.int64), None), scoring))

    def _tell_once(self, notes: dict[str, str]) -> None:
        self._tell([note for kind, note in notes.items() if kind not in self._told])
        self._told |= notes.keys()

    def _idle(self) -> None:
        """Nothing has come for a moment."""

    def _answer(self, arrived: Arrived, reader: RowReader) -> None:
        places, pieces = reader.read(arrived, reader.scoring.scored)
        scored = _scored(arrived, places, Scored.joined(pieces) if pieces else None)._replace(incidents=None)
        self._write(*self._rendered(arrived.chunk, scored, reader.scoring))

    def _rendered(self, chunk: Chunk, scored: Scored, scoring: Scoring) -> tuple[bytes, bytes]:
        """Return the header and the lines, in the form that the stream has."""
        self.rows, self.flagged = self.rows + len(scored.scores), self.flagged + int(scored.flagged.sum())
        if self._form == INCIDENTS:
            return b"", b""
        chunks: Iterable[tuple[Chunk, Scored]] = [(chunk, scored)]
        pairs = list(scoring.annotated(score_file.only_alarms(chunks) if self._form == ALARMS else chunks))
        lines = io.BytesIO()
        if self._stream.is_json:
            json_lines.write(pairs, lines, scoring.cell_types(), as_array=False)
            return b"", lines.getvalue()
        separator = self._stream.delimiter
        tame = self._outlet.is_terminal
        names = [*chunk.cells.columns, *pairs[0][1].columns]
        delimited.write(pairs, lines, self._notes, separator, tame, with_header=False)
        if self._header is None:
            self._header = delimited.header(names, self._notes, separator, tame) * scoring.source.has_header
        return self._header, lines.getvalue()

    def _write(self, header: bytes, lines: bytes) -> None:
        self._outlet.write(header * (header != self._last_header) + lines)
        self._last_header = header


class MonitorWatch(Watch):
    """The state and the messages that tell of it reach the disk together, before anything is written.

    A message leaves the outbox once the reader has taken it. So a kill loses no alarm, and at worst repeats one.
    """

    _scorer: MonitorScorer

    def __init__(self, keeper: Keeper, *settings: Any) -> None:
        super().__init__(*settings)
        self._keeper, self._watched = keeper, self._scorer.saved.fitted.watched
        #: The messages on their way, each with the count of bytes that the reader must take for it.
        self._unread: deque[tuple[int, int]] = deque()
        self._heard = self._ticked = monotonic()
        self._last_seen = 0

    def serve(self, given: Any) -> None:
        with self._keeper.transaction():
            self._post(self._message(self._keeper.ended))
            waiting = self._keeper.outbox()
        self._tell(self._keeper.notes)
        self._pass_on(waiting)
        self._heard = monotonic()
        super().serve(given)
        end = monotonic() + _LAST_WAIT
        while self._acknowledge() and self._outlet.has_a_reader() and monotonic() < end:
            sleep(0.01)
        if self._unread and self._outlet.has_a_reader():
            # It may be waiting for this process to end.
            self._keeper.delivered(self._unread[-1][0])

    def _pass_on(self, waiting: dict[int, Message]) -> None:
        """Write what an earlier run, or a command that shares the state, has left in the outbox."""
        for number, message in waiting.items():
            # A reader of all the answers counts on one line for each row that it sends.
            if message.form == self._form and message.lines:
                self._write(message.header.encode(), message.lines.encode())
            else:
                self._tell(message.notes())
            self._unread.append((number, self._outlet.written))
            self._last_seen = number

    def _answer(self, arrived: Arrived, reader: RowReader) -> None:
        scoring = reader.scoring
        assert isinstance(scoring, Monitoring)
        places, pieces = reader.read(arrived, scoring.rows_in)
        parts = [Rows.joined(pieces).take(np.argsort(places))] if len(pieces) > 1 else pieces
        with self._keeper.transaction() as engine:
            waiting, outcome = self._keeper.outbox(self._last_seen), engine.step(parts, as_they_came=True)
            self._keeper.remember(outcome)
            header, lines = self._rendered(
                arrived.chunk, _scored(arrived, np.sort(places), outcome.verdicts.as_scored()), scoring
            )
            message = self._message(outcome.changes, outcome)
            if self._form == ALARMS:
                message = message._replace(header=header.decode(), lines=lines.decode())
            number = self._post(message)
        self._pass_on(waiting)
        self._send(number, header, message.lines.encode() if self._form == INCIDENTS else lines, outcome)
        if outcome.recent:
            self._heard = monotonic()

    def _idle(self) -> None:
        """Tick by the time that has passed since a row last came."""
        self._acknowledge()
        if self._watched.clock.kind != "date" or (now := monotonic()) < self._ticked + _TICK:
            return
        self._ticked = now
        with self._keeper.transaction() as engine:
            waiting = self._keeper.outbox(self._last_seen)
            outcome = engine.tick(engine.now + round(1e6 * (now - self._heard)))
            number = self._post(message := self._message(outcome.changes))
        self._pass_on(waiting)
        self._send(number, self._last_header, message.lines.encode(), outcome)

    def _message(self, changes: list[Change], outcome: Outcome | None = None) -> Message:
        if self._form == INCIDENTS:
            return of_changes(changes, self._scorer) if changes else Message([], INCIDENTS)
        words = [
            f"incident {each.id}: {each.reason}" for kind, each, _ in changes if kind == OPENED and each.is_silence
        ]
        if outcome is not None:
            verdicts, written = outcome.verdicts, self._watched.clock.written
            rows = np.flatnonzero(verdicts.flagged).tolist()
            words += [
                f"{written(verdicts.moments[row])}, incident {verdicts.incidents[row]}: {verdicts.reasons[row]}"
                for row in rows
            ]
        return Message(words, self._form)

    def _post(self, message: Message) -> int | None:
        return self._keeper.post(message) if message.words else None

    def _send(self, number: int | None, header: bytes, lines: bytes, outcome: Outcome) -> None:
        self._write(header, lines)
        self._tell_once(outcome.treatments())
        self._tell(outcome.jumps() + outcome.silences() * (self._form != INCIDENTS))
        if number is not None:
            self._unread.append((number, self._outlet.written))
            self._last_seen = number
        self._acknowledge()

    def _acknowledge(self) -> bool:
        """Drop the messages that the reader has taken, and tell whether any are left."""
        last, taken = None, self._outlet.taken() if self._unread else 0
        while self._unread and self._unread[0][1] <= taken:
            last, _ = self._unread.popleft()
        if last is not None:
            self._keeper.delivered(last)
        return bool(self._unread)


def _scored(arrived: Arrived, places: Any, found: Scored | None) -> Scored:
    """Spread what was found at some places over all the lines."""
    count = len(arrived.unparsed)
    reasons, blanks = pl.repeat(_UNPARSED, count, eager=True), np.full((2, count), np.nan)
    scored = Scored(blanks[0], blanks[1], np.zeros(count, bool), reasons, np.zeros(count, np.int64))
    if found is None or not len(places):
        return scored
    for whole, part in zip(list[Any](scored), found, strict=True):
        if isinstance(part, np.ndarray):
            whole[places] = part
    return scored._replace(reasons=reasons.scatter(places, found.reasons))


def of_changes(changes: list[Change], scorer: MonitorScorer) -> Message:
    table = listing.table([change.incident for change in changes], scorer.saved.fitted.watched)
    lines = json_lines.of_a_frame(table.insert_column(0, pl.Series("change", [change.kind for change in changes])))
    return Message(lines.splitlines(), INCIDENTS, "", lines)
