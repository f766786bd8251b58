"""Monitor: rows in time order in, alarms and incidents out."""

import copy
import threading
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import fields
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from csslm.detector.settings import DetectorSettings
from csslm.estimators.state import restore_columns
from csslm.fitting import arguments
from csslm.history import lengths
from csslm.model_file.contents import Columns, SavedMonitor
from csslm.monitor import shapes
from csslm.monitor.alerting import listing
from csslm.monitor.alerting.policy import SETTINGS, Policy
from csslm.monitor.columns import Rows
from csslm.monitor.engine import Engine
from csslm.monitor.fitted import NO_LABELS, THRESHOLDS, Fitted
from csslm.monitor.ingest import intake
from csslm.monitor.ledger import Ledger
from csslm.monitor.series.design import Extras
from csslm.monitor.state import State
from csslm.partitions.parts import LocalParts, is_dask
from csslm.partitions.workers import Workers
from csslm.tables.intake import frames
from csslm.tables.intake.companions import computed
from csslm.tables.intake.training import timed_table
from csslm.tables.labelled import Timed
from csslm.tables.wording import warn_of

_LISTED = ("incident", "score", "anomaly", "reason")


def _client_for(X: Any) -> Any:
    if not is_dask(X):
        return None
    from csslm.partitions.cluster import current_client

    return current_client()


def settings_of(monitor: "Monitor") -> DetectorSettings:
    """Check what can be checked without rows, and return the parameters that a detector has too."""
    parameters = monitor.get_params(deep=False)
    arguments.check_word("threshold", monitor.threshold, THRESHOLDS)
    arguments.check_flag("adapt", monitor.adapt)
    shared = parameters.keys() & {field.name for field in fields(DetectorSettings)}
    return DetectorSettings(**{name: parameters[name] for name in shared})


