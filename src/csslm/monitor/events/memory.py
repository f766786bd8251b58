"""The memory of events, as tables of the state."""

from typing import Any

import numpy as np

from csslm.history.entities.feature_extraction import EntityHistories, EventBatch, FeatureExtractor
from csslm.history.entities.labels import Labels
from csslm.history.table import Table

#: For each entity that has lately alarmed: when that expires, its used budget after so many of its rows, and its peak.
BURSTS = "bursts"
#: One row, of any length: the memory's latest time and lulls, and then each field of the rows that are held.
HELD = "held"


def blank(extractor: FeatureExtractor) -> dict[str, Table]:
    return packed(extractor.start()) | {BURSTS: Table.empty(4)}


def packed(memory: EntityHistories) -> dict[str, Table]:
    moments, numbers, codes, hashes, anomalous = memory.held
    held: list[Any] = [
        [memory.last, memory.idle],
        moments,
        anomalous,
        numbers.ravel(),
        np.vstack([codes, hashes]).ravel().view(np.float64),
    ]
    tables = {f"key {key}": store for key, store in enumerate(memory.stores)} | memory.labels._asdict()
    tables |= {f"pair {pair}": store for pair, store in enumerate(memory.pairs)}
    return tables | {HELD: Table.of(np.zeros(1, np.int64), np.concatenate(held)[None])}


def unpacked(tables: dict[str, Table], extractor: FeatureExtractor) -> EntityHistories:
    (row,) = tables[HELD].settled.rows
    keys = len(extractor.keys)
    numbers = len(extractor.keys[0].priors)
    fields = row[2:].reshape(3 + numbers + len(extractor.keys[0].novelties), -1)
    whole = fields[2 + numbers :].view(np.int64)
    held = EventBatch(fields[0], fields[2 : 2 + numbers], whole[:-keys], whole[-keys:], fields[1] > 0)
    stores, labels = [tables[f"key {key}"] for key in range(keys)], Labels(tables["waiting"], tables["counted"])
    pairs = [tables[f"pair {pair}"] for pair in range(len(extractor.pairs))]
    return EntityHistories(stores, pairs, labels, held, float(row[0]), float(row[1]))
