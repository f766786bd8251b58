"""Scan a table in a file for what is wrong for its time."""

from collections.abc import Iterator
from itertools import islice

import polars as pl

from csslm.detector.scanning import coverage, findings
from csslm.detector.scanning.scanner import Scanned
from csslm.jobs.evaluate_file import Alarm, Evaluation
from csslm.jobs.evaluate_in_time import Course, InTime
from csslm.jobs.scan_file import UNUSUAL_ROWS, Overview, Scanning
from csslm.jobs.score_file import Read
from csslm.jobs.scorers import ScanScorer
from csslm.jobs.training_table import TrainingTable
from csslm.monitor import checked_scan
from csslm.monitor.ranking import Ranking
from csslm.monitor.tracing import POINTS
from csslm.tables.source import Options, Source


class ScanningInTime(Scanning):
    """All rows are judged at once, and yielded in the table's order. A cell that cannot be read flags its row."""

    def __init__(self, table: TrainingTable, source: Source, options: Options) -> None:
        self._scan, self._checks, self._verdicts, self._found = checked_scan.scan(table.timed, table.settings)
        super().__init__(ScanScorer(self._scan, table.origin), table, source, options)
        self.fitted = self._scan.fitted
        peaks = (
            (int(self._scan.timeline.positions[candidate.peak]), candidate.reason)
            for candidate in self._scan.candidates()
        )
        self._reasons = dict(islice((peak for peak in peaks if not self._verdicts.flagged[peak[0]]), UNUSUAL_ROWS))
        self._unusual: list[Alarm] = []

    def notes(self) -> list[str]:
        return [*super().notes(), *self._checks.sentinels.notes]

    def _scanned(self) -> Iterator[tuple[Read, Scanned]]:
        for read in self._reads():
            chunk, start = read.chunk, self.rows
            scored = self._verdicts.take(slice(start, start + len(chunk.lines))).as_scored()
            here = self._found.filter(pl.col("row").is_between(start, start + len(scored.scores), "left"))
            found = [*findings.of_unread(read.unread), here.with_columns(pl.col("row") - start)]
            scored = self._with_unread(scored, read.unread)
            for row in (row - start for row in self._reasons if 0 <= row - start < len(scored.scores)):
                if not scored.flagged[row]:
                    self._unusual.append(
                        Alarm.at(chunk, scored, row, start)._replace(reason=self._reasons[start + row])
                    )
            yield read, Scanned(scored, findings.merged(found))

    def overview(self) -> Overview:
        keys, watched = self.fitted.keys, coverage.listed(self.fitted.watched.names)
        checks = [
            ("Against the rows before", (watched or "the times") + f", for each {' and '.join(keys)}" * bool(keys))
        ]
        checks += coverage.of_entries(self._checks)
        unusual, read = sorted(self._unusual, key=lambda alarm: -alarm.score), self.fitted.watched
        return Overview(
            self._summary.findings(), unusual, checks, [*filter(None, [read.time, read.other_time])], read.keys
        )

    def with_its_course(self, found: Evaluation) -> InTime:
        scan, timeline, ranking, entity = self._scan, self._scan.timeline, None, None
        verdicts, rows = self._verdicts.take(timeline.positions), len(timeline.positions)
        if self.fitted.keys:
            ranking = Ranking.of(self.fitted, timeline.pieces, verdicts, None)
            rows = int(ranking.rows_of(entity).sum()) if (entity := ranking.foremost) else rows
        course = Course.of(self.fitted, verdicts, None, scan.trace(entity, rows // POINTS + 1), ranking)
        return InTime(**vars(found), course=course, is_tracked=False, budgets=[])
