"""Judge a table in a file with a monitor, and keep its state and its incidents."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from csslm.detector.scoring.detector import Scored
from csslm.fitting import progress
from csslm.jobs.score_file import Scoring
from csslm.jobs.scorers import MonitorScorer, Scorer
from csslm.model_file import states
from csslm.model_file.states import Kept
from csslm.monitor import incidents
from csslm.monitor.columns import Rows
from csslm.monitor.events.watcher import Events
from csslm.monitor.fitted import Remembered
from csslm.monitor.incidents import Incident, Verdicts
from csslm.monitor.register import MEANWHILE
from csslm.monitor.series.run import Run
from csslm.monitor.series.tracing import Tracer
from csslm.monitor.tracing import POINTS, Trace
from csslm.partitions.parts import LocalParts
from csslm.tables import atomic, label_words, reading
from csslm.tables.cells import zones
from csslm.tables.cells.interpreter import Interpreter
from csslm.tables.output import writing
from csslm.tables.output.cell_types import CellTypes
from csslm.tables.source import Chunk, Options, Source


class Monitoring(Scoring):
    """Judges a table's rows in time order, and yields them in its own. A cell that cannot be read counts as blank."""

    scorer: MonitorScorer

    def __init__(
        self,
        scorer: MonitorScorer,
        source: Source,
        options: Options,
        strict: bool = False,
        state: Remembered | None = None,
    ) -> None:
        """A `state` is carried on, so the rows that it has seen do not count again."""
        super().__init__(scorer, source, options, strict)
        self._interpreter.strays = "refuse" if strict else "blank"
        self._start, self._looks_back = state or scorer.saved.state, state is None
        self.run = self.scorer.run(self._start, self._looks_back)
        #: The column whose labels inform later rows, if the monitor keeps a history of them.
        self.labels_in = self.label_column if scorer.keeps_labels else None
        self.rule = watcher.rule if isinstance(watcher := scorer.saved.watcher, Events) else None
        #: These are known once the first chunk has been yielded, and the last two only if they were asked for before.
        self.verdicts, self.wants_a_course = Verdicts.blank(0), False
        self.trace: Trace | None = None
        self.parts = LocalParts([])

    def rows_in(self, chunk: Chunk) -> Rows:
        watched, anomalous = self.scorer.saved.watcher.watched, None
        offsets = zones.offsets(chunk.cells.get_column(self._columns[watched.time] or "")) if watched.time else None
        if self.labels_in is not None:
            labels = label_words.normalised(chunk.cells.get_column(self.labels_in))
            anomalous = label_words.later_anomalies(self.labels_in, labels, self.rule)
        return watched.rows(self._read(chunk).frame, offsets, anomalous)

    def notes(self) -> list[str]:
        return [*super().notes(), *self.run.notes()]

    def chunks(
        self, client: Any, show_progress: bool, most_reasons: int | None = None
    ) -> Iterator[tuple[Chunk, Scored]]:
        """The file is read twice, since its last row may be its earliest."""
        watcher, tracer = self.scorer.saved.watcher, None
        if client is not None and not watcher.keys:
            raise ValueError("A monitor takes its rows one after another, so a cluster cannot help. Drop --cluster.")
        self.run = self.scorer.run(self._start, self._looks_back, client)
        with progress.steps("Reading", show_progress) as report:
            parts = LocalParts(self._counted(report))
        if self.wants_a_course and isinstance(self.run, Run):
            tracer = Tracer(self.run.watcher.tracks, self.rows // POINTS + 1)
            self.run.observer = tracer.see
        with progress.steps("Scoring", show_progress) as report:
            self.verdicts = self.run.judge(parts, report=lambda done: report(done, self.rows))
        self.parts, self.flagged = parts if self.wants_a_course else self.parts, int(self.verdicts.flagged.sum())
        del parts
        self.trace = tracer.trace() if tracer and not np.isnan(self.verdicts.scores).all() else None
        yield from beside_their_chunks(self.verdicts, self.source)

    def _counted(self, report: Any) -> Iterator[Rows]:
        for chunk in reading.rows_of(self.source):
            yield self.rows_in(chunk)
            self.rows += len(chunk.lines)
            report(self.rows, None)

    def incidents(self) -> list[Incident]:
        """Return those of these rows, whole, and those that were open before them."""
        silences = (own.incident for own in self.run.silences)
        return incidents.merged([*self._start.incidents, *silences, *incidents.summaries(self.verdicts)])

    def write_state(self, path: Path | None) -> None:
        if path is not None:
            states.write(Kept(self.run.state, []), self.scorer.saved.watcher, path)

    def write_incidents(self, path: Path) -> list[str]:
        """Write them in the format that the name asks for, and return notes."""
        found, still_open = self.incidents(), {own.number for own in self.run.state.incidents}
        table = incidents.table(found, [own.number in still_open for own in found], self.scorer.saved.watcher.watched)
        source = Source.whole("parquet", table[:, :1], range(1, table.height + 1))
        return writing.write([(next(source.chunks()), table[:, 1:])], path, CellTypes(source, Interpreter()))


def scoring_for(scorer: Scorer, source: Source, options: Options, strict: bool, kept: Kept | None = None) -> Scoring:
    """Prepare to score a table with a model of any kind."""
    if isinstance(scorer, MonitorScorer):
        return Monitoring(scorer, source, options, strict, kept.state if kept else None)
    return Scoring(scorer, source, options, strict)


def beside_their_chunks(verdicts: Verdicts, source: Source) -> Iterator[tuple[Chunk, Scored]]:
    """Read a table again, and pair its chunks with the verdicts on all its rows."""
    done = 0
    for chunk in reading.rows_of(source):
        own = verdicts.take(slice(done, done := done + len(chunk.lines)))
        if len(own.scores) < len(chunk.lines):
            raise ValueError(f"{source.name} grew while it was being read. Work on a copy, or use csslm watch.")
        yield chunk, own.as_scored()


@contextmanager
def kept_state(path: Path | None, scorer: Scorer) -> Iterator[Kept | None]:
    """Hold a state's file against other commands, and yield what it has. A new one begins where training ended."""
    if path is None or not isinstance(scorer, MonitorScorer):
        yield None
        return
    with atomic.locked(path, f"Another csslm is using {path}. Stop that one, or pass --state with another name."):
        yield states.read(path, scorer.saved.watcher) if path.exists() else Kept(scorer.saved.state, [])


def unsent_notes(kept: Kept | None) -> list[str]:
    """Tell of the alarms that were counted just before a kill."""
    return [f"The last run may have stopped before it wrote this alarm: {own}" for own in (kept.unsent if kept else [])]


def alarms_in_words(verdicts: Verdicts, scorer: MonitorScorer) -> list[str]:
    """Describe the first alarm of each incident, each alarm outside one, and each silence."""
    rows, clock = np.flatnonzero(verdicts.flagged), scorer.saved.watcher.watched.clock
    rows = rows[(np.diff(verdicts.incidents[rows], prepend=-1) != 0) | (verdicts.incidents[rows] == 0)]
    rows = np.union1d(rows, [row for row, own in enumerate(verdicts.reasons) if MEANWHILE in own]).astype(np.int64)
    return [
        f"{clock.written(verdicts.moments[row])}{f', incident {number}' * bool(number)}: {verdicts.reasons[row]}"
        for row, number in zip(rows.tolist(), verdicts.incidents[rows].tolist(), strict=True)
    ]
