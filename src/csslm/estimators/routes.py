"""From the ``solver`` argument and the regime to the algorithm that runs."""

from dataclasses import dataclass

import numpy as np

from csslm.estimators.fitted import Fitted
from csslm.estimators.training import Training
from csslm.kernels.arrays import Ints
from csslm.kernels.functions import Kernel
from csslm.kernels.nystroem import NystroemKernel
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample
from csslm.solvers import exact, nystroem, ssgm
from csslm.solvers.solution import Settings, Solution
from csslm.solvers.store import MemoryStore, thinned

SOLVERS = ("exact", "nystroem", "ssgm", "ssgm-printed")
#: The solvers whose coefficients need not sum to one.
NEED_UNSHIFTED = ("nystroem", "ssgm-printed")


@dataclass(frozen=True)
class Route:
    """A solver's name, and what it needs besides the problem."""

    solver: str
    components: int
    rng: np.random.Generator
    threads: int

    def solve(
        self,
        training: Training,
        kernel: Kernel,
        parameters: Parameters,
        settings: Settings,
        earlier: Fitted | None,
    ) -> Solution:
        """Solve a problem whose rows are in memory. Only the exact solver can use an `earlier` fit."""
        sample = training.sample
        if parameters.regime == "linear":
            # SciPy's optimisers are slow to import, and this regime is rare.
            from csslm.solvers import linear_program

            return linear_program.solve(sample, kernel, parameters, settings.tol)
        if self.solver == "nystroem":
            restricted, landmarks = self.restrict(sample, kernel, parameters)
            return nystroem.solve(MemoryStore(sample, restricted), landmarks, parameters, settings)
        store = MemoryStore(sample, kernel)
        if self.solver != "exact":
            return ssgm.solve(store, parameters, settings, self.rng, as_printed=self.solver == "ssgm-printed")
        start = earlier and training.resume(earlier.solution.centre, earlier.parameters.net_mass)
        return exact.solve(store, parameters, settings, start)

    def restrict(self, sample: Sample, kernel: Kernel, parameters: Parameters) -> tuple[NystroemKernel, Ints]:
        """Choose landmarks, and return the restricted kernel and their positions in the sample."""
        factor = len(sample) / nystroem.pilot_rows(parameters, self.components)
        pilot = thinned(sample, factor, self.components, self.rng.random())
        restricted, places = nystroem.choose_landmarks(
            pilot, kernel, parameters, self.components, self.threads
        )
        return restricted, np.searchsorted(sample.keys, pilot.keys[places])
