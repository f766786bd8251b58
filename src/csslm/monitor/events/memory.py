"""The memory of events, as tables of the state."""

from typing import Any

import numpy as np

from csslm.history.entities.habits import Habits, Happenings, Memory
from csslm.history.entities.labels import Labels
from csslm.history.table import Table

#: For each entity that has lately alarmed: when that expires, its debt after so many of its rows, and its peak.
BURSTS = "bursts"
#: One row, of any length: the memory's latest time and lulls, and then each field of the rows that are held.
HELD = "held"


def blank(habits: Habits) -> dict[str, Table]:
    return packed(habits.start()) | {BURSTS: Table.empty(4)}


def packed(memory: Memory) -> dict[str, Table]:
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


def unpacked(tables: dict[str, Table], habits: Habits) -> Memory:
    (row,), keys, numbers = tables[HELD].settled.rows, len(habits.keys), len(habits.keys[0].priors)
    fields = row[2:].reshape(3 + numbers + len(habits.keys[0].novelties), -1)
    whole = fields[2 + numbers :].view(np.int64)
    held = Happenings(fields[0], fields[2 : 2 + numbers], whole[:-keys], whole[-keys:], fields[1] > 0)
    stores, labels = [tables[f"key {key}"] for key in range(keys)], Labels(tables["waiting"], tables["counted"])
    pairs = [tables[f"pair {pair}"] for pair in range(len(habits.pairs))]
    return Memory(stores, pairs, labels, held, float(row[0]), float(row[1]))
