"""How alarms in time order meet labelled events. A row is never credited for an alarm on another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csslm.history.entities.keys import grouped
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.monitor.state import Incident
from csslm.monitor.verdicts import Verdicts


class EventMeasures(NamedTuple):
    """An event is a run of labelled rows. It is caught if one of them alarms, after a delay from its first."""

    total: int
    caught: int
    #: The median delays of those that are caught, in rows and in time.
    delay_rows: float | None
    delay: float | None
    #: The ids of the incidents that have no labelled row.
    false_incidents: list[int]
    #: The first and the last row of each event that was missed, by their places in time order.
    missed: list[tuple[int, int]]


def runs(marked: Bools) -> tuple[Ints, Ints]:
    """Return where each run of marked rows starts, and where it stops."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]


def events(verdicts: Verdicts, anomalous: Bools, series: Ints | None) -> EventMeasures:
    """Measure rows that are in time order, given the series of each. Rows that form no series make no runs."""
    false = np.setdiff1d(verdicts.incidents[verdicts.active], verdicts.incidents[verdicts.active & anomalous]).tolist()
    if series is None:
        return EventMeasures(0, 0, None, None, false, [])
    order = np.argsort(series, kind="stable")
    ends = np.flatnonzero(np.diff(series[order])) + 1
    # A blank row stands between two series, so that no run joins them.
    anomalous, flagged = (np.insert(flags[order], ends, False) for flags in (anomalous, verdicts.flagged))
    moments = np.insert(verdicts.moments[order], ends, np.nan)
    (starts, stops), alarms = runs(anomalous), np.append(np.flatnonzero(flagged), len(anomalous))
    first = alarms[np.searchsorted(alarms, starts)]
    places = np.insert(order, ends, -1)
    missed = list(zip(*(places[edge[first >= stops]].tolist() for edge in (starts, stops - 1)), strict=True))
    first, starts_of_caught = first[first < stops], starts[first < stops]
    delays: list[Floats] = [first - starts_of_caught, moments[first] - moments[starts_of_caught]]
    rows, time = (float(np.median(delay)) if len(first) else None for delay in delays)
    return EventMeasures(len(starts), len(first), rows, time, false, sorted(missed))


def by_overlap(
    incidents: Sequence[Incident], owners: Ints, moments: Floats, anomalous: Bools, step: float | None
) -> tuple[int, int, int]:
    """Count the incidents that are over a step from their entity's labels, the events that have one, and all events.

    The rows are in time order, with their entities' ids by key. Without a step, each labelled row is an event.
    """
    order = np.argsort(owners[0], kind="stable")
    goes_on = np.append(False, anomalous[order[:-1]] & (np.diff(owners[0, order]) == 0)) & (step is not None)
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(anomalous[order] & ~goes_on)
    labelled = np.flatnonzero(anomalous)
    false = 0
    caught = set[int]()
    by_owner = {owner: labelled[some] for ids in owners for owner, some in grouped(ids[labelled]).items()}
    for incident in incidents:
        rows = by_owner.get(incident.owner, labelled[:0])
        rows = rows[(moments[rows] >= incident.start - (step or 0.0)) & (moments[rows] <= incident.end + (step or 0.0))]
        false, caught = false + (not len(rows)), caught | set(numbers[rows].tolist())
    return false, len(caught), int(numbers.max())
