"""Scan one series with hindsight. Each block is read by the spheres and seasons that never saw it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.detector.guard import tails
from csslm.history.entities.keys import Entity
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.alerting.budget import QUIET_ROWS
from csslm.monitor.explain.reasons import Seen, SeriesReasons, bands
from csslm.monitor.scanning import MOST_CANDIDATES, Candidate, Scan
from csslm.monitor.scoring import checks, hindsight
from csslm.monitor.scoring.checks import FAILED, SILENCE, SPHERES
from csslm.monitor.scoring.fitting import Examples, held_out
from csslm.monitor.scoring.spheres import RARE
from csslm.monitor.series.learning import LEFT_OUT, Fit
from csslm.monitor.series.model import SeriesModel
from csslm.monitor.series.prepared_history import Stretch
from csslm.monitor.tracing import Trace, Tracer
from csslm.monitor.verdicts import Verdicts

# A stretch is grossly unusual so far above all the sound held-out rows, and a cell in it is odd at this share of gross.
_BEYOND, _ODD = 1.5, 0.5
# So few held-out rows show little of how far sound ones stray, and double the threshold.
_FEW_ROWS = 50
# A row is worth a question from this score on. Its core is the rows within so much of their stretch's peak.
_UNUSUAL, _CORE = 0.6 * RARE, 1.0


class _Judged(NamedTuple):
    """By row: the verdict, and the lesser of the live score and that with hindsight. Then some peaks in words."""

    verdicts: Verdicts
    sure: Floats
    peaks: dict[int, tuple[str, list[int], Floats]]


class SeriesScan(Scan):
    fitted: SeriesModel

    def __init__(self, model: SeriesModel, fit: Fit) -> None:
        assert fit.material is not None
        threshold = max(FAILED, tails.sound_limit(np.sort(fit.spheres.scores)) + _BEYOND)
        threshold *= 1.0 + _FEW_ROWS / len(fit.spheres.scores)
        super().__init__(
            fit.material.timeline, model, [note for note in model.notes if LEFT_OUT not in note], threshold
        )
        self._fit, self._material = fit, fit.material

    def _seen(self, stretch: Stretch) -> tuple[Seen, Bools]:
        """Also mark its rows that have an odd cell."""
        (rows, _, block, waits, facts, described), gauges = stretch, self._fit.member.gauges
        plan, examples = self.fitted.panel.plan, Examples(described.present, np.full(len(waits), block))
        readings = held_out(plan, self.fitted.design.recipe, gauges.spheres, self._fit.spheres.without, examples)
        scores = hindsight.scores(plan, self.fitted.design.recipe, readings, gauges.means)
        failures = checks.failures(facts, described.findings)
        channels = failures.channels(plan, scores, readings, self._fit.cadence.silences(rows.times.local, waits))
        return Seen(rows, waits, facts, described, readings, channels), failures.gross.max(axis=1) > _ODD

    @cached_property
    def _judged(self) -> _Judged:
        """A stretch is too large to keep, so whatever may be flagged or asked about is put in words as it passes."""
        model, worded, peaks, pieces = self.fitted, Verdicts.blank(len(self.timeline.positions)), {}, []
        for stretch in self._material.stretches():
            seen, is_odd = self._seen(stretch)
            live, checked = seen.channels[:, SPHERES], seen.channels[:, SILENCE:].max(axis=1)
            culprits = np.where(checked >= FAILED, SILENCE + seen.channels[:, SILENCE:].argmax(axis=1), SPHERES)
            reasons, top = SeriesReasons(model, self._fit.member, seen), stretch.places.start
            suspects = np.flatnonzero((checked >= FAILED) | (is_odd & (live > self.threshold)))
            worded.flagged[top + suspects] = True
            worded.blamed[top + suspects], worded.reasons[top + suspects] = reasons.of(suspects, culprits)
            highest = seen.channels.max(axis=1)
            for peak in (int(rows[highest[rows].argmax()]) for rows in _runs(highest > _UNUSUAL)):
                numbers = [column for column in reasons.ranked(peak, culprits[peak]) if column < len(seen.rows.numbers)]
                (_, (reason,)), features = reasons.of(np.array([peak]), culprits), seen.described.present[peak]
                peaks[top + peak] = reason, numbers, features / (np.linalg.norm(features) or 1.0)
            pieces.append((seen.readings.astype(np.float32), live, checked))
        readings, live, checked = map(np.concatenate, zip(*pieces, strict=True))
        covering = hindsight.covering(model.design.frame, model.design.recipe, readings)
        later = hindsight.scores(model.panel.plan, model.design.recipe, covering, self._fit.member.gauges.means[2:4])
        flagged = worded.flagged & ((checked >= FAILED) | (later > self.threshold))
        scores = np.maximum(later, checked)
        verdicts = self._as_verdicts(self.timeline.times.moments, scores, flagged, self.timeline.anomalous)
        flagged &= ~self.timeline.anomalous
        verdicts.blamed[flagged], verdicts.reasons[flagged] = worded.blamed[flagged], worded.reasons[flagged]
        return _Judged(verdicts, np.maximum(np.minimum(later, live), checked), peaks)

    def in_order(self) -> Verdicts:
        return self._judged.verdicts

    def candidates(self) -> list[Candidate]:
        (verdicts, sure, peaks), found = self._judged, []
        for rows in _runs(verdicts.flagged | (sure > _UNUSUAL)):
            worded = [row for row in rows.tolist() if row in peaks]
            if worded and not self.timeline.anomalous[rows].any():
                peak = max(worded, key=lambda row: verdicts.scores[row])
                core = (
                    rows[verdicts.flagged[rows]] if verdicts.flagged[peak] else rows[sure[rows] >= sure[peak] - _CORE]
                )
                core = np.union1d(core, [peak])
                found.append(Candidate(peak, core, float(verdicts.scores[rows].max()), *peaks[peak]))
        return sorted(found, key=lambda candidate: -candidate.score)[:MOST_CANDIDATES]

    def trace(self, entity: Entity | None, rows_a_point: int) -> Trace:
        tracer, traits = Tracer(rows_a_point), self._fit.member.baseline.traits[None]
        for stretch in self._material.stretches():
            tracer.see(self.in_order().take(stretch.places), bands(traits, stretch.rows, stretch.facts))
        return tracer.trace()


def _runs(unusual: Bools) -> list[Ints]:
    rows = np.flatnonzero(unusual)
    return np.split(rows, np.flatnonzero(np.diff(rows) > QUIET_ROWS) + 1) if len(rows) else []
