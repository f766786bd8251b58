"""The members that the default detector averages, and their settings.

These are priors, the same for every table; docs/accuracy.md says how they were chosen. Cross-validating them on a few
labels would add only noise, so those act through the fits themselves. With more, the deep forests join, and rows that
their trees have not seen choose their settings.
"""

from dataclasses import dataclass
from typing import NamedTuple

from csslm.features.coders.common import Scaling
from csslm.features.vote_learning import Panel

#: Above this many multiply-adds per scoring pass of the exact model over its own rows, Nyström takes over.
#: That is about 60,000 distinct rows of 20 columns, which an exact fit gets through in well under a minute.
MOST_EXACT_WORK = 2e11
#: Unless the solver is pinned, a centre is reduced to so many rows, or to `n_components`/4 if that is more.
CENTRE_ROWS = 128
#: The normal rows that the neighbours store, without labels.
NEIGHBOUR_ROWS = 1024
#: So few rows cannot hold what more than this many would teach, so a larger class is sampled.
MOST_FITTED_ROWS = 200_000


class SpherePlan(NamedTuple):
    """One sphere. ν and μ are shares of m/ℓ, and γ is `sharpness` over the typical distance."""

    name: str
    #: "plain", "whitened", "votes" or "forests".
    view: str
    sharpness: float
    nu: float
    mu: float
    share: float
    kernel: str = "laplacian"


class NeighbourPlan(NamedTuple):
    """One member that ignores the labels. `near` is a share of the rows for "crowd", and a count for "surface"."""

    name: str
    measure: str
    most_rows: int
    near: float
    share: float


_KNEE = 6.0
# Up to so many labels there are no forests, and so many more earn them half of their share.
_FEW_LABELS, _HALF_TRUST = 29, 16
#: Its γ is set by the distance between the classes, since most normal rows get nearly the same votes.
FORESTS = SpherePlan("leaves shared with anomalies", "forests", 0.01, 0.01, 0.85, 1.0, "rbf")
PANEL = Panel(random_trees=64, boosted_trees=200, groups=4, shares=(0.6, 1.4, 1.0))


@dataclass(frozen=True)
class Recipe:
    """The rules that were chosen by measurement. Shares are relative, and are scaled to add up to one."""

    #: Without labels, the share of rows that is trimmed, and the share that counts as a row's crowd.
    trim: float = 0.1
    crowd: float = 0.04
    #: Without labels, the sphere's share beside the neighbours' 1, for rows that may hide anomalies and for clean ones.
    density_share: float = 0.5
    clean_density_share: float = 0.05
    #: For rows that may hide anomalies, the share of the random cuts, beside the same 1.
    isolation_share: float = 0.35
    #: The neighbours that make up the surface of clean rows, and the share of the very nearest, beside the surface's 1.
    surface_rows: int = 24
    nearest_share: float = 0.5
    #: With labels, the shares of the votes and of each kind of neighbours, beside the whitened sphere's 1.
    votes_share: float = 2.6
    neighbours_share: float = 1.5
    #: With many labels, the deep forests' share of the whole score, if smooth leaves do best and if sharp ones do.
    forests_shares: tuple[float, float] = (0.6, 0.9)
    #: With labels or clean rows, the share of a number's feature that comes from its rank.
    rank_share: float = 0.5
    #: About this share of the false alarms is the guard's. With none there is no guard.
    guard_share: float = 0.03
    #: Whether the cells are as someone entered them, so that the guard looks for sentinels and contradictions.
    entered: bool = True

    def scaling(self, method: str, labelled: bool, clean: bool) -> Scaling:
        """With neither labels nor clean rows, all there is to go by is how far a value lies from the bulk."""
        return Scaling(method, 0.01, _KNEE, self.rank_share) if labelled or clean else Scaling(method, 0.1, _KNEE)

    def trimmed_share(self, labelled: bool, clean: bool) -> float:
        """Without labels, a tight cluster of hidden anomalies would pass for a small normal one, unless trimmed."""
        return 0.0 if labelled or clean else self.trim

    def trust_in_forests(self, anomalies: int) -> float:
        """A few labels cannot show which deep trees to believe, so the priors give way to them only by degrees."""
        beyond = max(anomalies - _FEW_LABELS, 0) * bool(self.forests_shares[1])
        return beyond**2 / (beyond**2 + _HALF_TRUST**2)

    def spheres(self, anomalies: int, clean: bool, decorrelate: bool | str) -> list[SpherePlan]:
        """Return the spheres for a table with this many labelled anomalies.

        A large μ makes most labelled anomalies, and as many normal rows, support vectors. That averages over the
        anomalies hidden among the normal rows, where a small sphere would bend round them.
        """
        if anomalies == 0:
            share = self.clean_density_share if clean else self.density_share
            if decorrelate:
                return [SpherePlan("unusual combinations", "whitened", 5.0, 0.7, 0.0, share)]
            return [SpherePlan("unusual values", "plain", 2.0, 0.7, 0.0, share)]
        # Many labels can bear a less regularised fit.
        plenty = anomalies**2 / (anomalies**2 + 100**2)
        nu, mu = 0.05 - 0.03 * plenty, 0.5 - 0.2 * plenty
        plans = [
            SpherePlan("combinations like the anomalies'", "whitened", 2.5, nu, mu, 1.0),
            SpherePlan("values like the anomalies'", "plain", 1.0 + plenty, nu, mu, 0.5),
            SpherePlan("votes like the anomalies'", "votes", 0.01, 0.1, 0.85, self.votes_share, "rbf"),
        ]
        unwanted = None if decorrelate == "auto" else "plain" if decorrelate else "whitened"
        return [plan for plan in plans if plan.view != unwanted]

    def neighbours(self, anomalies: int, clean: bool) -> list[NeighbourPlan]:
        """Clean rows bear a sharp, local measure. Rows that hide anomalies need a broad one.

        The search is the dearest part of scoring. The more the labels tell, the fewer rows it needs.
        """
        share = self.neighbours_share if anomalies else 1.0
        rows = round(NEIGHBOUR_ROWS * (1 - 0.5 * anomalies / (anomalies + 10)))
        crowd = NeighbourPlan("far from the crowd", "crowd", rows, self.crowd, share)
        surface = NeighbourPlan(
            "off the surface", "surface", 20_000 if clean else rows, self.surface_rows if clean else 10, share
        )
        # A surface runs through every gap between its rows, and some gaps are real. One search serves both.
        nearest = NeighbourPlan("far from the nearest", "crowd", surface.most_rows, 0.0, self.nearest_share)
        return [crowd, surface] if anomalies else [surface, nearest] if clean else [crowd]


DEFAULT = Recipe()
#: For a caller that reads the score as a distance from the other rows, or whose labelled rows are not independent.
PLAIN = Recipe(density_share=0.1, isolation_share=0.0, nearest_share=0.0, forests_shares=(0.0, 0.0), entered=False)


def share_after_labels(prior: float, anomalies: int, standing: float) -> float:
    """Let the labelled anomalies show how far a member that ignores them is to be believed.

    `standing` is how high that member ranks them among the normal rows, as a mean normal score. The prior is worth
    two labels.
    """
    return min(max((2 * prior + 0.45 * anomalies * standing) / (2 + anomalies), 0.0), 2.0)


def exact_is_affordable(rows: int, features: int) -> bool:
    """Estimate whether the exact solver is quick enough for this many distinct rows."""
    return rows**2 * (features + 32) <= MOST_EXACT_WORK
