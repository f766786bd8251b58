"""The one way in for rows in time. A row passes each stage once: its place in time, its score, and its incident."""

import heapq
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from csslm.fitting import arguments
from csslm.history.table import Table
from csslm.kernels.arrays import Bools
from csslm.monitor import handover
from csslm.monitor.alerting import answers, incidents, lapses, mutes, silences
from csslm.monitor.alerting.book import MOST_PAST, Book
from csslm.monitor.alerting.incidents import Tracker
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.alerting.trials import Trials
from csslm.monitor.columns import Rows
from csslm.monitor.events.model import EventModel
from csslm.monitor.events.scorer import EventScorer
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest import arrivals, order
from csslm.monitor.ingest.clocks import ClockSlot
from csslm.monitor.legacy.scorer import LegacyScorer
from csslm.monitor.legacy.series import LegacySeries
from csslm.monitor.long_form import frames
from csslm.monitor.long_form.frames import Lined, Use
from csslm.monitor.long_form.model import LongForm
from csslm.monitor.long_form.new_metrics import NewMetrics
from csslm.monitor.outcome import AGAIN, EARLIER, NO_HINDSIGHT, NO_TIME, NOT_FOUND, Outcome
from csslm.monitor.scoring.protocol import Scorer, Tables
from csslm.monitor.series.model import SeriesModel
from csslm.monitor.series.scorer import SeriesScorer
from csslm.monitor.state import ACCEPTED, ANSWERS, DEADLINES, NORMAL, RECOVERED, STREAMS, Incident, State
from csslm.monitor.tracing import Observer
from csslm.monitor.verdicts import Verdicts
from csslm.partitions.workers import Workers


def scorer_for(model: Fitted, policy: Policy, workers: Workers) -> Scorer:
    if isinstance(model, EventModel):
        return EventScorer(model, policy.limits, workers)
    if isinstance(model, SeriesModel):
        return SeriesScorer(model, policy, workers.n_jobs)
    return LegacyScorer(cast(LegacySeries, model), policy.limits, workers.n_jobs)


def blank_state(model: Fitted, tables: Tables) -> State:
    """Return the state in which no stream has had a row, with a scorer's tables."""
    empty = {STREAMS: Table.empty(len(model.unused_clock)), DEADLINES: Table.empty(len(silences.NEVER))}
    return State(empty | tables, [], 0, model.training.first)


def state_after(model: Fitted, history: Iterable[Rows], tables: Tables) -> State:
    """Return the state that a history leaves, with no incident. Whoever is silent by its end is not reported."""
    state = blank_state(model, tables)
    for rows in history:
        placed = arrivals.place(model, state, rows)
        placed.clocks[:, ClockSlot.RESTING] = 1.0
        deadlines, _ = silences.among(model, state.tables[DEADLINES], rows, placed)
        state = placed.taken_into(state.changed({DEADLINES: deadlines}))
    return state.changed({STREAMS: Table.of(*state.tables[STREAMS].select())})


@dataclass
class _Call:
    """One step's outcome, the state that it began with, and that of the rows from before the history's end."""

    outcome: Outcome
    start: State
    looks_back: bool
    past: State | None = None


