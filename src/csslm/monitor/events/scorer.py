"""Score events, and take in their labels.

A time moves more than its own entities' histories: labels come of age by it, and lulls are counted. So the latest rows
are held back from the memory, and gone through again before each new one. Those with a wrong time are simply dropped.

All rows share one budget. Each entity has a smaller one too. Past `BURST_BUDGET` its rows join its incident without
an alarm, unless they leap above its peak, so one entity cannot spend the others' alarms.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from csslm.history.clock import Times
from csslm.history.entities import recurrences
from csslm.history.entities.feature_extraction import Derived, EntityHistories, EventBatch
from csslm.history.entities.keys import NOBODY
from csslm.history.entities.labels import Marked
from csslm.history.table import Table
from csslm.kernels.arrays import Bools
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor.alerting.budget import BURST_BUDGET, LEAP, ONSET_BUDGET, Limits, rise, spent
from csslm.monitor.columns import Rows
from csslm.monitor.events import inputs
from csslm.monitor.events import memory as stored
from csslm.monitor.events.model import EventModel
from csslm.monitor.events.reasons import EventReasons, Explanation, bands
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import Arrival, ClockSlot
from csslm.monitor.scoring.protocol import Blame, Evidence, Scorer, Tables
from csslm.monitor.verdicts import Verdicts
from csslm.partitions.workers import Workers

#: So many rows are held back at least. They are let go in blocks, so that most single rows change no table.
HELD_ROWS, HELD_BLOCK = 256, 256
# So many rows are explained at a time.
_EXPLAINED = 512
_STEP_CELLS = 8_000_000


def step_rows(width: int) -> int:
    """Return a number of rows whose features take little memory, and yet are worth a merge of the tables."""
    return max(_STEP_CELLS // width, 1024)


class EventScorer(Scorer):
    def __init__(self, model: EventModel, limits: Limits, workers: Workers) -> None:
        ahead.prepare([Job.ENTITIES, Job.SCORING], workers.n_jobs)
        self._model, self._extractor, self._limits, self._workers = model, model.extractor, limits, workers
        self.step_rows = step_rows(len(model.inputs))

    def blank(self, source: Tables) -> Tables:
        return stored.blank(self._extractor)

    def tell(self, tables: Tables, rows: Rows) -> tuple[Tables, int]:
        entity_keys = self._model.entity_keys(rows)
        marked = Marked(rows.times.moments, entity_keys.hashes, entity_keys.anomalous.astype(np.float64))
        memory, is_missing = self._extractor.told(stored.unpacked(tables, self._extractor), marked, may_retract=True)
        return stored.packed(memory), int(is_missing.sum())

    def vouched(self, tables: Tables, rows: Rows) -> Bools:
        """However old a row is, it is unseen if it is later than all of one of its entities' rows."""
        memory, moments = stored.unpacked(tables, self._extractor), rows.times.moments
        times, found = np.concatenate([memory.held.moments, moments]), np.zeros(len(moments), bool)
        if moments[0] >= memory.last and (times[1:] >= times[:-1]).all():
            return found
        every = np.hstack([memory.held.hashes, self._model.entity_keys(rows).hashes])
        for store, hashes, population in zip(memory.stores, every, self._extractor.keys, strict=True):
            earlier = pl.DataFrame({"time": times, "entity": hashes}).select(
                pl.col("time").cum_max().shift().over("entity")
            )
            hashes, latest = hashes[-len(moments) :], earlier.to_series().to_numpy()[-len(moments) :]
            latest = np.fmax(latest, store.get(hashes, -np.inf)[:, recurrences.LAST])
            found |= (latest < moments) & (hashes != NOBODY) & population.repeats
        return found & (moments >= max(self._model.training.first, memory.last - self._extractor.horizon))

    def score(self, tables: Tables, rows: Rows, arrivals: Arrivals, wants_bands: bool) -> Evidence:
        model, kinds, moments = self._model, arrivals.kinds, rows.times.moments
        # A row that is wrongly ahead is judged as if it came now.
        errors = arrivals.waits * (kinds == Arrival.AHEAD.value)
        rows = rows._replace(times=Times(moments - errors, rows.times.local - errors))
        given = inputs.event_batch(rows)
        memory, pieces = stored.unpacked(tables, self._extractor), []
        counted = (kinds <= Arrival.FOLLOWED.value) | (
            (kinds == Arrival.LATE.value) & (arrivals.waits >= -self._extractor.horizon)
        )
        goes_back, is_again = (kinds == Arrival.FOLLOWED.value) & (arrivals.waits < 0), kinds == Arrival.AGAIN.value
        # A row that is sent again as an anomaly tells its label, to the rows after it.
        tells = is_again & given.anomalous & (self._extractor.delay is not None)
        cuts = (goes_back[1:] | (is_again[:-1] & ~is_again[1:] & tells.any())).nonzero()[0] + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(kinds)]):
            memory = self._gone_back(memory, given.moments[start]) if goes_back[start] else memory
            found, memory = self._derive(memory, given.take(slice(start, stop)), counted[start:stop])
            pieces.append(found)
            if len(labels := start + tells[start:stop].nonzero()[0]):
                memory, _ = self._extractor.told(memory, given.marked.take(labels), may_retract=False)
        derived = _joined(pieces)
        columns, verdicts = model.columns(rows, derived), Verdicts.blank(len(kinds))
        verdicts.scores[:], verdicts.p_values[:] = model.judged(rows, derived, columns, self._workers.n_jobs)
        verdicts.moments[:], verdicts.thresholds[:] = moments, self._limits.threshold
        bursts = _Bursts(tables[stored.BURSTS], self._limits)
        blames = self._alarm(
            verdicts, arrivals, EventReasons(model, rows, derived, columns, self._workers.n_jobs), bursts
        )
        changed = stored.packed(memory) | {stored.BURSTS: bursts.table(arrivals.elapsed[-1])}
        banded = np.array([bands(model, rows, derived, key) for key in range(len(model.keys))]) if wants_bands else None
        return Evidence(verdicts, blames, changed, banded)

    def _derive(
        self, memory: EntityHistories, rows: EventBatch, counted: Bools, hold: int = HELD_ROWS
    ) -> tuple[list[Derived], EntityHistories]:
        """Derive rows after those that are held, and return the memory that holds the latest."""
        known, rows = len(memory.held.moments), memory.held.then(rows)
        counted = np.concatenate([np.ones(known, bool), counted])
        clock = np.maximum.accumulate(np.where(counted, np.maximum(rows.moments, memory.last), memory.last))
        spare, pieces = int(counted.sum()) - hold, []
        cut = int(counted.cumsum().searchsorted(spare - spare % HELD_BLOCK if hold else spare, side="right"))
        for some, only_last in ((slice(0, cut), 0), (slice(cut, len(clock)), max(len(clock) - max(cut, known), 1))):
            if some.stop > some.start:
                found, memory = self._extractor.advance(
                    memory, rows.take(some), counted[some], clock[some], self._workers, only_last
                )
                pieces.append(found)
        derived = [Derived(features[known:], facts[known:]) for features, facts in _joined(pieces)]
        held = rows if not cut and counted.all() else rows.take(cut + np.flatnonzero(counted[cut:]))
        return derived, memory._replace(held=held)

    def _gone_back(self, memory: EntityHistories, moment: float) -> EntityHistories:
        """Drop the held rows that had leapt beyond a moment. If it is before them all, time goes on from there."""
        held = memory.held
        if memory.last <= moment:
            is_later = held.moments > moment
            has_leapt = (held.moments[is_later] > moment + self._extractor.lull).all()
            return memory._replace(held=held.take(~is_later)) if has_leapt else memory
        _, memory = self._derive(memory, held.take(slice(0)), np.empty(0, bool), hold=0)
        return memory._replace(last=moment, idle=memory.idle + moment - memory.last)

    def _alarm(
        self, verdicts: Verdicts, arrivals: Arrivals, reasons: EventReasons, bursts: "_Bursts"
    ) -> dict[int, Blame]:
        """Fill in the alarms, and return the blames."""
        rate, threshold, _, _, is_tracked, _ = self._limits
        rows = (arrivals.kinds != Arrival.AGAIN.value).nonzero()[0]
        budget_used = float(arrivals.clocks[0, ClockSlot.BUDGET_USED]) * is_tracked
        scores, explained, blames = verdicts.scores[rows], dict[int, Explanation](), {}
        high = (scores > threshold).nonzero()[0]
        for turn, score in enumerate(scores.tolist()):
            alarms = False
            if score > threshold and score > threshold + rise(budget_used, ONSET_BUDGET):
                if (row := int(rows[turn])) not in explained:
                    # Further alarms can only raise the threshold, so no row below its lowest needs a reason.
                    turns = high[np.searchsorted(high, turn) :][:_EXPLAINED].tolist()
                    lowest = [
                        threshold + rise(max(budget_used - rate * (later - turn + 1), 0.0), ONSET_BUDGET)
                        for later in turns
                    ]
                    wanted = rows[turns][scores[turns] >= lowest]
                    explained = dict(zip(wanted.tolist(), reasons.of(wanted), strict=True))
                found = explained[row]
                alarms = bursts.allow(found, score, float(arrivals.elapsed[row]))
                blames[row] = Blame(found.entity, found.lasts * (found.entity.hash != NOBODY), found.cause, found.size)
                verdicts.flagged[row] = alarms
                verdicts.blamed[row] = found.column
                verdicts.reasons[row] = found.reason * alarms
            if alarms or budget_used:
                budget_used = spent(budget_used, alarms, rate, is_tracked)
        arrivals.clocks[0, ClockSlot.BUDGET_USED] = budget_used
        return blames


