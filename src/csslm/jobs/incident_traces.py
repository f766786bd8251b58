"""Each incident's columns in their surroundings, from a second pass over its entity's rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csslm.history import ordering
from csslm.jobs.scorers import MonitorScorer
from csslm.kernels.arrays import Floats
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.ranking import Ranking
from csslm.monitor.state import Incident
from csslm.monitor.tracing import Trace, Tracer
from csslm.monitor.verdicts import Verdicts
from csslm.partitions.parts import LocalParts

# An incident is drawn in so many columns and points, with so many steps or its own length on each side.
_MOST_COLUMNS, _POINTS, _STEPS = 2, 400, 100


class Surroundings(NamedTuple):
    """The trace has only these columns."""

    trace: Trace
    columns: list[int]


class _Windows:
    def __init__(self, model: Fitted, incidents: Sequence[Incident]) -> None:
        self._model, self._incidents, numbers = model, incidents, list(model.watched.numbers)
        blamed = ([numbers.index(name) for name in each.columns if name in numbers] for each in incidents)
        self._columns = [columns[:_MOST_COLUMNS] or [0] for columns in blamed]
        self._tracers = dict[int, Tracer]()

    def observe(self, rows: Rows, verdicts: Verdicts, bands: Floats) -> None:
        model, moments = self._model, verdicts.moments
        owners = model.entity_keys(rows).ids if model.keys else None
        for place, incident in enumerate(self._incidents):
            margin = (
                np.inf if model.shape == "events" else max(_STEPS * model.cadence.step, incident.end - incident.start)
            )
            near = (moments >= incident.start - margin) & (moments <= incident.end + margin)
            marks = near[None] if owners is None else near & (owners == incident.owner)
            if marks.any():
                some, key = marks.any(axis=0), int(marks.any(axis=1).argmax())
                tracer = self._tracers.setdefault(place, Tracer(1))
                tracer.see(verdicts.take(some), bands[key][:, self._columns[place]][..., some])

    def found(self) -> dict[int, Surroundings]:
        traces = {place: self._near(tracer.trace(), self._incidents[place]) for place, tracer in self._tracers.items()}
        return {self._incidents[place].id: Surroundings(trace, self._columns[place]) for place, trace in traces.items()}

    def _near(self, trace: Trace, incident: Incident) -> Trace:
        if self._model.shape == "events":
            first, last = trace.moments.searchsorted(incident.start), trace.moments.searchsorted(incident.end, "right")
            trace = trace.take(slice(max(first - _STEPS, 0), last + _STEPS))
        return trace.thinned(len(trace.moments) // _POINTS + 1)


def of(
    incidents: Sequence[Incident], scorer: MonitorScorer, parts: LocalParts, moments: Floats, ranking: Ranking | None
) -> dict[int, Surroundings]:
    """Return them by id. `moments` are those of all the rows."""
    if not (incidents and (model := scorer.saved.fitted).watched.numbers):
        return {}
    places = ordering.time_order(moments)
    if ranking is not None:
        places = places[np.isin(ranking.ids[:, places], [incident.owner for incident in incidents]).any(axis=0)]
    windows, sizes = _Windows(model, incidents), np.array([len(part.times.moments) for part in parts])
    scorer.engine().step(ordering.in_order(parts, sizes, places, Rows.joined), looks_back=True, tracer=windows)
    return windows.found()
