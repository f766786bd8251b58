"""A review of a table in time asks about incidents, and shows each in its surroundings."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from csslm.detector.reviewing.proposer import Answers
from csslm.detector.scoring.phrases import shown
from csslm.history.entities.whose import Entity
from csslm.jobs import fit_file
from csslm.jobs.questions import ReviewTable
from csslm.kernels.arrays import Floats, Ints
from csslm.model_file.contents import Saved
from csslm.monitor import shapes
from csslm.monitor.scanning import Inquiry
from csslm.monitor.tracing import Trace
from csslm.tables.labelled import answered

# An incident is shown with so many rows before and after it, or with its own length if that is more.
_BEFORE, _AFTER, _MOST_POINTS = 240, 120, 700
# So many of an entity's rows are listed before and after the worst.
_EARLIER_ROWS, _LATER_ROWS = 8, 3


class IncidentQuestions:
    subject = "incident"

    def __init__(self, table: ReviewTable) -> None:
        self._scan = scan = shapes.scan(table.training.timed, table.training.settings)
        self._table, self._watcher, self._positions = table, scan.watcher, scan.timeline.positions
        self._inquiry, self.notes, self._followed = Inquiry(scan), scan.notes, lru_cache(8)(self._follow)

    def _follow(self, entity: Entity | None) -> tuple[Trace, Ints]:
        """Return an entity's trace, and the places of its points."""
        every = np.arange(len(self._positions))
        places = every if entity is None else self._scan.timeline.places_of(entity, self._watcher.whose)
        return self._scan.trace(entity, 1), places

    def rows_of(self, row: int) -> Sequence[int]:
        return self._inquiry.rows_of(row)

    def is_same(self, row: int, other: int) -> bool:
        return row == other

    def learn(self, answers: Answers) -> None:
        """Choosing is quick, so nothing is left for the background."""

    def next(self, answers: Answers) -> int | None:
        return next(iter(self._inquiry.next(answers, 1)), None)

    def heading(self, row: int) -> dict[str, Any]:
        found, clock = self._inquiry.candidates[row], self._watcher.watched.clock
        first, last = self._scan.timeline.times.moments[found.rows[[0, -1]]].tolist()
        length = clock.length(last - first) if last > first else "one reading" * (self._watcher.shape != "events")
        title = (f"{found.entity.name}, " if found.entity else "") + clock.written(first)
        return {"position": row, "line": self._table.lines[row], "title": title, "identifier": length}

    def card(self, row: int, answers: Answers) -> dict[str, Any]:
        found, clock = self._inquiry.candidates[row], self._watcher.watched.clock
        whole, places = self._followed(found.entity)
        first, last, peak = np.searchsorted(places, [*found.rows[[0, -1]], found.peak]).tolist()
        trace = whole.take(slice(max(first - max(_BEFORE, last - first), 0), last + max(_AFTER, last - first)))
        starts, ends = np.arange(0, len(trace.moments), len(trace.moments) // _MOST_POINTS + 1), trace.moments[[0, -1]]
        across, titles = lambda moments: (moments - ends[0]) / (np.ptp(ends) or 1.0), self._watcher.titles
        plots = [{"name": titles[own]} | _plotted([each[own] for each in trace[3:]], starts) for own in found.columns]
        nearby = self._positions[places[max(peak - _EARLIER_ROWS, 0) : peak + _LATER_ROWS + 1]].tolist()
        return self.heading(row) | {
            **{"reason": found.reason, "plots": plots, "times": across(trace.moments[starts]).round(5).tolist()},
            **{"span": across(whole.moments[[first, last]]).tolist(), "dots": self._watcher.shape == "events"},
            "ends": [clock.written(own) for own in ends.tolist()],
            **{"columns": self._table.cells.columns[:200], "cells": self._cells(row)},
            "entity": found.entity and found.entity.name,
            "recent": [{"cells": self._cells(own), "own": own == row} for own in nearby if found.entity],
        }

    def _cells(self, row: int) -> list[str]:
        return [(own or "")[:300] for own in self._table.cells.row(row)[:200]]

    def model(self, answers: Answers) -> Saved:
        table = self._table.with_labels(answered(self._table.rows, self._inquiry.of_every_row(answers)))
        settings = replace(table.settings, false_alarm_rate=self._inquiry.rate)
        return fit_file.fit_in_time(table._replace(settings=settings), False)


def _plotted(series: list[Floats], starts: Any) -> dict[str, Any]:
    """Put a column's least and greatest values and its band between 0 and 1, with None for a blank."""
    values = np.array([own.reduceat(row, starts) for own, row in zip([np.fmin, np.fmax] * 2, series, strict=True)])
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    heights = ((values - low) / (high - low) if high > low else values * 0.0 + 0.5).round(4).tolist()
    lines = [[own if abs(own) <= 1 else None for own in row] for row in heights]
    return dict(zip(("least", "most", "low", "high"), lines, strict=True)) | {
        "range": [shown(float(f"{own:.4g}")) for own in (low, high)]
    }
