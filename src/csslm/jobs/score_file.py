"""Score a table in a file, a chunk at a time, reading its columns as they were read in training."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scoring import false_discoveries
from csslm.detector.scoring.detector import Scored
from csslm.detector.scoring.drift import Drift, Watch
from csslm.fitting import arguments, progress
from csslm.jobs.scorers import DetectorScorer, MonitorScorer, ScanScorer, Scorer, SphereScorer
from csslm.kernels.arrays import Bools, Ints
from csslm.monitor.alerting.lapses import MEANWHILE
from csslm.monitor.verdicts import ids
from csslm.tables import matching, reading
from csslm.tables.cells.interpreter import by_row
from csslm.tables.cells.text import columns_of
from csslm.tables.output.cell_types import CellTypes
from csslm.tables.source import Chunk, Options, Source, find_column, note

_ADDED = ("score", "p_value", "anomaly", "incident", "reason")


class Read(NamedTuple):
    chunk: Chunk
    #: The model's columns under its own names, and by column, a phrase for each cell that cannot be read.
    frame: pl.DataFrame
    unread: dict[str, pl.Series]


class Scoring:
    """Matches a table's columns to a model's, and scores its chunks.

    A cell that cannot be read flags its row, unless `strict` makes it an error.
    """

    def __init__(self, scorer: Scorer, source: Source, options: Options, strict: bool = False) -> None:
        self.scorer, self.source = scorer, source
        self.rows = self.flagged = 0
        #: A report wants more than the figures, which may take another pass.
        self.is_for_a_report = False
        self._watch = Watch(scorer.saved.detector) if isinstance(scorer, DetectorScorer) else None
        schema, origin = scorer.schema, scorer.origin
        self._names_in_file, self._notes = matching.match(source, schema, origin, scorer.needed, options.renamed)
        self._columns = {name: self._names_in_file[name] for name in scorer.needed}

        missing = [*options.missing, *(origin.missing if origin else ())]
        kinds = {in_file: schema.kinds[name] for name, in_file in self._columns.items() if in_file}
        self.interpreter = reading.interpreter_for(source, replace(options, missing=missing), kinds)
        self.interpreter.strays = "refuse" if strict else "list"
        self.interpreter.stops_with = ", or --strict to stop at them"
        self.interpreter.follow(self._under_names_in_file(schema.conventions), self._under_names_in_file(schema.forms))

    def _under_names_in_file(self, by_column: Mapping[str, Any]) -> dict[str, Any]:
        return {in_file: by_column[name] for name, in_file in self._columns.items() if in_file and name in by_column}

    @property
    def label_column(self) -> str | None:
        """This table's name for the label column of training, if it has that column."""
        origin = self.scorer.origin
        return self._names_in_file.get(origin.label) if origin and origin.label else None

    def notes(self) -> list[str]:
        """Return what the user should be told, once the chunks have been read."""
        return [*self.source.notes, *self.interpreter.notes, *self._notes, *self.scorer.notes()]

    def drift(self, anomalous: Bools | None = None) -> Drift | None:
        """Say whether the rows have drifted, once the chunks have been read. Only the default detector can tell."""
        if self._watch is None or not isinstance(self.scorer, DetectorScorer):
            return None
        return self._watch.verdict(self.scorer.saved.parameters["false_alarm_rate"], anomalous)

    def chunks(
        self, client: Any, show_progress: bool, most_reasons: int | None = None
    ) -> Iterator[tuple[Chunk, Scored]]:
        """Yield each chunk with its scores, in order. `most_reasons` keeps the reasons to its highest alarms."""
        reads = (self._read(chunk) for chunk in reading.rows_of(self.source))
        with progress.steps("Scoring", show_progress) as report:
            while batch := list(islice(reads, 1 if client is None else max(sum(client.nthreads().values()), 1))):
                results = self._score([read.frame for read in batch], client, most_reasons)
                for (chunk, frame, unread), found in zip(batch, results, strict=True):
                    scored = self._with_unread(found, unread)
                    if self._watch is not None:
                        self._watch.see(frame, found.p_values, int(scored.flagged.sum()))
                    self.rows += len(scored.scores)
                    self.flagged += int(scored.flagged.sum())
                    report(self.rows, None)
                    yield chunk, scored

    def scored(self, chunk: Chunk) -> Scored:
        """Score one chunk by itself."""
        _, frame, unread = self._read(chunk)
        (found,) = self._score([frame], None, None)
        return self._with_unread(found, unread)

    def _score(self, frames: list[pl.DataFrame], client: Any, most_reasons: int | None) -> list[Scored]:
        assert isinstance(self.scorer, DetectorScorer | SphereScorer)
        if client is None:
            return [self.scorer.score(frame, most_reasons) for frame in frames]
        from csslm.partitions.cluster import ClusterParts

        return ClusterParts.holding(client, frames).gather(_score_part, self.scorer, most_reasons)

    def _with_unread(self, scored: Scored, phrases: Mapping[str, pl.Series]) -> Scored:
        """Flag the rows that have an unreadable cell. A plain sphere cannot score a row without one of its cells."""
        if not phrases:
            return scored
        unread = by_row(phrases, len(scored.scores))
        marked = unread.is_not_null().to_numpy()
        scores = np.where(marked, np.nan, scored.scores) if isinstance(self.scorer, SphereScorer) else scored.scores
        if isinstance(self.scorer, ScanScorer):
            scores = np.where(marked, np.maximum(scores, self.scorer.threshold + 1.0), scores)
        return Scored(scores, scored.p_values, scored.flagged | marked, unread.fill_null(scored.reasons))

    def cell_types(self) -> CellTypes:
        """Return what gives the table's cells their types when they are written."""
        return CellTypes(self.source, self.interpreter)

    def annotated(self, scored_chunks: Iterable[tuple[Chunk, Scored]]) -> Iterator[tuple[Chunk, pl.DataFrame]]:
        """Yield each chunk with the columns that are added to it."""
        lacking = {
            "p_value": isinstance(self.scorer, ScanScorer),
            "incident": not isinstance(self.scorer, MonitorScorer),
        }
        names = [name for name in _ADDED if not lacking.get(name)]
        prefix = ""
        while any(find_column(self.source.names, prefix + name) for name in names):
            prefix += "csslm_"
            note(
                self._notes,
                f"The table already has a column named like one that is added, so those begin with {prefix!r}.",
            )
        for chunk, scored in scored_chunks:
            numbers = (pl.Series(values, nan_to_null=True) for values in (scored.scores, scored.p_values))
            marks = pl.Series(scored.flagged).cast(pl.Int8), None if scored.incidents is None else ids(scored.incidents)
            values = dict(zip(_ADDED, (*numbers, *marks, scored.reasons), strict=True))
            yield chunk, pl.DataFrame({prefix + name: values[name] for name in names})

    def _read(self, chunk: Chunk) -> Read:
        typed = reading.interpreted(chunk, self.interpreter, [in_file for in_file in self._columns.values() if in_file])
        zeros, unread = pl.zeros(len(chunk.lines), eager=True), self.interpreter.unread
        if isinstance(self.scorer, SphereScorer):
            typed = typed.with_columns(typed[in_file].set(cells.is_not_null(), 0) for in_file, cells in unread.items())
        frame = pl.DataFrame(
            [(typed.get_column(in_file) if in_file else zeros).alias(name) for name, in_file in self._columns.items()]
        )
        if isinstance(self.scorer, SphereScorer):
            for name, column in columns_of(frame).items():
                if len(bad := (~column.cast(pl.Float64).is_finite().fill_null(False)).arg_true()):
                    raise ValueError(
                        f"Row {chunk.lines[bad[0]]}, column {self._columns[name]!r} is missing or infinite, which a "
                        f"{self.scorer.saved.kind} cannot score. Fill it in, or fit a model with `csslm fit`."
                    )
        numbers = self.interpreter.plain if chunk.exact is None else frozenset()
        return Read(chunk._replace(numbers=numbers), frame, self.interpreter.unread_phrases())


