"""Read a stream's cells many rows at a time, and yet as if each row had come by itself."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import polars as pl

from csslm.jobs.score_file import Scoring
from csslm.jobs.scorers import DetectorScorer, MonitorScorer, Scorer
from csslm.kernels.arrays import Ints
from csslm.tables.cells.interpreter import WORDED
from csslm.tables.source import Chunk
from csslm.tables.streams import Arrived, Expectation


def expectation(scorer: Scorer) -> Expectation:
    coders: list[Any] = []
    if isinstance(scorer, MonitorScorer):
        coders = list(scorer.saved.fitted.watched.categories.values())
    elif isinstance(scorer, DetectorScorer):
        coders = [column.coder for column in scorer.saved.detector.encoder.columns]
    names = scorer.origin.names if scorer.origin else scorer.schema.names
    words = [*names, *(name for coder in coders for name in getattr(coder, "names", ()))]
    values = sum(scorer.schema.kinds[name] not in (*WORDED, "boolean") for name in scorer.needed)
    return Expectation(list(names), scorer.needed, scorer.origin.label if scorer.origin else None, values, words)


class RowReader:
    """Rows that are read together can bear on one another, by what they settle, such as a decimal mark.

    So those that settle something, or leave a cell unread, are read again apart.
    """

    def __init__(self, scoring: Scoring) -> None:
        self.scoring, self.notes = scoring, list[str]()
        scoring.interpreter.is_for_a_stream = True
        self._unsettled = copy.deepcopy(scoring.interpreter)

    def read(self, arrived: Arrived, make: Callable[[Chunk], Any]) -> tuple[Ints, list[Any]]:
        """Return the places of the readable rows, and what `make` makes of them, in pieces in that order."""
        found = list(self._pieces(arrived.chunk, np.flatnonzero(~arrived.unparsed.to_numpy()), make))
        return np.concatenate([np.empty(0, np.int64), *(places for places, _ in found)]), [made for _, made in found]

    def _pieces(self, chunk: Chunk, places: Ints, make: Callable[[Chunk], Any]) -> Iterator[tuple[Ints, Any]]:
        if not len(places):
            return
        rows = chunk if len(places) == len(chunk.lines) else chunk.take(pl.Series(places))
        interpreter = self.scoring.interpreter
        before, refusal, made = interpreter.settled(), None, None
        try:
            made = make(rows)
        except ValueError as error:
            refusal = error
        strays, has_settled = interpreter.strayed, interpreter.settled() != before
        if len(places) == 1:
            if refusal is None and strays.any() and interpreter.departs_from_training:
                made = self._as_in_training(rows, make) or made
            if refusal is None:
                yield places, made
                return
            interpreter.settle(before)
            self.notes = self.notes or [f"{refusal} Until then, such lines are answered without a score."]
            return
        if refusal is not None or has_settled or (strays.any() and interpreter.departs_from_training):
            interpreter.settle(before)
            groups = np.array_split(places, 2)
        elif strays.any() and not strays.all():
            groups = [places[~strays], places[strays]]
        else:
            yield places, made
            return
        for group in groups:
            yield from self._pieces(chunk, group, make)

    def _as_in_training(self, row: Chunk, make: Callable[[Chunk], Any]) -> Any:
        """What one odd line settled must not spoil the rest, so it is dropped if this row reads whole without it."""
        interpreter = self.scoring.interpreter
        learnt = interpreter.settled()
        interpreter.settle(self._unsettled.settled())
        try:
            made = make(row)
        except ValueError:
            made = None
        if made is None or interpreter.strayed.any():
            interpreter.settle(learnt)
            return None
        return made
