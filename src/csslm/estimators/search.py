"""Cross-validated choice of CSSLM's parameters."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.stats import rankdata
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedKFold, check_cv
from sklearn.utils.validation import check_is_fitted

from csslm.estimators.base import warn_if_no_volume
from csslm.estimators.csslm import CSSLM, paper_model, volume_advice
from csslm.estimators.inputs import as_rows, check_columns
from csslm.estimators.state import columns_seen, restore_columns, restored, state_of
from csslm.fitting import arguments, grid, progress
from csslm.fitting.fit_sphere import fit_sphere
from csslm.fitting.settings import SphereSettings
from csslm.fitting.training import Training
from csslm.kernels import choice
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.checks import check_semidefinite
from csslm.kernels.gram import GramKernel
from csslm.model_file.contents import SavedSearch
from csslm.problem.regimes import IllPosedError, Parameters, resolve
from csslm.problem.sample import Sample
from csslm.solvers.solution import Settings
from csslm.tables.intake.companions import as_weights, computed
from csslm.tables.intake.labels import find_anomalies

# Up to this many distinct rows, each γ's kernel matrix (at most 134 MB) is computed once, for all folds.
_MOST_SHARED_ROWS = 4096
_PASSED_ON = ("kernel", "degree", "coef0", "threshold", "tol", "max_iter", "n_jobs")


class CSSLMCV(OutlierMixin, BaseEstimator):
    """CSSLM with ν, μ, b and γ chosen by cross-validated average precision, anomalies being the positive class.

    The scores are those of ``GridSearchCV`` over cold fits, but each fit starts from its neighbour on the grid
    and shares its kernel values. The best cell is then fitted to all rows.

    Parameters
    ----------
    param_grid : dict or list of dicts, optional
        Lists of values for any of "nu", "mu", "b" and "gamma". An axis that is left out is the paper's:
        γ = 2ᵏ/σ² for k from −4 to 4, with σ² the mean squared norm of the rows; b = 2ᵏ m/n for k from −2 to 2;
        μ = 0, 0.01, 0.05 or 0.1 m/ℓ; ν = 0.01 or 0.1 m/ℓ. Cells that are unbounded are dropped.
    cv : int, splitter or iterable of splits
        A number means that many stratified folds, in row order, or one per anomaly if there are fewer. With
        fewer than two anomalies nothing can be validated, and the middle of the grid is used.

    The other parameters are `CSSLM`'s.

    Attributes
    ----------
    cv_results_ : dict of arrays, as in ``GridSearchCV``
    best_params_, best_score_, best_index_, n_splits_
    best_estimator_ : the fitted `CSSLM`. Its attributes, such as ``certificate_``, can be read here too.
    """

    def __init__(
        self,
        *,
        param_grid: Any = None,
        cv: Any = 5,
        kernel: Any = "rbf",
        degree: int = 3,
        coef0: float = 1.0,
        threshold: str = "midpoint",
        normal_label: Any = None,
        tol: float = 1e-7,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.param_grid = param_grid
        self.cv = cv
        self.kernel = kernel
        self.degree = degree
        self.coef0 = coef0
        self.threshold = threshold
        self.normal_label = normal_label
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Search, then fit the best cell to all rows. The arguments are those of `CSSLM.fit`."""
        settings = SphereSettings(**{name: getattr(self, name) for name in _PASSED_ON})
        arguments.check_integer("verbose", self.verbose, least=0)
        X, y, sample_weight = computed(X, y=y, sample_weight=sample_weight)
        rows = as_rows(X)
        weights = as_weights(sample_weight, rows.shape[0])
        anomalous, normal = find_anomalies(y, weights, self.normal_label)
        training = Training.of(rows, anomalous, weights, self.kernel)
        cells = self._cells(training)
        splits = self._splits(rows, anomalous, weights)
        results = _results(cells, self._scores(settings, training, cells, splits))
        best = int(results["rank_test_score"].argmin()) if splits else _middle(cells)

        prices = {name: cells[best][name] for name in ("nu", "mu", "b")}
        settings = replace(settings, gamma=cells[best].get("gamma", settings.gamma))
        parameters = _bounded(prices, training)
        assert parameters is not None
        sphere = fit_sphere(training, parameters, settings, normal_label=normal)
        check_columns(self, X)
        model = paper_model(sphere, settings, columns_seen(self), normal_label=self.normal_label, **prices)
        self._publish(model, results, best)
        if message := settings.uncertified(sphere, "CSSLM"):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        warn_if_no_volume(sphere, volume_advice(parameters))
        return self

    def _publish(self, model: CSSLM, results: dict[str, Any], best: int) -> None:
        self.best_estimator_, self.cv_results_, self.best_index_ = model, results, best
        self.best_params_, self.best_score_ = results["params"][best], float(results["mean_test_score"][best])
        self.n_splits_ = sum(name.startswith("split") for name in results)

    def __csslm_state__(self) -> SavedSearch:
        check_is_fitted(self)
        best = state_of(self.best_estimator_)
        return SavedSearch(self.get_params(deep=False), best, self.best_index_, self.cv_results_)

    def __csslm_restore__(self, saved: SavedSearch) -> Self:
        restore_columns(self, saved.best.columns)
        self._publish(restored(CSSLM, saved.best), saved.results, saved.index)
        return self

    def _cells(self, training: Training) -> list[grid.Cell]:
        norm = None
        if self.kernel in choice.WITH_GAMMA:
            moments = training.moments()
            spread = 1 / choice.gamma_by_rule("variance", moments)
            norm = float((moments.variance + moments.mean**2).sum())
            if norm > 16 * spread and self.param_grid is None:
                warnings.warn(
                    "The paper's grid scales gamma by the mean squared norm of the rows, and these rows lie far "
                    "from the origin, so every gamma on it is small. Centre the columns, or pass param_grid.",
                    UserWarning,
                    stacklevel=3,
                )
        cells = grid.cells(self.param_grid, grid.paper_grid(training.m, training.n, norm), choice.GAMMA_RULES)
        valid = [cell for cell in cells if _bounded(cell, training)]
        if not valid:
            raise IllPosedError("Every cell of param_grid is unbounded. Add a mu of at most min(m, b*n)/(m + n).")
        return valid

    def _splits(self, rows: Any, anomalous: Bools, weights: Floats) -> list[tuple[Ints, Ints]]:
        if not isinstance(self.cv, Integral):
            splits = list(check_cv(self.cv, anomalous, classifier=True).split(rows, anomalous))
            if all(len(np.unique(anomalous[part][weights[part] > 0])) == 2 for split in splits for part in split):
                return splits
            if min(anomalous[weights > 0].sum(), (~anomalous[weights > 0]).sum()) >= 2:
                raise ValueError("A fold of cv lacks one of the classes. Use stratified folds, such as cv=5.")
        else:
            arguments.check_integer("cv", self.cv, least=2)
            present = np.flatnonzero(weights)
            scarce = int(np.bincount(anomalous[present], minlength=2).min())
            if scarce >= 2:
                if scarce < int(self.cv):
                    warnings.warn(f"A class has only {scarce} rows, so {scarce} folds are used.", stacklevel=3)
                folds = StratifiedKFold(min(int(self.cv), scarce)).split(present, anomalous[present])
                return [(present[train], present[test]) for train, test in folds]
        warnings.warn(
            "Cross-validation needs two anomalies and two normal rows, so the middle of the grid is used. "
            "AutoCSSLM is made for so few labels.",
            stacklevel=3,
        )
        return []

    def _scores(
        self, settings: SphereSettings, training: Training, cells: list[grid.Cell], splits: list[tuple[Ints, Ints]]
    ) -> Floats:
        """Return each cell's average precision on each fold, or NaN where it is unbounded."""
        scores = np.full((len(cells), len(splits)), np.nan)
        done = uncertified = 0
        gammas = list(dict.fromkeys(cell.get("gamma", "variance") for cell in cells))
        with progress.steps("CSSLMCV", self.verbose) as report:
            for gamma in gammas:
                chosen = {number: cell for number, cell in enumerate(cells) if cell.get("gamma", gamma) == gamma}
                folds = self._folds(replace(settings, gamma=gamma), training, splits, chosen)
                for fold, walk in enumerate(grid.walks(folds, Settings(self.tol, self.max_iter), self.n_jobs)):
                    for number, certified, score in walk:
                        scores[number, fold], uncertified = score, uncertified + (not certified)
                    done += len(chosen)
                    report(done, scores.size)
        if uncertified:
            message = f"{uncertified} of the {scores.size} fits stopped above tol. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return scores

    def _folds(
        self, settings: SphereSettings, training: Training, splits: list[tuple[Ints, Ints]], cells: dict[int, grid.Cell]
    ) -> Iterator[grid.Fold]:
        """Yield each fold, with the cells that are bounded on it. While γ stays the same, so does the kernel matrix."""
        whole: Sample = training
        last = None
        for split in splits:
            parts = [training.part(rows) for rows in split]
            train = whole.take(*parts[0])
            chosen = settings.kernel_for(partial(choice.column_moments, train.rows, train.weights))
            if chosen != last:
                kernel, sample, last = training.gram or chosen.build(self.n_jobs), whole, chosen
                check_semidefinite(kernel, whole.rows)
                if training.gram is None and len(whole) <= _MOST_SHARED_ROWS:
                    kernel = GramKernel.of(kernel, whole.rows)
                    sample = Sample(np.arange(len(whole)), whole.weights, whole.normal, whole.keys)
            problems = {number: found for number, cell in cells.items() if (found := _bounded(cell, train))}
            yield grid.Fold(sample.take(*parts[0]), sample.take(*parts[1]), kernel, problems)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Ints:
        """Fit with the labels and weights, then `predict` the same rows."""
        self.fit(X, y, sample_weight)
        return self.predict(X, diagonal=as_rows(X).diagonal() if self.kernel == "precomputed" else None)

    def score_samples(self, X: Any, *, diagonal: Any = None) -> Floats:
        """Return the best model's −d². Lower is more anomalous."""
        check_is_fitted(self)
        return self.best_estimator_.score_samples(X, diagonal=diagonal)

    def decision_function(self, X: Any, *, diagonal: Any = None) -> Floats:
        """Return ``score_samples(X) - offset_``, which is negative for the rows that are flagged."""
        check_is_fitted(self)
        return self.best_estimator_.decision_function(X, diagonal=diagonal)

    def predict(self, X: Any, *, diagonal: Any = None) -> Ints:
        """Return +1 for a normal row and −1 for an anomaly."""
        check_is_fitted(self)
        return self.best_estimator_.predict(X, diagonal=diagonal)

    def __getattr__(self, name: str) -> Any:
        best = vars(self).get("best_estimator_")
        if best is not None and name.endswith("_") and name in vars(best):
            return getattr(best, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_tags__(self) -> Any:
        return CSSLM(kernel=self.kernel).__sklearn_tags__()


def _bounded(cell: grid.Cell, sample: Sample) -> Parameters | None:
    nu, mu, b = (arguments.given(cell[name]) for name in ("nu", "mu", "b"))
    try:
        return resolve(nu, mu, b, sample.m, sample.n)
    except IllPosedError:
        return None


def _results(cells: list[grid.Cell], scores: Floats) -> dict[str, Any]:
    """Lay out each cell's score on each fold as ``GridSearchCV`` does. There may be no folds."""
    validated = scores.shape[1] > 0
    means = scores.mean(axis=1) if validated else np.full(len(cells), np.nan)
    if validated and np.isnan(means).all():
        raise IllPosedError("Every cell of param_grid is unbounded on some fold. Add smaller values of mu.")
    return {
        "params": cells,
        **{f"param_{name}": _column(cells, name) for name in cells[0]},
        **{f"split{fold}_test_score": column for fold, column in enumerate(scores.T)},
        "mean_test_score": means,
        "std_test_score": scores.std(axis=1) if validated else means.copy(),
        "rank_test_score": rankdata(-np.nan_to_num(means, nan=-1.0), method="min").astype(int),
    }


def _column(cells: list[grid.Cell], name: str) -> Any:
    values = [cell.get(name) for cell in cells]
    return np.array(values, dtype=object if any(isinstance(value, str | None) for value in values) else float)


def _middle(cells: list[grid.Cell]) -> int:
    """Find the cell that has the middle value on the most axes."""
    axes = {name: list(dict.fromkeys(cell.get(name) for cell in cells)) for name in cells[0]}
    matches = [sum(cell.get(name) == values[len(values) // 2] for name, values in axes.items()) for cell in cells]
    return int(np.argmax(matches))
