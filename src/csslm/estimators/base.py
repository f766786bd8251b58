"""The fit that every estimator shares, and the scoring methods of the detectors."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from csslm.estimators import partitioned
from csslm.estimators.inputs import as_rows, as_weights, sliceable
from csslm.estimators.labels import find_anomalies
from csslm.estimators.partitioned import PartitionedTraining
from csslm.fitting import arguments, progress, routes, streaming
from csslm.fitting.sphere import THRESHOLDS, Fitted, cut
from csslm.fitting.training import Training
from csslm.kernels import choice
from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.checks import SAMPLE_ROWS, check_semidefinite
from csslm.partitions.parts import is_dask
from csslm.problem.regimes import Parameters
from csslm.solvers.solution import Settings


class SphereModel(BaseEstimator):
    """Fits one sphere. A subclass maps its own parameters onto ν, μ and b."""

    kernel: Any
    gamma: Any
    degree: int
    coef0: float
    threshold: str
    solver: str
    n_components: int
    tol: float
    max_iter: int | None
    warm_start: bool
    n_jobs: int | None
    verbose: int
    random_state: Any
    _fitted: Fitted

    def _parameters(self, m: float, n: float) -> Parameters:
        """Return ν, μ and b for data with these class weights."""
        raise NotImplementedError

    def _volume_advice(self, parameters: Parameters) -> str:
        """Say, in the model's own parameters, what the sphere regime needs."""
        raise NotImplementedError

    def _check_arguments(self) -> None:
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
        arguments.check_flag("warm_start", self.warm_start)
        arguments.check_jobs(self.n_jobs)
        arguments.check_integer("verbose", self.verbose, least=0)

    def _fit(self, X: Any, training: Training | PartitionedTraining, normal: Any, solver: str | None = None) -> None:
        """Solve, and only then change the estimator, so that a failed or interrupted fit loses nothing.

        X is used only for the number and names of its columns.
        """
        solver = solver or self.solver
        parameters = self._parameters(training.m, training.n)
        chosen = self._choose_kernel(training.moments, unshifted=solver in routes.NEED_UNSHIFTED)
        kernel = training.gram or chosen.build(self.n_jobs)
        if not kernel.proven:
            check_semidefinite(kernel, training.thinned(SAMPLE_ROWS, 1).rows)
        route = routes.Route(solver, int(self.n_components), arguments.generator(self.random_state), self.n_jobs)
        with progress.display(type(self).__name__, self.tol, self.verbose) as report:
            settings = Settings(self.tol, self.max_iter, report)
            solution = route.solve(training, kernel, parameters, settings, self._earlier_fit())
        check_semidefinite(kernel, solution.centre.rows)

        support = training.spread(solution.support, solution.centre.coef)
        if solution.certificate.problem == "nystroem":
            # A landmark's coefficient is no multiplier, so there is nothing to share among its copies.
            order = np.argsort(support.examples)
            support = support._replace(rows=support.examples[order], coef=solution.centre.coef[order])
        solution = replace(solution, support=support.examples)
        diagonal = training.gram.shared_diagonal() if training.gram else None
        validate_data(self, X, skip_check_array=True)
        self._adopt(Fitted(chosen, parameters, solution, self.threshold, support.rows, support.coef, diagonal, normal))
        self._warn_if_uncertified()

    def _choose_kernel(self, moments: Callable[[], choice.Moments], *, unshifted: bool) -> choice.KernelChoice:
        gamma = None
        if self.kernel in choice.WITH_GAMMA:
            gamma = choice.gamma_by_rule(self.gamma, moments()) if isinstance(self.gamma, str) else float(self.gamma)
        chosen = choice.KernelChoice(self.kernel, gamma, int(self.degree), float(self.coef0))
        return chosen.unshifted() if unshifted else chosen

    def _earlier_fit(self) -> Fitted | None:
        """Return the fit to start from, if there is one whose coefficients are multipliers."""
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return None
        usable = self._fitted.parameters.regime != "linear" and self._fitted.solution.certificate.problem == "exact"
        return self._fitted if usable else None

    def _adopt(self, fitted: Fitted) -> None:
        """Take on a fit, and publish it as attributes."""
        self._fitted = fitted
        parameters, solution = fitted.parameters, fitted.solution
        self.nu_, self.mu_, self.b_, self.regime_ = (parameters.nu, parameters.mu, parameters.b, parameters.regime)
        self.gamma_ = fitted.kernel.gamma
        self.radius_squared_, self.margin_ = solution.radius_squared, solution.margin
        self.offset_ = -cut(solution, fitted.threshold)
        self.objective_, self.certificate_ = solution.certificate.primal, solution.certificate
        self.optimal_set_, self.nu_property_ = solution.optimal_set, solution.nu_property
        self.support_, self.dual_coef_ = fitted.support, fitted.dual_coef
        self.n_iter_ = solution.iterations

    def _settings(self) -> dict[str, Any]:
        """Describe the fit's settings, for reports."""
        settings = {"kernel": self.kernel, "gamma": self.gamma_, "nu": self.nu_, "mu": self.mu_, "b": self.b_}
        solver = self.solver if self.certificate_.problem == "exact" else self.certificate_.problem
        return settings | {"solver": solver, "regime": self.regime_, "support_vectors": len(self.support_)}

    def _warn_if_no_volume(self) -> None:
        parameters = self._fitted.parameters
        if parameters.regime == "mean" or (parameters.regime != "sphere" and self.threshold == "radius"):
            warnings.warn(
                f"The sphere has no volume (regime {parameters.regime!r}), so predict flags nearly every row, "
                f"though the scores still rank them. For a radius above zero, {self._volume_advice(parameters)}.",
                UserWarning,
                stacklevel=3,
            )

    def _warn_if_uncertified(self) -> None:
        if not self.certificate_.converged:
            capped = self.n_iter_ == self.max_iter or self.solver.startswith("ssgm")
            advice = "Raise max_iter or tol." if capped else "Scale the columns, or raise tol."
            warnings.warn(
                f"{type(self).__name__} stopped after {self.n_iter_} iterations with a gap of "
                f"{self.certificate_.gap:.2g}, above tol={self.tol:g}. The model is usable but not certified. {advice}",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _distances(self, X: Any, diagonal: Any) -> Any:
        """Return d² for each row: as an array, or lazily as a Dask array for Dask input."""
        check_is_fitted(self)
        arguments.check_jobs(self.n_jobs)
        measure = partial(self._fitted.distances, diagonal=diagonal, n_jobs=self.n_jobs)
        if is_dask(X):
            from csslm.partitions import cluster

            validate_data(self, cluster.sample_block(X), skip_check_array=True, reset=False)
            return cluster.by_rows(measure, X)
        X = sliceable(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        return measure(X)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


class Detector(OutlierMixin, SphereModel):
    """A sphere with scikit-learn's conventions for outlier detectors."""

    normal_label: Any

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the sphere.

        Parameters
        ----------
        X : array, sparse matrix, data frame, or Dask array or frame, of shape (rows, columns)
            Numeric rows, or their kernel matrix if ``kernel="precomputed"``.
        y : array of shape (rows,), optional
            In {-1, +1}, -1 marks an anomaly. In {0, 1} or booleans, 1 does. For other labels, set
            ``normal_label``. Without y, every row is normal.
        sample_weight : array of shape (rows,), optional
            A weight of 2 is the same as giving the row twice.
        """
        self._check_arguments()
        if is_dask(X):
            from csslm.partitions import cluster

            if self.kernel == "precomputed":
                raise ValueError("A precomputed kernel must be in memory. Call .compute() on it, or name a kernel.")
            parts = cluster.parts_of(X, y=y, sample_weight=sample_weight)
            normal = None if y is None else partitioned.normal_label_of(parts, self.normal_label)
            self._fit(cluster.sample_block(X), partitioned.from_blocks(parts, normal), normal)
        else:
            self._fit(X, *self._training(X, y, sample_weight))
        self._warn_if_no_volume()
        return self

    def _training(self, X: Any, y: Any, sample_weight: Any) -> tuple[Training, Any]:
        rows = as_rows(X)
        weights = as_weights(sample_weight, rows.shape[0])
        anomalous, normal = find_anomalies(y, weights, self.normal_label)
        return Training.of(rows, anomalous, weights, self.kernel), normal

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more batch of a stream, in memory that does not grow. The arguments are `fit`'s.

        The first batch fixes γ and at most ``n_components`` landmarks, and is fitted by the Nyström solver, so
        make it large and typical. After `fit`, the landmarks come from the support vectors instead. Each later
        row takes one SSGM step. The result is an approximation, with ``certificate_.problem == "stream"``.
        """
        self._check_arguments()
        if self.kernel == "precomputed":
            raise ValueError("partial_fit cannot use a precomputed kernel. Name a kernel, or pass a function.")
        if not self.__sklearn_is_fitted__():
            self._fit(X, *self._training(X, y, sample_weight), solver="nystroem")
            self._warn_if_no_volume()
            return self
        rows, fitted = as_rows(X), self._fitted
        validate_data(self, X, skip_check_array=True, reset=False)
        weights = as_weights(sample_weight, rows.shape[0])
        anomalous, normal = streaming.batch_anomalies(y, weights, fitted.normal_label, self.normal_label)
        m, n = np.bincount(anomalous, weights, 2).tolist()
        parameters = self._parameters(fitted.parameters.m + m, fitted.parameters.n + n)
        # Seeding by the count of batches makes a stream that was saved and loaded go on exactly as it would have.
        rng = np.random.default_rng([int(arguments.generator(self.random_state).integers(2**62)), self.n_iter_])
        fitted = replace(fitted, threshold=self.threshold, normal_label=normal)
        batch = rows, anomalous, weights
        self._adopt(streaming.continued(fitted, parameters, batch, int(self.n_components), rng, self.n_jobs))
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Ints:
        """Fit with the labels and weights, then `predict` the same rows."""
        self.fit(X, y, sample_weight)
        return self.predict(X, diagonal=as_rows(X).diagonal() if self.kernel == "precomputed" else None)

    def score_samples(self, X: Any, *, diagonal: Any = None) -> Floats:
        """Return −d², the negated squared distance to the centre. Lower is more anomalous.

        With a precomputed kernel, X holds k(new row, training row) and `diagonal` holds k(new row, new row).
        """
        distances = self._distances(X, diagonal)
        distances *= -1.0
        return distances

    def decision_function(self, X: Any, *, diagonal: Any = None) -> Floats:
        """Return ``score_samples(X) - offset_``, which is negative for the rows that are flagged."""
        scores = self.score_samples(X, diagonal=diagonal)
        scores -= self.offset_
        return scores

    def predict(self, X: Any, *, diagonal: Any = None) -> Ints:
        """Return +1 for a normal row and −1 for an anomaly. A row on the boundary is normal."""
        return np.where(self.decision_function(X, diagonal=diagonal) < 0, -1, 1)
