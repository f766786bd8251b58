"""The one way in which a fit passes between an estimator and the rest of the package.

Every estimator has two hooks, which like scikit-learn's are no part of the public interface.
``__csslm_state__()`` gives its parameters and fit as plain data, and ``__csslm_restore__(saved)`` takes them on.
"""

from typing import Any, TypeVar

import numpy as np

from csslm.model_file.contents import Columns, Saved

Estimator = TypeVar("Estimator")


def state_of(model: Any) -> Any:
    """Return a fitted estimator as one of the `Saved` records."""
    return model.__csslm_state__()


def restored(kind: type[Estimator], saved: Saved) -> Estimator:
    """Build a fitted estimator of this class."""
    model: Any = kind(**saved.parameters)
    return model.__csslm_restore__(saved)


def columns_seen(model: Any) -> Columns:
    """Return the columns that scikit-learn recorded in a fit."""
    names = getattr(model, "feature_names_in_", None)
    return Columns(model.n_features_in_, None if names is None else names.tolist())


def restore_columns(model: Any, columns: Columns) -> None:
    """Record columns as scikit-learn does."""
    model.n_features_in_ = columns.width
    vars(model).pop("feature_names_in_", None)
    if columns.names is not None:
        model.feature_names_in_ = np.array(columns.names, dtype=object)
