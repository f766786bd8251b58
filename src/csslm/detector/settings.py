"""How the default detector is to be fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from csslm.fitting import arguments, routes
from csslm.fitting.settings import SphereSettings
from csslm.tables.cells.interpreter import KINDS

#: The sign of each word for the side of a column that is bad.
SIDES = {"high": 1, "low": -1}


def checked_rate(rate: Any) -> float:
    """Return a false alarm rate as a float, or refuse it."""
    return arguments.share("false_alarm_rate", rate)


@dataclass(frozen=True)
class DetectorSettings:
    """The parameters of `csslm.AutoCSSLM`, which describes them. A value that is not allowed raises ValueError."""

    false_alarm_rate: float = 0.05
    normal_label: Any = None
    column_types: Mapping[Any, str] | None = None
    scaling: str = "robust"
    column_weights: Mapping[Any, float] | str = "auto"
    decorrelate: bool | str = "auto"
    trim: float | str = "auto"
    kernel: str | Callable[[Any, Any], Any] = "auto"
    gamma: float | str = "auto"
    nu: float | str = "auto"
    mu: float | str = "auto"
    b: float | str = "auto"
    degree: int = 3
    coef0: float = 1.0
    solver: str = "auto"
    calibration_rows: int | str = "auto"
    n_components: int = 512
    tol: float = 1e-7
    max_iter: int | None = None
    n_jobs: int | None = None
    verbose: int = 0
    random_state: Any = None
    clean: bool = False
    directions: Mapping[Any, str] | None = None

    def __post_init__(self) -> None:
        checked_rate(self.false_alarm_rate)
        arguments.check_integer("calibration_rows", self.calibration_rows, least=0, words=["auto"])
        arguments.check_integer("verbose", self.verbose, least=0)
        arguments.check_number("trim", self.trim, "non-negative", words=["auto"])
        if (arguments.given(self.trim) or 0) > 0.5:
            raise ValueError(f"trim must be a share of at most 0.5, not {self.trim!r}.")
        arguments.check_flag("clean", self.clean)
        self._check_columns()
        self._check_spheres()

    def _check_columns(self) -> None:
        arguments.check_word("scaling", self.scaling, ["robust", "standard", "none"])
        if not isinstance(self.column_types, Mapping | None):
            raise ValueError(f"column_types must be a dict of columns and their kinds, not {self.column_types!r}.")
        for name, kind in (self.column_types or {}).items():
            arguments.check_word(f"column_types[{name!r}]", kind, [*KINDS, "ignore"])
        if not isinstance(self.directions, Mapping | None):
            raise ValueError(f"directions must be a dict such as {{'amount': 'high'}}, not {self.directions!r}.")
        for name, side in (self.directions or {}).items():
            arguments.check_word(f"directions[{name!r}]", side, SIDES)
        if isinstance(self.column_weights, Mapping):
            for name, weight in self.column_weights.items():
                arguments.check_number(f"column_weights[{name!r}]", weight)
        else:
            arguments.check_word("column_weights", self.column_weights, ["auto", "equal"], "a dict")

    def _check_spheres(self) -> None:
        arguments.check_word("solver", self.solver, ["auto", *routes.SOLVERS])
        if self.decorrelate != "auto":
            arguments.check_flag("decorrelate", self.decorrelate)
        if not callable(self.kernel):
            arguments.check_word("kernel", self.kernel, ["auto", "rbf", "laplacian", "poly", "linear"], "a function")
        arguments.check_prices(self.nu, self.mu, self.b)
        self.for_sphere("rbf", self.gamma, "exact")

    def for_sphere(self, kernel: str | Callable[[Any, Any], Any], gamma: float | str, solver: str) -> SphereSettings:
        """Return the settings of one of the spheres."""
        return SphereSettings(
            kernel=kernel,
            gamma=gamma,
            degree=self.degree,
            coef0=self.coef0,
            solver=solver,
            n_components=self.n_components,
            tol=self.tol,
            max_iter=self.max_iter,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
        )
