"""The spheres that AutoCSSLM averages, and their settings.

These are priors, the same for every table. They were chosen on ADBench with other splits than the benchmark's
(docs/auto.md gives the method). Choosing among them by cross-validation on a few labels would add only noise,
so labels act through the fits themselves, through the column weights, and through the shares below.
"""

from dataclasses import dataclass, replace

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
    relations = Recipe("unusual combinations", True, False, 3.0, 0.7, 0.0, 1.0)
    values = Recipe("unusual values", False, False, 1.0, 0.5, 0.0, 1.0)
    if anomalies == 0:
        return [relations, values]
    return [
        Recipe("combinations like the anomalies'", True, True, 2.5, 0.05, 0.5, 1.0),
        Recipe("values like the anomalies'", False, True, 1.0, 0.05, 0.5, 1.0),
        replace(relations, share=0.3 + 0.7 * 5 / (4 + anomalies)),
    ]


def exact_is_affordable(rows: int, features: int) -> bool:
    """Estimate whether the exact solver is quick enough for this many distinct rows."""
    return rows**2 * (features + 32) <= MOST_EXACT_WORK