class Engine:
    """`state` moves on with each call. The state that it began with is left as it is, so to forget is to drop it."""

    def __init__(self, model: Fitted, state: State, policy: Policy, workers: Workers) -> None:
        self.model, self.state, self.policy, self._scorer = model, state, policy, scorer_for(model, policy, workers)
        #: Other budgets, which are shown the same evidence.
        self.trials: Trials | None = None
        self._book: Book | None = None

    @property
    def now(self) -> float:
        """The moment that most streams have reached."""
        return silences.present(self.model, self.state)

    def step(
        self,
        parts: Iterable[Rows],
        as_they_came: bool = False,
        looks_back: bool = False,
        tracer: Observer | None = None,
        report: Callable[[int], object] = bool,
    ) -> Outcome:
        """Judge a table in time order, or as a stream would have it. The verdicts are in its own order.

        If it `looks_back`, rows from before the history's end are judged as a history of their own, which is then
        dropped. The `tracer` is shown all that is judged, and `report` is told how many rows are done.
        """
        form, done = self.model.long_form, 0
        most_rows = self._scorer.step_rows * (1 if form is None else len(form.steps))
        count, stretches = order.stretches(self.model, self.state, parts, as_they_came, most_rows)
        call = _Call(Outcome(self.model, self.state, count, tracer), self.state, looks_back)
        for rows, places in stretches:
            verdicts = self._of_rows(rows, call) if form is None else self._of_readings(rows, form, call)
            call.outcome.verdicts.put(places, verdicts)
            report(done := done + len(places))
        call.outcome.counts[NO_TIME] = count - done
        for incident in call.past.open_incidents if call.past else ():
            call.outcome.incidents[incident.id] = incident._replace(is_open=False, ending=RECOVERED)
        return call.outcome

    def _of_rows(self, rows: Rows, call: "_Call", beside: NewMetrics | None = None) -> Verdicts:
        if not (call.looks_back and (earlier := self._earlier(call.start, rows)).any()):
            self.state, verdicts = self._judge(self.state, rows, call.outcome, beside=beside)
            return verdicts
        verdicts = Verdicts.blank(len(earlier))
        call.past, found = self._in_the_past(call.past, call.start, rows.take(earlier), call.outcome)
        verdicts.put(earlier, found)
        if not earlier.all():
            self.state, found = self._judge(self.state, rows.take(~earlier), call.outcome, beside=beside)
            verdicts.put(~earlier, found)
        return verdicts

    def _of_readings(self, rows: Rows, form: LongForm, call: "_Call") -> Verdicts:
        lined = Lined.up(rows, self.model.streams(rows), self.state.tables[frames.TABLE], form.fresh)
        new = np.flatnonzero(lined.is_new)
        beside = None
        of_frames = Verdicts.blank(0)
        if len(new):
            after = np.searchsorted(lined.completed_by, new)
            beside = NewMetrics(self.model, self.policy, self.state, rows.take(new), after)
            self.state = self.state.changed(beside.tables)
        if len(lined.completed_by):
            of_frames = self._of_rows(lined.frames, call, beside)
        verdicts, is_stale = lined.spread(of_frames, rows.times.moments), lined.uses == Use.STALE
        if beside is not None:
            if not beside.has_followed:
                list(beside.follow(book := call.outcome.book(self.policy, self.state), np.array([self.state.elapsed])))
                self.state = book.taken_into(self.state)
            verdicts.put(new, beside.verdicts)
        verdicts.reasons[is_stale] = AGAIN
        call.outcome.counts[AGAIN] += int(is_stale.sum())
        self.state = self.state.changed(
            {frames.TABLE: self.state.tables[frames.TABLE].put(lined.streams, lined.memories)}
        )
        return verdicts

    def rehearse(self, parts: Iterable[Rows], looks_back: bool) -> list[str]:
        """Go through a table, so that the next `step` judges it with hindsight. The state stays. Return notes."""
        start = self.state
        with self._scorer.rehearsing() as has_hindsight:
            if has_hindsight:
                self.step(parts, looks_back=looks_back)
        self.state = start
        return [NO_HINDSIGHT] * (not has_hindsight)

    def tick(self, now: float) -> Outcome:
        """Open and end the incidents that a moment calls for when no row has come. No clock is moved."""
        outcome = Outcome(self.model, self.state)
        deadlines, found, elapsed = silences.at(self.model, self.state, now)
        book = outcome.book(self.policy, self.state)
        lapses.begin(book, found, now, elapsed)
        incidents.expire(book, elapsed, by_a_row=False)
        if book.has_changed:
            self.state = book.taken_into(self.state.changed({DEADLINES: deadlines}))
        return outcome

    def swap(self, old: State, recent: Iterable[Rows] = ()) -> Outcome:
        """Carry on from another model's state, with its incidents, ids, budgets and clocks.

        This model's memory is brought up to date by those of the `recent` rows that are after its history.
        """
        model, outcome = self.model, Outcome(self.model, old)
        self.go_through(recent, are_frames=True)
        state, streams_behind = handover.carried_on(model, old, self.state)
        state = state.changed(self._scorer.restarted(state.tables, streams_behind, state.tables))
        lapses.end_unexpected(book := outcome.book(self.policy, state))
        self.state = book.taken_into(state)
        return outcome

    def go_through(self, parts: Iterable[Rows], are_frames: bool = False) -> None:
        """Learn from those of some rows that are after the history, before a `swap`. They may be long form's frames."""
        model, call = self.model, _Call(Outcome(self.model, self.state), self.state, looks_back=False)
        unseen = [rows.take(~order.before_the_end(model, self.state, rows)) for rows in parts]
        for rows, _ in order.stretches(model, self.state, unseen, True, self._scorer.step_rows)[1]:
            form = None if are_frames else model.long_form
            self._of_rows(rows, call) if form is None else self._of_readings(rows, form, call)

    def answer(self, number: int, answer: str, unremembered: Incident | None = None) -> Outcome:
        """Take a person's word on an incident. One that this state has not seen may be given whole."""
        arguments.check_word("The answer", answer, ANSWERS)
        outcome = Outcome(self.model, state := self.state)
        book = outcome.book(self.policy, state)
        incident = next((each for each in book.reported() if each.id == number), None)
        if incident is None and unremembered is not None:
            incident = unremembered._replace(is_open=False, ending=unremembered.ending or ACCEPTED)
        if incident is None:
            known = (
                f"The latest is {state.last_id}, and {MOST_PAST:,} are kept." if state.last_id else "It has had none."
            )
            raise ValueError(f"This monitor has no incident {number}. {known}")
        if answer == NORMAL and incident.is_open and not (incident.is_silence or incident.idle):
            state = state.changed(self._scorer.accept(state.tables, incident.owner, incident.columns))
        answers.take(book, incident, answer)
        self.state = book.taken_into(state)
        return outcome

    def mute(self, start: float, end: float, keys: Mapping[str, Any]) -> list[str]:
        """Neither report nor learn some entities' rows between two moments. Return notes."""
        mute = mutes.checked(self.model, start, end, keys)
        self.state = self.state._replace(mutes=[*self.state.mutes, mute][-mutes.MOST_MUTES :])
        entity_keys = ", ".join(f"{name} {value}" for name, value in mute.keys.items())
        stranger = f"The history had no {entity_keys}. It is muted all the same, so check the name."
        return [stranger] * mutes.is_of_a_stranger(self.model, mute)

    def unmute(self, now: float, keys: Mapping[str, Any]) -> None:
        """Cut short, at a moment, the mutes that have just these keys."""
        wanted = mutes.checked(self.model, now, now, keys).keys
        cut = (mute._replace(end=min(mute.end, now)) if mute.keys == wanted else mute for mute in self.state.mutes)
        self.state = self.state._replace(mutes=[mute for mute in cut if mute.start <= mute.end])

    def tell(self, rows: Rows) -> Outcome:
        """Take the labels of rows that came before."""
        outcome, timed = Outcome(self.model, self.state), ~np.isnan(rows.times.moments)
        tables, missing = self._scorer.tell(self.state.tables, rows.take(timed)) if timed.any() else ({}, 0)
        self.state = self.state.changed(tables)
        outcome.counts[NOT_FOUND] = missing + int((~timed).sum())
        return outcome

    def _judge(
        self, state: State, rows: Rows, outcome: Outcome, filled: Bools | None = None, beside: NewMetrics | None = None
    ) -> tuple[State, Verdicts]:
        """Take rows through the stages. The gaps before some may be known to have been `filled` by other rows."""
        placed = arrivals.place(self.model, state, rows, self._scorer.vouched(state.tables, rows))
        if filled is not None:
            placed.gaps[filled] = 0.0
        heeded, is_muted = mutes.applied(self.model, state.mutes, rows, placed) if state.mutes else (placed, None)
        evidence = self._scorer.score(state.tables, rows, heeded, outcome.tracer is not None)
        deadlines, found = silences.among(self.model, state.tables[DEADLINES], rows, placed)
        if self.trials is not None:
            self.trials.follow(evidence, heeded, found)
        book = self._book = outcome.book(self.policy, state, self._book)
        turns: Iterable[float] = Tracker(book, evidence).turns(heeded, found)
        if beside is not None:
            turns = heapq.merge(turns, beside.follow(book, np.append(state.elapsed, placed.elapsed)))
        deque(turns, maxlen=0)
        outcome.take_in(rows, placed, evidence, is_muted)
        state = book.taken_into(placed.taken_into(state.changed(evidence.tables | {DEADLINES: deadlines})))
        return self._scorer.without_idle_newcomers(
            self.model, state
        ) if self.model.has_members else state, evidence.verdicts

    def _earlier(self, start: State, rows: Rows) -> Bools:
        earlier = order.before_the_end(self.model, start, rows)
        return earlier & ~self._scorer.vouched(start.tables, rows) if earlier.any() else earlier

    def _in_the_past(self, past: State | None, start: State, rows: Rows, outcome: Outcome) -> tuple[State, Verdicts]:
        """Rows that lie unseen among the latest keep what has settled, and the waits between them are no silences."""
        is_among = order.unseen_among_the_latest(self.model, start, rows)
        if past is None:
            streams, firsts = np.unique(self.model.streams(rows), return_index=True)
            past = blank_state(self.model, self._scorer.blank(start.tables))._replace(
                past=start.past, mutes=start.mutes
            )
            past = past.changed(self._scorer.restarted(past.tables, streams[is_among[firsts]], start.tables))
        past, verdicts = self._judge(past._replace(last_id=self.state.last_id), rows, outcome, is_among)
        self.state = self.state._replace(last_id=past.last_id)
        outcome.counts[EARLIER] += len(is_among)
        return past, verdicts
