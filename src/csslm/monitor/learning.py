"""Fit a monitor to its history, and calibrate it on held-out blocks of time.

Rows that are near in time are alike, so a row held out at random would have its neighbours in training, and seem too
usual. The history is cut into `BLOCKS` instead, and each is scored by a judge that saw neither it nor its edges, under
seasons that were learnt without it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from csslm.detector.learning.detector_building import jobs_of_a_fit
from csslm.detector.scoring import calibration
from csslm.detector.scoring.calibration import Calibration
from csslm.detector.settings import SIDES, DetectorSettings
from csslm.features.encoder import left_out_notes
from csslm.fitting import progress
from csslm.history import learning as histories
from csslm.history import tracks
from csslm.history.cadence import Cadence
from csslm.history.series import Pace
from csslm.history.tracks import Derived
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.monitor import arrivals, run
from csslm.monitor import gross as gross_rows
from csslm.monitor.arrivals import Arrival
from csslm.monitor.columns import Rows
from csslm.monitor.judge import RARE, Channels, Evidence, Judge, Scale
from csslm.monitor.judging import Examples, fit_judge
from csslm.monitor.timeline import Timeline
from csslm.monitor.watcher import State, Training, Watcher

BLOCKS, LEAST_ROWS = 5, 100
LEFT_OUT = "Not learnt as normal, for being grossly unlike the rest"
_EDGE_ROWS = 24
_KEPT_CELLS, _KEPT_RUN, _MOST_LABELLED = 500_000, 100, 4000
# A fault shows in the running means for some rows after it. So many are passed over, as far as the rows allow.
_SHADOWS, _LEAST_LEFT = (96, 32, 8, 0), 0.6
# A number or a category alarms from this surprise on. It must also be well beyond all but a few held-out rows'.
_GROSS, _GROSS_CATEGORY, _GROSS_SHARE = 5.0, 2.5, 0.001
_BEYOND_HELD_OUT, _MOST_GROSS = 1.5, 22.0
# Gross stretches can hide lesser ones, so the search is repeated.
_MOST_SEARCHES = 2
# A rare stretch that comes again scores about so many times as high as the highest ordinary row.
_RECURRENCE = 1.5


class Fit(NamedTuple):
    watcher: Watcher
    state: State
    #: Each row's block, and the watcher that never saw that block.
    blocks: Ints
    without: list[Watcher]
    #: The highest that a held-out row scored under the detectors, short of a gap.
    most_unusual: float


def fit_monitor(timeline: Timeline, settings: DetectorSettings) -> Fit:
    """Unless the rows are clean, stretches that are grossly unlike all other blocks are found and left out."""
    ahead.prepare([*jobs_of_a_fit(bool(timeline.anomalous.any())), Job.MONITORING], settings.n_jobs)
    sides, passed_over = _sides(timeline, settings), timeline.anomalous
    _require_enough(timeline, int((~passed_over).sum()), settings.false_alarm_rate)
    with progress.steps("Fitting", settings.verbose) as report:
        fit, gross = _Fitting(timeline, settings, sides, passed_over).done(report)
        for _ in range(0 if settings.clean else _MOST_SEARCHES):
            more = passed_over | (gross & ~timeline.checked)
            if (more == passed_over).all() or (~more).sum() < _needed(settings.false_alarm_rate):
                break
            (fit, gross), passed_over = _Fitting(timeline, settings, sides, more).done(report), more
    if (left_out := passed_over & ~timeline.anomalous).any():
        count, first = int(left_out.sum()), timeline.watched.clock.written(timeline.times.moments[left_out.argmax()])
        fit.watcher.notes.append(
            f"{LEFT_OUT}: {count:,} row{'s' * (count > 1)} of the history, the first at {first}. If they are normal, "
            "say that the history is clean."
        )
    return fit


def _needed(rate: float) -> int:
    return max(LEAST_ROWS, calibration.rows_needed(rate) + 1)


def _require_enough(timeline: Timeline, normal: int, rate: float) -> None:
    moments, clock, needed = timeline.times.moments, timeline.watched.clock, _needed(rate)
    if len(moments) > 1 and moments[0] == moments[-1]:
        raise ValueError(f"Every row has the same time in {timeline.watched.time!r}. Name another column as the time.")
    if normal < needed:
        pace = (moments[-1] - moments[0]) / (len(moments) - 1) if len(moments) > 1 and clock.kind == "date" else None
        span = f", which at this pace is {clock.length(pace * needed)}" if pace else ""
        higher = f" or use a rate of at least 1/{normal}," * (normal >= LEAST_ROWS)
        raise ValueError(
            f"There is too little history: {normal:,} normal rows with a time. A false alarm rate of {rate:g} needs at "
            f"least {needed:,}{span}. Add earlier rows,{higher} and expect better results from ten times as many."
        )


def _sides(timeline: Timeline, settings: DetectorSettings) -> Ints:
    given = {timeline.schema.name_of(own, "directions"): side for own, side in (settings.directions or {}).items()}
    for name in given.keys() - timeline.watched.numbers:
        raise ValueError(
            f"Column {name!r} is not watched as a number, so it has no {given[name]} side. Drop its direction, or pin "
            "it as a number."
        )
    return np.array([SIDES[given[name]] if name in given else 0 for name in timeline.watched.numbers], np.int64)


class _Fitting:
    """One fit, in which some rows are not learnt as normal."""

    def __init__(self, timeline: Timeline, settings: DetectorSettings, sides: Ints, passed_over: Bools) -> None:
        self._timeline, self._settings, self._sides = timeline, settings, sides
        self._usable = ~passed_over
        self._normal = _out_of_the_shadows(passed_over, timeline.checked, _needed(settings.false_alarm_rate))
        # The rows in or just after a stretch that a person picked and passed.
        self._vouched = _rows_since(timeline.checked & ~timeline.anomalous, -np.inf) <= _SHADOWS[0]
        self._vouched &= self._vouched.mean() <= 0.5
        self._blocks = np.maximum(self._normal.cumsum() - 1, 0) * BLOCKS // self._normal.sum()
        self._cadence = Cadence.learn(timeline.times, timeline.watched.clock.kind == "date", settings.clean)

    def done(self, report: Callable[[int, int], None]) -> tuple[Fit, Bools]:
        """Return the fit, and mark the rows that the held-out blocks show to be gross."""
        timeline, settings = self._timeline, self._settings
        history = histories.History(
            lambda: (own.readings for own, _ in self._stretches()),
            *(self._cadence, timeline.watched.clock.kind == "date", self._blocks, self._usable, settings.clean),
        )
        learnt = histories.learn(history, self._sides)
        examples, memory = self._examples(learnt)
        judges = []
        for block in range(BLOCKS + 1):
            report(block, BLOCKS + 1)
            judges.append(
                fit_judge(examples.take(self._without(examples, block)), timeline.watched, self._sides, settings)
            )
        *others, judge = judges
        others = [_on_the_scale_of(judge, own) for own in others]

        held_out = examples.take(~examples.anomalous)
        scale, channels = self._held_out(held_out, others, learnt.tracks.traits)
        # One odd block surprises the judge that never saw it beyond all measure, but the whole judge has seen it.
        scale = scale._replace(gross=np.minimum(scale.gross, _most_gross(judge, scale)))
        recent, has_copies = self._latest_arrivals()
        counts = int((~timeline.anomalous).sum()), int(timeline.anomalous.sum()), int(timeline.checked.sum())
        watcher = Watcher(
            *(timeline.schema, timeline.watched, self._cadence, learnt.tracks, judge, scale),
            Calibration.of(channels.scores),
            Training(float(timeline.times.moments[0]), float(timeline.times.moments[-1]), *counts, has_copies),
            [*timeline.notes, *left_out_notes(timeline.watched.left_out)],
        )
        without = [
            replace(watcher, judge=own, tracks=replace(learnt.tracks, seasons=seasons))
            for own, seasons in zip(others, learnt.without, strict=True)
        ]
        state = State(watcher.start()._replace(tracks=memory), recent)
        gross = np.zeros(len(self._blocks), bool)
        gross[held_out.places] = gross_rows.marks(channels.levels, held_out.derived.facts, learnt.tracks.traits)
        return Fit(
            watcher, state, self._blocks, without, gross_rows.most_unusual(channels.levels)
        ), gross & ~self._vouched

    def _stretches(self) -> Iterator[tuple[Rows, slice]]:
        return stretches(self._timeline, self._blocks)

    def _examples(self, learnt: histories.Learnt) -> tuple[Examples, tracks.Memory]:
        """Derive every row, and keep the labelled ones and short runs of the normal ones."""
        timeline, rng = self._timeline, np.random.default_rng(0)
        most = min(max(_KEPT_CELLS // max(len(self._sides), 1), 3000), calibration.MOST_ROWS)
        most = max(most, 2 * _needed(self._settings.false_alarm_rate))
        runs = (self._normal.cumsum() // _KEPT_RUN).astype(float)
        share = min(most / self._normal.sum(), 1.0)
        kept = self._normal & (np.floor((runs + 1) * share) > np.floor(runs * share))
        for marked in (timeline.anomalous, timeline.checked & self._normal):
            kept[rng.permutation(np.flatnonzero(marked))[:_MOST_LABELLED]] = True

        memory, last, pieces = learnt.tracks.start(), np.nan, []
        for rows, places in self._stretches():
            (moments, local), own = rows.times, kept[places]
            pace, last = Pace.of(moments, last, self._cadence), moments[-1]
            seasoned = replace(learnt.tracks, seasons=learnt.without[self._blocks[places.start]])
            views, facts = seasoned.advance(memory, rows.numbers, local, pace.steps, pace.turns, self._settings.n_jobs)
            silences = self._cadence.silences(local, pace.waits)
            pieces.append((views[:, :, own], facts[:, :, own], rows.codes[:, own], silences[own]))
        views, facts, codes, silences = (np.concatenate(own, axis=-1) for own in zip(*pieces, strict=True))
        marks = timeline.anomalous[kept], timeline.checked[kept]
        return Examples(np.flatnonzero(kept), Derived(views, facts), codes, silences, *marks), memory

    def _without(self, examples: Examples, block: int) -> Bools:
        """Mark the examples outside a block and its edges, and all the anomalies."""
        start, stop = np.searchsorted(self._blocks, [block, block + 1])
        edge = min(_EDGE_ROWS, (stop - start) // 4)
        return examples.anomalous | (examples.places < start - edge) | (examples.places >= stop + edge)

    def _held_out(self, examples: Examples, judges: list[Judge], traits: Floats) -> tuple[Scale, Channels]:
        """Score each block by the judge that never saw it, and set the channels' scale by those scores."""
        blocks = [examples.take(self._blocks[examples.places] == block) for block in range(BLOCKS)]
        found = [
            own.evidence(rows.derived, rows.codes, self._settings.n_jobs)
            for own, rows in zip(judges, blocks, strict=True)
        ]

        found = _with_less_doubt(found, [self._vouched[rows.places] for rows in blocks])

        def channels(scale: Scale) -> Channels:
            smoothed = np.full((len(scale.centres), 3), np.nan)
            pieces = [
                judge.channels(own, rows.derived, rows.silences, traits, scale, smoothed)
                for judge, own, rows in zip(judges, found, blocks, strict=True)
            ]
            return Channels(*map(np.concatenate, zip(*pieces, strict=True)))

        count = len(judges[0].detectors)
        worst = np.concatenate([judge.by_column(own.surprises) for judge, own in zip(judges, found, strict=True)])
        bursty = np.flatnonzero(gross_rows.has_bursts(examples.derived.facts))
        least = np.where(np.arange(worst.shape[1]) < len(traits), _GROSS, _GROSS_CATEGORY)
        gross = np.maximum(
            _BEYOND_HELD_OUT * np.quantile(worst, 1 - _GROSS_SHARE / np.sqrt(worst.shape[1]), 0, method="lower"), least
        )
        averages = np.concatenate([own.averages for own in found], axis=1)
        rough = Scale(np.median(averages, axis=1), np.maximum(averages.std(axis=1), 0.1), gross, bursty)
        middles, highs = np.quantile(channels(rough).levels[:, :count], [0.5, 0.99], axis=0) * rough.spreads
        scale = Scale(rough.centres + middles, np.maximum(highs - middles, 0.5) / RARE, gross, bursty)
        return scale, channels(scale)

    def _latest_arrivals(self) -> tuple[arrivals.Memory, bool]:
        """Remember the last rows, and tell whether exact copies are common among them."""
        pieces = self._timeline.pieces
        rows = Rows.joined([pieces[place] for place in range(len(pieces))[-2:]]).take(slice(-20_000, None))
        kinds, _ = arrivals.sort_out(rows, arrivals.Memory.start(), np.inf, False)
        memory, has_copies = arrivals.Memory.start(), bool(np.mean(kinds == Arrival.AGAIN) > 0.002)
        arrivals.sort_out(rows, memory, np.inf, True)
        return memory, has_copies


