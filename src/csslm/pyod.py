"""CSSLM with PyOD's conventions: a high score and the label 1 mean an anomaly."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from csslm.estimators.auto import AutoCSSLM
from csslm.kernels.arrays import Floats, Ints
from csslm.tables.intake.companions import computed

try:
    from pyod.models.base import BaseDetector
except ImportError as error:
    raise ImportError(
        'csslm.pyod needs PyOD. Install it with: pip install "csslm[pyod]", or in a checkout: pip install ".[pyod]"'
    ) from error

__all__ = ["CSSLM"]


class CSSLM(BaseDetector):
    """`csslm.AutoCSSLM` as a PyOD detector. It uses labels if it is given any.

    Parameters
    ----------
    contamination : float in (0, 0.5], or a PyThresh object
        The share of the training rows that `threshold_` flags, as everywhere in PyOD.
    kernel, gamma, nu, mu, b, solver, n_jobs, random_state, clean, directions
        As in `csslm.AutoCSSLM`.

    Attributes
    ----------
    decision_scores_, threshold_, labels_ : as in PyOD
    detector_ : the fitted `csslm.AutoCSSLM`, for ``p_values``, ``explain`` and `csslm.save`
    """

    def __init__(
        self,
        contamination: Any = 0.1,
        *,
        kernel: Any = "auto",
        gamma: float | str = "auto",
        nu: float | str = "auto",
        mu: float | str = "auto",
        b: float | str = "auto",
        solver: str = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        clean: bool = False,
        directions: Mapping[Any, str] | None = None,
    ) -> None:
        super().__init__(contamination=contamination)
        self.kernel = kernel
        self.gamma = gamma
        self.nu = nu
        self.mu = mu
        self.b = b
        self.solver = solver
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.clean = clean
        self.directions = directions

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to X. In y, 1 marks a known anomaly and 0 any other row."""
        X, y = computed(X, y=y)
        settings = self.get_params(deep=False)
        del settings["contamination"]
        # PyOD's threshold does not use p-values, so a small table should not be warned about them.
        self.detector_ = AutoCSSLM(0.5, **settings).fit(X, y).set_params(false_alarm_rate=0.05)
        self._set_n_classes(None)
        self.decision_scores_ = self.decision_function(X)
        self._process_decision_scores()
        return self

    def decision_function(self, X: Any) -> Floats:
        """Return each row's score. Higher is more anomalous."""
        check_is_fitted(self, "detector_")
        return -self.detector_.score_samples(X)

    def fit_predict(self, X: Any, y: Any = None) -> Ints:
        """Fit, and return `labels_`."""
        return np.asarray(self.fit(X, y).labels_)
