"""Line up one stream's readings as rows, which are called frames here.

A frame begins with a reading, and spans nine tenths of the step of the stream's fastest metric. It is complete once
every metric that falls due within it has come, or else when a later reading does. A slower metric holds its value until
it is due again, and one that is overdue is blank.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from csslm.history.clock import Times
from csslm.history.table import Table
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.monitor.columns import Rows
from csslm.monitor.ingest.clocks import RUN
from csslm.monitor.verdicts import Verdicts

TABLE = "frames"
#: A stream's row begins with its step, whether a frame is open, the latest frame's times, and its verdict.
_STEP, _IS_OPEN, _MOMENT, _LOCAL, _SCORE, _P_VALUE, HEAD = range(7)
#: Then each metric has its step, which is infinite if the stream's history lacked it, and its latest reading.
STEP, _LAST, _VALUE, _IS_UNUSED, SLOTS = range(5)
# A frame waits for no metric that has been overdue for so many of its steps.
_SPAN, _AWAITED_STEPS = 0.9, 3.0


class Use(IntEnum):
    """What becomes of a reading."""

    TAKEN, STALE, OF_A_NEW_METRIC = range(3)


def fresh_memory(steps: Floats) -> Floats:
    """Take the step of each metric, or of each by stream. A stream counts as usual until it has a verdict."""
    memory = np.zeros((*steps.shape[:-1], HEAD + SLOTS * steps.shape[-1]))
    memory[..., _STEP], memory[..., _MOMENT], memory[..., _P_VALUE] = steps.min(axis=-1), -np.inf, 0.5
    memory[..., HEAD + STEP :: SLOTS] = steps
    return memory


class Lined(NamedTuple):
    """The frames, and the reading that completed each. Then by reading: its `Use`, its slot, and its latest frame."""

    frames: Rows
    completed_by: Ints
    uses: Ints
    slots: Ints
    latest: Ints
    streams: Ints
    memories: Floats

    @classmethod
    def up(cls, rows: Rows, streams: Ints, table: Table, fresh: Floats) -> "Lined":
        """Take readings in order. Their one category is the metric, coded by its place among the columns."""
        (streams, slots), count = np.unique(streams, return_inverse=True), len(streams)
        memories, columns = table.get(streams, fresh), (len(fresh) - HEAD) // SLOTS
        uses = np.empty(count, np.int64)
        latest = np.empty(count, np.int64)
        pieces = list[Floats]()
        done = 0
        newest, codes = np.full(len(streams), -1), rows.codes[0].astype(np.int64)
        while done < count or not pieces:
            out = np.empty((2 * (count - done) // columns + 2, 3 + columns))
            given: tuple[Any, ...] = (*map(np.ascontiguousarray, (*rows.times, rows.numbers[0])), codes, slots)
            given += (done, sum(map(len, pieces)), memories, newest, uses, latest, out)
            done, made = _line_up(*given)
            pieces.append(out[:made])
        found = np.concatenate(pieces).T.copy()
        at, nothing = found[0].astype(np.int64), np.empty((0, found.shape[1]))
        entity_keys = None if rows.entity_keys is None else rows.entity_keys.take(at)
        frames = Rows(Times(found[1], found[2]), found[3:], nothing, nothing.astype(object), entity_keys, rows.is_naive)
        return cls(frames, at, uses, slots, latest, streams, memories)

    def spread(self, of_frames: Verdicts, moments: Floats) -> Verdicts:
        """Give a frame's verdict to the reading that completed it, and its score to those up to the next frame."""
        verdicts, has_one = Verdicts.blank(len(moments)), self.latest >= 0
        for by_reading, by_frame, slot in (
            (verdicts.scores, of_frames.scores, _SCORE),
            (verdicts.p_values, of_frames.p_values, _P_VALUE),
        ):
            by_reading[:] = self.memories[self.slots, slot]
            by_reading[has_one] = by_frame[self.latest[has_one]]
            self.memories[self.slots, slot] = by_reading
        # One reading may complete two frames, and then shows the one that has more to say.
        order = np.argsort(of_frames.flagged * 2 + (of_frames.reasons != ""), kind="stable")
        verdicts.put(self.completed_by[order], of_frames.take(order))
        verdicts.moments[:] = moments
        return verdicts

    @property
    def is_new(self) -> Bools:
        return self.uses == Use.OF_A_NEW_METRIC


@usual(Job.MONITORING)
@compiled
def _line_up(
    moments: Floats,
    local: Floats,
    values: Floats,
    codes: Ints,
    slots: Ints,
    first: int,
    made_before: int,
    memories: Out[Matrix[Floats]],
    newest: Out[Ints],
    uses: Out[Ints],
    latest: Out[Ints],
    out: Out[Matrix[Floats]],
) -> tuple[int, int]:
    """Go on from a reading until the room is full. Return the next reading, and the number of frames."""
    made = 0
    for row in range(first, len(moments)):
        if made + 2 > len(out):
            return row, made
        memory, moment, before = memories[slots[row]], moments[row], made
        metric, wait = memory[HEAD + SLOTS * max(codes[row], 0) :], moment - memory[_MOMENT]
        has_jumped, uses[row] = abs(wait) > RUN * memory[_STEP], Use.TAKEN.value
        if codes[row] < 0 or metric[STEP] == math.inf:
            uses[row] = Use.OF_A_NEW_METRIC.value
        elif not has_jumped and moment <= metric[_LAST]:
            uses[row] = Use.STALE.value
        else:
            if memory[_IS_OPEN] and (has_jumped or wait >= _SPAN * memory[_STEP]):
                made += _complete(memory, row, out[made])
            if has_jumped:
                for top in range(HEAD, len(memory), SLOTS):
                    memory[top + _LAST], memory[top + _VALUE] = moment - memory[top + STEP], np.nan
            if has_jumped or (not memory[_IS_OPEN] and 2.0 * wait >= memory[_STEP]):
                memory[_IS_OPEN], memory[_MOMENT], memory[_LOCAL] = 1.0, moment, local[row]
            metric[_LAST], metric[_VALUE], metric[_IS_UNUSED] = moment, values[row], 1.0
            if memory[_IS_OPEN] and not _is_waiting(memory, codes[row]):
                made += _complete(memory, row, out[made])
        if made > before:
            newest[slots[row]] = made_before + made - 1
        latest[row] = newest[slots[row]]
    return len(moments), made


@helper
def _is_waiting(memory: Floats, code: int) -> bool:
    """The metric after the one that has just come is the likeliest to be awaited."""
    end, count = memory[_MOMENT] + _SPAN * memory[_STEP], (len(memory) - HEAD) // SLOTS
    for turn in range(1, count):
        metric = memory[HEAD + SLOTS * ((code + turn) % count) :]
        if metric[_LAST] + metric[STEP] < end <= metric[_LAST] + (1.0 + _AWAITED_STEPS) * metric[STEP]:
            return True
    return False


@helper
def _complete(memory: Floats, row: int, out: Floats) -> int:
    end, memory[_IS_OPEN] = memory[_MOMENT] + _SPAN * memory[_STEP], 0.0
    out[0], out[1], out[2] = row, memory[_MOMENT], memory[_LOCAL]
    for column in range(len(out) - 3):
        metric = memory[HEAD + SLOTS * column :]
        holds = metric[_IS_UNUSED] or metric[_LAST] + metric[STEP] >= end
        out[3 + column], metric[_IS_UNUSED] = metric[_VALUE] if holds else np.nan, 0.0
    return 1
