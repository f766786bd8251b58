"""Watch the metrics that the history lacked. Each is a series of its own, which learns as a new entity does."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from csslm.history.entities.keys import EntityKeys
from csslm.history.table import Table
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.alerting import mutes
from csslm.monitor.alerting.book import Book
from csslm.monitor.alerting.incidents import Tracker
from csslm.monitor.alerting.policy import Policy
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest import arrivals
from csslm.monitor.long_form.model import NAMELESS, OF_NEW_METRICS, LongForm
from csslm.monitor.scoring.protocol import Tables
from csslm.monitor.series.scorer import SeriesScorer
from csslm.monitor.state import STREAMS, State


def blank(form: LongForm) -> Tables:
    model = form.of_new_metrics
    rows = model.fresh | {STREAMS: model.unused_clock}
    return {OF_NEW_METRICS + name: Table.empty(len(row)) for name, row in rows.items()}


def as_series(rows: Rows, form: LongForm) -> Rows:
    """Make the metric one more key."""
    cells = {} if rows.entity_keys is None else dict(zip(form.given.keys, rows.entity_keys.cells, strict=True))
    entity_keys = EntityKeys.of(
        cells | {form.metric: pl.Series(rows.words[0].tolist(), dtype=pl.String, strict=False)}, None
    )
    return rows._replace(codes=rows.codes[:0], words=rows.words[:0], entity_keys=entity_keys)


class NewMetrics:
    """Scores some readings at once. `follow` then takes them into the incidents, in turns with the frames."""

    def __init__(self, owner: Fitted, policy: Policy, state: State, rows: Rows, after: Ints) -> None:
        """Each reading comes `after` so many frames."""
        assert owner.long_form is not None
        self._model, self._after, self.has_followed = (model := owner.long_form.of_new_metrics), after, False
        limits = model.limits(policy.limits.rate, "tracked" if policy.limits.is_tracked else "fixed")
        scorer = SeriesScorer(model, Policy(limits._replace(adapts=policy.limits.adapts), bar=policy.bar), 1)
        tables = {name.removeprefix(OF_NEW_METRICS): state.tables[name] for name in blank(owner.long_form)}
        series, before = as_series(rows, owner.long_form), state._replace(tables=tables)
        placed = arrivals.place(model, before, series)
        self._arrivals, _ = mutes.applied(model, state.mutes, series, placed)
        evidence = scorer.score(tables, series, self._arrivals, False)
        after_them = placed.taken_into(before.changed(evidence.tables))._replace(elapsed=state.elapsed)
        tables = scorer.without_idle_newcomers(model, after_them).tables
        self.tables = {OF_NEW_METRICS + name: table for name, table in tables.items()}

        assert evidence.signs is not None
        self._evidence = evidence._replace(signs=evidence.signs.of_names(rows.words[0]))
        self.verdicts = evidence.verdicts
        for row, blame in evidence.blames.items():
            entity = owner.entity_keys(rows.take([row])).entity(0, 0) if owner.has_members else None
            reason = self.verdicts.reasons[row].removeprefix(f"{blame.entity.name}: ")
            self.verdicts.reasons[row] = (f"{entity.name}: " if entity else "") + reason.replace(
                NAMELESS, str(rows.words[0, row])
            )
            evidence.blames[row] = blame._replace(entity=blame.entity._replace(label=entity.label if entity else ""))

    def follow(self, book: Book, elapsed: Floats) -> Iterator[float]:
        """Take the elapsed time before the frames and after each. Yield each reading's place among them in its turn."""
        timed = self._arrivals._replace(elapsed=elapsed[np.minimum(self._after, len(elapsed) - 1)])
        for place in Tracker(book, self._evidence, self._model).turns(timed, [], expires=False):
            yield self._after[place] - 0.5
        self.verdicts.blamed[:], self.has_followed = -1, True
