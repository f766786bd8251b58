"""A monitor that is fitted to a fleet."""

from collections import Counter
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from csslm.detector.guard.checks import Guard
from csslm.history.entities.whose import Whose
from csslm.monitor.columns import Rows
from csslm.monitor.legacy.judge import Scale
from csslm.monitor.legacy.tracks import Tracks
from csslm.monitor.legacy.watcher import Watcher, patterns_of


class Member(NamedTuple):
    """Its guard is None if it shares the fleet's."""

    tracks: Tracks
    scale: Scale
    guard: Guard | None


@dataclass(frozen=True, kw_only=True)
class Fleet(Watcher):
    """Each member has its own tracks, scale and cadence. The fleet's are for newcomers. All share the detectors."""

    shape = "fleet"
    has_members = True
    kept_rows = 128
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
        found = (patterns_of(member.tracks, list(self.watched.numbers)).items() for member in self.members)
        counts = Counter((name, word) for patterns in found for name, words in patterns for word in words)
        common = [pair for pair, count in counts.items() if 2 * count >= len(self.members)]
        return {name: [word for column, word in common if column == name] for name, _ in common}

    def each_series(self) -> list[Watcher]:
        shared: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(Watcher)}
        lender = Watcher(**shared)
        judges = (replace(self.judge, guard=guard) if guard else self.judge for _, _, guard in self.members)
        pairs = zip(self.members, judges, strict=True)
        return [
            *(replace(lender, tracks=tracks, scale=scale, judge=judge) for (tracks, scale, _), judge in pairs),
            lender,
        ]
