"""Convex SSLM in the paper's own parameters."""

from typing import Any

from csslm.estimators.base import OutlierModel, SphereModel
from csslm.estimators.state import restored
from csslm.fitting import arguments
from csslm.fitting.settings import SphereSettings
from csslm.fitting.sphere import Sphere
from csslm.model_file.contents import Columns, SavedSphere
from csslm.problem.regimes import Parameters, resolve


def volume_advice(parameters: Parameters) -> str:
    """Say what the sphere regime needs, in the paper's parameters."""
    return f"nu + mu must be below m/(m + n) = {parameters.m / parameters.total:.6g}"


def paper_model(sphere: Sphere, settings: SphereSettings, columns: Columns, **others: Any) -> "CSSLM":
    """Wrap a sphere that the core has fitted. `others` are the parameters that `settings` lacks."""
    return restored(CSSLM, SavedSphere("CSSLM", vars(settings) | others, columns, sphere))


class PaperModel(SphereModel):
    """The constructor that `CSSLM` and `CSSLMClassifier` share."""

    def __init__(
        self,
        *,
        nu: float | str = "auto",
        mu: float | str = "auto",
        b: float | str = "auto",
        kernel: Any = "rbf",
        gamma: float | str = "variance",
        degree: int = 3,
        coef0: float = 1.0,
        threshold: str = "midpoint",
        normal_label: Any = None,
        solver: str = "exact",
        n_components: int = 512,
        tol: float = 1e-7,
        max_iter: int | None = None,
        warm_start: bool = False,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.nu = nu
        self.mu = mu
        self.b = b
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.threshold = threshold
        self.normal_label = normal_label
        self.solver = solver
        self.n_components = n_components
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _checked_settings(self) -> SphereSettings:
        arguments.check_prices(self.nu, self.mu, self.b)
        return super()._checked_settings()

    def _parameters(self, m: float, n: float) -> Parameters:
        return resolve(arguments.given(self.nu), arguments.given(self.mu), arguments.given(self.b), m, n)

    def _volume_advice(self, parameters: Parameters) -> str:
        return volume_advice(parameters)


class CSSLM(PaperModel, OutlierModel):
    """A small kernel sphere round the normal rows, with a wide margin to the known anomalies.

    With m normal rows, n anomalies, ℓ = m + n, and d² a row's squared distance from the centre in feature
    space, it finds the global minimum over the centre, the squared radius r ≥ 0 and the margin t ≥ 0 of

        g = ½(νr − μt) + (1/2ℓ) Σ_normal (d² − r)₊ + (b/2ℓ) Σ_anomaly (r + t − d²)₊

    See Liu, Wang, Chu and Wu, "Towards Convexity in Anomaly Detection", arXiv:2410.23774.

    Parameters
    ----------
    nu : float or "auto"
        ν, the price of volume. About ℓ(ν + μ) normal rows end outside the sphere. "auto" is 0.05 m/ℓ.
    mu : float or "auto"
        μ, the reward for margin, at most min(m, bn)/ℓ. "auto" is a tenth of that. An automatic ν or μ
        shrinks if that is needed to keep ν + μ below m/ℓ.
    b : float or "auto"
        The weight of an anomaly's loss beside a normal row's. "auto" is m/n.
    kernel : "rbf", "laplacian", "poly", "linear", "precomputed" or callable
        A callable takes two matrices and returns the kernel between their rows.
    gamma : float, "variance", "scale" or "auto"
        "variance" is 1/Σⱼ Var(xⱼ), weighted. The other two are as in scikit-learn.
    degree, coef0 : int, float
        The polynomial kernel is (γ x·z + coef0)^degree.
    threshold : "radius", "midpoint" or "margin"
        Flag the rows with d² above r, r + t/2 or r + t.
    normal_label : optional
        The value in y that marks normal rows. Every other value is then an anomaly.
    solver : "exact", "nystroem", "ssgm" or "ssgm-printed"
        "nystroem" restricts the centre to the span of landmarks, and takes time linear in the rows. "ssgm" is
        a steadier form of the paper's stochastic subgradient method, and "ssgm-printed" the method as printed.
    n_components : int
        The most landmarks, for "nystroem" and `partial_fit`.
    tol : float
        The relative duality gap at which the fit is certified.
    max_iter : int, optional
        The most iterations: blocks solved, or passes for SSGM. The default depends on the number of rows.
    warm_start : bool
        Start from the last fit's support vectors, wherever they are among the new rows.
    n_jobs : int, optional
        Threads. None and -1 mean every core.
    verbose : int
        1 shows progress on standard error, and 2 logs every iteration.
    random_state : int, RandomState or Generator, optional
        Seeds SSGM and the choice of landmarks. None is the same as 0. The exact solver draws nothing.

    Attributes
    ----------
    nu_, mu_, b_, gamma_ : float
        The values used. ``gamma_`` is None for a kernel that has no γ.
    regime_ : "sphere", "point", "mean" or "linear"
    radius_squared_, margin_, objective_ : float
        r, t and g.
    offset_ : float
        Minus the threshold on d², widened by the precision of the fit.
    support_, dual_coef_ : 1-D arrays
        The centre is Σₖ dual_coef_[k] Φ(X[support_[k]]).
    certificate_ : with ``primal``, ``dual``, ``gap``, ``converged`` and ``problem``
    optimal_set_ : the ranges of optimal r and t, and whether they are ``unique``
    nu_property_ : each class's margin errors and support vectors, with their bounds
    n_iter_ : int
    """
