"""AutoCSSLM: any table in, calibrated and explained alarms out."""

import warnings
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import fields
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from csslm.detector.learning.detector_building import fit_detector
from csslm.detector.scoring import false_discoveries
from csslm.detector.scoring.detector import Detector
from csslm.detector.scoring.drift import NO_PROFILES, Drift, Watch
from csslm.detector.scoring.members import Member
from csslm.detector.settings import DetectorSettings, checked_rate
from csslm.estimators.csslm import CSSLM, paper_model
from csslm.estimators.state import restore_columns
from csslm.fitting import arguments
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.model_file.contents import Columns, SavedDetector
from csslm.monitor import hints
from csslm.partitions.parts import LocalParts, is_dask
from csslm.tables.cells.columns import Table
from csslm.tables.intake import frames, times
from csslm.tables.intake.training import typed_table
from csslm.tables.labelled import Labelled, recut
from csslm.tables.schema import Schema
from csslm.tables.wording import warn_of


class AutoCSSLM(OutlierMixin, BaseEstimator):
    """An anomaly detector for any table, with no settings to choose, calibrated alarms, and reasons.

    It takes numbers, categories, booleans, dates and missing values, with any number of labelled anomalies from
    zero up. The score averages certified `CSSLM` fits, through which the labels act, and distances to normal rows.
    A guard raises it for a gross error in any one cell. Signs and labels are as in `CSSLM`.
    Beside arrays and frames, X may be a dict of one row's cells, a list of such dicts, or a dict of columns. A row gets
    the same score alone as in a batch, and any number of threads may score with one model.

    If a new normal row is exchangeable with the training rows marked normal, as it is when all are drawn
    independently from one distribution, then P(p-value ≤ α) ≤ α for every α. The probability covers the draw of
    the training rows too. It says nothing of how many anomalies are caught.

    Parameters
    ----------
    false_alarm_rate : float
        `predict` flags the rows whose p-value is at most this. It can be changed after `fit`.
    normal_label : optional
        The value in y that marks normal rows.
    column_types : dict, optional
        Pins columns, by name or position, to "number", "boolean", "date", "category", "text" or "ignore".
    scaling : "robust", "standard" or "none"
        How numbers are scaled. "robust" uses quantiles, and takes the logarithm of the far tails.
    column_weights : "auto", "equal" or dict
        "auto" learns them from the labels.
    decorrelate : "auto", True or False
        Whether spheres are fitted to whitened features. "auto" uses both kinds if there are labels.
    trim : float or "auto"
        The share of the normal rows, those farthest out, that no sphere or distance is fitted to. "auto" is 0.1,
        or 0 with labels or ``clean``. Held-out and checked rows are never trimmed.
    kernel, gamma, nu, mu, b, degree, coef0
        As in `CSSLM`, on the encoded features. A pinned value holds for every sphere.
    solver : "auto" or one of `CSSLM`'s
        "auto" is exact unless that would be slow. It then uses "nystroem", past 200,000 rows on a sample, and says
        so. It reduces each centre to 128 rows, or to a quarter of ``n_components`` if that is more. A pinned solver
        fits every row, and its centres stay whole.
    calibration_rows : int or "auto"
        The normal rows to hold out for the p-values. "auto" is about a fifth, and at most 20,000.
    n_components, tol, max_iter, n_jobs, verbose
        As in `CSSLM`.
    random_state : int, optional
        Seeds the choice of held-out rows, and the trees. None is the same as 0. Row order plays no part.
    clean : bool
        True if the rows marked normal hide no anomalies. The score is then sharper, and nothing is trimmed.
    directions : dict, optional
        Says of number or boolean columns, by name or position, that only "high" or only "low" values are bad.

    Attributes
    ----------
    column_types_ : dict of each column in use and its kind
    left_out_ : dict of each other column and the reason
    column_weights_ : dict of each column in use and its learnt or given weight
    trim_ : the share that was trimmed
    estimators_ : the fitted `CSSLM`s, which take encoded features
    settings_ : for each of them, a dict of what was chosen; ``share`` is its share among the spheres
    certificate_ : the certificate with the largest gap among them
    reduction_error_ : the largest ‖a − â‖ among them, from a certified centre a to the reduced â that scores
    n_calibration_ : the held-out rows; the lowest possible p-value is 1/(n_calibration_ + 1)
    offset_ : minus the score above which a row is flagged, at the current ``false_alarm_rate``
    """

    def __init__(
        self,
        false_alarm_rate: float = 0.05,
        *,
        normal_label: Any = None,
        column_types: Mapping[Any, str] | None = None,
        scaling: str = "robust",
        column_weights: Any = "auto",
        decorrelate: bool | str = "auto",
        trim: float | str = "auto",
        kernel: Any = "auto",
        gamma: float | str = "auto",
        nu: float | str = "auto",
        mu: float | str = "auto",
        b: float | str = "auto",
        degree: int = 3,
        coef0: float = 1.0,
        solver: str = "auto",
        calibration_rows: int | str = "auto",
        n_components: int = 512,
        tol: float = 1e-7,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
        clean: bool = False,
        directions: Mapping[Any, str] | None = None,
    ) -> None:
        self.false_alarm_rate = false_alarm_rate
        self.normal_label = normal_label
        self.column_types = column_types
        self.scaling = scaling
        self.column_weights = column_weights
        self.decorrelate = decorrelate
        self.trim = trim
        self.kernel = kernel
        self.gamma = gamma
        self.nu = nu
        self.mu = mu
        self.b = b
        self.degree = degree
        self.coef0 = coef0
        self.solver = solver
        self.calibration_rows = calibration_rows
        self.n_components = n_components
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.clean = clean
        self.directions = directions

    def fit(self, X: Any, y: Any = None, checked: Any = None) -> Self:
        """Fit to an array, a pandas or Polars frame, dicts, or a Dask array or frame. y is as in `CSSLM.fit`.

        `checked` is a mask of the rows whose label a person has confirmed. They are never trimmed, and count for more.
        The false alarm rate holds for new rows like X's, odd ones too, however the checked ones were chosen from X.
        """
        settings = DetectorSettings(**self.get_params(deep=False))
        parts, schema, notes = typed_table(X, y, checked, self.column_types, self.normal_label)
        self._publish(_warned_of(fit_detector(parts, schema, settings, notes)))
        pointers = [hints.TIME_INDEX] if times.has_time_index(X) else hints.notes(parts, schema, for_a_command=False)
        warn_of([*self._detector.notes, *pointers])
        return self

    def _publish(self, detector: Detector) -> None:
        """Take on a fit, and set the attributes."""
        self._detector = detector
        schema, members = detector.schema, detector.ensemble.members
        restore_columns(self, Columns(len(schema.names), schema.names if schema.named else None))
        self.column_types_, self.left_out_ = detector.column_types, detector.left_out
        self.column_weights_, self.trim_ = detector.column_weights, detector.ensemble.trim
        self.estimators_ = [_estimator_of(member) for member in members]
        self.settings_ = detector.ensemble.spheres()
        self.certificate_, self.n_calibration_ = detector.certificate, detector.held_out
        self.reduction_error_ = detector.reduction_error
        self.n_iter_ = max(sphere.n_iter_ for sphere in self.estimators_)

    def __csslm_state__(self) -> SavedDetector:
        check_is_fitted(self)
        return SavedDetector(self.get_params(deep=False), self._detector)

    def __csslm_restore__(self, saved: SavedDetector) -> Self:
        self._publish(saved.detector)
        return self

    @property
    def _fitted(self) -> Detector:
        # scikit-learn's own check is slow beside one row.
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._detector

    @property
    def offset_(self) -> float:
        return -self._fitted.cut(checked_rate(self.false_alarm_rate))

    def score_samples(self, X: Any) -> Floats:
        """Return minus the score, in standard deviations from the usual normal row. Lower is more anomalous."""
        return -self._by_rows(X, Detector.scores)

    def decision_function(self, X: Any) -> Floats:
        """Return ``score_samples(X) - offset_``, which is negative for the rows that are flagged."""
        return self.score_samples(X) - self.offset_

    def p_values(self, X: Any) -> Floats:
        """Return, for each row, the share of normal rows that look at least as anomalous."""
        return self._by_rows(X, Detector.p_values)

    def predict(self, X: Any) -> Ints:
        """Return −1 where the p-value is at most ``false_alarm_rate``, and +1 elsewhere."""
        p_values, rate = self.p_values(X), checked_rate(self.false_alarm_rate)
        if shortfall := self._detector.shortfall(rate):
            warnings.warn(shortfall, stacklevel=2)
        return np.where(p_values <= rate, -1, 1)

    def fit_predict(self, X: Any, y: Any = None, checked: Any = None) -> Ints:
        """Fit with the labels, then `predict` the same rows. The guarantee is for new rows, not for these."""
        return self.fit(X, y, checked).predict(X)

    def select(self, X: Any, false_discovery_rate: float = 0.1) -> Bools:
        """Mark the rows to act on, such that on average at most this share of them are normal.

        It is the rule of Benjamini and Hochberg on the p-values, so a row's fate depends on the rest of X. It warns
        if too few rows were held out for it to select any.
        """
        rate, p_values = arguments.share("false_discovery_rate", false_discovery_rate), self.p_values(X)
        count = partial(false_discoveries.tally, held_out=self.n_calibration_)
        if is_dask(X):
            from csslm.partitions import lazy_scores

            counts = lazy_scores.summed(count, p_values)
        else:
            counts = count(p_values)
        cut, note = false_discoveries.select(counts, rate)
        warn_of([note] if note else [])
        return p_values <= cut

    def drift(self, X: Any) -> Drift:
        """Tell whether the bulk of X's rows differs from the training rows. Print the result to see how.

        It has ``drifted``, the ``alarm_rate`` among X's rows, and ``columns``: the names of those that have changed,
        the most changed first. A few more anomalies are no drift, and nor is the passing of time.
        """
        check_is_fitted(self)
        arguments.check_jobs(self.n_jobs)
        detector = self._detector
        rate = checked_rate(self.false_alarm_rate)
        watch = Watch(self._detector)
        for frame in detector.reader.typed_frames(X):
            p_values = detector.p_values(frame, self.n_jobs)
            watch.see(frame, p_values, int((p_values <= rate).sum()))
        warn_of([NO_PROFILES] if detector.profiles is None else [])
        return watch.verdict(rate)

    def explain(self, X: Any) -> Any:
        """Return each column's contribution to each row's score. Larger means more to blame.

        A contribution is how far the score would fall if that cell held the value that the row's other cells
        suggest. The result has X's shape, and is a frame of the same library if X is one. Columns that are not in
        use get zero. In a table of more than 32 columns, so do all but each row's 32 most surprising cells.
        """
        check_is_fitted(self)
        blame = self._by_rows(X, Detector.contributions, self.n_features_in_)
        if is_dask(X) or not frames.has_names(X):
            return blame
        names = frames.names_of(X)
        found = dict(zip(self._detector.schema.matched(names, True, self.column_types_), blame.T, strict=True))
        result = np.column_stack([found.get(name, np.zeros(len(blame))) for name in names])
        if hasattr(X, "iloc"):
            return type(X)(result, index=X.index, columns=X.columns)
        return pl.DataFrame(result, names, orient="row")

    def _by_rows(
        self, X: Any, measure: Callable[[Detector, Table, int | None], Floats], width: int | None = None
    ) -> Any:
        """Apply one of the detector's methods, which gives one number for each row or `width` of them."""
        detector = self._fitted
        arguments.check_jobs(self.n_jobs)
        if is_dask(X):
            from csslm.partitions import lazy_scores

            return lazy_scores.by_rows(partial(AutoCSSLM._by_rows, copy(self), measure=measure), X, width)
        return np.concatenate([measure(detector, frame, self.n_jobs) for frame in detector.reader.chunks(X)])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_detector")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.string = inputs.sparse = True
        return tags


def checked_settings(settings: Mapping[str, Any], caller: str) -> DetectorSettings:
    """Check the keyword arguments of something that takes `AutoCSSLM`'s."""
    if unknown := settings.keys() - {field.name for field in fields(DetectorSettings)}:
        raise TypeError(f"{caller} has no setting {min(unknown)!r}. It takes those of AutoCSSLM.")
    return DetectorSettings(**settings)


def fitted_to_rows(model: AutoCSSLM, rows: Labelled, schema: Schema, notes: list[str]) -> AutoCSSLM:
    """Fit a model to rows that have been read already."""
    parameters = model.get_params(deep=False)
    detector = fit_detector(LocalParts(recut([rows])), schema, DetectorSettings(**parameters), notes)
    return model.__csslm_restore__(SavedDetector(parameters, _warned_of(detector)))


def _warned_of(detector: Detector) -> Detector:
    for message in detector.uncertified():
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return detector


def _estimator_of(member: Member) -> CSSLM:
    found, columns = member.sphere.parameters, Columns(len(member.feature_map.view.weights), None)
    return paper_model(member.sphere, member.settings, columns, nu=found.nu, mu=found.mu, b=found.b)
