"""From the ``solver`` argument and the regime to the algorithm that runs."""

from dataclasses import dataclass
from typing import Any

from csslm.fitting.arguments import generator
from csslm.fitting.partitioned_training import PartitionedTraining
from csslm.fitting.sphere import Sphere
from csslm.fitting.training import Training
from csslm.kernels.functions import Kernel
from csslm.problem.regimes import Parameters
from csslm.solvers import exact, nystroem, ssgm
from csslm.solvers.solution import Settings, Solution

SOLVERS = ("exact", "nystroem", "ssgm", "ssgm-printed")
#: The solvers whose coefficients need not sum to one.
NEED_UNSHIFTED = ("nystroem", "ssgm-printed")


@dataclass(frozen=True)
class Route:
    """A solver's name, and what it needs besides the problem."""

    solver: str
    components: int
    random_state: Any
    n_jobs: int | None

    def solve(
        self,
        training: Training | PartitionedTraining,
        kernel: Kernel,
        parameters: Parameters,
        settings: Settings,
        earlier: Sphere | None,
    ) -> Solution:
        """Solve. Only the exact solver, on rows in memory, can use an `earlier` fit."""
        if self.solver == "nystroem" and parameters.regime != "linear":
            pilot = training.thinned(
                nystroem.pilot_rows(parameters, self.components), self.components, generator(self.random_state).random()
            )
            restricted, places = nystroem.choose_landmarks(pilot, kernel, parameters, self.components, self.n_jobs)
            return nystroem.solve(training.store(restricted), training.locate(pilot.keys[places]), parameters, settings)
        if isinstance(training, PartitionedTraining):
            if self.solver != "exact" or parameters.regime == "linear":
                raise ValueError(
                    "Rows in partitions need solver='exact' or 'nystroem', and mu below m/(m + n). For anything "
                    "else, bring them into memory with .compute()."
                )
            return exact.solve(training.store(kernel), parameters, settings)
        if parameters.regime == "linear":
            # SciPy's optimisers are slow to import, and this regime is rare.
            from csslm.solvers import linear_program

            return linear_program.solve(training, kernel, parameters, settings.tol)
        if self.solver != "exact":
            printed = self.solver == "ssgm-printed"
            return ssgm.solve(
                training.store(kernel), parameters, settings, generator(self.random_state), as_printed=printed
            )
        start = training.resume(earlier.solution.centre, earlier.parameters.net_mass) if earlier else None
        return exact.solve(training.store(kernel), parameters, settings, start)
