"""A monitor's results on one table: its incidents, the events that it caught, and a timeline."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.history import ordering
from csslm.history.clock import WEEK
from csslm.history.entities.keys import FEED, grouped
from csslm.history.entities.totals import ABSURD
from csslm.jobs import evaluate_file, incident_traces
from csslm.jobs.evaluate_file import Evaluation
from csslm.jobs.incident_traces import Surroundings
from csslm.jobs.monitor_file import Monitoring
from csslm.jobs.scorers import MonitorScorer
from csslm.kernels.arrays import Bools, Floats
from csslm.monitor import measures
from csslm.monitor.alerting.trials import Trials
from csslm.monitor.columns import Rows
from csslm.monitor.events import exposure
from csslm.monitor.fitted import Fitted
from csslm.monitor.measures import EventMeasures
from csslm.monitor.outcome import EARLIER, Outcome
from csslm.monitor.ranking import Ranking, entities_at
from csslm.monitor.state import Incident
from csslm.monitor.tracing import POINTS, Trace, Tracer
from csslm.monitor.verdicts import Verdicts
from csslm.partitions.parts import LocalParts, Parts
from csslm.tables import label_words, reading
from csslm.tables.cells import zones
from csslm.tables.cells.columns import as_floats

_MOST_LISTED, _EARLIER = 100, "no later than the history's end"
_BUDGETS = (None, "1/day", "3/week", "1/week", "1/month", "1/year")


class Course(NamedTuple):
    """How a table went, in time order. Where it has entities, the trace and what is drawn on it are those of one."""

    fitted: Fitted
    trace: Trace | None
    incidents: list[Incident]
    #: The moments and scores of the alarms, and the numbers from the most blamed down.
    alarms: tuple[Floats, Floats]
    blamed: list[int]
    #: The first and last moments of the labelled events, and how they were met.
    spans: tuple[Floats, Floats]
    events: EventMeasures | None
    ranking: Ranking | None

    @classmethod
    def of(
        cls,
        model: Fitted,
        verdicts: Verdicts,
        anomalous: Bools | None,
        trace: Trace | None,
        ranking: Ranking | None,
        incidents: Iterable[Incident] = (),
    ) -> "Course":
        order = ordering.time_order(verdicts.moments)
        labels, count = np.zeros(len(verdicts.scores), bool) if anomalous is None else anomalous, len(model.titles)
        shown = order[ranking.rows_of(ranking.foremost)[order]] if ranking and ranking.foremost else order
        of_shown, (starts, stops) = verdicts.take(shown), measures.runs(labels[shown])
        named = of_shown.flagged & (of_shown.blamed >= 0) & (of_shown.blamed < count)
        blame = np.bincount(of_shown.blamed[named], of_shown.scores[named], count)
        events = None
        if anomalous is not None:
            series = np.zeros(len(order), np.int64) if ranking is None else ranking.hashes[0, order]
            events = measures.events(verdicts.take(order), labels[order], None if model.shape == "events" else series)
        return cls(
            model,
            trace,
            sorted(incidents, key=lambda incident: incident.start),
            (of_shown.moments[of_shown.flagged], of_shown.scores[of_shown.flagged]),
            np.argsort(-blame, kind="stable")[: np.count_nonzero(blame) or None].tolist(),
            (of_shown.moments[starts], of_shown.moments[stops - 1]),
            events,
            ranking,
        )

    @property
    def listed_incidents(self) -> list[Incident]:
        return sorted(self.incidents, key=lambda incident: -incident.peak)[:_MOST_LISTED]

    @property
    def drawn_incidents(self) -> list[Incident]:
        entity = self.ranking and self.ranking.foremost
        return [incident for incident in self.incidents if not entity or incident.entity == entity.label]


class AtABudget(NamedTuple):
    """Without labels, all incidents count towards those in a week. An event is caught if an incident overlaps it."""

    budget: str | None
    incidents: int
    a_week: float
    caught: int | None
    events: int | None


class Money(NamedTuple):
    """The exposure in the labelled anomalies, or without labels in all rows, and how much of that alarmed."""

    column: str
    total: float
    flagged: float

    @property
    def share(self) -> float | None:
        return self.flagged / self.total if self.total else None


@dataclass(frozen=True, kw_only=True)
class InTime(Evaluation):
    course: Course
    is_tracked: bool
    budgets: list[AtABudget]
    money: Money | None = None
    #: For a report: the surroundings of the incidents that it lists, and each missed event's entity, start and end.
    surroundings: Mapping[int, Surroundings] = field(default_factory=dict)
    missed_events: Sequence[tuple[str, float, float]] = ()

    def figures(self) -> dict[str, Any]:
        found, events = super().figures() | {"incidents": len(self.course.incidents)}, self.course.events
        if self.course.ranking is not None:
            found["top_precision"] = [precision._asdict() for precision in self.course.ranking.precisions]
        if (money := self.money) is not None:
            verb = "flagged" if self.anomalous is None else "caught"
            found |= {"money": money.total, f"money_{verb}": money.flagged, f"money_{verb}_share": money.share}
        if events is None:
            return found
        is_date = self.course.fitted.watched.clock.kind == "date"
        delay = events.delay and events.delay / (1e6 if is_date else 1.0)
        return found | {
            "events": events.total,
            "events_caught": events.caught,
            "false_incidents": len(events.false_incidents),
            "median_delay_rows": events.delay_rows,
            "median_delay_seconds" if is_date else "median_delay": delay,
        }

    def at_rates(self) -> list[dict[str, Any]]:
        """What a tracked threshold or an exposure would do at another rate takes a run at that rate."""
        return [] if self.is_tracked or self.money else super().at_rates()

    def as_data(self) -> dict[str, Any]:
        return super().as_data() | {"budgets": [each._asdict() for each in self.budgets]}

    def trade(self) -> list[tuple[str, str]]:
        """Say what each budget would have given."""
        entity_keys = " for each entity" * self.course.fitted.has_members
        return [
            (
                f"Budget {each.budget}" if each.budget else "No budget",
                f"{each.incidents:,} incident{'s' * (each.incidents != 1)}, {each.a_week:.2g}"
                + f"{' false' * (each.caught is not None)} a week{entity_keys}"
                + (f", {each.caught:,} of {each.events:,} events caught" if each.events else ""),
            )
            for each in self.budgets
        ]

    def delay_in_words(self) -> str | None:
        if (events := self.course.events) is None or events.delay is None:
            return None
        clock, rows = self.course.fitted.watched.clock, f"{events.delay_rows:,g} row{'s' * (events.delay_rows != 1)}"
        return f"{clock.length(events.delay)} ({rows})" if events.delay and clock.kind == "date" else rows

    def facts(self) -> list[tuple[str, str]]:
        pairs, events = [("Incidents", f"{len(self.course.incidents):,}")], self.course.events
        unwanted = ["G-means", *["Anomalies caught"] * bool(events and events.total)]
        rows, flagged, *others = (fact for fact in super().facts() if fact[0] not in unwanted)
        if events is not None:
            pairs += [("Events caught", f"{events.caught:,} of {events.total:,}")] * bool(events.total)
            pairs += [("Median delay", delay) for delay in filter(None, [self.delay_in_words()])]
            pairs.append(("False incidents", f"{len(events.false_incidents):,}"))
        if (money := self.money) is not None and money.share is not None:
            title = "Money flagged" if self.anomalous is None else "Money caught"
            pairs.insert(
                0, (title, f"{money.flagged:,.0f} of {money.total:,.0f} in {money.column} ({money.share:.1%})")
            )
        tops = self.course.ranking.precisions if self.course.ranking else []
        others += [(f"Top {top.k:,} a day, by {top.key}", f"{top.precision:.1%} had an anomaly") for top in tops]
        return [rows, flagged, *pairs, *others]


def evaluate(
    scoring: Monitoring,
    label: str | None,
    normal: Sequence[str],
    anomaly: Sequence[str],
    client: Any,
    show_progress: bool,
    top: int | None = None,
) -> InTime:
    """Like `evaluate_file.evaluate`, for a monitor. `top` is how many entities a day to measure the precision of."""
    scoring.wants_a_trace = not scoring.scorer.saved.fitted.keys
    if (saved := scoring.scorer.saved).fitted.watched.clock.kind == "date":
        budgets = list(dict.fromkeys([*_BUDGETS, saved.parameters["false_incidents"]]))
        scoring.trials = Trials(saved.fitted, scoring.scorer.policy, saved.state, budgets)
    if scoring.scorer.keeps_labels:
        scoring.labels_in = reading.column_named(scoring.source, label, "--label") if label else scoring.labels_in
        if values := label_words.normalised(pl.Series([*normal, *anomaly], dtype=pl.String)).to_list():
            scoring.rule = label_words.Rule(values, bool(anomaly), True)
    found = evaluate_file.evaluate(scoring, label, normal, anomaly, client, show_progress)
    timed = _in_time(found, scoring.scorer, scoring.outcome, scoring.parts, scoring.trace, top, scoring.trials)
    if not scoring.is_for_a_report:
        return timed
    course, moments = timed.course, scoring.outcome.verdicts.moments
    surroundings = incident_traces.of(course.listed_incidents, scoring.scorer, scoring.parts, moments, course.ranking)
    return replace(timed, surroundings=surroundings, missed_events=_missed_events(course, scoring.parts, moments))


def _missed_events(course: Course, parts: LocalParts, moments: Floats) -> list[tuple[str, float, float]]:
    edges = ordering.time_order(moments)[np.reshape(course.events.missed if course.events else [], (-1, 2)).astype(int)]
    firsts = [(0, row) for row in edges[: evaluate_file.MOST_MISSED, 0].tolist()]
    entities = entities_at(course.fitted, parts, firsts) if course.ranking else {}
    names = (entities[first].label if entities else "" for first in firsts)
    return [(name, start, end) for name, (start, end) in zip(names, moments[edges].tolist(), strict=False)]


def evaluate_parts(parts: Parts, scorer: MonitorScorer, labelled: bool) -> InTime:
    """Judge parts that are `Labelled`, from the end of training on."""
    watched, kept = scorer.saved.fitted.given, [part for part in parts if len(part.checked)]
    rows = LocalParts(
        watched.rows(part.frame, as_floats(part.frame.get_column(zones.COLUMN)), part.anomalous) for part in kept
    )
    verdicts = (outcome := scorer.engine().step(rows, looks_back=True)).verdicts
    marks = np.concatenate([part.anomalous for part in kept]) if labelled else None
    figures = verdicts.scores, verdicts.p_values, verdicts.flagged
    found = Evaluation("", *figures, marks, scorer.threshold, scorer.rate, [], [])
    return _in_time(found, scorer, outcome, rows, None, None)


def _at_budgets(
    trials: Trials, model: Fitted, verdicts: Verdicts, anomalous: Bools | None, ranking: Ranking | None
) -> Iterator[AtABudget]:
    order = ordering.time_order(verdicts.moments)
    moments, step = verdicts.moments[order], None if model.shape == "events" else model.cadence.step
    owners = np.full((1, len(order)), FEED.id)
    if ranking is not None:
        owners = ranking.ids[:, order]
    spans = grouped(owners[0] * model.has_members).values()
    weeks = sum(np.ptp(moments[rows]) + model.cadence.step for rows in spans) / WEEK
    for budget, by_id in trials.incidents.items():
        incidents = list(by_id.values())
        if anomalous is None:
            yield AtABudget(budget, len(incidents), len(incidents) / weeks, None, None)
        else:
            false, caught, events = measures.by_overlap(incidents, owners, moments, anomalous[order], step)
            yield AtABudget(budget, len(incidents), false / weeks, caught, events)


def _in_time(
    found: Evaluation,
    scorer: MonitorScorer,
    outcome: Outcome,
    parts: LocalParts,
    trace: Trace | None,
    top: int | None,
    trials: Trials | None = None,
) -> InTime:
    """A row that has no time has no score, and plays no part in the measures."""
    model, verdicts, ranking = scorer.saved.fitted, outcome.verdicts, None
    if not (judged := ~np.isnan(verdicts.scores)).any():
        raise ValueError(f"No row has a readable time in {model.watched.time!r}. Check that column.")
    if model.keys and (entity := (ranking := Ranking.of(model, parts, verdicts, found.anomalous, top)).foremost):
        places = np.flatnonzero(ranking.rows_of(entity))
        places = places[ordering.time_order(verdicts.moments[places])]
        sizes = [len(part.times.moments) for part in parts]
        # An entity's rows alone make its usual. Each event is a point, with the score that it had among all the rows.
        tracer = Tracer(1 if model.shape == "events" else len(places) // POINTS + 1, entity.key)
        scorer.engine().step(
            ordering.in_order(parts, np.array(sizes), places, Rows.joined), looks_back=True, tracer=tracer
        )
        trace = tracer.trace()._replace(scores=verdicts.scores[places]) if model.shape == "events" else tracer.trace()
    course = Course.of(model, verdicts, found.anomalous, trace, ranking, outcome.incidents.values())
    budgets = list(_at_budgets(trials, model, verdicts, found.anomalous, ranking)) if trials else []
    arrays = {name: values[judged] for name, values in vars(found).items() if isinstance(values, np.ndarray)}
    fields: dict[str, Any] = vars(found) | arrays | {"alarms": []}
    if outcome.counts[EARLIER]:
        fields["warnings"], fields["notes"] = (
            [note for note in found.notes if (_EARLIER in note) == wanted] for wanted in (True, False)
        )
    money = _money(model, parts, verdicts.flagged, judged if found.anomalous is None else judged & found.anomalous)
    return InTime(**fields, course=course, is_tracked=scorer.policy.limits.is_tracked, budgets=budgets, money=money)


def _money(model: Fitted, parts: Iterable[Rows], flagged: Bools, wanted: Bools) -> Money | None:
    if model.money is None:
        return None
    place = list(model.watched.numbers).index(model.money)
    amounts = np.concatenate([exposure.sizes(rows.numbers[place]) for rows in parts])
    amounts[amounts == ABSURD] = 0.0
    return Money(model.money, float(amounts[wanted].sum()), float(amounts[wanted & flagged].sum()))
