"""The detectors and classifiers that AutoCSSLM is measured against, at their defaults."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

WITHOUT_LABELS = ("clean", "0%")


class Peer(NamedTuple):
    #: Returns an estimator for a table with these columns.
    build: Callable[[pd.DataFrame], Any]
    #: A score that is high for anomalies.
    score: Callable[[Any, pd.DataFrame], np.ndarray]
    #: A peer that ignores labels has its result at 0% stand for every share.
    takes_labels: bool


def _on_numbers(estimator: Callable[[], Any]) -> Callable[[pd.DataFrame], Any]:
    """Put one-hot encoding, median imputation and standardisation before an estimator."""

    def build(X: pd.DataFrame) -> Any:
        columns = make_column_transformer(
            (SimpleImputer(strategy="median"), make_column_selector(dtype_include="number")),
            remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
        )
        return make_pipeline(columns, StandardScaler(), estimator())

    return build


def _of_last_step(score: Callable[[Any, np.ndarray], np.ndarray]) -> Callable[[Any, pd.DataFrame], np.ndarray]:
    return lambda pipeline, X: score(pipeline[-1], pipeline[:-1].transform(X))


def peers() -> dict[str, Peer]:
    from catboost import CatBoostClassifier
    from karkcm import KCM
    from pyod.models.ecod import ECOD
    from pyod.models.knn import KNN
    from sklearn.covariance import MinCovDet
    from sklearn.ensemble import ExtraTreesClassifier, IsolationForest, RandomForestClassifier
    from sklearn.svm import SVC, OneClassSVM

    def boosted(**settings: Any) -> Any:
        return CatBoostClassifier(verbose=False, allow_writing_files=False, **settings)

    def boosted_on_categories(X: pd.DataFrame) -> Any:
        names = list(X.select_dtypes(exclude="number"))
        filled = FunctionTransformer(lambda rows: rows.fillna(dict.fromkeys(names, "")))
        return make_pipeline(filled, boosted(cat_features=names))

    def forest() -> Any:
        return ExtraTreesClassifier(200, min_samples_leaf=5, class_weight="balanced", random_state=0)

    high = _of_last_step(lambda model, X: model.decision_function(X))
    low = _of_last_step(lambda model, X: -model.score_samples(X))
    likely = _of_last_step(lambda model, X: model.predict_proba(X)[:, 1])
    return {
        "CatBoost": Peer(_on_numbers(boosted), likely, True),
        "CatBoost, own categories": Peer(boosted_on_categories, likely, True),
        "ExtraTrees": Peer(_on_numbers(forest), likely, True),
        "random forest": Peer(
            _on_numbers(lambda: RandomForestClassifier(200, min_samples_leaf=2, random_state=0)), likely, True
        ),
        "SVC": Peer(_on_numbers(lambda: SVC(class_weight="balanced")), high, True),
        "IsolationForest": Peer(_on_numbers(lambda: IsolationForest(random_state=0)), low, False),
        "5-NN": Peer(_on_numbers(KNN), high, False),
        "KCM": Peer(_on_numbers(lambda: KCM(random_state=0)), low, False),
        "MCD": Peer(
            _on_numbers(lambda: MinCovDet(random_state=0)),
            _of_last_step(lambda model, X: model.mahalanobis(X)),
            False,
        ),
        "OneClassSVM": Peer(_on_numbers(OneClassSVM), low, False),
        "ECOD": Peer(_on_numbers(ECOD), high, False),
    }