def stretches(timeline: Timeline, blocks: Ints) -> Iterator[tuple[Rows, slice]]:
    """Yield a history's rows with their places, a few at a time and each time from one block."""
    start = 0
    for piece in timeline.pieces:
        count = len(piece.times.moments)
        ends = {own.start for own in run.in_steps(count, len(piece.numbers))} | {count}
        ends.update((np.flatnonzero(np.diff(blocks[start : start + count])) + 1).tolist())
        for first, stop in pairwise(sorted(ends)):
            yield piece.take(slice(first, stop)), slice(start + first, start + stop)
        start += count


def _rows_since(marked: Bools, before: float) -> Floats:
    """Count the rows since the last marked one, taking there to have been one at the place `before`."""
    places = np.arange(len(marked), dtype=np.float64)
    return places - np.maximum.accumulate(np.where(marked, places, before))


def _with_less_doubt(found: list[Evidence], vouched: list[Bools]) -> list[Evidence]:
    """Cut the held-out evidence against checked stretches to about what their like will score once they are learnt.

    As it stands it would put the threshold out of reach of any fault that is no grosser than they are.
    """
    others = np.concatenate([own.averages[:, ~marks] for own, marks in zip(found, vouched, strict=True)], axis=1)
    if not others.size:
        return found
    middles, highest = np.quantile(others, [0.5, 1.0], axis=1, keepdims=True)
    most = middles + _RECURRENCE * (highest - middles)
    return [
        Evidence(np.minimum(own.averages, most), np.where(marks[:, None], -np.inf, own.surprises))
        for own, marks in zip(found, vouched, strict=True)
    ]


