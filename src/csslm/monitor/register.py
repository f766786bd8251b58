"""Incidents' ids across entities, and the entities that have fallen silent.

An entity that sends nothing has no row to alarm on. Its silence is noticed by the first row of any entity that comes
after its deadline. That opens an incident, which ends with the entity's next row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.history.cadence import Cadence
from csslm.history.clock import Clock, Times
from csslm.history.entities.whose import Entity, grouped
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.monitor.incidents import Incident, Verdicts

#: How a silence begins in the reason of the row that noticed it.
MEANWHILE = "meanwhile, no rows from "
# Other entities' clocks may be a little ahead, so they wait twice as long as the entity's own next row would.
_PATIENCE, _MOST_NAMED = 2.0, 3
# A silence has no row to score. It ranks as a gross cell does.
_PEAK = 5.0


class Expected(NamedTuple):
    """An entity whose rows kept coming in training."""

    entity: Entity
    cadence: Cadence

    def deadlines(self, times: Times) -> Floats:
        return times.moments + self.cadence.patience(times.local, _PATIENCE)


class Silence(NamedTuple):
    """Part of an incident: its start, with the remark that a row got for it, or its end, with none."""

    incident: Incident
    remark: str


class Register(NamedTuple):
    """The incidents so far, and each expected entity's last moment, deadline, and open incident or zero."""

    count_so_far: int
    lasts: Floats
    deadlines: Floats
    numbers: Ints


class _Lapse(NamedTuple):
    """The rows that notice a silence and that end it. They are −1 before these rows, and past the last after them."""

    noticed: int
    ended: int
    place: int
    since: float


