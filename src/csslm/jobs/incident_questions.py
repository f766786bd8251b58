"""A review of a table in time asks about incidents, and shows each in its surroundings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from csslm.detector.reviewing.proposer import Answers
from csslm.history.entities.keys import Entity
from csslm.jobs import fit_file
from csslm.jobs.questions import Questions, ReviewTable
from csslm.kernels.arrays import Ints
from csslm.model_file.contents import Saved
from csslm.monitor import shapes
from csslm.monitor.scanning import Inquiry
from csslm.monitor.tracing import Trace
from csslm.tables.cells import styles
from csslm.tables.labelled import answered

# An incident is shown with so many rows before and after it, or with its own length if that is more.
_BEFORE, _AFTER, _MOST_POINTS = 240, 120, 700
# An event is shown with so many of its entity's others.
_EVENTS_BEFORE, _EVENTS_AFTER = 80, 20
# So many of an entity's rows are listed before and after the worst.
_EARLIER_ROWS, _LATER_ROWS = 8, 3


class IncidentQuestions(Questions):
    subject = "incident"

    def __init__(self, table: ReviewTable) -> None:
        self._scan = scan = shapes.scan(table.training.timed, table.training.settings)
        self._table, self._model, self._positions = table, scan.fitted, scan.timeline.positions
        self._inquiry, self.notes, self._followed = Inquiry(scan), scan.notes, lru_cache(8)(self._follow)

    def _follow(self, entity: Entity | None) -> tuple[Trace, Ints]:
        """Return an entity's trace, and the places of its points."""
        return self._scan.trace(entity, 1), self._scan.places_of(entity)

    def rows_of(self, row: int) -> Sequence[int]:
        return self._inquiry.rows_of(row)

    def questions_on(self, rows: list[int]) -> Iterator[int]:
        return self._inquiry.questions_on(rows)

    def next(self, answers: Answers) -> int | None:
        return next(iter(self._inquiry.next(answers, 1)), None)

    def heading(self, row: int) -> dict[str, Any]:
        found, clock = self._inquiry.candidates[row], self._model.watched.clock
        first, last = self._scan.timeline.times.moments[found.rows[[0, -1]]].tolist()
        length = clock.length(last - first) if last > first else "one reading" * (self._model.shape != "events")
        title = (f"{found.entity.name}, " if found.entity else "") + clock.written(first)
        return {"position": row, "line": self._table.lines[row], "title": title, "identifier": length}

    def card(self, row: int, answers: Answers) -> dict[str, Any]:
        found = self._inquiry.candidates[row]
        whole, places = self._followed(found.entity)
        first, last, peak = np.searchsorted(places, [*found.rows[[0, -1]], found.peak]).tolist()
        nearby = self._positions[places[max(peak - _EARLIER_ROWS, 0) : peak + _LATER_ROWS + 1]].tolist()
        return self.heading(row) | {
            "reason": styles.restyled(found.reason, self._model.schema),
            **self._plot(whole, first, last, found.columns),
            "columns": self._table.cells.columns[:200],
            "cells": self._cells(row),
            "entity": found.entity and found.entity.name,
            "recent": [
                {"cells": self._cells(other_row), "is_this_row": other_row == row}
                for other_row in nearby
                if found.entity
            ],
        }

    def _plot(self, whole: Trace, first: int, last: int, columns: list[int]) -> dict[str, Any]:
        """Give what `plot.js` draws. Times are those of the wall clock, which may stand still when it is set back."""
        model, clock = self._model, self._model.watched.clock
        before, after = (_EVENTS_BEFORE, _EVENTS_AFTER) if model.shape == "events" else (_BEFORE, _AFTER)
        start = max(first - max(before, last - first), 0)
        trace = whole.take(slice(start, last + 1 + max(after, last - first)))
        are_tied = 2 * len(np.unique(trace.moments)) <= len(trace.moments)
        places = np.arange(len(trace.moments)) if are_tied else np.maximum.accumulate(clock.local(trace.moments))
        points = trace.thinned(step := len(places) // _MOST_POINTS + 1)

        def listed(column: int) -> dict[str, Any]:
            style = styles.Style.of(model.schema, title := model.titles[column])
            found: dict[str, Any] = {
                "name": title,
                "title": title + f" ({style.unit[:1] if '%' in style.unit else style.unit})" * bool(style.unit),
            }
            for name in ("least", "most", "low", "high"):
                values = getattr(points, name)[column] * (100 if style.unit == "%" else 1)
                found[name] = [value if math.isfinite(value) else None for value in values.tolist()]
            return found

        margin = float(np.ptp(places)) / 100 or 1.0
        axis = {
            "shape": model.shape,
            "moments": places[::step].tolist(),
            "start": places[0].item() - margin,
            "end": places[-1].item() + margin,
            "shaded": places[[first - start, last - start]].tolist(),
            "offset": 0 if clock.kind == "date" and not are_tied else None,
            "labels": list(map(clock.written, trace.moments.tolist())) if are_tied else None,
        }
        return {"axis": axis, "plots": list(map(listed, columns))}

    def _cells(self, row: int) -> list[str]:
        return [styles.tidy(cell)[:300] for cell in self._table.cells.row(row)[:200]]

    def model(self, answers: Answers) -> Saved:
        table = self._table.with_labels(answered(self._table.rows, answers))
        settings = replace(table.settings, false_alarm_rate=self._inquiry.rate)
        return fit_file.fit_in_time(table._replace(settings=settings), False)
