"""Score the rows of a series or of a fleet."""

import numpy as np

from csslm.history.entities.keys import grouped
from csslm.history.series import Runs, TimeSteps
from csslm.history.table import Table
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.columns import Rows
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import ClockSlot
from csslm.monitor.legacy import channel_scoring, feature_extraction, newcomers, trigger
from csslm.monitor.legacy.channel_scoring import Scale
from csslm.monitor.legacy.feature_extraction import Derived
from csslm.monitor.legacy.layout import Feature, LegacyFact, LegacyTrait
from csslm.monitor.legacy.memory import TABLE
from csslm.monitor.legacy.reasons import LegacyReasons, bands
from csslm.monitor.legacy.series import LegacySeries
from csslm.monitor.scoring.protocol import Evidence, Scorer, Tables
from csslm.monitor.series.rounds import Batch, by_run, rounds, step_rows
from csslm.monitor.verdicts import Verdicts


class LegacyScorer(Scorer):
    def __init__(self, model: LegacySeries, limits: Limits, n_jobs: int | None) -> None:
        ahead.prepare([Job.SCORING], n_jobs)
        self._model, self._limits, self._n_jobs, self._fresh = model, limits, n_jobs, model.panel.fresh
        self._unused, self.step_rows = model.panel.unused, step_rows(len(model.watched.numbers) * len(Feature))

    def blank(self, source: Tables) -> Tables:
        return {TABLE: Table.empty(len(self._unused))}

    def restarted(self, tables: Tables, streams: Ints, source: Tables) -> Tables:
        return {TABLE: tables[TABLE].put(streams, self._restarted(source[TABLE].get(streams, self._unused)))}

    def _restarted(self, memories: Floats) -> Floats:
        return self._fresh.unpack(memories).restarted().packed()

    def forget(self, tables: Tables, streams: Ints) -> Tables:
        return {TABLE: tables[TABLE].without(streams)}

    def score(self, tables: Tables, rows: Rows, arrivals: Arrivals, wants_bands: bool) -> Evidence:
        kinds, memories = arrivals.kinds, tables[TABLE].get(arrivals.streams, self._unused)
        banded = np.empty((1, 3, *rows.numbers.shape)) if wants_bands else None
        batch = Batch(rows, arrivals, Evidence(Verdicts.blank(len(kinds)), {}, {}, banded))
        stages = lambda slots: newcomers.rows_to_the_next_stage(memories[slots])  # noqa: E731
        for turn in rounds(self._model, arrivals, stages):
            memories[turn.forgotten] = self._unused
            if len(turn.jumped):
                memories[turn.jumped] = self._restarted(memories[turn.jumped])
            # One row has no use for earlier periods, which may be most of a memory.
            for places, starts in turn.each_apart(width := len(self._unused) - self._fresh.cycles.size):
                self._judge(batch, places, starts, self._restarted(memories[arrivals.slots[places], :width]))
            if len(turn.live):
                memories[turn.live] = self._judge(batch, turn.places, turn.starts, memories[turn.live])
        return batch.found._replace(tables={TABLE: tables[TABLE].put(arrivals.streams, memories)})

    def _judge(self, batch: Batch, places: Ints, starts: Ints, memories: Floats) -> Floats:
        """Judge runs of a batch's rows, which begin at `starts` among these places. Return their memories."""
        model, arrivals, memory = self._model, batch.arrivals, self._fresh.unpack(memories)
        is_whole = len(starts) == 2 and len(places) == len(arrivals.kinds)
        rows, firsts = batch.rows if is_whole else batch.rows.take(places), places[starts[:-1]]
        slots = arrivals.slots[firsts]
        runs = Runs(starts, arrivals.places[slots] % len(model.panel.models))
        traits, allowed = model.panel.stack.traits[runs.members], model.roster.allowed[runs.members]
        scale = Scale._make(part[runs.members] for part in model.panel.scale)
        if len(new := np.flatnonzero(arrivals.places[slots] < 0)):
            newcomers.adapt(new, memory.shown[new], traits, scale, allowed, model.cadence.step)

        if not memory.cycles.size:
            traits[..., LegacyTrait.KEPT] = 0.0
        members = runs.by_row(runs.members)
        steps = model.roster.steps[members]
        waits = batch.waits(places, steps)
        pace = TimeSteps.after(waits, steps, model.roster.regular[members])
        carried = feature_extraction.ColumnHistories(memory.columns, memory.cycles)
        derived = model.panel.stack.advance(runs, traits, carried, rows.readings, pace, self._n_jobs)
        evidence, silences = self._evidence(members, derived, rows.codes), arrivals.gaps[places] / runs.by_row(allowed)
        channels = channel_scoring.channels_of(evidence, derived, silences, starts, traits, scale, memory.smoothed)

        budgets = batch.budgets(firsts)
        alarms = trigger.pulled(channels, starts, scale.bursty, self._limits, budgets, memory.channels, memory.counts)
        arrivals.clocks[:, ClockSlot.BUDGET_USED.value] = budgets.budgets_used
        out = batch.found.verdicts
        out.moments[places], out.scores[places] = rows.times.moments, channels.scores
        out.p_values[places] = model.calibration.p_values(channels.scores)
        out.flagged[places], out.active[places], out.thresholds[places], culprits = alarms
        for run, some in by_run(np.flatnonzero(alarms.flagged), starts):
            reasons = LegacyReasons(model.panel.models[runs.members[run]], rows, derived, waits, self._n_jobs)
            batch.blame(model, places[some], *reasons.of(some, culprits, channels.levels))

        if batch.found.bands is not None:
            batch.found.bands[0][:, :, places] = bands(runs.by_row(traits), derived.facts)
        for run in new.tolist():
            shown = slice(starts[run], starts[run + 1])
            newcomers.learn(
                memory.shown[run], traits[run], model.features.traits, derived.facts[..., shown], waits[shown]
            )
        return memory.packed()

    def _evidence(self, members: Ints, derived: Derived, codes: Floats) -> channel_scoring.DetectorScores:
        """All share the detectors. A member with a long history has a guard of its own."""
        model, n_jobs = self._model, self._n_jobs
        if not model.has_members:
            return model.channel_scorer.evidence(derived, codes, n_jobs)
        surprisals = np.empty((len(members), len(model.watched.names)))
        for member, some in grouped(model.panel.guards[members]).items():
            facts = derived.facts[: LegacyFact.RESIDUAL + 1, :, some]
            surprisals[some] = model.panel.models[member].channel_scorer.surprisals(facts, codes[:, some], n_jobs)
        return channel_scoring.DetectorScores(model.channel_scorer.averages(derived, codes, n_jobs), surprisals)
