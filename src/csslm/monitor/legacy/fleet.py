"""A monitor that is fitted to a fleet."""

from collections import Counter
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

from csslm.detector.guard.checks import Guard
from csslm.history.entities.keys import EntityKeys
from csslm.monitor.columns import Rows
from csslm.monitor.legacy.channel_scoring import Scale
from csslm.monitor.legacy.feature_extraction import SeriesFeatures
from csslm.monitor.legacy.series import LegacySeries, patterns_of


class LegacyMember(NamedTuple):
    """Its guard is None if it shares the fleet's."""

    features: SeriesFeatures
    scale: Scale
    guard: Guard | None


@dataclass(frozen=True, kw_only=True)
class LegacyFleet(LegacySeries):
    """Each member has its own features, scale and cadence. The fleet's are for newcomers. All share the detectors."""

    shape = "fleet"
    has_members = True
    kept_rows = 128
    members: list[LegacyMember]
    #: A newcomer that has been idle for longer is forgotten.
    horizon: float

    @property
    def keys(self) -> list[str]:
        return [", ".join(self.watched.keys)]

    @property
    def forgets_after(self) -> float:
        return self.horizon

    def entity_keys(self, rows: Rows) -> EntityKeys:
        return super().entity_keys(rows).together()

    @property
    def patterns(self) -> dict[str, list[str]]:
        """What was found in at least half of the members."""
        found = (patterns_of(member.features, list(self.watched.numbers)).items() for member in self.members)
        counts = Counter((name, word) for patterns in found for name, words in patterns for word in words)
        common = [pair for pair, count in counts.items() if 2 * count >= len(self.members)]
        return {name: [word for column, word in common if column == name] for name, _ in common}

    def each_series(self) -> list[LegacySeries]:
        shared: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(LegacySeries)}
        lender = LegacySeries(**shared)
        judges = (
            replace(self.channel_scorer, guard=guard) if guard else self.channel_scorer for _, _, guard in self.members
        )
        pairs = zip(self.members, judges, strict=True)
        return [
            *(
                replace(lender, features=features, scale=scale, channel_scorer=channel_scorer)
                for (features, scale, _), channel_scorer in pairs
            ),
            lender,
        ]
