"""`Review`: from no labels to a model, a few answers at a time."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone

from csslm.detector.reviewing.pool import Pool
from csslm.detector.reviewing.proposer import Proposer
from csslm.estimators.auto import AutoCSSLM, checked_settings, fitted_to_rows
from csslm.estimators.monitor import Monitor, settings_of
from csslm.fitting import arguments
from csslm.kernels.arrays import Ints
from csslm.monitor import shapes
from csslm.monitor.fitted import PARAMETERS
from csslm.monitor.scanning import Inquiry
from csslm.partitions.parts import LocalParts
from csslm.tables.intake.training import require_positions, timed_table, typed_table
from csslm.tables.labelled import answered, joined, recut
from csslm.tables.wording import warn_of


class _OfRows:
    """A review of a table whose rows stand alone."""

    def __init__(self, X: Any, y: Any, settings: dict[str, Any]) -> None:
        self._settings, chosen = settings, checked_settings(settings, "Review")
        parts, self._schema, self._notes = typed_table(X, y, None, chosen.column_types, chosen.normal_label)
        self.rows = joined(list(parts))
        pool = Pool.of(self.rows, self._schema, chosen)
        warn_of([*self._notes, *pool.encoder.notes(self._schema.kinds)])
        self._proposer = Proposer(pool, self.rows.anomalous)
        self._learnt: list[tuple[int, bool]] | None = None

    def next(self, answers: dict[int, bool], count: int) -> Ints:
        if self._learnt != list(answers.items()):
            self._proposer.learn(answers)
            self._learnt = list(answers.items())
        return self._proposer.choose(answers, count)

    def model(self, answers: dict[int, bool]) -> AutoCSSLM:
        rows = answered(self.rows, answers, self._proposer.pool.places)
        return fitted_to_rows(AutoCSSLM(**self._settings), rows, self._schema, self._notes)


class _InTime:
    """A review of a series, a fleet or events."""

    def __init__(self, X: Any, y: Any, time: Any, by: Any, settings: dict[str, Any]) -> None:
        if unknown := settings.keys() - (set(PARAMETERS) - {"metric", "value"}):
            raise TypeError(
                f"Review has no setting {min(unknown)!r} in time. It takes those of a wide table's Monitor."
            )
        self._monitor = Monitor(time, by=by, **settings)
        chosen = settings_of(self._monitor)
        self._table = timed_table(X, y, None, time, chosen.column_types, chosen.normal_label, by)
        self.rows, scan = joined(list(self._table.parts)), shapes.scan(self._table, chosen)
        warn_of(scan.notes)
        self._inquiry = Inquiry(scan)
        self._monitor.set_params(false_alarm_rate=settings.get("false_alarm_rate", self._inquiry.rate))

    def next(self, answers: dict[int, bool], count: int) -> Ints:
        return np.array(self._inquiry.next(answers, count), np.int64)

    def model(self, answers: dict[int, bool]) -> Monitor:
        parts = LocalParts(recut([answered(self.rows, self._inquiry.of_every_row(answers))]))
        monitor = clone(self._monitor)
        return monitor.__csslm_fit__(self._table._replace(parts=parts), settings_of(monitor))


class Review:
    """Proposes rows for a person to judge, and learns from each answer.

    It follows a kind of anomaly for as long as it finds more, and then looks for another. It never proposes a row that
    has been answered, or a copy of one. Rows are copies if they differ only in columns that are not in use.

    Parameters
    ----------
    X : array, or pandas or Polars frame
    y : optional
        Marks anomalies that are known already, as in `AutoCSSLM.fit`. They are not proposed.
    time, by : optional
        As in `Monitor`. Each proposal is then the worst row of an incident, of which there are up to 200, and an answer
        holds for all the rows of that.
    **settings
        `AutoCSSLM`'s, or in time `Monitor`'s, for `model`. Those about columns steer the proposals too.

    Attributes
    ----------
    answers : dict of each answered row's position and whether it is an anomaly, in the order given
    model : an `AutoCSSLM`, or in time a `Monitor`, fitted when it is asked for, with the answers as checked labels
    """

    def __init__(self, X: Any, y: Any = None, *, time: Any = None, by: Any = None, **settings: Any) -> None:
        require_positions(X, "Review")
        is_plain = time is None and by is None
        self._questions = _OfRows(X, y, settings) if is_plain else _InTime(X, y, time, by, settings)
        self._answers: dict[int, bool] = {}
        self._model: AutoCSSLM | Monitor | None = None

    def next(self, count: int = 1) -> Ints:
        """Return the positions of so many unanswered rows, or of all that are left. Asking again gives the same."""
        arguments.check_integer("count", count, least=0)
        return self._questions.next(self._answers, int(count))

    def answer(self, rows: Any, anomalous: Any) -> None:
        """Say of each row, by position, whether it is an anomaly. One boolean serves for all. The last one counts."""
        positions, size = np.atleast_1d(rows).tolist(), len(self._questions.rows.anomalous)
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
        self._model = None

    @property
    def answers(self) -> dict[int, bool]:
        return dict(self._answers)

    @property
    def model(self) -> Any:
        if self._model is None:
            self._model = self._questions.model(self._answers)
        return self._model
