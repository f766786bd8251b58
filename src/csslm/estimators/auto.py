"""AutoCSSLM: any table in, calibrated and explained alarms out."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted

from csslm.detector import building, calibration
from csslm.detector.calibration import Calibration
from csslm.detector.ensemble import Ensemble
from csslm.estimators.csslm import CSSLM
from csslm.features.encoder import Encoder, Features
from csslm.fitting import arguments, progress, routes
from csslm.kernels.arrays import Floats, Ints
from csslm.partitions.parts import Parts, is_dask
from csslm.tables import in_memory as frames
from csslm.tables import schema as tables
from csslm.tables.cells.interpreter import KINDS


@dataclass(frozen=True)
class Learnt:
    """Everything that a fit leaves behind."""

    schema: tables.Schema
    encoder: Encoder
    ensemble: Ensemble
    calibration: Calibration
    normal_rows: int
    anomalies: int
    notes: list[str]
    #: What the command line remembers of the training file.
    origin: dict[str, Any] = field(default_factory=dict)


class AutoCSSLM(OutlierMixin, BaseEstimator):
    """An anomaly detector for any table, with no settings to choose, calibrated alarms, and reasons.

    It takes numbers, categories, booleans, dates and missing values, with any number of labelled anomalies from
    zero up. The score is an average of two or three certified `CSSLM` fits. Signs and labels are as in `CSSLM`.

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
        Pins columns, by name or position, to "number", "boolean", "date", "category" or "ignore".
    scaling : "robust", "standard" or "none"
        How numbers are scaled. "robust" uses quantiles, and takes the logarithm of the tails.
    column_weights : "auto", "equal" or dict
        "auto" learns them from the labels.
    decorrelate : "auto", True or False
        Whether spheres are fitted to whitened features. "auto" averages both kinds.
    trim : float or "auto"
        The share of the normal rows, those farthest out, that the spheres are not fitted to. "auto" is 0.1
        without labels, and 0 with them. The held-out rows are never trimmed.
    kernel, gamma, nu, mu, b, degree, coef0
        As in `CSSLM`, on the encoded features. A pinned value holds for every sphere.
    solver : "auto" or one of `CSSLM`'s
        "auto" is exact unless that would be slow. It then uses "nystroem", and says so.
    calibration_rows : int or "auto"
        The normal rows to hold out for the p-values. "auto" is about a fifth, and at most 20,000.
    n_components, tol, max_iter, n_jobs, verbose
        As in `CSSLM`.
    random_state : int, optional
        Seeds the choice of held-out rows. None is the same as 0.

    Attributes
    ----------
    column_types_ : dict of each column in use and its kind
    left_out_ : dict of each other column and the reason
    column_weights_ : dict of each column in use and its learnt or given weight
    trim_ : the share that was trimmed
    estimators_ : the fitted `CSSLM`s, which take encoded features
    settings_ : for each of them, a dict of what was chosen
    certificate_ : the certificate with the largest gap among them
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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit to an array, a pandas or Polars frame, or a Dask array or frame. y is as in `CSSLM.fit`."""
        self._check_arguments()
        parts, schema, notes = tables.training_parts(X, y, self.column_types or {}, self.normal_label)
        self._fit_parts(parts, schema, notes)
        frames.warn_of(self._learnt.notes)
        return self

    def _check_arguments(self) -> None:
        self._rate()
        arguments.check_word("scaling", self.scaling, ["robust", "standard", "none"])
        arguments.check_word("solver", self.solver, ["auto", *routes.SOLVERS])
        arguments.check_integer("calibration_rows", self.calibration_rows, least=0, words=["auto"])
        arguments.check_number("trim", self.trim, "non-negative", words=["auto"])
        if (arguments.given(self.trim) or 0) > 0.5:
            raise ValueError(f"trim must be a share of at most 0.5, not {self.trim!r}.")
        if self.decorrelate != "auto":
            arguments.check_flag("decorrelate", self.decorrelate)
        if not callable(self.kernel):
            arguments.check_word("kernel", self.kernel, ["auto", "rbf", "laplacian", "poly", "linear"], "a function")
        if not isinstance(self.column_types, Mapping | None):
            raise ValueError(f"column_types must be a dict of columns and their kinds, not {self.column_types!r}.")
        for name, kind in (self.column_types or {}).items():
            arguments.check_word(f"column_types[{name!r}]", kind, [*KINDS, "ignore"])
        if not isinstance(self.column_weights, Mapping):
            arguments.check_word("column_weights", self.column_weights, ["auto", "equal"], "a dict")
        for name, weight in self.column_weights.items() if isinstance(self.column_weights, Mapping) else ():
            arguments.check_number(f"column_weights[{name!r}]", weight)
        shared = ("gamma", "nu", "mu", "b", "degree", "coef0", "n_components", "tol", "max_iter", "n_jobs", "verbose")
        CSSLM(**{name: getattr(self, name) for name in shared})._check_arguments()

    def _rate(self) -> float:
        arguments.check_number("false_alarm_rate", self.false_alarm_rate)
        if self.false_alarm_rate >= 1:
            raise ValueError(
                f"false_alarm_rate must be a share below 1, such as 0.05 for 5%, not {self.false_alarm_rate!r}."
            )
        return float(self.false_alarm_rate)

    def _fit_parts(
        self, parts: Parts, schema: tables.Schema, notes: list[str], origin: dict[str, Any] | None = None
    ) -> None:
        """Fit to parts that are `Labelled`, and change the estimator only once that has worked."""
        counts = np.array(parts.gather(building.class_counts))
        m, n = counts.sum(axis=0).tolist()
        held_out = (
            calibration.rows_to_hold_out(m, self._rate())
            if self.calibration_rows == "auto"
            else int(self.calibration_rows)
        )
        if m <= held_out:
            raise ValueError(f"There are {m} normal rows and {held_out} are to be held out, which leaves none to fit.")
        drawn = building.draw(parts, counts, held_out, len(schema.names), arguments.generator(self.random_state))
        encoder = Encoder.fit(*drawn.sample, schema.kinds, schema.pinned, self.scaling)
        if identifiers := [repr(name) for name, reason in encoder.left_out.items() if reason == "identifier"]:
            notes.append(
                f"Left out as identifiers, since their values hardly repeat: {', '.join(identifiers)}. "
                "Pin a column's type to keep it."
            )

        pins = self.get_params()
        if isinstance(self.column_weights, Mapping):
            pins["column_weights"] = {
                schema.name_of(key, "column_weights"): value for key, value in self.column_weights.items()
            }
        elif self.column_weights == "equal":
            pins["column_weights"] = {}
        with progress.steps("Fitting", self.verbose) as report:
            ensemble = building.Builder(pins, parts, drawn, encoder, report, notes).build()
        scores = ensemble.scores(encoder.encode(drawn.held_out).matrix, self.n_jobs)
        if shortfall := calibration.shortfall(held_out, self._rate()):
            notes.append(shortfall)
        self._adopt(Learnt(schema, encoder, ensemble, Calibration.of(scores), m, n, notes, origin or {}))

    def _adopt(self, learnt: Learnt) -> None:
        """Take on a fit, and publish it as attributes."""
        self._learnt = learnt
        schema, encoder, members = learnt.schema, learnt.encoder, learnt.ensemble.members
        self.n_features_in_ = len(schema.names)
        self.__dict__.pop("feature_names_in_", None)
        if schema.named:
            self.feature_names_in_ = np.array(schema.names, dtype=object)
        self.column_types_ = {column.name: column.kind for column in encoder.columns}
        self.left_out_ = {
            name: encoder.left_out.get(name, "ignored") for name in schema.names if name not in self.column_types_
        }
        weights, self.trim_ = learnt.ensemble.weights[:-1], learnt.ensemble.trim
        self.column_weights_ = {
            column.name: float(weights[encoder.owners == position].max(initial=0.0)) if column.width else 1.0
            for position, column in enumerate(encoder.columns)
        }
        self.estimators_ = [member.sphere for member in members]
        self.settings_ = [member.settings() for member in members]
        self.certificate_ = max((sphere.certificate_ for sphere in self.estimators_), key=lambda found: found.gap)
        self.n_calibration_ = len(learnt.calibration.scores)
        self.n_iter_ = max(sphere.n_iter_ for sphere in self.estimators_)

    @property
    def offset_(self) -> float:
        check_is_fitted(self)
        threshold = self._learnt.calibration.threshold(self._rate())
        # Where no alarm is possible, a finite stand-in keeps decision_function's ranking.
        return -min(threshold, 1.0 + sum(member.ceiling() for member in self._learnt.ensemble.members))

    def score_samples(self, X: Any) -> Floats:
        """Return minus the score, in standard deviations from the usual normal row. Lower is more anomalous."""
        return -self._by_rows(X, self._scores)

    def decision_function(self, X: Any) -> Floats:
        """Return ``score_samples(X) - offset_``, which is negative for the rows that are flagged."""
        return self.score_samples(X) - self.offset_

    def p_values(self, X: Any) -> Floats:
        """Return, for each row, the share of normal rows that look at least as anomalous."""
        return self._by_rows(X, self._p_values)

    def predict(self, X: Any) -> Ints:
        """Return −1 where the p-value is at most ``false_alarm_rate``, and +1 elsewhere."""
        p_values = self.p_values(X)
        if shortfall := self._shortfall():
            warnings.warn(shortfall, stacklevel=2)
        return np.where(p_values <= self._rate(), -1, 1)

    def fit_predict(self, X: Any, y: Any = None) -> Ints:
        """Fit with the labels, then `predict` the same rows. The guarantee is for new rows, not for these."""
        return self.fit(X, y).predict(X)

    def explain(self, X: Any) -> Any:
        """Return each column's contribution to each row's score. Larger means more to blame.

        A contribution is how far the score would fall if that cell held the value that the row's other cells
        suggest. The result has X's shape, and is a frame of the same library if X is one. Columns that are not in
        use get zero. In a table of more than 32 columns, so do all but each row's 32 most surprising cells.
        """
        check_is_fitted(self)
        if is_dask(X) or not frames.has_names(X):
            return self._by_rows(X, self._contributions, self.n_features_in_)
        names = frames.as_frame(X.head(0)).columns
        found = dict(
            zip(
                self._learnt.schema.matched(names, True, self.column_types_),
                self._by_rows(X, self._contributions).T,
                strict=True,
            )
        )
        rows = len(next(iter(found.values())))
        result = np.column_stack([found.get(name, np.zeros(rows)) for name in names])
        if hasattr(X, "iloc"):
            return type(X)(result, index=X.index, columns=X.columns)
        return pl.DataFrame(result, names, orient="row")

    def _scores(self, features: Features) -> Floats:
        return self._learnt.ensemble.scores(features.matrix, self.n_jobs)

    def _p_values(self, features: Features) -> Floats:
        return self._learnt.calibration.p_values(self._scores(features))

    def _contributions(self, features: Features) -> Floats:
        """Return a column for each column of the training table."""
        learnt = self._learnt
        result = np.zeros((len(features.matrix), len(learnt.schema.names)))
        places = {name: position for position, name in enumerate(learnt.schema.names)}
        used = [places[name] for name in self.column_types_]
        result[:, used] = learnt.ensemble.contributions(learnt.encoder, features, self.n_jobs)
        return result

    def _by_rows(self, X: Any, measure: Callable[[Features], Floats], width: int | None = None) -> Any:
        check_is_fitted(self)
        arguments.check_jobs(self.n_jobs)
        if is_dask(X):
            from csslm.partitions import cluster

            return cluster.by_rows(lambda block: self._by_rows(block, measure), X, width)
        encoder = self._learnt.encoder
        chunks = tables.scoring_chunks(X, self._learnt.schema, self.column_types_, encoder.chunk_rows)
        return np.concatenate([measure(encoder.encode(frame)) for frame in chunks])

    def _shortfall(self) -> str | None:
        return calibration.shortfall(self.n_calibration_, self._rate())

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_learnt")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.string = inputs.sparse = True
        return tags