def selecting(first_pass: Scoring, rate: float, client: Any, show_progress: bool) -> DetectorScorer:
    """Read the table through, and return a scorer that flags its rows at a false discovery rate."""
    if not isinstance(scorer := first_pass.scorer, DetectorScorer):
        if isinstance(scorer, MonitorScorer):
            raise ValueError("A monitor's rows are not independent, so it has no false discovery rate. Drop the flag.")
        raise ValueError("This model has no p-values, so it has no false discovery rate. Fit one with csslm fit.")
    held_out, rate = scorer.saved.detector.held_out, arguments.share("false_discovery_rate", rate)
    tallies = (
        false_discoveries.tally(scored.p_values, held_out) for _, scored in first_pass.chunks(client, show_progress, 0)
    )
    return replace(scorer, selection=false_discoveries.select(sum(tallies, np.zeros(held_out + 1, np.int64)), rate))


def only_alarms(chunks: Iterable[tuple[Chunk, Scored]]) -> Iterator[tuple[Chunk, Scored]]:
    """Keep the rows that are flagged, and under a monitor those that noticed an entity's silence."""
    for chunk, scored in chunks:
        noticed = scored.incidents is not None and scored.reasons.str.contains(MEANWHILE, literal=True).to_numpy()
        yield _take(chunk, scored, np.flatnonzero(scored.flagged | noticed))


def by_score(chunks: Iterable[tuple[Chunk, Scored]]) -> Iterator[tuple[Chunk, Scored]]:
    """Hold all the rows, and yield the alarms and then the others, each from the highest score down."""
    read_chunks, results = zip(*chunks, strict=True)
    chunk, scored = Chunk.joined(read_chunks), Scored.joined(results)
    order = np.lexsort((-np.nan_to_num(scored.scores, nan=np.inf), ~scored.flagged))
    return (_take(chunk, scored, rows) for rows in np.array_split(order, len(read_chunks)))


def _take(chunk: Chunk, scored: Scored, rows: Ints) -> tuple[Chunk, Scored]:
    return chunk.take(pl.Series(rows)), scored.take(rows)


def _score_part(frame: pl.DataFrame, scorer: DetectorScorer | SphereScorer, most_reasons: int | None) -> Scored:
    return scorer.score(frame, most_reasons)
