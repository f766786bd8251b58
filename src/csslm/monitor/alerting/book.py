"""The incidents of a state, their ids, groups and budgets, and a record of what happens to them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.history.clock import MINUTE
from csslm.history.table import Table
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.fitted import Fitted
from csslm.monitor.state import INCIDENT_BUDGETS, Incident, State

OPENED, WORSENED, ENDED = "opened", "worsened", "ended"
#: So many incidents that have ended can still be answered, and so many answers are kept.
MOST_PAST = 1000
# Incidents begin together if their starts are within so many steps, or this time.
_TOGETHER_STEPS, _TOGETHER = 5.0, 10 * MINUTE


class Change(NamedTuple):
    """What happened, the incident just after, and for a silence the reason of the row that noticed it."""

    kind: str
    incident: Incident
    remark: str = ""


class _Leaders:
    """The first incident of each group, filed by when it began, so that thousands of others cost a new one nothing."""

    def __init__(self, model: Fitted, incidents: Iterable[Incident]) -> None:
        self._near = max(_TOGETHER_STEPS * model.cadence.step, _TOGETHER * (model.watched.clock.kind == "date"))
        self._by_id, self._by_start = dict[int, Incident](), defaultdict[float, set[int]](set)
        for incident in incidents:
            self.see(incident)

    def see(self, incident: Incident) -> None:
        if incident.id == incident.group > 0:
            self._by_id[incident.id] = incident
            self._by_start[incident.start // self._near].add(incident.id)

    def near(self, start: float) -> list[Incident]:
        filed = (self._by_id[number] for k in (-1, 0, 1) for number in self._by_start[start // self._near + k])
        return [incident for incident in filed if abs(incident.start - start) <= self._near]


class Book:
    def __init__(
        self,
        model: Fitted,
        policy: Policy,
        state: State,
        changes: list[Change],
        latest: dict[int, Incident],
        earlier: "Book | None" = None,
    ) -> None:
        """It adds to `changes`, and keeps the `latest` of each reported incident that it touches, by id.

        It may take over the index of an `earlier` book, so that a row costs no more for thousands of open incidents.
        """
        self.model, self.policy, self._changes, self._latest = model, policy, changes, latest
        # It outlives its step, and must not keep a copy of every entity alive.
        self.start = state._replace(tables={})
        self._last_id = state.last_id
        self._budgets_used = state.tables.get(INCIDENT_BUDGETS)
        self._ended = dict[int, Incident]()
        #: By entity. It has one silence at most, and faults by id.
        self.faults: dict[int, dict[int, Incident]] = {}
        self.silences: dict[int, Incident] = {}
        #: Nothing expires before this elapsed time.
        self.soonest = np.inf
        self._leaders: _Leaders | None = None
        if earlier is not None and not earlier.has_changed and earlier.start.incidents is state.incidents:
            self.faults, self.silences, self.soonest = earlier.faults, earlier.silences, earlier.soonest
        else:
            for incident in state.incidents:
                self._put(incident)
        self.has_changed: bool = False

    def taken_into(self, state: State) -> State:
        if not self.has_changed:
            return state
        past = state.past
        if self._ended:
            past = sorted(({each.id: each for each in past} | self._ended).values(), key=lambda each: each.id)
            answered = [each for each in past[:-MOST_PAST] if each.answer]
            past = answered[-MOST_PAST:] + past[-MOST_PAST:]
        state = state._replace(incidents=list(self.under_way()), last_id=self._last_id, past=past)
        return state if self._budgets_used is None else state.changed({INCIDENT_BUDGETS: self._budgets_used})

    def under_way(self) -> Iterator[Incident]:
        for faults in self.faults.values():
            yield from faults.values()
        yield from self.silences.values()

    def reported(self) -> Iterator[Incident]:
        """Yield those that are open, and those that are known to have ended."""
        yield from (incident for incident in self.under_way() if incident.id > 0)
        yield from self._ended.values()
        yield from (incident for incident in self.start.past if incident.id not in self._ended)

    @cached_property
    def answered(self) -> list[Incident]:
        return [incident for incident in (*self.start.past, *self.start.open_incidents) if incident.answer]

    def _put(self, incident: Incident) -> None:
        self.has_changed, self.soonest = True, min(self.soonest, incident.expires)
        if incident.is_silence:
            self.silences[incident.owner] = incident
        else:
            self.faults.setdefault(incident.owner, {})[incident.id] = incident

    def keep(self, incident: Incident, change: str | None = None, remark: str = "") -> None:
        if incident.is_open:
            self._put(incident)
        else:
            self._ended[incident.id], self._last_id, self.has_changed = incident, max(self._last_id, incident.id), True
        if self._leaders is not None:
            self._leaders.see(incident)
        if incident.id > 0:
            self._latest[incident.id] = incident
            self._changes += [Change(change, incident, remark)] if change else []

    def drop(self, incident: Incident) -> None:
        self.has_changed = True
        if incident.is_silence:
            self.silences.pop(incident.owner, None)
        elif (faults := self.faults.get(incident.owner, {})).pop(incident.id, None) and not faults:
            del self.faults[incident.owner]

    def open(self, incident: Incident, elapsed: float, remark: str = "") -> Incident:
        """Report one, and charge its entity."""
        self.drop(incident)
        self._last_id += 1
        incident = incident._replace(id=self._last_id, group=self._group_for(incident) or self._last_id)
        self._charge(incident.owner, elapsed)
        self.keep(incident, OPENED, remark)
        return incident

    def end(self, incident: Incident, ending: str) -> None:
        self.drop(incident)
        if incident.id > 0:
            self.keep(incident._replace(is_open=False, ending=ending), ENDED)

    def budget_used(self, owner: int, elapsed: float) -> float:
        if self._budgets_used is None or not self.policy.rate:
            return 0.0
        budget_used, since = self._budgets_used.get(np.array([owner]), np.array([0.0, elapsed]))[0].tolist()
        return max(budget_used - self.policy.rate * max(elapsed - since, 0.0), 0.0)

    def _charge(self, owner: int, elapsed: float) -> None:
        if rate := self.policy.rate:
            row = np.array([[self.budget_used(owner, elapsed) + 1.0, elapsed]])
            budgets_used, self.has_changed = self._budgets_used or Table.empty(2), True
            self._budgets_used = budgets_used.put(
                np.array([owner]), row, lambda rows: rows[:, 0] < rate * (elapsed - rows[:, 1])
            )

    def refund(self, owner: int, incidents: float) -> None:
        """Lower a used budget as it stood when it was last charged, which takes no rate."""
        if self._budgets_used is not None and (row := self._budgets_used.get(np.array([owner]), np.nan))[0, 0] >= 0:
            row[0, 0], self.has_changed = max(row[0, 0] - incidents, 0.0), True
            self._budgets_used = self._budgets_used.put(np.array([owner]), row)

    def _group_for(self, new: Incident) -> int:
        """A group has the id of its first incident. It takes those that begin with that one, in one of its columns."""
        if self._leaders is None:
            self._leaders = _Leaders(self.model, (*self.start.past, *self._ended.values(), *self.under_way()))
        firsts, columns = self._leaders.near(new.start), new.columns
        return min(
            (
                first.id
                for first in firsts
                if first.owner != new.owner
                and (bool(set(columns[:1]) & set(first.columns)) if columns else first.is_silence and new.is_silence)
            ),
            default=0,
        )
