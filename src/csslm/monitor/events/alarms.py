"""From the scores of events to alarms, and to incidents that belong to entities.

One debt of alarms raises the threshold for all rows, as in `series.alarms`, so at most αT + C + 1 of any T rows alarm.
Each entity with an open incident has a debt of its own as well. Past `BURST_DEBT` its rows join the incident without
an alarm, unless they leap above its peak, so one entity cannot spend the others' alarms.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from csslm.history.entities.whose import NOBODY, Entity
from csslm.kernels.arrays import Ints
from csslm.monitor.incidents import Incident, Verdicts
from csslm.monitor.limits import BURST_DEBT, LEAP, MOST_DEBT, Limits, rise

# So many rows are explained at a time.
_EXPLAINED = 512


class Blame(NamedTuple):
    """Why a row is unusual, and whose it is. That entity has had so many rows, and an incident of its lasts so long."""

    reason: str
    column: int
    entity: Entity
    rows: float
    lasts: float


class Case(NamedTuple):
    """An entity's incident, which closes at a moment unless it goes on, and its debt after so many of its rows."""

    key: int
    hash: int
    incident: Incident
    closes: float
    debt: float
    rows: float


class Debts(NamedTuple):
    """The debt just after the last alarm, the rows since then, and the incidents that may be open."""

    debt: float = 0.0
    since: int = 0
    cases: Sequence[Case] = ()


class Alarming:
    """New incidents get negative ids, until `renumber` is called."""

    def __init__(self, debts: Debts, limits: Limits) -> None:
        self._debt, self._since, self._limits = debts.debt, debts.since, limits
        self._cases = {(own.key, own.hash): own for own in debts.cases}
        self._new: list[tuple[int, int]] = []

    def debts(self, last: float) -> Debts:
        return Debts(self._debt, self._since, [own for own in self._cases.values() if own.closes >= last])

    def renumber(self, ids: dict[int, int]) -> None:
        for name in self._new:
            own = self._cases[name].incident
            self._cases[name] = self._cases[name]._replace(
                incident=own._replace(number=ids.get(own.number, own.number))
            )
        self._new = []

    def _threshold(self, rows_on: int) -> float:
        owed = max(self._debt - self._limits.rate * (self._since + rows_on), 0.0)
        return self._limits.threshold + (rise(owed, MOST_DEBT) if self._limits.tracks else 0.0)

    def raise_on(self, verdicts: Verdicts, rows: Ints, explain: Callable[[Ints], list[Blame]]) -> None:
        """Judge some rows in order, and fill in their verdicts."""
        scores, limits = verdicts.scores[rows], self._limits
        high, done = np.flatnonzero(scores > limits.threshold), 0
        for top in range(0, len(high), _EXPLAINED):
            # Further alarms can only raise the threshold, so no row below it now needs a reason.
            turns = [own for own in high[top : top + _EXPLAINED].tolist() if scores[own] > self._threshold(own - done)]
            for turn, blame in zip(turns, explain(rows[turns]) if turns else [], strict=True):
                if scores[turn] > self._threshold(turn - done) and self._joins(verdicts, int(rows[turn]), blame):
                    owed = max(self._debt - limits.rate * (self._since + turn - done), 0.0)
                    self._debt, self._since, done = (owed + 1.0 - limits.rate) * limits.tracks, 0, turn + 1
        self._since += len(rows) - done

    def _joins(self, verdicts: Verdicts, row: int, blame: Blame) -> bool:
        """Put a row that is above the threshold into its entity's incident, and tell whether it alarms."""
        moment, score, name = float(verdicts.moments[row]), float(verdicts.scores[row]), blame.entity[:2]
        case, debt, alarms = self._cases.get(name), 0.0, True
        if case is not None and moment <= case.closes and blame.entity.hash != NOBODY:
            debt = max(case.debt - self._limits.rate * max(blame.rows - case.rows, 0.0), 0.0)
            alarms = not self._limits.tracks or debt < BURST_DEBT or score > case.incident.peak + LEAP
        else:
            case = None
        number, worst = case.incident.number if case else -1 - row, score if alarms else -np.inf
        incident = Incident(number, moment, moment, 1, score, worst, blame.reason, blame.entity.label)
        incident = case.incident.joined(incident) if case else incident
        self._cases[name] = Case(*name, incident, incident.end + blame.lasts, debt + alarms, blame.rows)
        self._new += [] if case else [name]
        verdicts.flagged[row], verdicts.incidents[row], verdicts.warm[row] = alarms, number, True
        verdicts.blamed[row], verdicts.reasons[row] = blame.column, blame.reason * alarms
        verdicts.entities[row] = blame.entity.label
        return alarms
