"""A monitor that is fitted to a fleet, and its state."""

from collections import Counter
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

from csslm.detector.guard.checks import Guard
from csslm.history.entities.whose import Whose
from csslm.history.tracks import Tracks
from csslm.kernels.arrays import Floats
from csslm.monitor.columns import Rows
from csslm.monitor.incidents import Incident
from csslm.monitor.register import Register, Roster
from csslm.monitor.series.judge import Scale
from csslm.monitor.series.watcher import State, Watcher, patterns_of

#: So many of each entity's latest rows are known again.
KEPT_ROWS = 128


class Member(NamedTuple):
    """Its guard is None if it shares the fleet's."""

    tracks: Tracks
    scale: Scale
    guard: Guard | None


class Guest(NamedTuple):
    """What is remembered of one entity. Its state has its own ids for incidents, and `incident` has the fleet's id."""

    hash: int
    state: State
    incident: Incident | None
    #: What a newcomer has shown of itself so far. It is empty for a member.
    shown: Floats


class FleetState(NamedTuple):
    last: float
    guests: dict[int, Guest]
    register: Register
    silent: list[Incident]

    @property
    def incidents(self) -> list[Incident]:
        return [*(own.incident for own in self.guests.values() if own.incident), *self.silent]


@dataclass(frozen=True, kw_only=True)
class Fleet(Watcher):
    """Each member has its own tracks, scale and cadence. The fleet's are for newcomers. All share the detectors."""

    shape = "fleet"
    roster: Roster
    members: list[Member]
    #: A newcomer that has been idle for longer is forgotten.
    horizon: float

    @property
    def keys(self) -> list[str]:
        return [", ".join(self.watched.keys)]

    @property
    def forgets_after(self) -> float:
        return self.horizon

    def whose(self, rows: Rows) -> Whose:
        return super().whose(rows).together()

    @property
    def patterns(self) -> dict[str, list[str]]:
        """What was found in at least half of the members."""
        found = (patterns_of(own.tracks, list(self.watched.numbers)).items() for own in self.members)
        counts = Counter((name, word) for own in found for name, words in own for word in words)
        common = [pair for pair, count in counts.items() if 2 * count >= len(self.members)]
        return {name: [word for own, word in common if own == name] for name, _ in common}

    @cached_property
    def places(self) -> dict[int, int]:
        """Each member's place, by its hash."""
        return {own.entity.hash: place for place, own in enumerate(self.roster.expected)}

    def watcher_of(self, entity: int) -> Watcher:
        """Return the watcher of one series, which for a newcomer knows nothing of it yet."""
        given: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(Watcher)}
        if (place := self.places.get(entity)) is not None:
            tracks, scale, guard = self.members[place]
            given |= {"tracks": tracks, "scale": scale, "cadence": self.roster.expected[place].cadence}
            given |= {"judge": replace(self.judge, guard=guard)} if guard else {}
        return Watcher(**given)
