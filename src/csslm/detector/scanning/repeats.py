"""The records that were entered twice. This is the one check that needs the whole table, and not a sample."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from csslm.detector.learning import row_order
from csslm.detector.scanning import findings
from csslm.detector.scanning.findings import Kind
from csslm.detector.scoring.phrases import shown
from csslm.features import identifiers
from csslm.kernels.arrays import Bools, Ints, Keys
from csslm.partitions.parts import Parts
from csslm.tables.cells import names
from csslm.tables.cells.text import columns_of
from csslm.tables.labelled import Labelled

# Repeats are ordinary above this share of the rows, with an identifier and without, or if chance explains this share.
_MOST_REPEATS, _MOST_COPIES, _MOST_BY_CHANCE = 0.05, 0.005, 0.05
_VARIED_COLUMNS = 4


@dataclass(frozen=True)
class Repeats:
    """The places of the later rows, ascending, and how each one's first is named."""

    rows: Ints
    firsts: list[str]
    identifier: str | None
    #: Whether rows that are alike in all but their identifiers are too ordinary in this table to be errors.
    ordinary: bool = False

    @classmethod
    def fit(cls, parts: Parts, sample: pl.DataFrame, left_out: Mapping[str, str]) -> "Repeats":
        cells = columns_of(sample)
        ignored = [
            name for name, why in left_out.items() if why == "identifier" and _numbers_records(name, cells[name])
        ]
        content = {name: column for name, column in cells.items() if name not in ignored and column.n_unique() > 1}
        identifier, used = min(ignored, key=_says_position, default=None), [n for n in cells if n not in ignored]
        rows, firsts, count = _copies(parts, used)
        most = max(_MOST_REPEATS * count, 1) if identifier else _MOST_COPIES * count
        ordinary = len(content) < 2 or len(rows) > most
        if len(rows) and not ordinary:
            ordinary = _coincidences(content) * (count / sample.height) ** 2 > _MOST_BY_CHANCE * len(rows)
        found = {} if ordinary else dict(zip(rows.tolist(), _named(parts, identifier, rows, firsts), strict=True))
        for name in ignored if content else ():
            # An invoice that is paid twice may well be paid on two days.
            is_once = names.says_key(name) or names.says_event(name)
            undated = [other for other in content if not cells[other].dtype.is_temporal()]
            rows, firsts, _ = _copies(parts, [name, *(undated if is_once and undated else used)], name)
            if len(rows) <= most:
                pairs = zip(rows.tolist(), (rows - firsts).tolist(), strict=True)
                found |= {row: f"{_before(back)}, with the same {name}" for row, back in pairs}
        places = sorted(found)
        return cls(np.array(places, np.int64), [found[row] for row in places], identifier, ordinary)

    def find(self, frame: pl.DataFrame, start: int) -> Iterator[pl.DataFrame]:
        """Find the repeats among some rows, the first of which has this place in the table."""
        here = slice(*np.searchsorted(self.rows, [start, start + frame.height]))
        if len(rows := self.rows[here] - start):
            phrases = [f"a repeat of {first}" for first in self.firsts[here]]
            if self.identifier is not None:
                labels = columns_of(frame)[self.identifier].gather(rows)
                phrases = [
                    f"{self.identifier} = {shown(label)} ({words})"
                    for label, words in zip(labels, phrases, strict=True)
                ]
            yield findings.of(rows, self.identifier, Kind.REPEAT, phrases)


def _copies(parts: Parts, used: list[str], required: str | None = None) -> tuple[Ints, Ints, int]:
    """Return the rows that equal an earlier one in some columns, the first of each, and the number of all rows.

    A row is no copy if it is blank in the `required` column.
    """
    keys, is_given = map(np.concatenate, zip(*parts.gather(_keys, used, required), strict=True))
    ascending = np.sort(keys[is_given])
    if not len(twice := ascending[1:][ascending[1:] == ascending[:-1]]):
        return np.empty(0, np.int64), np.empty(0, np.int64), len(keys)
    places = np.flatnonzero(twice[np.minimum(np.searchsorted(twice, keys), len(twice) - 1)] == keys)
    _, starts, back = np.unique(keys[places], return_index=True, return_inverse=True)
    is_later = places != places[starts][back]
    return places[is_later], places[starts][back][is_later], len(keys)


def _before(back: int) -> str:
    return f"the row {back:,} before it" if back > 1 else "the row before"


def _named(parts: Parts, identifier: str | None, rows: Ints, firsts: Ints) -> list[str]:
    if identifier is None or not len(rows):
        return [_before(back) for back in (rows - firsts).tolist()]
    labels, start = np.empty(len(rows), object), 0
    for part in parts:
        here = (firsts >= start) & (firsts < start + part.frame.height)
        cells = columns_of(part.frame)[identifier].gather(firsts[here] - start)
        labels[here] = [f"the earlier {shown(cell)}" for cell in cells]
        start += part.frame.height
    return labels.tolist()


def _numbers_records(name: str, values: pl.Series) -> bool:
    """A person's name hardly repeats either, but where it does, that speaks for a repeat."""
    named = identifiers.named_like_id(name) or names.says_code(name) or names.says_event(name)
    return named or values.drop_nulls().is_unique().all()


def _says_position(name: str) -> bool:
    return set(names.words(name)) <= {"index", "idx", "row", "unnamed", "column"}


def _keys(part: Labelled, used: list[str], required: str | None) -> tuple[Keys, Bools]:
    blank = np.zeros_like(part.checked)
    is_given = ~blank if required is None else columns_of(part.frame)[required].is_not_null().to_numpy()
    return row_order.fingerprints(part._replace(checked=blank), dict.fromkeys(used, 1.0), used), is_given


def _coincidences(content: Mapping[str, pl.Series]) -> float:
    """Estimate the pairs of rows that are equal by chance.

    That is at least what independent columns would give. Where columns go together, the pairs that differ in just
    one of them show it.
    """
    hashes = np.array(
        [column.hash().to_numpy() * np.uint64(2 * place + 1) for place, column in enumerate(content.values())]
    )
    every = hashes.shape[1] * (hashes.shape[1] - 1) / 2
    whole = hashes.sum(axis=0)
    copies = _pairs(whole)
    alike = np.array([(_pairs(column) - copies + 0.5) / (every - copies + 1) for column in hashes])
    near = (
        (_pairs(whole - hashes[k]) - copies) * alike[k] / (1 - alike[k]) for k in np.argsort(alike)[:_VARIED_COLUMNS]
    )
    return float(max(every * alike.prod(), *near))


def _pairs(keys: Keys) -> float:
    counts = np.unique(keys, return_counts=True)[1]
    return float((counts * (counts - 1) / 2).sum())
