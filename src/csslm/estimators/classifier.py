"""CSSLM as a binary classifier."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from csslm.estimators.csslm import PaperModel
from csslm.estimators.inputs import as_rows
from csslm.fitting.training import Training
from csslm.kernels.arrays import Floats
from csslm.model_file.contents import SavedSphere
from csslm.tables.intake.companions import as_weights, computed
from csslm.tables.intake.labels import as_labels, find_normal_label, tally


class CSSLMClassifier(ClassifierMixin, PaperModel):
    """CSSLM that predicts the caller's own two labels, so that scorers and calibrators work with it.

    The parameters and attributes are `CSSLM`'s, and so is the rule for which label is normal.

    Attributes
    ----------
    classes_ : array of shape (2,)
    normal_label_ : the class inside the sphere
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a sphere round the normal class. The arguments are those of `CSSLM.fit`."""
        settings = self._checked_settings()
        X, y, sample_weight = computed(X, y=y, sample_weight=sample_weight)
        rows = as_rows(X)
        weights = as_weights(sample_weight, rows.shape[0])
        labels = as_labels(column_or_1d(y, warn=True), len(weights))
        check_classification_targets(labels)
        totals = tally(labels, weights)
        if len(totals) != 2:
            raise ValueError(
                f"Only binary classification is supported, but y has {len(totals)} class{'es' * (len(totals) > 1)}. "
                "Use CSSLM, which takes one class or several kinds of anomaly."
            )
        normal = find_normal_label(totals, self.normal_label)
        self._fit(settings, X, Training.of(rows, np.asarray(labels != normal), weights, self.kernel), normal)
        self._publish_classes(np.array(list(totals), dtype=labels.dtype))
        self._warn_if_no_volume()
        return self

    def _publish_classes(self, classes: NDArray[Any]) -> None:
        self.classes_ = classes
        self.normal_label_ = classes[classes.tolist().index(self._fitted.normal_label)]

    def __csslm_state__(self) -> SavedSphere:
        return replace(super().__csslm_state__(), classes=self.classes_)

    def __csslm_restore__(self, saved: SavedSphere) -> Self:
        assert saved.classes is not None
        super().__csslm_restore__(saved)
        self._publish_classes(saved.classes)
        return self

    def decision_function(self, X: Any, *, diagonal: Any = None) -> Floats:
        """Return d² less the threshold, signed so that a positive value means ``classes_[1]``."""
        beyond = self._distances(X, diagonal) + self.offset_
        return beyond if self.normal_label_ == self.classes_[0] else -beyond

    def predict(self, X: Any, *, diagonal: Any = None) -> NDArray[Any]:
        """Return a label for each row. A row on the boundary is normal."""
        flagged = self._distances(X, diagonal) > -self.offset_
        return self.classes_[(flagged == (self.normal_label_ == self.classes_[0])).astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of `predict`."""
        return float(super().score(*computed(X, y=y, sample_weight=sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
