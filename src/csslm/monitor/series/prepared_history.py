"""One series' history, taken through the first two stages."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from csslm.history.cadence import Cadence
from csslm.history.series import TimeSteps
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.baseline import fitting as baselines
from csslm.monitor.baseline.fitting import Columns, Course, Learnt, Piece
from csslm.monitor.baseline.layout import Fact
from csslm.monitor.columns import Rows
from csslm.monitor.features import fitting as describers
from csslm.monitor.features.windows import Described, Describer
from csslm.monitor.ingest.clocks import RUN
from csslm.monitor.scoring.fitting import BLOCKS
from csslm.monitor.series.inputs import InputEncoder
from csslm.monitor.series.model import Design
from csslm.monitor.series.rounds import step_rows
from csslm.monitor.timeline import Timeline

_SHADOW_ROWS = 32
# What a column is like is learnt from the latest rows: as many as have so many features, within these limits.
_LATEST_FEATURES, _LEAST_LATEST, _MOST_LATEST = 14_000_000, 1500, 200_000


def soon_after(marked: Bools) -> Bools:
    """Also mark the rows whose windows still show a marked one."""
    places = np.arange(len(marked))
    return places - np.maximum.accumulate(np.where(marked, places, -_SHADOW_ROWS - 1)) <= _SHADOW_ROWS


class Stretch(NamedTuple):
    """Some rows of one block, their places in the history, their waits, and what the two stages made of them."""

    rows: Rows
    places: slice
    block: int
    waits: Floats
    facts: Floats
    described: Described


class PreparedHistory:
    def __init__(self, timeline: Timeline, design: Design, columns: Columns, is_clean: bool) -> None:
        """Learn the series' cadence, its baseline and how to describe it."""
        self.timeline, self._design, normal = timeline, design, ~timeline.anomalous
        self._feeder = InputEncoder.of(timeline.watched, design.recipe, design.holidays, by_day=True)
        self.cadence = cadence = Cadence.learn(timeline.times, self._feeder.has_dates, is_clean)
        self.blocks: Ints = np.maximum(normal.cumsum() - 1, 0) * BLOCKS // normal.sum()
        self.trusted = soon_after(timeline.checked & normal) | is_clean
        self._waits = np.diff(timeline.times.moments, prepend=timeline.times.moments[0] - cadence.step)
        self._turns = TimeSteps.after(self._waits, cadence.step, cadence.regular).turns

        count = min(max(_LATEST_FEATURES // design.frame.features, _LEAST_LATEST), _MOST_LATEST)
        first = int(np.flatnonzero(normal)[-count:][0])
        latest = Piece.joined(piece for _, _, piece in self._pieces(first))
        history = baselines.History(
            lambda: (piece for _, _, piece in self._pieces(0)),
            len(normal),
            latest,
            cadence.step * self._feeder.has_dates,
            self._feeder.day(cadence.step) / cadence.step,
        )
        self.learnt: Learnt
        self.learnt, levels = baselines.learn(history, columns, design.grid, design.recipe)
        given = levels, self._turns[first:], latest.trusted, columns.sides, design.frame, design.recipe
        self.describer: Describer = describers.learn(*given)
        #: The memories after the last `stretches` that ran to their end.
        self.course, self.window_memory = Course(self.learnt, self.learnt.start), np.empty(0)

    def _pieces(self, first: int) -> Iterator[tuple[Rows, slice, Piece]]:
        """Yield the rows from a place on, a few at a time and each time from one block."""
        cadence, start, step = self.cadence, 0, step_rows(self._design.frame.features)
        for part in self.timeline.pieces:
            count = len(part.times.moments)
            ends = {*range(0, count, step), count, *(np.flatnonzero(np.diff(self.blocks[start:][:count])) + 1).tolist()}
            ends = {max(end, min(first - start, count)) for end in ends}
            for top, stop in pairwise(sorted(ends)):
                rows, places = part.take(slice(top, stop)), slice(start + top, start + stop)
                leap, teaches = cadence.step * max(cadence.allowed, RUN), ~self.timeline.anomalous[places]
                inputs = self._feeder.inputs(rows, self._waits[places], cadence.step, leap, teaches)
                yield rows, places, Piece(inputs, self.blocks[places], self.trusted[places])
            start += count

    def stretches(self, turn: int = 0) -> Iterator[Stretch]:
        """Take the whole history through, each block under the seasons that were learnt without it."""
        frame, recipe = describers.room_for(self.describer, self._design.frame), self._design.recipe
        course, memory = Course(self.learnt, self.learnt.start, turn), frame.fresh_memory()
        for rows, places, piece in self._pieces(0):
            facts = course.facts(piece)
            described = describers.describe(
                self.describer, frame, recipe, facts[Fact.LEVEL], self._turns[places], memory
            )
            yield Stretch(rows, places, int(piece.blocks[0]), self._waits[places], facts, described)
        self.course, self.window_memory = course, memory