def _most_gross(judge: Judge, scale: Scale) -> Floats:
    """In a calm column, a level that is a whole range beyond all of the history's is gross in any case."""
    most, calm = np.full(len(scale.gross), _MOST_GROSS), np.setdiff1d(judge.columns[len(scale.gross) :], scale.bursty)
    most[calm] = np.clip(judge.guard.tails.surprises[calm, :, -2].min(axis=1) / 2, _GROSS, _MOST_GROSS)
    return most


def _out_of_the_shadows(passed_over: Bools, checked: Bools, needed: int) -> Bools:
    """Mark the rows that are neither passed over nor soon after one that is, nor among the very first."""
    since = _rows_since(passed_over, _SHADOWS[1] - _SHADOWS[0])
    least = max(needed, _LEAST_LEFT * (~passed_over).sum())
    options = (~passed_over & ((since > shadow) | checked) for shadow in _SHADOWS)
    return next((own for own in options if own.sum() >= least), ~passed_over)


def _on_the_scale_of(whole: Judge, part: Judge) -> Judge:
    """A distance must score the same under both judges, for the one's scores to calibrate the other's."""
    detectors = []
    for wanted, own in zip(whole.detectors, part.detectors, strict=True):
        levels = [
            {name: getattr(each, name) for name in ("floor", "usual", "spread")} for each in wanted.ensemble.neighbours
        ]
        neighbours = [replace(each, **level) for each, level in zip(own.ensemble.neighbours, levels, strict=False)]
        detectors.append(replace(own, ensemble=replace(own.ensemble, neighbours=neighbours)))
    return replace(part, detectors=detectors)
