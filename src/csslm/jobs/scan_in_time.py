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
from csslm.monitor.scanning import Scan, Stretch
from csslm.monitor.timeline import Timeline
from csslm.monitor.tracing import POINTS, Tracer
from csslm.monitor.watcher import Watcher
from csslm.tables.source import Chunk, Options, Source


class ScanningInTime(Scoring):
    """All rows are judged at once, and yielded in the table's order. A cell that cannot be read flags its row."""

    scorer: ScanScorer

    def __init__(self, table: TrainingTable, source: Source, options: Options) -> None:
        self._scan = Scan(timeline := Timeline.of(table.timed), table.settings)
        super().__init__(ScanScorer(self._scan, table.origin), source, options)
        self._tracer = Tracer(self._scan.watcher.tracks, timeline.table_rows // POINTS + 1)
        self._verdicts = self._scan.placed(map(self._traced, self._scan.stretches()))

    @property
    def watcher(self) -> Watcher:
        return self._scan.watcher

    def _traced(self, stretch: Stretch) -> Stretch:
        self._tracer.see(stretch.seen, stretch.verdicts)
        return stretch

    def chunks(
        self, client: Any, show_progress: bool, most_reasons: int | None = None
    ) -> Iterator[tuple[Chunk, Scored]]:
        for chunk, scored in monitor_file.beside_their_chunks(self._verdicts, self.source):
            unread = self._read(chunk).unread
            yield chunk, scored if unread is None else self._with_unread(scored, unread)

    def with_its_course(self, found: Evaluation) -> InTime:
        course = Course.of(self._scan.watcher, self._verdicts, None, self._tracer.trace())
        return InTime(**vars(found), course=course, is_tracked=False)
