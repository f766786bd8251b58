"""Scan a table in a file for what is wrong for its time."""

from collections.abc import Iterator
from typing import Any

from csslm.detector.scoring.detector import Scored
from csslm.jobs import monitor_file
from csslm.jobs.evaluate_file import Evaluation
from csslm.jobs.evaluate_in_time import Course, InTime
from csslm.jobs.score_file import Scoring
from csslm.jobs.scorers import ScanScorer
from csslm.jobs.training_table import TrainingTable
from csslm.monitor import shapes
from csslm.monitor.ranking import Ranking
from csslm.monitor.tracing import POINTS
from csslm.tables.source import Chunk, Options, Source


class ScanningInTime(Scoring):
    """All rows are judged at once, and yielded in the table's order. A cell that cannot be read flags its row."""

    scorer: ScanScorer

    def __init__(self, table: TrainingTable, source: Source, options: Options) -> None:
        self._scan = shapes.scan(table.timed, table.settings)
        super().__init__(ScanScorer(self._scan, table.origin), source, options)
        self.watcher, self._verdicts = self._scan.watcher, self._scan.verdicts()

    def chunks(
        self, client: Any, show_progress: bool, most_reasons: int | None = None
    ) -> Iterator[tuple[Chunk, Scored]]:
        for chunk, scored in monitor_file.beside_their_chunks(self._verdicts, self.source):
            unread = self._read(chunk).unread
            yield chunk, scored if unread is None else self._with_unread(scored, unread)

    def with_its_course(self, found: Evaluation) -> InTime:
        scan, timeline, ranking, entity = self._scan, self._scan.timeline, None, None
        verdicts, rows = self._verdicts.take(timeline.positions), len(timeline.positions)
        if self.watcher.keys:
            ranking = Ranking.of(self.watcher, timeline.pieces, verdicts, None)
            rows = int(ranking.rows_of(entity).sum()) if (entity := ranking.foremost) else rows
        course = Course.of(self.watcher, verdicts, None, scan.trace(entity, rows // POINTS + 1), ranking)
        return InTime(**vars(found), course=course, is_tracked=False)
