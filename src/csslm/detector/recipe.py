"""The spheres that AutoCSSLM averages, and their settings.

These are priors, the same for every table. They were chosen on ADBench with other splits than the benchmark's
(docs/auto.md gives the method). Choosing among them by cross-validation on a few labels would add only noise,
so labels act through the fits themselves, through the column weights, and through the shares below.
"""

from dataclasses import dataclass

#: Above this many multiply-adds per scoring pass of the exact model over its own rows, Nyström takes over.
#: That is about 60,000 distinct rows of 20 columns, which an exact fit gets through in well under a minute.
MOST_EXACT_WORK = 2e11


@dataclass(frozen=True)
class Recipe:
    """One sphere's settings. ν and μ are shares of m/ℓ, and γ is `sharpness` over the typical distance."""

    name: str
    decorrelate: bool
    uses_labels: bool
    sharpness: float
    nu: float
    mu: float
    share: float


def recipes(anomalies: int) -> list[Recipe]:
    """Return the spheres for a table with this many labelled anomalies.

    A large μ makes most labelled anomalies, and as many normal rows, support vectors. That averages over the
    anomalies hidden among the normal rows, where a small sphere would bend round them. The spheres that ignore
    labels catch anomalies of kinds that nobody has labelled yet.
    """
    if anomalies == 0:
        return [
            Recipe("unusual combinations", True, False, 5.0, 0.7, 0.0, 1.0),
            Recipe("unusual values", False, False, 2.0, 0.7, 0.0, 0.5),
        ]
    # Many labels can bear a less regularised fit, and need less help from the sphere that ignores them.
    plenty = anomalies**2 / (anomalies**2 + 100**2)
    nu, mu = 0.05 - 0.03 * plenty, 0.5 - 0.2 * plenty
    return [
        Recipe("combinations like the anomalies'", True, True, 2.5, nu, mu, 1.0),
        Recipe("values like the anomalies'", False, True, 1.0 + plenty, nu, mu, 1.0),
        Recipe("unusual combinations", True, False, 3.0, 0.7, 0.0, 0.3 + 3.5 / (4 + anomalies)),
    ]


def trimmed_share(anomalies: int) -> float:
    """Return the share of the rows marked normal that the spheres are not fitted to: those farthest out.

    Without labels, a tight cluster of hidden anomalies would otherwise pass for a small, dense, normal one.
    """
    return 0.0 if anomalies else 0.1


def exact_is_affordable(rows: int, features: int) -> bool:
    """Estimate whether the exact solver is quick enough for this many distinct rows."""
    return rows**2 * (features + 32) <= MOST_EXACT_WORK
