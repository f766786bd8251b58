"""Score the rows of a series or of a fleet: baseline, windows, spheres and checks, and then the trigger."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from csslm.history.entities.keys import grouped
from csslm.history.series import Runs, TimeSteps
from csslm.history.shelf import Shelf
from csslm.history.table import Table
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor.alerting import trigger
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.baseline import expecting, layout
from csslm.monitor.baseline.layout import LONGEST_WAIT, ROWS, Fact, Trait
from csslm.monitor.columns import Rows
from csslm.monitor.explain import signs
from csslm.monitor.explain.reasons import Seen, SeriesReasons, bands, blames_of
from csslm.monitor.explain.signs import Departures, Signs
from csslm.monitor.features import windows
from csslm.monitor.features.windows import Described, Frame, WindowFact
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import ClockSlot
from csslm.monitor.scoring import checks, hindsight, spheres
from csslm.monitor.scoring.protocol import Evidence, Scorer, Tables
from csslm.monitor.series.model import (
    BASELINE,
    MEMORIES,
    POOLS,
    PROFILES,
    SHELVES,
    SIGNS,
    SPHERES,
    TRIGGER,
    WINDOWS,
    SeriesModel,
)
from csslm.monitor.series.rounds import Batch, by_run, rounds, step_rows
from csslm.monitor.verdicts import Verdicts

# A newcomer's first rows show how long it may wait: twice the longest wait among them.
_FIRST_ROWS, _PATIENCE = 16, 2.0
# A blank is long after so many others. A cell that is just grossly far from its partner has the second as its size.
_LONG_BLANK, _APART = 16, 4.0


class SeriesScorer(Scorer):
    def __init__(self, model: SeriesModel, policy: Policy, n_jobs: int | None) -> None:
        ahead.prepare([Job.MONITORING], n_jobs)
        self._model, self._policy, self._n_jobs, self._fresh = model, policy, n_jobs, model.fresh
        self._limits = policy.limits
        self.step_rows = step_rows(model.design.frame.features)
        self._hindsight: _Hindsight | None = None

    def blank(self, source: Tables) -> Tables:
        return {name: Table.empty(len(self._fresh[name])) for name in MEMORIES} | {n: source[n] for n in SHELVES}

    def restarted(self, tables: Tables, streams: Ints, source: Tables) -> Tables:
        memories = self._restarted(self._memories(source, streams))
        return {name: tables[name].put(streams, rows) for name, rows in memories.items()}

    def _memories(self, tables: Tables, streams: Ints) -> dict[str, Floats]:
        return {name: tables[name].get(streams, self._fresh[name]) for name in MEMORIES}

    def _restarted(self, memories: dict[str, Floats]) -> dict[str, Floats]:
        self._model.design.grid.restart(memories[BASELINE])
        memories[WINDOWS][:] = memories[SIGNS][:] = 0.0
        trigger.restart(memories[TRIGGER])
        return memories

    def forget(self, tables: Tables, streams: Ints) -> Tables:
        shelves = {name: Shelf.over(tables[name]) for name in SHELVES}
        return {name: (tables | shelves)[name].without(streams) for name in self._fresh}

    def accept(self, tables: Tables, stream: int, columns: list[str]) -> Tables:
        memories = tables[BASELINE].get(streams := np.array([stream]), self._fresh[BASELINE])
        places = [self._model.places[name] for name in columns if name in self._model.watched.numbers]
        self._model.design.grid.slots(memories)[0, places, layout.Slot.ACCEPTING] = 1.0
        changed = {BASELINE: memories, WINDOWS: self._fresh[WINDOWS][None].copy()} if memories[0, ROWS] else {}
        return {name: tables[name].put(streams, rows) for name, rows in changed.items()}

    @contextmanager
    def rehearsing(self) -> Iterator[bool]:
        self._hindsight = _Hindsight(self._model)
        yield True
        self._hindsight.look_back()
        calibration, (rate, _, _, _, is_tracked, adapts) = self._model.hindsight, self._limits
        self._limits = self._model.limits_of(calibration, rate, is_tracked)._replace(adapts=adapts)

    def score(self, tables: Tables, rows: Rows, arrivals: Arrivals, wants_bands: bool) -> Evidence:
        banded = np.empty((1, 3, *rows.numbers.shape)) if wants_bands else None
        blank = Signs.blank(self._model.watched.names, self._model.places, count := len(arrivals.kinds))
        batch = Batch(rows, arrivals, Evidence(Verdicts.blank(count), {}, {}, banded, blank))
        tables = {name: tables[name] for name in MEMORIES} | {name: Shelf.over(tables[name]) for name in SHELVES}
        for turn in rounds(self._model, arrivals):
            if len(turn.forgotten):
                tables |= self.forget(tables, arrivals.streams[turn.forgotten])
            if len(turn.jumped):
                tables |= self.restarted(tables, arrivals.streams[turn.jumped], tables)
            for places, starts in turn.each_apart(sum(len(self._fresh[name]) for name in MEMORIES)):
                self._judge(batch, places, starts, tables, is_live=False)
            if len(turn.live):
                tables |= self._judge(batch, turn.places, turn.starts, tables, is_live=True)
        return batch.found._replace(tables=tables)

    def _judge(self, batch: Batch, places: Ints, starts: Ints, tables: Tables, is_live: bool) -> Tables:
        """Judge runs of a batch's rows, which begin at `starts` among these places. Return the tables after them."""
        model, arrivals, limits, n_jobs = self._model, batch.arrivals, self._limits, self._n_jobs
        (recipe, grid, frame, *_), panel, roster = model.design, model.panel, model.roster
        is_whole = len(starts) == 2 and len(places) == len(arrivals.kinds)
        rows, firsts = batch.rows if is_whole else batch.rows.take(places), places[starts[:-1]]
        slots = arrivals.slots[firsts]
        streams, is_new = arrivals.streams[slots], arrivals.places[slots] < 0
        runs = Runs(starts, arrivals.places[slots] % len(model.members))
        memories = self._memories(tables, streams) if is_live else self._restarted(self._memories(tables, streams))
        shelves = {name: Shelf.over(tables[name]) for name in SHELVES}
        loans = {name: shelf.lend(streams, self._fresh[name], is_live) for name, shelf in shelves.items()}

        members = runs.by_row(runs.members)
        steps = roster.steps[members]
        waits, allowed = batch.waits(places, steps), roster.allowed[members]
        for run in is_new.nonzero()[0].tolist():
            some = slice(starts[run], starts[run + 1])
            allowed[some] = _allowed_to_a_newcomer(memories[BASELINE][run], waits[some] / steps[some], allowed[some])
        inputs = panel.feeder.inputs(rows, waits, steps, roster.leaps[members], np.ones(len(places), bool))
        learning = memories[BASELINE], loans[PROFILES], limits.adapts, n_jobs
        facts = expecting.expect(panel.baselines, grid, recipe, runs, is_new, inputs, *learning)
        turns = TimeSteps.after(waits, steps, roster.regular[members]).turns
        described = windows.describe(
            panel.describers, frame, recipe, runs, facts[Fact.LEVEL], turns, memories[WINDOWS], n_jobs
        )
        _pass_over(facts, described, frame, self._policy.min_changes)
        failures = checks.failures(facts, described.findings)
        given = described.standard, described.present, inputs.days, failures.any_failed
        learning = memories[SPHERES], loans[POOLS], limits.adapts, n_jobs
        scores, readings = spheres.read(panel.plan, panel.gauges, panel.means, recipe, runs, is_new, given, *learning)
        channels = failures.channels(panel.plan, scores[1], readings[1], silences := arrivals.gaps[places] / allowed)

        seen = Seen(rows, waits, facts, described, readings[1], channels)
        self._decide(batch, places, runs, seen, (scores[0], readings[0]), memories[TRIGGER], is_live)
        found = batch.found.signs
        assert found is not None
        traits = runs.by_row(panel.baselines.traits[runs.members][..., [Trait.SIDE, Trait.UNJUDGED]])
        blames = blames_of(panel.plan, seen, traits[..., 1])
        found.cells[places] = signs.follow(starts, _departures(seen, traits[..., 0].T), blames, waits, memories[SIGNS])
        sudden, gauges = spheres.suddenness(recipe, readings[1], frame.scales), panel.means[members, 4:]
        severities = spheres.severities(recipe, sudden, channels[:, checks.SPHERES], gauges)
        found.severities[places] = np.maximum(severities, failures.severities(channels, silences, self._policy.bar))
        found.scores[places] = channels[:, checks.SPHERES]
        found.silences[places] = arrivals.waits[places] * (silences > 1.0)
        if batch.found.bands is not None:
            batch.found.bands[0][:, :, places] = bands(runs.by_row(panel.baselines.traits[runs.members]), rows, facts)
        if not is_live:
            return tables
        changed = {name: tables[name].put(streams, memories[name]) for name in MEMORIES}
        return changed | {name: shelf.returned(streams, loans[name]) for name, shelf in shelves.items()}

    def _decide(
        self,
        batch: Batch,
        places: Ints,
        runs: Runs,
        seen: Seen,
        ranking: tuple[Floats, Floats],
        memories: Floats,
        is_live: bool,
    ) -> None:
        """Fill in the verdicts, and charge the alarms. The `ranking` is the scores and readings with any echo."""
        model, out, channels, calibration = self._model, batch.found.verdicts, seen.channels, self._model.calibration
        scores = ranking[0]
        if self._hindsight is not None:
            streams = batch.arrivals.streams[batch.arrivals.slots[places]]
            scores = self._hindsight.of(streams, runs.by_row(runs.members), *ranking, is_live)
            calibration = model.hindsight
        # With a tracked threshold, the rows round a fault must not spend its alarms.
        channels[:, checks.SPHERES] = (
            np.minimum(scores, channels[:, checks.SPHERES]) if self._limits.is_tracked else scores
        )
        scores = checks.with_failures(scores, channels)
        budgets = batch.budgets(places[runs.starts[:-1]])
        alarms = trigger.pulled(checks.lifted(channels, self._limits), runs.starts, self._limits, budgets, memories)
        batch.arrivals.clocks[:, ClockSlot.BUDGET_USED.value] = budgets.budgets_used
        out.moments[places], out.scores[places] = seen.rows.times.moments, scores
        out.p_values[places] = calibration.p_values(scores)
        out.flagged[places], out.active[places], out.thresholds[places], culprits = alarms
        if self._hindsight is None or self._hindsight.has_looked_back:
            for run, some in by_run(alarms.flagged.nonzero()[0], runs.starts):
                reasons = SeriesReasons(model, model.members[runs.members[run]], seen)
                batch.blame(model, places[some], *reasons.of(some, culprits))