class Monitor(BaseEstimator):
    """An anomaly detector for rows in time order, which judges each row with its past and never its future.

    It learns daily and weekly patterns, a machine's own period, trends, counters, and how long a value may stick or
    the rows may stop. Rows may come in any order within one call, at uneven steps, and with blanks and categories.

    `score` and `update` return a frame with a row for each of X's, in X's order: pandas, on X's index, if X is, and
    otherwise Polars. ``score`` is high for an odd row. ``p_value`` is the share of held-out rows that scored as high.
    ``anomaly`` is 1 or 0. ``incident`` is an id, and blank outside an incident. ``reason`` explains an alarm.

    Parameters
    ----------
    time : column name or position, optional
        The column of dates or numbers that says when each row was. None takes a pandas DatetimeIndex, or else the
        rows' order.
    by : column name or list of them, optional
        The columns that name entities, such as a card and a shop. Each row is judged by its entities' own histories.
    metric, value : column names, optional
        For a table in long form, with one reading a line: the column that names its metric, and that of its value.
    false_incidents : str, optional
        A budget for each entity, such as "1/week". An alarm that opens or joins no incident is then withheld.
    min_change : dict of column and size, or one size, optional
        A smaller departure from the expected value is no evidence. A size is an amount such as 20, or a share, "5%".
    min_duration : str, timedelta or number, optional
        A shorter fault opens no incident. This and the two above can be changed after `fit`.
    label_delay : str, timedelta or number, optional
        How long labels take to be known, such as "7d". An entity's known anomalies then inform its rows that are at
        least this much later, in training as in use. Without it, labels only teach the fit.
    exposure : column name, optional
        For events, the money at stake. ``score`` and the alarms then weigh how odd a row is by its amount, or by the
        sum of a split or a repeat that it is part of. ``p_value`` still says only how odd it is.
    false_alarm_rate : float
        The share α of rows that may alarm. It can be changed after `fit`.
    threshold : "tracked" or "fixed"
        If "tracked", at most αT + 61 of any T new rows in a row alarm, whatever the data does. A fault then alarms as
        it begins and when it gets worse, and its incident lasts as long as it does.
        If "fixed", a row alarms whenever its p-value is at most α. It can be changed after `fit`.
    context : column name or list of them, optional
        Columns that explain the others, such as a temperature, and are not judged. Flags that do are found unasked.
    holidays : str, optional
        Whose public holidays to expect, such as "DE" or "US-CA".
    adapt : bool
        Whether a series or a fleet goes on learning. A change that lasts some three days is then the new usual.
    clean : bool
        True if the history hides no anomalies. Otherwise stretches that are grossly unlike the rest are left out.
    directions, column_types, normal_label, n_jobs, verbose, random_state
        As in `AutoCSSLM`.

    Attributes
    ----------
    time_ : the name of the column of times, or None
    by_ : the names of the keys
    shape_ : "series", "fleet" if each entity has a regular series, or "events"
    column_types_ : dict of each watched column and its kind
    left_out_ : dict of each other column and the reason
    patterns_ : dict of each number that has any, and a list of what was found in it, such as "daily" or "counter"
    certificate_ : the certificate with the largest gap among the spheres
    n_calibration_ : the held-out rows; the lowest possible p-value is 1/(n_calibration_ + 1)
    """

    _model: Fitted
    _state: State
    _ledger: Ledger
    _lock: Any
    _known_policy: tuple[list[Any], Policy] | None

    def __init__(
        self,
        time: Any = None,
        *,
        by: Any = None,
        metric: Any = None,
        value: Any = None,
        label_delay: Any = None,
        exposure: Any = None,
        false_incidents: str | None = None,
        min_change: Any = None,
        min_duration: Any = None,
        false_alarm_rate: float = 0.01,
        threshold: str = "tracked",
        clean: bool = False,
        directions: Mapping[Any, str] | None = None,
        column_types: Mapping[Any, str] | None = None,
        context: Any = None,
        holidays: str | None = None,
        adapt: bool = True,
        normal_label: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.time = time
        self.by = by
        self.metric = metric
        self.value = value
        self.label_delay = label_delay
        self.exposure = exposure
        self.false_incidents = false_incidents
        self.min_change = min_change
        self.min_duration = min_duration
        self.false_alarm_rate = false_alarm_rate
        self.threshold = threshold
        self.clean = clean
        self.directions = directions
        self.column_types = column_types
        self.context = context
        self.holidays = holidays
        self.adapt = adapt
        self.normal_label = normal_label
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, checked: Any = None) -> Self:
        """Learn from a history, which then ends with X's latest row. y and `checked` are as in `AutoCSSLM.fit`.

        If `update` has been taking rows, and X is a later history of the same ones, the open incidents, the ids and the
        budgets carry on. Otherwise nothing of an earlier fit is kept.
        """
        settings = settings_of(self)
        table = timed_table(
            X, y, checked, self.time, self.column_types, self.normal_label, self.by, self.metric, self.value
        )
        return self.__csslm_fit__(table, settings, _client_for(X))

    def __csslm_fit__(self, table: Timed, settings: DetectorSettings, client: Any = None) -> Self:
        parameters = self.get_params(deep=False)
        model, state = shapes.fit(
            table, self.label_delay, settings, Extras(self.context, self.holidays), client, self.exposure
        )
        policy = Policy.of(model, parameters)
        if self._is_continued_by(model):
            with self._lock:
                engine, ledger = Engine(model, state, policy, Workers(self.n_jobs)), self._ledger
                ledger.enter(engine.swap(self._state), is_remembered=True)
                self.__csslm_restore__(SavedMonitor(parameters, model, engine.state))
                self._ledger = ledger
        else:
            self.__csslm_restore__(SavedMonitor(parameters, model, state))
        for message in model.uncertified():
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self._known_policy = copy.deepcopy([parameters[name] for name in SETTINGS]), policy
        warn_of([*model.notes, *policy.notes(model)])
        return self

    def _is_continued_by(self, new: Fitted) -> bool:
        if not self.__sklearn_is_fitted__() or not self._model.feed.goes_on_as(new.feed) or new.watched.time is None:
            return False
        old_end, now = self._model.training.last, self._state.last
        return now > old_end and new.training.last > old_end and new.training.first <= now

    def score(self, X: Any, y: Any = None, *, hindsight: bool = False) -> Any:
        """Judge rows that carry on from the history, and remember nothing.

        With a label delay, each label in y informs the rows that are at least that much later. Otherwise y plays no
        part. Rows that are no later than the history's end are judged as a series of their own, with a warning.

        With `hindsight`, each row of a series or a fleet is judged by the later rows in X too. That ranks better, and
        is for rows that are over.
        """
        self._require_fit()
        arguments.check_flag("hindsight", hindsight)
        return self._judged(X, y, remembers=False, hindsight=hindsight)

    def update(self, X: Any, y: Any = None) -> Any:
        """Judge rows as `score` does, and add them to the history. X may be one row, as a dict.

        A row that is earlier than the history's end is judged by itself, and is not added unless it is an event, or
        unless such rows go on in order. One that was sent before does not alarm again. Each gets a warning.
        """
        self._require_fit()
        with self._lock:
            return self._judged(X, y, remembers=True)

    def tick(self, now: Any) -> Any:
        """Say what time it is, though no row has come. Return the incidents that open or end for want of rows.

        They are listed as by `incidents`, in pandas if `now` is a pandas Timestamp. `now` is written as the times are.
        It moves no clock, so a wrong one can only report a silence that the next row ends.
        """
        self._require_fit()
        with self._lock:
            outcome = (engine := self._engine()).tick(intake.moment(now, self._model))
            self._state = engine.state
            self._ledger.enter(outcome, is_remembered=True)
        table = listing.table(list(outcome.incidents.values()), self._model.watched)
        return listing.in_pandas(table) if type(now).__module__.startswith("pandas") else table

    def answer(self, incident: Any, answer: str) -> Self:
        """Say that an incident, given by its id, was "normal" or an "anomaly". It takes effect with the next row.

        After "normal", a fault of that entity in the same columns opens no incident, unless it is much larger or
        longer. If the incident is open, it ends as accepted, and its columns' level is the new usual. After "anomaly",
        its like counts double on every entity, and it no longer counts against the budget. A later answer replaces an
        earlier one.
        """
        self._require_fit()
        if isinstance(incident, bool) or not isinstance(incident, Real) or incident % 1:
            raise ValueError(f"answer takes an incident's id, as in the column 'incident', and not {incident!r}.")
        with self._lock:
            number = int(float(incident))
            outcome = (engine := self._engine()).answer(number, answer, self._ledger.latest(number))
            self._state = engine.state
            self._ledger.enter(outcome, is_remembered=True)
        return self

    def mute(self, start: Any, end: Any, **keys: Any) -> Self:
        """Neither report nor learn the rows from `start` to `end`, which are written as the times are.

        Keys such as ``host="web-2"`` choose the entities, and without any it is all. Rows that have come are not
        changed. A fault that outlasts the mute is reported from its end.
        """
        self._require_fit()
        with self._lock:
            moments = intake.moment(start, self._model), intake.moment(end, self._model)
            notes = (engine := self._engine()).mute(*moments, keys)
            self._state = engine.state
        warn_of(notes)
        return self

    def tell(self, X: Any, y: Any) -> Self:
        """Take labels that came later, for rows that the history has. X needs only the time and the keys.

        A label informs later rows as if it had come with its own row, and replaces an earlier one. A blank is passed
        over. The model itself learns from labels only in `fit`.
        """
        self._require_fit()
        if (model := self._model).label_delay is None:
            warn_of([NO_LABELS])
            return self
        X, y = computed(X, y=y) if is_dask(X) else (X, y)
        X = intake.table(X, finder := model.finder)
        anomalous, is_given = intake.labels(y, X, model.rule)
        if is_given.any():
            with self._lock:
                engine = self._engine()
                outcome = engine.tell(Rows.joined(list(intake.rows_of(X, finder, anomalous))).take(is_given))
                self._state = engine.state
            warn_of(outcome.notes())
        return self

    def incidents(self, found: Any) -> Any:
        """List the incidents in a result of this monitor's `score` or `update`, or in several put together.

        It has a row for each: ``incident``, its ``entity`` if there are keys, its ``start`` and ``end``, whether it is
        still ``open`` and so has no end, its ``peak`` score, its ``rows``, the ``reason`` of its worst alarm, its
        ``columns`` from the most blamed down, its ``group``, and its ``ending``: recovered, accepted or retired.
        """
        check_is_fitted(self)
        if not frames.has_names(found) or not set(_LISTED) <= set(frames.names_of(found)):
            raise ValueError(f"incidents takes what score or update returned, with its columns {', '.join(_LISTED)}.")
        rows = frames.as_frame({name: found[name] for name in _LISTED})
        with self._lock:
            table = listing.table(self._ledger.listed(rows), self._model.watched)
        return listing.in_pandas(table) if hasattr(found, "iloc") else table

    def _require_fit(self) -> None:
        # scikit-learn's own check is slow beside one row.
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)

    def _judged(self, X: Any, y: Any, remembers: bool, hindsight: bool = False) -> Any:
        model = self._model
        policy = self._policy()
        workers = Workers(self.n_jobs)
        if model.watched.keys and is_dask(X):
            workers, (X, y) = Workers(self.n_jobs, _client_for(X)), computed(X, y=y)
        engine = Engine(model, self._state, policy, workers)
        has_labels = y is not None and model.label_delay is not None
        if not (hindsight or has_labels) and (row := intake.plain_row(X, model)) is not None:
            outcome = engine.step([row], looks_back=not remembers)
            result = outcome.verdicts.one_as_a_frame()
        else:
            X, anomalous = intake.table(X, model), None
            if has_labels:
                anomalous, _ = intake.labels(y, X, model.rule)
            parts: Iterable[Rows] = intake.rows_of(X, model, anomalous)
            if hindsight:
                warn_of(engine.rehearse(parts := LocalParts(parts), looks_back=True))
            outcome = engine.step(parts, looks_back=not remembers)
            result = frames.beside(X, outcome.verdicts.columns())
        with self._lock:
            self._state = engine.state if remembers else self._state
            self._ledger.enter(outcome, remembers)
        warn_of(outcome.notes() + (policy.notes(model)[:1] if policy.limits.threshold == np.inf else []))
        return result

    def _engine(self) -> Engine:
        return Engine(self._model, self._state, self._policy(), Workers(self.n_jobs))

    def _policy(self) -> Policy:
        arguments.check_jobs(self.n_jobs)
        settings = [getattr(self, name) for name in SETTINGS]
        if self._known_policy is None or self._known_policy[0] != settings:
            policy = Policy.of(self._model, dict(zip(SETTINGS, settings, strict=True)))
            self._known_policy = copy.deepcopy(settings), policy
            warn_of(policy.notes(self._model) if policy.limits.threshold < np.inf else [])
        return self._known_policy[1]

    def __csslm_state__(self) -> SavedMonitor:
        check_is_fitted(self)
        parameters = self.get_params(deep=False)
        parameters |= {name: lengths.as_text(parameters[name]) for name in ("label_delay", "min_duration")}
        parameters["context"] = (
            self.context if isinstance(self.context, str | None) else Extras(self.context).context_names()
        )
        return SavedMonitor(parameters, self._model, self._state)

    def __csslm_restore__(self, saved: SavedMonitor) -> Self:
        self._model, self._state, self._known_policy = saved.fitted, saved.state, None
        self._lock, self._ledger = threading.RLock(), Ledger()
        model, schema = saved.fitted, saved.fitted.schema
        restore_columns(self, Columns(len(schema.names), schema.names if schema.named else None))
        self.time_, self.column_types_, self.left_out_ = model.watched.time, model.watched.kinds, model.left_out
        self.by_, self.shape_, self.patterns_ = model.watched.keys, model.shape, model.patterns
        self.certificate_, self.n_calibration_ = model.certificate, len(model.calibration.scores)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in ("_lock", "_ledger")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.__sklearn_is_fitted__():
            self._lock, self._ledger = threading.RLock(), Ledger()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")