class _Bursts:
    """The used budgets of the entities that have lately been above the threshold."""

    def __init__(self, table: Table, limits: Limits) -> None:
        self._table, self._limits, self._changed = table, limits, dict[int, Any]()

    def allow(self, found: Explanation, score: float, elapsed: float) -> bool:
        """Tell whether a row that is above the threshold alarms, and charge its entity."""
        entity = found.entity.id
        expires, budget_used, rows, peak = self._changed.get(entity) or self._table.get(np.array([entity]), -np.inf)[0]
        if elapsed > expires or found.entity.hash == NOBODY:
            budget_used, rows, peak = 0.0, found.rows, -np.inf
        budget_used = max(budget_used - self._limits.rate * max(found.rows - rows, 0.0), 0.0)
        alarms = bool(not self._limits.is_tracked or budget_used < BURST_BUDGET or score > peak + LEAP)
        self._changed[entity] = elapsed + found.lasts, budget_used + alarms, found.rows, max(peak, score)
        return alarms

    def table(self, elapsed: float) -> Table:
        if not (ids := sorted(self._changed)):
            return self._table
        rows = np.array([self._changed[entity] for entity in ids])
        return self._table.put(np.array(ids, np.int64), rows, lambda budgets_used: budgets_used[:, 0] < elapsed)


def _joined(pieces: list[list[Derived]]) -> list[Derived]:
    if len(pieces) == 1:
        return pieces[0]
    return [Derived(*map(np.concatenate, zip(*of_a_key, strict=True))) for of_a_key in zip(*pieces, strict=True)]
