"""`Review`: from no labels to a model, a few answers at a time."""

from numbers import Integral
from typing import Any

import numpy as np

from csslm.detector.reviewing.pool import Pool
from csslm.detector.reviewing.proposer import Proposer
from csslm.estimators.auto import AutoCSSLM, checked_settings, fitted_to_rows
from csslm.fitting import arguments
from csslm.kernels.arrays import Ints
from csslm.tables.intake.training import require_positions, typed_table
from csslm.tables.labelled import answered, joined
from csslm.tables.wording import warn_of


class Review:
    """Proposes rows for a person to judge, and learns from each answer.

    It follows a kind of anomaly for as long as it finds more, and then looks for another. It never proposes a row that
    has been answered, or a copy of one. Rows are copies if they differ only in columns that are not in use.

    Parameters
    ----------
    X : array, or pandas or Polars frame
    y : optional
        Marks anomalies that are known already, as in `AutoCSSLM.fit`. They are not proposed.
    **settings
        `AutoCSSLM`'s, for `model`. Those about columns steer the proposals too.

    Attributes
    ----------
    answers : dict of each answered row's position and whether it is an anomaly, in the order given
    model : an `AutoCSSLM`, fitted when it is asked for, with the answers as checked labels
    """

    def __init__(self, X: Any, y: Any = None, **settings: Any) -> None:
        self._settings, chosen = settings, checked_settings(settings, "Review")
        require_positions(X, "Review")
        parts, self._schema, self._notes = typed_table(X, y, None, chosen.column_types, chosen.normal_label)
        self._rows = joined(list(parts))
        pool = Pool.of(self._rows, self._schema, chosen)
        warn_of([*self._notes, *pool.encoder.notes(self._schema.kinds)])
        self._proposer = Proposer(pool, self._rows.anomalous)
        self._answers: dict[int, bool] = {}
        self._model: AutoCSSLM | None = None
        self._learnt = False

    def next(self, count: int = 1) -> Ints:
        """Return the positions of so many unanswered rows, or of all that are left. Asking again gives the same."""
        arguments.check_integer("count", count, least=0)
        if not self._learnt:
            self._proposer.learn(self._answers)
            self._learnt = True
        return self._proposer.choose(self._answers, int(count))

    def answer(self, rows: Any, anomalous: Any) -> None:
        """Say of each row, by position, whether it is an anomaly. One boolean serves for all. The last one counts."""
        positions, size = np.atleast_1d(rows).tolist(), len(self._rows.anomalous)
        for row in positions:
            if isinstance(row, bool) or not isinstance(row, Integral) or not 0 <= int(row) < size:
                raise ValueError(f"rows must be positions from 0 to {size - 1}, such as next() gives, not {row!r}.")
        verdicts = [np.asarray(anomalous).item()] * len(positions) if np.ndim(anomalous) == 0 else list(anomalous)
        if len(verdicts) != len(positions):
            raise ValueError(f"There are {len(positions)} rows and {len(verdicts)} answers. Give one for each row.")
        for verdict in verdicts:
            if not isinstance(verdict, Integral | float | np.bool_) or verdict not in (0, 1):
                raise ValueError(f"An answer must be True for an anomaly or False for a normal row, not {verdict!r}.")
        self._answers.update(zip(positions, map(bool, verdicts), strict=True))
        self._model, self._learnt = None, False

    @property
    def answers(self) -> dict[int, bool]:
        return dict(self._answers)

    @property
    def model(self) -> AutoCSSLM:
        if self._model is None:
            rows = answered(self._rows, self._answers, self._proposer.pool.places)
            self._model = fitted_to_rows(AutoCSSLM(**self._settings), rows, self._schema, self._notes)
        return self._model
