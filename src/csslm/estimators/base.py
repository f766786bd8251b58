"""The fit that every estimator shares, and the scoring methods of the detectors."""

import warnings
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from csslm.estimators import measuring, partitioned
from csslm.estimators.inputs import as_rows, check_columns
from csslm.estimators.state import columns_seen, restore_columns
from csslm.fitting import arguments, streaming
from csslm.fitting.fit_sphere import fit_sphere
from csslm.fitting.partitioned_training import PartitionedTraining
from csslm.fitting.settings import SphereSettings
from csslm.fitting.sphere import Sphere
from csslm.fitting.training import Training
from csslm.kernels.arrays import Floats, Ints
from csslm.model_file.contents import SavedSphere
from csslm.partitions.parts import is_dask
from csslm.problem.regimes import Parameters
from csslm.tables.intake.companions import as_weights, computed, normal_label_of
from csslm.tables.intake.labels import batch_anomalies, find_anomalies


def warn_if_no_volume(sphere: Sphere, advice: str) -> None:
    """Warn if the threshold is a radius of zero. `advice` says what the sphere regime needs."""
    regime = sphere.parameters.regime
    if regime == "mean" or (regime != "sphere" and sphere.threshold == "radius"):
        warnings.warn(
            f"The sphere has no volume (regime {regime!r}), so predict flags nearly every row, "
            f"though the scores still rank them. For a radius above zero, {advice}.",
            UserWarning,
            stacklevel=4,
        )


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
    _fitted: Sphere

    def _parameters(self, m: float, n: float) -> Parameters:
        """Return ν, μ and b for data with these class weights."""
        raise NotImplementedError

    def _volume_advice(self, parameters: Parameters) -> str:
        """Say, in the model's own parameters, what the sphere regime needs."""
        raise NotImplementedError

    def _checked_settings(self) -> SphereSettings:
        """Check every argument, and return those that do not depend on the data."""
        arguments.check_flag("warm_start", self.warm_start)
        return SphereSettings(**{field.name: getattr(self, field.name) for field in fields(SphereSettings)})

    def _fit(self, settings: SphereSettings, X: Any, training: Training | PartitionedTraining, normal: Any) -> None:
        """Solve, and only then change the estimator, so that a failed or interrupted fit loses nothing.

        X is used only for the number and names of its columns.
        """
        name = type(self).__name__
        earlier = self._fitted if self.warm_start and self.__sklearn_is_fitted__() else None
        parameters = self._parameters(training.m, training.n)
        sphere = fit_sphere(training, parameters, settings, name=name, normal_label=normal, earlier=earlier)
        check_columns(self, X)
        self._publish(sphere)
        if message := settings.uncertified(sphere, name):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _publish(self, sphere: Sphere) -> None:
        """Take on a fit, and set the attributes."""
        self._fitted = sphere
        parameters, solution = sphere.parameters, sphere.solution
        self.nu_, self.mu_, self.b_, self.regime_ = (parameters.nu, parameters.mu, parameters.b, parameters.regime)
        self.gamma_ = sphere.kernel.gamma
        self.radius_squared_, self.margin_ = solution.radius_squared, solution.margin
        self.offset_ = -sphere.cut
        self.objective_, self.certificate_ = solution.certificate.primal, solution.certificate
        self.optimal_set_, self.nu_property_ = solution.optimal_set, solution.nu_property
        self.support_, self.dual_coef_ = sphere.support, sphere.dual_coef
        self.n_iter_ = solution.iterations

    def __csslm_state__(self) -> SavedSphere:
        check_is_fitted(self)
        return SavedSphere(type(self).__name__, self.get_params(deep=False), columns_seen(self), self._fitted)

    def __csslm_restore__(self, saved: SavedSphere) -> Self:
        restore_columns(self, saved.columns)
        self._publish(saved.sphere)
        return self

    def _warn_if_no_volume(self) -> None:
        warn_if_no_volume(self._fitted, self._volume_advice(self._fitted.parameters))

    def _distances(self, X: Any, diagonal: Any) -> Any:
        """Return d² for each row: as an array, or lazily as a Dask array for Dask input."""
        check_is_fitted(self)
        return measuring.distances(self, self._fitted, X, diagonal)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags


class OutlierModel(OutlierMixin, SphereModel):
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
        settings = self._checked_settings()
        if is_dask(X):
            from csslm.partitions import pairing

            if self.kernel == "precomputed":
                raise ValueError("A precomputed kernel must be in memory. Call .compute() on it, or name a kernel.")
            columns = pairing.sample_block(X)
            parts = pairing.parts_of(X, y=y, sample_weight=sample_weight)
            normal = None if y is None else normal_label_of(parts, self.normal_label)
            self._fit(settings, columns, partitioned.from_blocks(parts, normal), normal)
        else:
            X, y, sample_weight = computed(X, y=y, sample_weight=sample_weight)
            self._fit(settings, X, *self._training(X, y, sample_weight))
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
        settings = self._checked_settings()
        if self.kernel == "precomputed":
            raise ValueError("partial_fit cannot use a precomputed kernel. Name a kernel, or pass a function.")
        X, y, sample_weight = computed(X, y=y, sample_weight=sample_weight)
        if not self.__sklearn_is_fitted__():
            self._fit(replace(settings, solver="nystroem"), X, *self._training(X, y, sample_weight))
            self._warn_if_no_volume()
            return self
        rows, fitted = as_rows(X), self._fitted
        check_columns(self, X, reset=False)
        weights = as_weights(sample_weight, rows.shape[0])
        anomalous, normal = batch_anomalies(y, weights, fitted.normal_label, self.normal_label)
        m, n = np.bincount(anomalous, weights, 2).tolist()
        parameters = self._parameters(fitted.parameters.m + m, fitted.parameters.n + n)
        # Seeding by the count of batches makes a stream that was saved and loaded go on exactly as it would have.
        rng = np.random.default_rng([int(arguments.generator(self.random_state).integers(2**62)), self.n_iter_])
        fitted = replace(fitted, threshold=self.threshold, normal_label=normal)
        batch = rows, anomalous, weights
        self._publish(streaming.continued(fitted, parameters, batch, int(self.n_components), rng, self.n_jobs))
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
