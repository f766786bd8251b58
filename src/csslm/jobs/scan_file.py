"""Scan a table in a file, and keep what a person is to be shown: the findings, and the most unusual rows."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scanning import coverage
from csslm.detector.scanning.findings import Finding, Summary
from csslm.detector.scanning.scanner import Scanned, Scanner
from csslm.detector.scoring.detector import Scored
from csslm.fitting import progress
from csslm.jobs.evaluate_file import Alarm
from csslm.jobs.score_file import Read, Scoring
from csslm.jobs.scorers import ScanScorer
from csslm.jobs.training_table import TrainingTable
from csslm.tables import reading
from csslm.tables.cells import styles
from csslm.tables.source import Chunk, Options, Source

#: So many of the rows that passed are shown, the most unusual.
UNUSUAL_ROWS = 10


class Overview(NamedTuple):
    findings: list[Finding]
    #: The most unusual of the rows that are not flagged, and each check with what it looked at.
    unusual: list[Alarm]
    checks: list[tuple[str, str]]
    #: The columns that say when a row was, and whose.
    time: Sequence[str] = ()
    by: Sequence[str] = ()

    @property
    def review(self) -> str:
        """The command that looks further."""
        flags = [*(("--time", name) for name in self.time[:1]), *(("--by", name) for name in self.by)]
        return shlex.join(["csslm", "review", *(word for flag in flags for word in flag)])

    def named(self, alarm: Alarm) -> str:
        cells = (styles.tidy(alarm.cells[name]) for name in (*self.time, *self.by))
        return ", ".join([f"Row {alarm.line}", *filter(None, cells)])


class Scanning(Scoring, ABC):
    """What a scan with time and one without have in common."""

    scorer: ScanScorer

    def __init__(self, scorer: ScanScorer, table: TrainingTable, source: Source, options: Options) -> None:
        super().__init__(scorer, source, options)
        assert table.chunks is not None
        self._typed, self._summary = table.chunks, Summary()
        #: The findings of the chunk that was yielded last.
        self._latest = pl.DataFrame()

    def _reads(self) -> Iterator[Read]:
        """Pair the file's cells, which are wanted as it has them, with the values that were read from them before."""
        for chunk, typed in zip_longest(reading.rows_of(self.source), self._typed):
            if chunk is None or typed is None or len(chunk.lines) != typed.frame.height:
                raise ValueError(
                    f"{self.source.name} changed while it was being read. Work on a copy, or use csslm watch."
                )
            needed = [name for name in self.scorer.needed if name in typed.frame.columns]
            unread = {name: phrases for name, phrases in typed.unread.items() if name in needed}
            yield Read(chunk._replace(numbers=typed.plain), typed.frame[:, needed], unread)

    @abstractmethod
    def _scanned(self) -> Iterator[tuple[Read, Scanned]]:
        """Judge each chunk."""

    @abstractmethod
    def overview(self) -> Overview:
        """Sum up, once the chunks have been read."""

    def chunks(
        self, client: Any, show_progress: bool, most_reasons: int | None = None
    ) -> Iterator[tuple[Chunk, Scored]]:
        with progress.steps("Scanning", show_progress) as report:
            for read, (scored, found) in self._scanned():
                self._latest = found
                self._summary.add(found, read.chunk.lines, read.chunk.cells)
                self.rows += len(scored.scores)
                report(self.rows, None)
                yield read.chunk, scored

    def blamed(self) -> list[tuple[int, str | None]]:
        """List the row and column of each blamed cell in the latest chunk. A whole row has no column."""
        return self._latest.select("row", "column").rows()


class _Passed(NamedTuple):
    alarm: Alarm
    row: pl.DataFrame


class ScanningRows(Scanning):
    """Each row is judged by the others, whatever their order."""

    def __init__(self, table: TrainingTable, source: Source, options: Options) -> None:
        self.scanner = Scanner.fit(table.parts, table.schema, table.settings, table.notes)
        self._n_jobs = table.settings.n_jobs
        super().__init__(ScanScorer(self.scanner, table.origin), table, source, options)
        self._passed: list[_Passed] = []

    def _scanned(self) -> Iterator[tuple[Read, Scanned]]:
        for read in self._reads():
            found = self.scanner.scan(read.frame, self.rows, read.unread, self._n_jobs)
            self._keep_the_unusual(read, found.scored)
            yield read, found

    def _keep_the_unusual(self, read: Read, scored: Scored) -> None:
        """Copies of a row score alike, and one stands for them all."""
        passed = np.flatnonzero(~scored.flagged)
        for row in passed[np.unique(scored.scores[passed], return_index=True)[1][-UNUSUAL_ROWS:]].tolist():
            self._passed.append(_Passed(Alarm.at(read.chunk, scored, row, self.rows), read.frame[[row]]))
        highest = {each.alarm.score: each for each in reversed(self._passed)}
        self._passed = [highest[score] for score in sorted(highest, reverse=True)[:UNUSUAL_ROWS]]

    def overview(self) -> Overview:
        rows = [each.row for each in self._passed]
        reasons = self.scanner.reasons(pl.concat(rows, how="vertical_relaxed"), self._n_jobs) if rows else []
        unusual = [each.alarm._replace(reason=reason) for each, reason in zip(self._passed, reasons, strict=True)]
        return Overview(self._summary.findings(), unusual, coverage.of(self.scanner))