@dataclass(frozen=True)
class Roster(KeepsLayouts):
    expected: list[Expected]

    @cached_property
    def _places(self) -> dict[int, tuple[Ints, Ints]]:
        """For each key, its entities' hashes in ascending order, and their places."""
        keys, hashes = (np.array([own.entity[k] for own in self.expected], np.int64) for k in range(2))
        order = np.argsort(hashes)
        return {key: (hashes[order][keys[order] == key], order[keys[order] == key]) for key in set(keys.tolist())}

    def start(self, lasts: list[Times], end: float) -> Register:
        """An entity that was silent already when training ended is not reported until it has been heard again."""
        deadlines = np.array([own.deadlines(times)[0] for own, times in zip(self.expected, lasts, strict=True)])
        moments = np.array([own.moments[0] for own in lasts])
        return Register(0, moments, np.where(deadlines < end, np.inf, deadlines), np.zeros(len(lasts), np.int64))

    def _incident(self, number: int, lapse: _Lapse, end: float, clock: Clock) -> Incident:
        entity = self.expected[lapse.place].entity
        reason = f"no rows from {entity.name} since {clock.written(lapse.since)}"
        return Incident(number, lapse.since, end, 0, _PEAK, -np.inf, reason, entity.label)

    def moved_on(
        self, register: Register, times: Times, hashes: Ints, verdicts: Verdicts, clock: Clock
    ) -> tuple[Register, dict[int, int], list[Silence]]:
        """Number the new incidents in the order in which they open, and put the ids and remarks into the verdicts.

        A new one comes with a negative id, and its final one is returned. A row that does not count has no `hashes`.
        """
        count, numbers = register.count_so_far, register.numbers.copy()
        lasts, deadlines = register.lasts.copy(), register.deadlines.copy()
        lapses = list(self._lapses(register, times, hashes, lasts, deadlines)) if self.expected else []
        rows = np.flatnonzero(verdicts.incidents < 0)
        new, firsts = np.unique(verdicts.incidents[rows], return_index=True)
        openers = dict(zip(rows[firsts].tolist(), new.tolist(), strict=True))
        # The row that ends a silence may alarm for it, which is no second incident.
        ending = {
            own: openers.pop(own.ended)
            for own in lapses
            if own.ended in openers and verdicts.entities[own.ended] == self.expected[own.place].entity.label
        }
        turns = [(own.noticed, own.place) for own in lapses if own.noticed >= 0]
        turns = sorted([*turns, *((row, len(lasts)) for row in openers)])
        ids = {turn: count + 1 + k for k, turn in enumerate(turns)}
        given, found = {own: ids[row, len(lasts)] for row, own in openers.items()}, []
        for own in lapses:
            numbers[own.place] = ids.get((own.noticed, own.place), register.numbers[own.place])
            found += [
                (
                    row,
                    row == own.noticed,
                    self._incident(int(numbers[own.place]), own, float(times.moments[row]), clock),
                )
                for row in own[:2]
                if 0 <= row < len(times.moments)
            ]
            given |= {ending[own]: int(numbers[own.place])} if own in ending else {}
            numbers[own.place] *= own.ended == len(times.moments)
        verdicts.incidents[rows] = [given[own] for own in verdicts.incidents[rows].tolist()]
        return Register(count + len(turns), lasts, deadlines, numbers), given, _remarked(found, verdicts)

    def _lapses(
        self, before: Register, times: Times, hashes: Ints, lasts: Floats, deadlines: Floats
    ) -> Iterator[_Lapse]:
        """Also move the last moments and the deadlines on."""
        now, count, absent = np.maximum.accumulate(times.moments), len(times.moments), np.ones(len(lasts), bool)
        for place, rows in self._rows_of_each(hashes):
            own, absent[place] = times.take(rows), False
            later = own.moments >= np.maximum.accumulate(np.maximum(own.moments, lasts[place]))
            rows, own = rows[later], own.take(later)
            since = np.append(lasts[place], own.moments)
            due, ends = np.append(deadlines[place], self.expected[place].deadlines(own)), np.append(rows, count)
            noticed = np.maximum(np.searchsorted(now, due, side="right"), np.append(0, rows + 1))
            noticed[0] = -1 if before.numbers[place] else noticed[0]
            for k in np.flatnonzero(noticed < ends).tolist():
                yield _Lapse(int(noticed[k]), int(ends[k]), place, float(since[k]))
            lasts[place], deadlines[place] = since[-1], due[-1] if noticed[-1] == count else np.inf
        for place in np.flatnonzero(absent & (deadlines < now[-1])).tolist():
            yield _Lapse(int(np.searchsorted(now, deadlines[place], side="right")), count, place, float(lasts[place]))
            deadlines[place] = np.inf

    def _rows_of_each(self, hashes: Ints) -> Iterator[tuple[int, Ints]]:
        for key, (ascending, places) in self._places.items():
            found = np.minimum(np.searchsorted(ascending, hashes[key]), len(ascending) - 1)
            rows = np.flatnonzero(ascending[found] == hashes[key])
            yield from ((place, rows[own]) for place, own in grouped(places[found[rows]]).items())


def still_silent(before: list[Incident], silences: list[Silence]) -> list[Incident]:
    """Return the silences that are open after some more have begun and ended."""
    ended = {own.incident.number for own in silences if not own.remark}
    return [own for own in (*before, *(own.incident for own in silences)) if own.number not in ended]


def _remarked(found: list[tuple[int, bool, Incident]], verdicts: Verdicts) -> list[Silence]:
    """Add each silence to the reason of the row that noticed it."""
    found, noticed = sorted(found, key=lambda own: (own[0], own[2].number)), dict[int, list[str]]()
    for row, _, incident in (own for own in found if own[1]):
        noticed.setdefault(row, []).append(incident.reason.removeprefix("no rows from "))
    for row, names in noticed.items():
        more = f", and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
        remark = f"{MEANWHILE}{', '.join(names[:_MOST_NAMED])}{more}"
        verdicts.reasons[row] = "; ".join(filter(None, [verdicts.reasons[row], remark]))
    return [Silence(incident, verdicts.reasons[row] * is_start) for row, is_start, incident in found]
