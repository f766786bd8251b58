"""The incidents that were lately reported.

A result has no column of times, so that it can be put beside its table. Its ids alone are not enough to find its
incidents, since results that were not remembered reuse them. So rows are known again by their incident and their score.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.alerting.lapses import MEANWHILE
from csslm.monitor.outcome import Outcome
from csslm.monitor.state import Incident

_MOST_ROWS, _MOST_CALLS, _MOST_INCIDENTS = 2_000_000, 20_000, 200_000
_KEY = ["incident", "score"]


class _ReportedCall(NamedTuple):
    """The rows that had an incident, each silence's id with the reason that noticed it, and the incidents by id."""

    ids: Ints
    scores: Floats
    remarks: dict[int, str]
    incidents: dict[int, Incident]


class Ledger:
    def __init__(self) -> None:
        self._calls = deque[_ReportedCall]()
        self._remembered = dict[int, Incident]()
        self._rows = 0

    def enter(self, outcome: Outcome, is_remembered: bool) -> None:
        if not outcome.incidents:
            return
        if is_remembered:
            self._remembered |= outcome.incidents
        rows = np.flatnonzero(outcome.verdicts.incidents)
        remarks = {incident.id: remark for _, incident, remark in outcome.changes if remark}
        incidents = self._remembered if is_remembered else outcome.incidents
        self._calls.append(
            _ReportedCall(outcome.verdicts.incidents[rows], outcome.verdicts.scores[rows], remarks, incidents)
        )
        self._rows += len(rows)
        while len(self._calls) > 1 and (self._rows > _MOST_ROWS or len(self._calls) > _MOST_CALLS):
            self._rows -= len(self._calls.popleft().ids)
        if len(self._remembered) > _MOST_INCIDENTS + len(outcome.incidents):
            in_use = {number for call in self._calls for number in (*call.ids.tolist(), *call.remarks)}
            for number in self._remembered.keys() - in_use:
                del self._remembered[number]

    def latest(self, number: int) -> Incident | None:
        """Return the incident that had an id in the latest result with that id."""
        return next((call.incidents[number] for call in reversed(self._calls) if number in call.incidents), None)

    def listed(self, found: pl.DataFrame) -> list[Incident]:
        """Return the incidents among some verdicts, earliest first."""
        calls = [_ReportedCall(np.empty(0, np.int64), np.empty(0), {}, {}), *self._calls]
        reasons = {
            reason[max(reason.find(MEANWHILE), 0) :] for reason in found["reason"].cast(pl.String).drop_nulls().unique()
        }
        ids, scores = np.concatenate([call.ids for call in calls]), np.concatenate([call.scores for call in calls])
        turns = np.arange(len(calls)).repeat([len(call.ids) for call in calls])
        known = pl.DataFrame({"incident": ids.astype(float), "score": scores, "turn": turns})
        rows = found.select(_KEY).cast(pl.Float64).drop_nulls().drop_nans().unique().join(known, _KEY, "left")
        if (lost := rows.filter(pl.col("turn").is_null())).height:
            raise ValueError(
                f"This monitor does not know when incident {lost['incident'][0]:.0f} was. Pass what its own score or "
                "update lately returned, with the scores unchanged. A loaded monitor knows only what it has since."
            )
        listed = {n: call.incidents[n] for call in calls for n, remark in call.remarks.items() if remark in reasons}
        # An incident is from the latest of the calls that had the most of its rows.
        for number, turn, _ in rows.group_by("incident", "turn").len().sort("len", "turn").iter_rows():
            listed[int(number)] = calls[turn].incidents[int(number)]
        return sorted(listed.values(), key=lambda incident: (incident.start, incident.id))
