"""Which entities some rows belong to."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.features import hashing
from csslm.kernels.arrays import Bools, Ints, Keys
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty, zeros
from csslm.problem.sample import mix
from csslm.tables.cells import text

#: The hash of a blank key.
NOBODY = 0
_LONGEST_NAME, _MOST_KNOWN = 60, 5000


class Entity(NamedTuple):
    """The place of its key among the keys, its hash, its name as in "customer c17", and that as a table lists it."""

    key: int
    hash: int
    name: str
    label: str

    @property
    def id(self) -> int:
        """Tells it from the entities of all keys."""
        return self.hash ^ self.key


#: Stands for all the rows together.
FEED = Entity(-1, NOBODY, "", "")


class EntityKeys(NamedTuple):
    """The keys' titles, their hashes by key and row, their cells, and which rows are labelled anomalies.

    Keys are compared as categories are, so letter case does not count, and 7, 7.0 and 007 are one.
    """

    titles: tuple[str, ...]
    hashes: Ints
    #: One row's cells may be a tuple, since even the least frame takes long to make.
    written: pl.DataFrame | tuple[str | None, ...]
    anomalous: Bools

    @classmethod
    def of(cls, columns: Mapping[str, pl.Series], anomalous: Bools | None) -> "EntityKeys":
        cells = pl.DataFrame([column.cast(pl.String).alias(str(k)) for k, column in enumerate(columns.values())])
        hashes = np.array([_hashed(column) for column in cells])
        marks = np.zeros(cells.height, bool) if anomalous is None else np.array(anomalous)
        return cls(tuple(columns), hashes.view(np.int64), cells, marks)

    @classmethod
    def of_one_row(cls, titles: Sequence[str], spellings: Sequence[str], names: Sequence[str]) -> "EntityKeys":
        """Like `of`, given each key's cell as it is written and as a category, which is empty for a blank."""
        cells = tuple([cell if name else None for cell, name in zip(spellings, names, strict=True)])
        return cls(tuple(titles), hashing.of_few_names(names).view(np.int64)[:, None], cells, np.zeros(1, bool))

    @property
    def cells(self) -> pl.DataFrame:
        if isinstance(self.written, pl.DataFrame):
            return self.written
        return pl.DataFrame([pl.Series(str(k), [cell], pl.String) for k, cell in enumerate(self.written)])

    def cells_of(self, row: int) -> tuple[str | None, ...]:
        return self.written.row(int(row)) if isinstance(self.written, pl.DataFrame) else self.written

    def take(self, rows: Any) -> "EntityKeys":
        if not isinstance(rows, slice) and (rows := np.asarray(rows)).dtype == bool:
            rows = np.flatnonzero(rows)
        return EntityKeys(
            self.titles, np.ascontiguousarray(self.hashes[:, rows]), self.cells[rows], self.anomalous[rows]
        )

    @classmethod
    def joined(cls, pieces: Sequence["EntityKeys"]) -> "EntityKeys":
        (titles, hashes, _, anomalous), cells = zip(*pieces, strict=True), [piece.cells for piece in pieces]
        return cls(titles[0], np.concatenate(hashes, axis=1), pl.concat(cells), np.concatenate(anomalous))

    @property
    def ids(self) -> Ints:
        """Each row's `Entity.id`, by key."""
        return self.hashes ^ np.arange(len(self.hashes))[:, None]

    def together(self) -> "EntityKeys":
        """Let all the keys name one entity, as a site and a sensor's number do."""
        return self._replace(hashes=hashing.combined(self.hashes)[None])

    def entity(self, key: int, row: int) -> Entity:
        places = [key] if len(self.hashes) == len(self.titles) else range(len(self.titles))
        cells = self.cells_of(row)
        values = [_written(cells[place]) for place in places]
        name = ", ".join(f"{self.titles[place]} {value}" for place, value in zip(places, values, strict=True))
        return Entity(key, int(self.hashes[key, row]), name, name if len(self.titles) > 1 else values[0])


def _hashed(cells: pl.Series) -> Keys:
    """Each spelling is tidied once. Polars' hash changes with its version, so it only finds the spellings."""
    places, firsts = _first_of_each(cells.hash().to_numpy().view(np.int64) | 1)
    return (
        _of_known_spellings(tuple(cells[firsts].to_list())) if len(firsts) <= _MOST_KNOWN else _tidied(cells[firsts])
    )[places]


def _tidied(spellings: pl.Series) -> Keys:
    return hashing.of_names(text.categories(spellings, text.MISSING).fill_null(""))


@lru_cache(maxsize=16)
def _of_known_spellings(spellings: tuple[str | None, ...]) -> Keys:
    """A fleet sends the same names at each step."""
    return _tidied(pl.Series(spellings, dtype=pl.String))


def numbered(hashes: Ints) -> tuple[Ints, Ints]:
    """Return the distinct hashes, ascending, and each one's place among them. A blank's is −1."""
    places, firsts = _first_of_each(hashes)
    order, ranks = hashes[firsts].argsort(), np.full(len(firsts) + 1, -1)
    ranks[order] = np.arange(len(order))
    return hashes[firsts[order]], ranks[places]


@usual(Job.ENTITIES)
@compiled
def _first_of_each(hashes: Ints) -> tuple[Ints, Ints]:
    """Number the hashes in the order in which they first come, with −1 for a blank. Also return those first rows."""
    places, firsts, distinct = empty(len(hashes), np.int64), empty(len(hashes), np.int64), empty(len(hashes), np.int64)
    slots, count = zeros(64, np.int32), 0
    for row, row_hash in enumerate(hashes):
        slot = _slot(row_hash, slots, distinct)
        if not slots[slot] and row_hash != NOBODY:
            firsts[count], distinct[count] = row, row_hash
            slots[slot] = count = count + 1
        places[row] = slots[slot] - 1
        if 2 * count > len(slots):
            slots = zeros(4 * len(slots), np.int32)
            for place in range(count):
                slots[_slot(distinct[place], slots, distinct)] = place + 1
    return places, firsts[:count]


@inlined
def _slot(row_hash: int, slots: NDArray[np.int32], distinct: Ints) -> np.intp:
    """Probe a table of places in `distinct`, counted from one, up to this hash or a free slot."""
    slot = np.intp(mix(np.uint64(row_hash))) & (len(slots) - 1)
    while slots[slot] and distinct[slots[slot] - 1] != row_hash:
        slot = (slot + 1) & (len(slots) - 1)
    return slot


def _written(cell: str | None) -> str:
    """A column with blanks turns 17850 into 17850.0 on its way through pandas."""
    cell = (cell or "").strip() or "(blank)"
    cell = cell[:-2] if cell.endswith(".0") and cell[:-2].isdigit() else cell
    return cell if len(cell) <= _LONGEST_NAME else f"{cell[: _LONGEST_NAME - 1]}…"


def grouped(hashes: Ints) -> dict[int, Ints]:
    """Return the places of each entity's rows, ascending."""
    order = np.argsort(hashes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(hashes[order])) + 1)
    return {int(hashes[rows[0]]): rows for rows in groups if len(rows)}
