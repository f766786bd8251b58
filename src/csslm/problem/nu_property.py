"""The paper's ν-property: how ν, μ and b bound the numbers of margin errors and support vectors."""

from dataclasses import dataclass

from csslm.kernels.arrays import Floats
from csslm.problem.regimes import Parameters


@dataclass(frozen=True)
class ClassCounts:
    """One class's counts and their bounds, all in rows or, with sample weights, in weight.

    Attributes:
        margin_errors: Rows on the wrong side of their sphere, by more than the precision of the fit.
        support_vectors: Rows whose multiplier is not zero.
        max_margin_errors: The paper's upper bound on the margin errors.
        min_support_vectors: The paper's lower bound on the support vectors.
    """

    margin_errors: float
    support_vectors: float
    max_margin_errors: float
    min_support_vectors: float

    @property
    def holds(self) -> bool:
        """Whether both counts keep their bounds, as they must at the optimum."""
        few_errors = self.margin_errors <= self.max_margin_errors * (1 + 1e-9)
        return few_errors and self.support_vectors >= self.min_support_vectors * (1 - 1e-9)


@dataclass(frozen=True)
class NuProperty:
    """The counts and bounds for the normal rows and for the anomalies."""

    normal: ClassCounts
    anomaly: ClassCounts

    @property
    def holds(self) -> bool:
        """Whether every bound is kept."""
        return self.normal.holds and self.anomaly.holds


def count(
    weights: Floats, split: int, parameters: Parameters, x: Floats, excess: Floats, t: float, resolution: float
) -> NuProperty:
    """Count both classes and set the bounds that apply to this regime and margin beside them.

    The first `split` rows are normal, x is their signed multipliers, and `excess` is d² less r or r + t.
    """
    classes = ((slice(split), excess[:split] > resolution), (slice(split, None), excess[split:] < -resolution))
    m_plus, n_plus = (float(weights[part][wrong].sum()) for part, wrong in classes)
    s_plus, s_minus = (float(weights[part][x[part] != 0].sum()) for part, _ in classes)

    b, net = parameters.b, parameters.net_mass
    anomaly_bound = parameters.margin_mass / b
    if t > resolution or parameters.regime != "sphere":
        normal_bound = net + parameters.margin_mass
        return NuProperty(
            ClassCounts(m_plus, s_plus, normal_bound, normal_bound),
            ClassCounts(n_plus, s_minus, anomaly_bound, anomaly_bound),
        )
    return NuProperty(
        ClassCounts(m_plus, s_plus, net + b * s_minus, net + b * n_plus),
        ClassCounts(n_plus, s_minus, max((s_plus - net) / b, 0.0), anomaly_bound),
    )
