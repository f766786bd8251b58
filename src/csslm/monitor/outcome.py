"""What one call of the engine did, and the notes that a user should get."""

from collections import Counter, deque

import numpy as np
from numpy.typing import NDArray

from csslm.kernels.arrays import Bools
from csslm.monitor.alerting.book import OPENED, Book, Change
from csslm.monitor.alerting.mutes import MUTED
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import Arrival
from csslm.monitor.scoring.protocol import Evidence
from csslm.monitor.state import Incident, State
from csslm.monitor.tracing import Observer
from csslm.monitor.verdicts import Verdicts

NO_TIME, LATE, AHEAD = "no readable time, so not judged", "came late", "dated ahead of the other rows"
AGAIN, EARLIER, NOT_FOUND = "sent before, or too late to tell", "earlier", "not found"
NO_HINDSIGHT = (
    "Each row is judged by its past alone. Hindsight is for a series or a fleet, and one from an older csslm must be "
    "fitted again for it."
)
#: About so many of the latest rows are kept, for a new model to go through.
RECENT_ROWS = 50_000
_MOST_NAMED = 5


class Outcome:
    def __init__(self, model: Fitted, start: State, rows: int = 0, tracer: Observer | None = None) -> None:
        self._model, self._start, self.tracer = model, start, tracer
        self.verdicts = Verdicts.blank(rows)
        self.verdicts.reasons[:] = NO_TIME
        #: The latest of the rows that were no repeats, in the order in which they were judged.
        self.recent: deque[Rows] = deque()
        #: What happened to incidents, in order, and the latest of each that was touched, by id.
        self.changes: list[Change] = []
        self.incidents: dict[int, Incident] = {}
        #: How many rows had each treatment but the usual one, and a note on each jump of a clock.
        self.counts: Counter[str] = Counter()
        self._jumps: list[str] = []

    def book(self, policy: Policy, state: State, earlier: Book | None = None) -> Book:
        return Book(self._model, policy, state, self.changes, self.incidents, earlier)

    def take_in(self, rows: Rows, arrivals: Arrivals, evidence: Evidence, is_muted: Bools | None) -> None:
        if is_muted is not None:
            reasons = evidence.verdicts.reasons
            reasons[is_muted] = [reason or MUTED for reason in reasons[is_muted]]
        if self.tracer is not None and evidence.bands is not None:
            self.tracer.observe(rows, evidence.verdicts, evidence.bands)
        if arrivals.kinds.any():
            self._remark_on(rows, arrivals, evidence.verdicts.reasons)
            rows = rows.take(arrivals.kinds != Arrival.AGAIN)
        if len(rows.times.moments):
            self.recent.append(rows)
            while (
                sum(len(kept.times.moments) for kept in self.recent) - len(self.recent[0].times.moments) >= RECENT_ROWS
            ):
                self.recent.popleft()

    def _remark_on(self, rows: Rows, arrivals: Arrivals, reasons: NDArray[np.object_]) -> None:
        """Count the rows that were off their clocks, and say so in their reasons."""
        for kind, remark in ((Arrival.LATE, LATE), (Arrival.AHEAD, AHEAD), (Arrival.AGAIN, AGAIN)):
            marked = arrivals.kinds == kind
            reasons[marked] = [f"{reason}; {remark}" if reason else remark for reason in reasons[marked]]
            self.counts[remark] += int(marked.sum())
        model, written = self._model, self._model.watched.clock.written
        for row in np.flatnonzero(arrivals.kinds == Arrival.FOLLOWED).tolist():
            moment, wait = float(rows.times.moments[row]), float(arrivals.waits[row])
            entity_keys = f" of {model.entity_keys(rows).entity(0, row).name}" if model.has_members else ""
            self._jumps.append(
                f"The times{entity_keys} went {'back' if wait < 0 else 'ahead'} from {written(moment - wait)} to "
                f"{written(moment)}, and the monitor follows them. Rows had wrong times, or a clock was set."
            )

    def treatments(self) -> dict[str, str]:
        """Tell of the rows that were not judged in the usual way, by kind."""
        return {
            kind: f"{count:,} row{'s' * (count > 1)} {self._treatment(kind)}" for kind, count in (+self.counts).items()
        }

    def jumps(self) -> list[str]:
        return _first_few(self._jumps, "more jumps in time were followed.")

    def silences(self) -> list[str]:
        opened = [incident for kind, incident, _ in self.changes if kind == OPENED and incident.is_silence]
        return _first_few(
            [f"Incident {each.id}: {each.reason}." for each in opened], "more fell silent. The incidents list them."
        )

    def notes(self) -> list[str]:
        return [*self.treatments().values(), *self.jumps(), *self.silences()]

    def _treatment(self, kind: str) -> str:
        if kind == EARLIER:
            return (
                f"came no later than the history's end, {self._model.watched.clock.written(self._start.last)}. Such "
                "rows are judged as a series of their own. If the monitor was fitted to them, they look more usual "
                "than they are: scan with a time is for that."
            )
        return {
            NO_TIME: "had no readable time. Such rows get no score, and leave the history as it is.",
            LATE: "came after a later one. Such rows are judged with what is known by then, and may alarm.",
            AHEAD: "came from a clock that has been wrongly ahead before. Such rows may alarm, and join no history.",
            AGAIN: "had been sent before, or came too late to tell. Such rows never alarm, and change nothing.",
            NOT_FOUND: "could not be found in the history by time and keys, so nothing was learnt from the label.",
        }[kind]


def _first_few(notes: list[str], more: str) -> list[str]:
    return notes[:_MOST_NAMED] + [f"{len(notes) - _MOST_NAMED:,} {more}"] * (len(notes) > _MOST_NAMED)
