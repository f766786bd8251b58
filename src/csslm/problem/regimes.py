"""The parameters ν, μ and b, and the regime of the paper's flowchart that they fall in."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

Regime = Literal["sphere", "point", "mean", "linear"]

#: Masses that agree to this relative precision are equal, since people type ``mu=m/l``.
SAME = 1e-12


class IllPosedError(ValueError):
    """The objective is unbounded below for these parameters. The message gives the admissible range."""

    __module__ = "csslm"


class Prices(NamedTuple):
    """What compiled code needs of `Parameters`."""

    nu: float
    mu: float
    total: float
    margin_mass: float
    net_mass: float
    is_sphere: bool


@dataclass(frozen=True)
class Parameters:
    """ν, μ and b for data whose normal rows weigh m in all, and whose anomalies weigh n."""

    nu: float
    mu: float
    b: float
    m: float
    n: float
    regime: Regime

    @property
    def total(self) -> float:
        """ℓ = m + n."""
        return self.m + self.n

    @property
    def margin_mass(self) -> float:
        """ℓμ, the least that the anomalies' multipliers may sum to."""
        return min(self.total * self.mu, self.b * self.n)

    @property
    def net_mass(self) -> float:
        """Σ yα in the dual: ℓν, or m − ℓμ once r = 0 pins every normal multiplier at its bound."""
        return self.total * self.nu if self.regime == "sphere" else self.m - self.margin_mass

    @property
    def prices(self) -> Prices:
        masses = float(self.total), float(self.margin_mass), float(self.net_mass)
        return Prices(float(self.nu), float(self.mu), *masses, self.regime == "sphere")


def resolve(nu: float | None, mu: float | None, b: float | None, m: float, n: float) -> Parameters:
    """Fill in the parameters that are None, staying in the sphere regime if the given ones allow it."""
    total = m + n
    share = m / total
    if b is None:
        b = m / n if n else 1.0
    limit = min(m, b * n) / total
    if mu is None:
        mu = 0.1 * limit
        if nu is not None:
            mu = min(mu, 0.5 * (share - nu)) if _below(nu, share) else 0.0
    if _below(limit, mu):
        if not n:
            raise IllPosedError(
                f"mu={mu:.6g} asks for a margin, but no row is labelled as an anomaly, so the objective is "
                "unbounded. The only admissible value is mu=0. Use that or 'auto', or pass labels as y."
            )
        raise IllPosedError(
            f"mu={mu:.6g} makes the objective unbounded. With m={m:.6g} normal rows, n={n:.6g} anomalies and "
            f"b={b:.6g}, the admissible range is 0 <= mu <= min(m, b*n)/(m + n) = {limit:.6g}. "
            + ("Lower mu, or raise b." if b * n < m else "Lower mu.")
        )
    if nu is None:
        nu = min(0.05 * share, 0.5 * (share - mu)) if _below(mu, share) else 0.05 * share
    return Parameters(float(nu), float(mu), float(b), m, n, _regime(nu, mu, share))


def _regime(nu: float, mu: float, share: float) -> Regime:
    if _below(nu + mu, share):
        return "sphere"
    if mu == 0:
        return "mean"
    return "point" if _below(mu, share) else "linear"


def _below(value: float, border: float) -> bool:
    return value < border and not math.isclose(value, border, rel_tol=SAME)
