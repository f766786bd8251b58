"""Judge a table in a file with a monitor, and list its incidents."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from csslm.detector.scoring.detector import Scored
from csslm.fitting import progress
from csslm.history.clock import Times
from csslm.jobs.score_file import Scoring
from csslm.jobs.scorers import MonitorScorer, Scorer
from csslm.monitor.alerting import listing
from csslm.monitor.alerting.trials import Trials
from csslm.monitor.columns import Rows
from csslm.monitor.engine import Engine
from csslm.monitor.outcome import NO_TIME, Outcome
from csslm.monitor.state import Incident
from csslm.monitor.tracing import POINTS, Trace, Tracer
from csslm.monitor.verdicts import Verdicts
from csslm.partitions.parts import LocalParts
from csslm.tables import label_words, reading
from csslm.tables.cells import zones
from csslm.tables.cells.interpreter import Interpreter
from csslm.tables.output import writing
from csslm.tables.output.cell_types import CellTypes
from csslm.tables.source import Chunk, Options, Source

_HAVE_LISTS = (".parquet", ".json", ".jsonl", ".ndjson")


class Monitoring(Scoring):
    """Judges a table's rows in time order, and yields them in its own. A cell that cannot be read counts as blank."""

    scorer: MonitorScorer

    def __init__(
        self,
        scorer: MonitorScorer,
        source: Source,
        options: Options,
        strict: bool = False,
        engine: Engine | None = None,
    ) -> None:
        """An `engine` is carried on, so the rows that it has seen do not count again."""
        super().__init__(scorer, source, options, strict)
        self.interpreter.strays = "refuse" if strict else "blank"
        self._engine, self._open_before = engine, (engine.state if engine else scorer.saved.state).open_incidents
        #: The column whose labels inform later rows, if the monitor keeps a history of them.
        self.labels_in, self.rule = self.label_column if scorer.keeps_labels else None, scorer.saved.fitted.rule
        #: These are known once the first chunk has been yielded, and the trace only if it was asked for before.
        self.outcome = Outcome(scorer.saved.fitted, scorer.saved.state)
        self.parts, self.wants_a_trace = LocalParts([]), False
        self.wants_hindsight, self._notes = False, list[str]()
        self.trace: Trace | None = None
        self.trials: Trials | None = None

    def rows_in(self, chunk: Chunk) -> Rows:
        watched, anomalous = self.scorer.saved.fitted.given, None
        offsets = zones.offsets(chunk.cells.get_column(self._columns[watched.time] or "")) if watched.time else None
        if self.labels_in is not None:
            labels = label_words.normalised(chunk.cells.get_column(self.labels_in))
            anomalous = label_words.later_anomalies(self.labels_in, labels, self.rule)
        return watched.rows(self._read(chunk).frame, offsets, anomalous)

    def notes(self) -> list[str]:
        return [*super().notes(), *self._notes, *self.outcome.notes()]

    def chunks(
        self, client: Any, show_progress: bool, most_reasons: int | None = None
    ) -> Iterator[tuple[Chunk, Scored]]:
        """The file is read twice, since its last row may be its earliest."""
        if client is not None and not self.scorer.saved.fitted.keys:
            raise ValueError("A monitor takes its rows one after another, so a cluster cannot help. Drop --cluster.")
        with progress.steps("Reading", show_progress) as report:
            self.parts = LocalParts(self._counted(report))
        if self.is_for_a_report:
            self._follow_the_offsets()
        engine = self._engine or self.scorer.engine(client=client)
        engine.trials, lines = self.trials, len(form.steps) if (form := engine.model.long_form) else 1
        tracer = Tracer(self.rows // lines // POINTS + 1) if self.wants_a_trace else None
        with progress.steps("Scoring", show_progress) as report:
            self._notes = engine.rehearse(self.parts, looks_back=True) if self.wants_hindsight else []
            self.outcome = engine.step(
                self.parts, False, self._engine is None, tracer, lambda done: report(done, self.rows)
            )
        self.flagged = int(self.outcome.verdicts.flagged.sum())
        self.trace = tracer.trace() if tracer and self.outcome.counts[NO_TIME] < self.rows else None
        yield from beside_their_chunks(self.outcome.verdicts, self.source)

    def _follow_the_offsets(self) -> None:
        saved, times = self.scorer.saved, Times.joined(part.times for part in self.parts)
        model = replace(saved.fitted, watched=saved.fitted.watched.following(times))
        self.scorer = replace(self.scorer, saved=replace(saved, fitted=model))

    def _counted(self, report: Any) -> Iterator[Rows]:
        for chunk in reading.rows_of(self.source):
            yield self.rows_in(chunk)
            self.rows += len(chunk.lines)
            report(self.rows, None)

    def incidents(self) -> list[Incident]:
        """Return those of these rows, whole, and those that were open before them."""
        found = {incident.id: incident for incident in self._open_before} | self.outcome.incidents
        return sorted(found.values(), key=lambda incident: incident.start)

    def write_incidents(self, path: Path) -> list[str]:
        """Write them in the format that the name asks for, and return notes."""
        table = listing.table(self.incidents(), self.scorer.saved.fitted.watched)
        if path.suffix.lower() not in _HAVE_LISTS:
            table = table.with_columns(pl.col("columns").list.join(", "))
        source = Source.whole("parquet", table[:, :1], range(1, table.height + 1))
        return writing.write([(next(source.chunks()), table[:, 1:])], path, CellTypes(source, Interpreter()))


def scoring_for(
    scorer: Scorer, source: Source, options: Options, strict: bool, engine: Engine | None = None
) -> Scoring:
    """Prepare to score a table with a model of any kind."""
    if isinstance(scorer, MonitorScorer):
        return Monitoring(scorer, source, options, strict, engine)
    return Scoring(scorer, source, options, strict)


def beside_their_chunks(verdicts: Verdicts, source: Source) -> Iterator[tuple[Chunk, Scored]]:
    """Read a table again, and pair its chunks with the verdicts on all its rows."""
    done = 0
    for chunk in reading.rows_of(source):
        of_chunk = verdicts.take(slice(done, done := done + len(chunk.lines)))
        if len(of_chunk.scores) < len(chunk.lines):
            raise ValueError(f"{source.name} grew while it was being read. Work on a copy, or use csslm watch.")
        yield chunk, of_chunk.as_scored()
