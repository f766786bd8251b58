"""The older models that CSSLM contains, each in its own parameters and solved to its global optimum."""

from typing import Any

from csslm.estimators.base import OutlierModel
from csslm.fitting import arguments
from csslm.fitting.settings import SphereSettings
from csslm.problem.regimes import IllPosedError, Parameters, resolve


class SVDD(OutlierModel):
    """Support vector data description (Tax and Duin, Machine Learning 54, 2004), with or without anomalies.

        minimise  R² + C Σ_normal (d² − R²)₊ + D Σ_anomaly (R² − d²)₊

    This is CSSLM with ν = 1/(Cℓ), μ = 0 and b = D/C. Its own objective is ``2 * objective_ / nu_``, and R² is
    ``radius_squared_``. The other parameters and attributes are `CSSLM`'s.

    Parameters
    ----------
    C : float or "auto"
        About 1/C normal rows end outside. Without anomalies, C ≥ 1 gives the smallest enclosing ball.
        "auto" is 1/(0.05 m).
    D : float or "auto"
        The price of an anomaly inside. "auto" is C m/n.
    """

    threshold = "radius"

    def __init__(
        self,
        *,
        C: float | str = "auto",
        D: float | str = "auto",
        kernel: Any = "rbf",
        gamma: float | str = "variance",
        degree: int = 3,
        coef0: float = 1.0,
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
        self.C = C
        self.D = D
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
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
        arguments.check_number("C", self.C, words=["auto"])
        arguments.check_number("D", self.D, words=["auto"])
        return super()._checked_settings()

    def _parameters(self, m: float, n: float) -> Parameters:
        C, D = arguments.given(self.C) or 1 / (0.05 * m), arguments.given(self.D)
        return resolve(1 / (C * (m + n)), 0.0, D and D / C, m, n)

    def _volume_advice(self, parameters: Parameters) -> str:
        return f"C must be above 1/m = {1 / parameters.m:.6g}"


class SSLM(OutlierModel):
    """Small sphere and large margin (Wu and Ye, IEEE TPAMI 31, 2009).

        minimise  R² − nu ρ² + Σ_normal (d² − R²)₊ / (nu1 m) + Σ_anomaly (R² + ρ² − d²)₊ / (nu2 n)

    This is CSSLM with ν = nu1 m/ℓ, μ = nu ν and b = nu1 m/(nu2 n). Its own objective is
    ``2 * objective_ / nu_``, R² is ``radius_squared_`` and ρ² is ``margin_``. The other parameters and
    attributes are `CSSLM`'s, so ``nu_`` is CSSLM's ν.

    Parameters
    ----------
    nu : float or "auto"
        The reward for margin, at most 1/max(nu1, nu2). "auto" is a tenth of that, or 0 without anomalies.
    nu1, nu2 : float
        With a positive margin, about (nu + 1) nu1 of the normal rows and nu nu2 of the anomalies are errors.
    """

    def __init__(
        self,
        *,
        nu: float | str = "auto",
        nu1: float = 0.05,
        nu2: float = 0.05,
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
        self.nu1 = nu1
        self.nu2 = nu2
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
        arguments.check_number("nu", self.nu, "non-negative", words=["auto"])
        arguments.check_number("nu1", self.nu1)
        arguments.check_number("nu2", self.nu2)
        return super()._checked_settings()

    def _parameters(self, m: float, n: float) -> Parameters:
        volume, reward = self.nu1 * m / (m + n), arguments.given(self.nu)
        try:
            return resolve(volume, reward and reward * volume, self.nu1 * m / (self.nu2 * n) if n else None, m, n)
        except IllPosedError:
            limit = f"0 <= nu <= 1/max(nu1, nu2) = {1 / max(self.nu1, self.nu2):.6g}" if n else "nu=0"
            raise IllPosedError(
                f"nu={self.nu} makes the objective unbounded. With {n:g} anomalies the admissible range is {limit}."
            ) from None

    def _volume_advice(self, parameters: Parameters) -> str:
        return "(nu + 1) * nu1 must be below 1"
