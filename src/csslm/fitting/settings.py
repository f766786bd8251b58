"""How one sphere is to be fitted, apart from ν, μ and b."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from csslm.fitting import arguments, routes
from csslm.fitting.sphere import THRESHOLDS, Sphere
from csslm.kernels import choice


@dataclass(frozen=True)
class SphereSettings:
    """The parameters of the same names in `csslm.CSSLM`. A value that is not allowed raises ValueError."""

    kernel: str | Callable[[Any, Any], Any] = "rbf"
    gamma: float | str = "variance"
    degree: int = 3
    coef0: float = 1.0
    threshold: str = "midpoint"
    solver: str = "exact"
    n_components: int = 512
    tol: float = 1e-7
    max_iter: int | None = None
    n_jobs: int | None = None
    verbose: int = 0
    random_state: Any = None

    def __post_init__(self) -> None:
        if not callable(self.kernel):
            arguments.check_word("kernel", self.kernel, choice.NAMES, "a function of two matrices")
        arguments.check_number("gamma", self.gamma, words=choice.GAMMA_RULES)
        arguments.check_integer("degree", self.degree)
        arguments.check_number("coef0", self.coef0, "finite")
        arguments.check_word("threshold", self.threshold, THRESHOLDS)
        arguments.check_word("solver", self.solver, routes.SOLVERS)
        arguments.check_integer("n_components", self.n_components)
        arguments.check_number("tol", self.tol)
        arguments.check_integer("max_iter", self.max_iter, words=[None])
        arguments.check_jobs(self.n_jobs)
        arguments.check_integer("verbose", self.verbose, least=0)
        arguments.check_seed(self.random_state)

    def kernel_for(self, moments: Callable[[], choice.Moments]) -> choice.KernelChoice:
        """Resolve the kernel. The rows' moments are asked for only if γ is a rule."""
        gamma = None
        if self.kernel in choice.WITH_GAMMA:
            gamma = choice.gamma_by_rule(self.gamma, moments()) if isinstance(self.gamma, str) else float(self.gamma)
        chosen = choice.KernelChoice(self.kernel, gamma, int(self.degree), float(self.coef0))
        return chosen.unshifted() if self.solver in routes.NEED_UNSHIFTED else chosen

    def uncertified(self, sphere: Sphere, name: str) -> str | None:
        """Say so if a sphere that was fitted with these settings stopped short of `tol`."""
        if sphere.certificate.converged:
            return None
        iterations = sphere.solution.iterations
        capped = iterations == self.max_iter or self.solver.startswith("ssgm")
        advice = "Raise max_iter or tol." if capped else "Scale the columns, or raise tol."
        return (
            f"{name} stopped after {iterations} iterations with a gap of {sphere.certificate.gap:.2g}, above "
            f"tol={self.tol:g}. The model is usable but not certified. {advice}"
        )
