"""Rank a table's entities by their worst rows, and measure that ranking day by day."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.history.clock import DAY
from csslm.history.entities.keys import NOBODY, Entity
from csslm.kernels.arrays import Bools, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import Fitted
from csslm.monitor.verdicts import Verdicts

MOST_LISTED, _MOST_A_DAY = 10, 100
# A card that paid at a bad shop has an alarm too, but comes after the cards that are blamed themselves.
_ORDER = ["blamed", "alarm", "score", "row"]


class Standing(NamedTuple):
    """An entity's rows, alarms and labelled anomalies, and its worst row's score and reason."""

    entity: Entity
    rows: int
    alarms: int
    anomalies: int
    peak: float
    reason: str


class TopPrecision(NamedTuple):
    """The mean over the days of the share of the k highest entities that had an anomaly that day."""

    key: str
    k: int
    precision: float


class Ranking(NamedTuple):
    #: The highest of each key, and every row's hashes.
    standings: dict[str, list[Standing]]
    hashes: Ints
    precisions: list[TopPrecision]

    @classmethod
    def of(
        cls, fitted: Fitted, parts: Iterable[Rows], verdicts: Verdicts, anomalous: Bools | None, k: int | None = None
    ) -> "Ranking":
        """`parts` are read twice. Unless it is given, k is 100, or a tenth of a day's entities if that is less."""
        hashes = np.concatenate([fitted.entity_keys(part).hashes for part in parts], axis=1)
        is_date, judged = fitted.watched.clock.kind == "date", ~np.isnan(verdicts.moments)
        rows = pl.DataFrame(
            {
                "score": verdicts.scores,
                "alarm": verdicts.flagged,
                "row": np.arange(len(judged)),
                "anomaly": np.zeros(len(judged), bool) if anomalous is None else anomalous,
                "day": fitted.watched.clock.local(verdicts.moments) // DAY if is_date else np.zeros(len(judged)),
            }
        )
        tops, precisions, blamed = [], [], pl.Series(verdicts.entities.tolist(), dtype=pl.String).fill_null("")
        for title, key_hashes in zip(fitted.keys, hashes, strict=True):
            # With several keys, an entity's label begins with its key's title.
            is_blamed = pl.col("alarm") & (blamed.str.starts_with(f"{title} ") if len(hashes) > 1 else True)
            named = rows.with_columns(hash=key_hashes, blamed=is_blamed).filter(judged & (key_hashes != NOBODY))
            worst = pl.col(_ORDER).sort_by(_ORDER).last()
            counts = pl.len(), pl.sum("alarm").alias("alarms"), pl.sum("anomaly")
            found = named.group_by("hash").agg(*counts, worst).sort(_ORDER, descending=True).head(MOST_LISTED)
            tops.append(found.select("len", "alarms", "anomaly", "score", "row").rows())
            if anomalous is not None and anomalous.any() and named.height:
                precisions.append(_top_precision(title, named, k))
        entities = entities_at(fitted, parts, [(key, row) for key, top in enumerate(tops) for *_, row in top])
        standings = {
            title: [Standing._make((entities[key, row], *figures, verdicts.reasons[row])) for *figures, row in top]
            for key, (title, top) in enumerate(zip(fitted.keys, tops, strict=True))
        }
        return cls(standings, hashes, precisions)

    @property
    def foremost(self) -> Entity | None:
        """Of each key's highest, the one with the most alarms."""
        firsts = [standings[0] for standings in self.standings.values() if standings]
        return max(firsts, key=lambda standing: (standing.alarms, standing.peak)).entity if firsts else None

    @property
    def ids(self) -> Ints:
        """Each row's `Entity.id`, by key."""
        return self.hashes ^ np.arange(len(self.hashes))[:, None]

    def rows_of(self, entity: Entity) -> Bools:
        return self.hashes[entity.key] == entity.hash


def _top_precision(title: str, rows: pl.DataFrame, k: int | None) -> TopPrecision:
    days = rows.group_by("day", "hash").agg(pl.max("score"), pl.col("anomaly").any(), pl.min("row"))
    k = k or min(max(days.height // days["day"].n_unique() // 10, 1), _MOST_A_DAY)
    tops = days.sort("score", "row", descending=True).group_by("day").agg(pl.col("anomaly").head(k).mean())
    return TopPrecision(title, k, float(np.mean(tops["anomaly"].sort().to_numpy())))


def entities_at(fitted: Fitted, parts: Iterable[Rows], wanted: list[tuple[int, int]]) -> dict[tuple[int, int], Entity]:
    found, start = dict[tuple[int, int], Entity](), 0
    for part in parts:
        entity_keys, stop = fitted.entity_keys(part), start + len(part.times.moments)
        found |= {(key, row): entity_keys.entity(key, row - start) for key, row in wanted if start <= row < stop}
        start = stop
    return found