def _pass_over(facts: Floats, described: Described, frame: Frame, least: Floats | None) -> None:
    """Blank the features of the cells that have long been blank, or whose departure is too small to matter."""
    is_void = np.isnan(facts[Fact.AMOUNT]) & (facts[Fact.RUN] >= _LONG_BLANK)
    if least is not None:
        expected = facts[Fact.EXPECTED]
        is_void |= np.abs(facts[Fact.AMOUNT] - expected) < least[0, :, None] + least[1, :, None] * np.abs(expected)
    if is_void.any():
        facts[Fact.LEVEL, is_void], described.findings[WindowFact.FAR :, is_void] = np.nan, 0.0
        by_feature = np.tile(is_void.T, frame.features // frame.columns + 1)[:, : frame.features]
        described.present[by_feature] = described.standard[by_feature] = np.nan


def _departures(seen: Seen, sides: Floats) -> Departures:
    """Besides its level, a cell's size is its innovation, or how far it is from its partner."""
    facts, findings, columns = seen.facts, seen.described.findings, len(sides)
    levels = np.where(sides * facts[Fact.LEVEL] < 0, 0.0, facts[Fact.LEVEL])
    sizes = np.fmax(np.abs(seen.described.features[:, columns : 2 * columns].T), _APART * findings[WindowFact.APART])
    return Departures(levels, np.ascontiguousarray(sizes), facts[Fact.RUN], facts[Fact.STUCK], facts[Fact.IS_SETTLED])


def _allowed_to_a_newcomer(memory: Floats, steps: Floats, allowed: Floats) -> Floats:
    """Return how many rows may fall due before each of one newcomer's, and remember its longest early wait."""
    is_early: Bools = memory[ROWS] + np.arange(len(steps)) < _FIRST_ROWS
    memory[LONGEST_WAIT] = steps[is_early].max(initial=memory[LONGEST_WAIT])
    return np.where(is_early, np.inf, np.maximum(allowed, _PATIENCE * memory[LONGEST_WAIT]))


class _Hindsight:
    """It notes the readings of a rehearsal, and hands out the scores when the same rows come again in the same runs."""

    def __init__(self, model: SeriesModel) -> None:
        self._model, self._done, self.has_looked_back = model, 0, False
        self._noted: list[tuple[Ints, Ints, NDArray[np.float32], Floats, Bools]] = []
        self._scores = np.empty(0)

    def of(self, streams: Ints, members: Ints, live: Floats, readings: Floats, is_live: bool) -> Floats:
        if self.has_looked_back:
            self._done += len(streams)
            return self._scores[self._done - len(streams) : self._done]
        # A newcomer's spheres are borrowed, and a row off its clock has no sides.
        has_sides = is_live & (members < max(len(self._model.expected), 1))
        self._noted.append((streams, members, readings.astype(np.float32), live, has_sides))
        return live

    def look_back(self) -> None:
        model, self.has_looked_back = self._model, True
        if not self._noted:
            return
        streams, members, readings, self._scores, has_sides = map(np.concatenate, zip(*self._noted, strict=True))
        chosen = np.flatnonzero(has_sides)
        for rows in (chosen[some] for some in grouped(streams[chosen]).values()) if len(chosen) else ():
            covering = hindsight.covering(model.design.frame, model.design.recipe, readings[rows])
            gauge = model.panel.means[members[rows[0]]]
            self._scores[rows] = hindsight.scores(model.panel.plan, model.design.recipe, covering, gauge[2:4])
