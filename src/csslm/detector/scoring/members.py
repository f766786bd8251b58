"""A sphere as one member of the default detector."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from csslm.features.forests import Forests
from csslm.features.views import View
from csslm.features.votes import Votes
from csslm.fitting.settings import SphereSettings
from csslm.fitting.sphere import Sphere
from csslm.kernels.arrays import Floats

# The share of the usual density below which a row counts as having no neighbours at all.
_FLOOR = 0.01


@dataclass(frozen=True)
class FeatureMap:
    """The way from encoded features to the space of one sphere: through the votes if it has them, then the view."""

    view: View
    votes: Votes | Forests | None = None

    @property
    def decorrelated(self) -> bool:
        return self.votes.whitening is not None if isinstance(self.votes, Votes) else len(self.view.axes) > 0

    def apply(self, features: Floats, n_jobs: int | None) -> Floats:
        return self.view.apply(features if self.votes is None else self.votes.apply(features, n_jobs), n_jobs)


@dataclass(frozen=True)
class Member:
    """A sphere behind its lens. It adds share·(level − usual)/spread to the score, where the level rises with d²."""

    name: str
    feature_map: FeatureMap
    sphere: Sphere
    settings: SphereSettings
    share: float
    #: Zero if the level is d² itself. Otherwise it is −log(floor + `farthest` − d²).
    floor: float
    usual: float
    spread: float

    @classmethod
    def on_common_scale(
        cls, name: str, feature_map: FeatureMap, sphere: Sphere, settings: SphereSettings, share: float, normal: Floats
    ) -> "Member":
        """Standardise a fitted sphere on some normal rows, given in its own space.

        Under a bounded kernel, d² hardly tells a far row from a very far one. For a sphere fitted without labels,
        its shortfall from the bound is a density, whose logarithm does.
        """
        member = cls(name, feature_map, sphere, settings, share, 0.0, 0.0, 1.0)
        distances = sphere.distances(normal, settings.n_jobs)
        if member.farthest < np.inf and sphere.parameters.n == 0:
            member = replace(member, floor=max(_FLOOR * float(np.mean(member.farthest - distances)), 1e-12))
        levels = member.levels(distances)
        # Where a few distinct rows repeat, they all lie on the sphere and have no spread at all.
        least = 0.01 if member.floor else max(1e-3 * float(distances.mean()), 1e-6)
        return replace(member, usual=float(levels.mean()), spread=max(float(levels.std()), least))

    @cached_property
    def farthest(self) -> float:
        """The d² of an infinitely far row."""
        centre = self.sphere.solution.centre
        return centre.constant + 2 * float(centre.coef.sum()) if self.sphere.kernel.is_bounded else np.inf

    def levels(self, distances: Floats) -> Floats:
        return -np.log(self.floor + np.maximum(self.farthest - distances, 0.0)) if self.floor else distances

    def scores(self, features: Floats, n_jobs: int | None) -> Floats:
        distances = self.sphere.distances(self.feature_map.apply(features, n_jobs), n_jobs)
        return self.share * (self.levels(distances) - self.usual) / self.spread

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        pushed = -2 * float(np.minimum(self.sphere.solution.centre.coef, 0.0).sum())
        return self.share * (float(self.levels(np.array(self.farthest + pushed))) - self.usual) / self.spread

    def summary(self, total: float) -> dict[str, Any]:
        """Describe what was chosen, with the share as a part of `total`."""
        described = {"name": self.name, "share": self.share / total, "decorrelated": self.feature_map.decorrelated}
        return described | self.sphere.summary(self.settings.kernel, self.settings.solver)
