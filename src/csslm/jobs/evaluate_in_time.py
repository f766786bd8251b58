"""A monitor's results on one table: its incidents, the events that it caught, and a timeline."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from csslm.history import ordering
from csslm.jobs import evaluate_file
from csslm.jobs.evaluate_file import Evaluation
from csslm.jobs.monitor_file import Monitoring
from csslm.jobs.scorers import MonitorScorer
from csslm.kernels.arrays import Bools, Floats
from csslm.monitor import incidents, measures
from csslm.monitor.incidents import Incident, Verdicts
from csslm.monitor.measures import Events
from csslm.monitor.run import Run
from csslm.monitor.tracing import Trace
from csslm.monitor.watcher import Watcher
from csslm.partitions.parts import Parts
from csslm.tables.cells import zones
from csslm.tables.cells.columns import as_floats


class Course(NamedTuple):
    """How a table went, in time order."""

    watcher: Watcher
    trace: Trace | None
    incidents: list[Incident]
    still_open: int
    #: The moments and scores of the alarms, and the numbers from the most blamed down.
    alarms: tuple[Floats, Floats]
    blamed: list[int]
    #: The first and last moments of the labelled events, and how they were met.
    spans: tuple[Floats, Floats]
    events: Events | None

    @classmethod
    def of(
        cls, watcher: Watcher, verdicts: Verdicts, anomalous: Bools | None, trace: Trace | None, still_open: int = 0
    ) -> "Course":
        order = ordering.time_order(verdicts.moments)
        verdicts, labels = verdicts.take(order), np.zeros(len(order), bool) if anomalous is None else anomalous[order]
        (starts, stops), flagged = measures.runs(labels), verdicts.flagged
        named = flagged & (verdicts.blamed >= 0) & (verdicts.blamed < len(watcher.watched.numbers))
        blame = np.bincount(verdicts.blamed[named], verdicts.scores[named], len(watcher.watched.numbers))
        return cls(
            *(watcher, trace, incidents.merged(incidents.summaries(verdicts)), still_open),
            (verdicts.moments[flagged], verdicts.scores[flagged]),
            np.argsort(-blame, kind="stable")[: np.count_nonzero(blame) or None].tolist(),
            (verdicts.moments[starts], verdicts.moments[stops - 1]),
            None if anomalous is None else measures.events(verdicts, labels),
        )


@dataclass(frozen=True, kw_only=True)
class InTime(Evaluation):
    course: Course
    is_tracked: bool

    def figures(self) -> dict[str, Any]:
        found, events = super().figures() | {"incidents": len(self.course.incidents)}, self.course.events
        if events is None:
            return found
        is_date = self.course.watcher.watched.clock.kind == "date"
        delay = events.delay and events.delay / (1e6 if is_date else 1.0)
        return found | {
            **{"events": events.total, "events_caught": events.caught, "false_incidents": len(events.false_incidents)},
            **{"median_delay_rows": events.delay_rows, "median_delay_seconds" if is_date else "median_delay": delay},
        }

    def at_rates(self) -> list[dict[str, Any]]:
        """What a tracked threshold would do at another rate takes a run at that rate."""
        return [] if self.is_tracked else super().at_rates()

    def delay_in_words(self) -> str | None:
        if (events := self.course.events) is None or events.delay is None:
            return None
        clock, rows = self.course.watcher.watched.clock, f"{events.delay_rows:,g} row{'s' * (events.delay_rows != 1)}"
        return f"{clock.length(events.delay)} ({rows})" if events.delay and clock.kind == "date" else rows

    def facts(self) -> list[tuple[str, str]]:
        rows, flagged, *others = (own for own in super().facts() if own[0] not in ("Anomalies caught", "G-means"))
        pairs, events = [("Incidents", f"{len(self.course.incidents):,}")], self.course.events
        if events is not None:
            pairs += [("Events caught", f"{events.caught:,} of {events.total:,}")] * bool(events.total)
            pairs += [("Median delay", delay) for delay in filter(None, [self.delay_in_words()])]
            pairs.append(("False incidents", f"{len(events.false_incidents):,}"))
        return [rows, flagged, *pairs, *others]


def evaluate(
    scoring: Monitoring,
    label: str | None,
    normal: Sequence[str],
    anomaly: Sequence[str],
    client: Any,
    show_progress: bool,
) -> InTime:
    """Like `evaluate_file.evaluate`, for a monitor."""
    scoring.wants_a_trace = True
    found = evaluate_file.evaluate(scoring, label, normal, anomaly, client, show_progress)
    return _in_time(found, scoring.scorer, scoring.run, scoring.verdicts, scoring.trace)


def evaluate_parts(parts: Parts, scorer: MonitorScorer, labelled: bool) -> InTime:
    """Judge parts that are `Labelled`, from the end of training on."""
    watcher = scorer.saved.watcher
    run, kept = (
        Run(watcher, scorer.saved.state, scorer.limits, True, scorer.n_jobs),
        [own for own in parts if len(own.checked)],
    )
    verdicts = run.judge(watcher.watched.rows(own.frame, as_floats(own.frame.get_column(zones.COLUMN))) for own in kept)
    marks = np.concatenate([own.anomalous for own in kept]) if labelled else None
    figures = verdicts.scores, verdicts.p_values, verdicts.flagged
    return _in_time(Evaluation("", *figures, marks, scorer.threshold, scorer.rate, [], []), scorer, run, verdicts, None)


def _in_time(found: Evaluation, scorer: MonitorScorer, run: Run, verdicts: Verdicts, trace: Trace | None) -> InTime:
    """A row that has no time has no score, and plays no part in the measures."""
    if not (judged := ~np.isnan(verdicts.scores)).any():
        raise ValueError(f"No row has a readable time in {scorer.saved.watcher.watched.time!r}. Check that column.")
    course = Course.of(scorer.saved.watcher, verdicts, found.anomalous, trace, run.state.memory.alarms.open_incident)
    arrays = {name: own[judged] for name, own in vars(found).items() if isinstance(own, np.ndarray)}
    fields: dict[str, Any] = vars(found) | arrays | {"alarms": []}
    return InTime(**fields, course=course, is_tracked=scorer.limits.tracks)
