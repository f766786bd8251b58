"""Which of a table's columns a monitor watches, and its rows as plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from csslm.features import hashing, identifiers
from csslm.features.coders.categories import Category
from csslm.features.coders.common import Marks, Scaling
from csslm.features.coders.texts import Templates, Text
from csslm.features.encoder import Encoder, code_notes, left_out_notes
from csslm.history.clock import Clock, Times
from csslm.history.entities.keys import EntityKeys
from csslm.history.series import Readings
from csslm.kernels.arrays import Bools, Floats, Keys
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.tables.cells.columns import Table, as_floats
from csslm.tables.cells.interpreter import WORDED
from csslm.tables.cells.names import says_measure
from csslm.tables.cells.text import columns_of
from csslm.tables.labelled import Labelled, Timed


class Rows(NamedTuple):
    """Times, and arrays with a row for each column: the numbers, the categories' codes, and the categories' cells."""

    times: Times
    numbers: Floats
    codes: Floats
    words: NDArray[np.object_]
    #: None unless the monitor has keys.
    entity_keys: EntityKeys | None = None
    #: Whether some times were written without the zone that training's named.
    is_naive: bool = False

    @property
    def readings(self) -> Readings:
        return Readings(self.times, self.numbers)

    def take(self, rows: Any) -> "Rows":
        entity_keys = None if self.entity_keys is None else self.entity_keys.take(rows)
        return Rows(*self.readings.take(rows), self.codes[:, rows], self.words[:, rows], entity_keys, self.is_naive)

    def prints(self, with_keys: bool) -> Keys:
        """Hash each row's cells. Blanks, and zeros, have more than one set of bits."""
        cells = np.concatenate([np.fmax(self.numbers, -np.inf) + 0.0, self.codes]).view(np.uint64)
        if with_keys and self.entity_keys is not None:
            cells = np.concatenate([cells, self.entity_keys.hashes.view(np.uint64)])
        return hashing.of_words(cells)

    @classmethod
    def joined(cls, pieces: Sequence["Rows"]) -> "Rows":
        times, *others, entity_keys, naive = zip(*pieces, strict=True)
        numbers, codes, words = (np.concatenate(arrays, 1) for arrays in others)
        entities = None if entity_keys[0] is None else EntityKeys.joined(entity_keys)
        return cls(Times.joined(times), numbers, codes, words, entities, any(naive))


@dataclass(frozen=True)
class Watched(KeepsLayouts):
    """The column of times, if there is one, the columns in use, and why each of the others is not."""

    time: str | None
    clock: Clock
    #: The kind of each number, which is "number" or "boolean".
    numbers: dict[str, str]
    categories: dict[str, Category]
    left_out: dict[str, str]
    #: The columns that name entities.
    keys: list[str] = field(default_factory=list)
    #: If the date and the time of day are apart, the one that is not `time`, and the microseconds in one of its units.
    other_time: str | None = None
    other_unit: float = 1.0

    @classmethod
    def choose(
        cls, sample: Labelled, first: pl.DataFrame, table: Timed, clock: Clock, other_time: str | None
    ) -> "Watched":
        """`sample` has rows from all over the table, and `first` some that follow one another."""
        schema, time, by = table.schema, table.time, list(table.by)
        names = [name for name in sample.frame.columns if name not in (time, other_time, *by) and name in schema.names]
        if not names and not by:
            raise ValueError(f"The table has no column to watch besides the time, {time!r}.")
        kinds, columns = schema.kinds, columns_of(first)
        dropped = {name: "another date" for name in names if kinds.get(name) == "date"}
        # Whole numbers that never repeat may be a counter, unless they only number the rows.
        unsure = [name for name in names if kinds.get(name) == "number" and name not in schema.pinned]
        # Without keys, and without a name that says so, an exact ramp is watched as one.
        named = (
            name
            for name in unsure
            if by or identifiers.named_like_id(name) or (len(names) > 1 and not says_measure(name))
        )
        dropped |= {name: "identifier" for name in named if _numbers_the_rows(as_floats(columns[name]))}
        varied = (name for name in unsure if sample.frame[name].alias("").n_unique() > 400)
        counters = [name for name in varied if not identifiers.are_codes(name, sample.frame[name].alias(""))]
        times = [] if time is None else [sample.frame[time]]
        coded = [name for name in unsure if identifiers.are_long_codes(name, sample.frame[name].alias(""), [])]
        at_rest = [
            name for name in coded if not times or not identifiers.are_long_codes(name, sample.frame[name], times)
        ]
        counters = [*(name for name in counters if name not in coded), *at_rest]
        marks, pinned = Marks(sample.anomalous, sample.checked), {*schema.pinned, *counters}
        # With keys, the times alone are something to watch. The constant stands for them, and is then dropped.
        frame = sample.frame[:, [*names, *by[:1]]].with_columns(pl.lit(0).alias(key) for key in by[:1])
        encoder = Encoder.fit(frame, marks, kinds, pinned, Scaling("none"), dropped)
        numbers = {column.name: column.kind for column in encoder.columns if column.kind not in WORDED}
        categories = {
            column.name: Templates.of(coder, columns_of(frame)[column.name], marks)
            if isinstance(coder, Text)
            else replace(coder, pattern="")
            for column in encoder.columns
            if isinstance(coder := column.coder, Category | Text)
        }
        keys = {name: "key" for name, coder in categories.items() if coder.is_key}
        # Where most cells have a template of their own, a new one says nothing.
        prose = (name for name, coder in categories.items() if isinstance(coder, Templates) and coder.is_prose)
        keys |= {name: "prose" for name in prose if name not in pinned}
        categories = {name: coder for name, coder in categories.items() if name not in keys and name not in by}
        if not numbers and not categories and not by:
            raise ValueError(
                f"The table has only keys or prose to watch, such as {min(keys)!r}. Add columns, or pin its type."
            )
        return cls(time, clock, numbers, categories, encoder.left_out | keys, by)

    @cached_property
    def names(self) -> list[str]:
        return [*self.numbers, *self.categories]

    @property
    def kinds(self) -> dict[str, str]:
        worded = {
            name: "text" if isinstance(coder, Templates) else "category" for name, coder in self.categories.items()
        }
        return self.numbers | worded

    def following(self, times: Times) -> "Watched":
        return replace(self, clock=self.clock.following(times))

    def notes(self, kinds: Mapping[str, str]) -> list[str]:
        """Tell of the columns that are not used as the `kinds` that they were read as."""
        return [*left_out_notes(self.left_out), *code_notes(self.categories, kinds)]

    def rows(self, table: Table, offsets: Floats | None, anomalous: Bools | None = None) -> Rows:
        """Take a typed table, which with keys is a frame. Without a column of times, all its rows get the time zero."""
        cells: Mapping[str, Any] = columns_of(table) if isinstance(table, pl.DataFrame) else table
        count = len(cells[(self.keys or self.names)[0]])
        times = np.zeros(count) if self.time is None else as_floats(cells[self.time])
        times = times if self.other_time is None else times + self.other_unit * as_floats(cells[self.other_time])
        numbers = np.array([as_floats(cells[name]) for name in self.numbers]).reshape(-1, count)
        codes = np.array([coder.read(cells[name]) for name, coder in self.categories.items()]).reshape(-1, count)
        words = np.empty(codes.shape, object)
        for cell_row, name in zip(words, self.categories, strict=True):
            cell_row[:] = cells[name].to_list() if isinstance(cells[name], pl.Series) else cells[name]
        entity_keys = EntityKeys.of({name: cells[name] for name in self.keys}, anomalous) if self.keys else None
        offsets = np.full(count, np.nan) if offsets is None else offsets
        is_naive = self.clock.zone is not None and bool((np.isnan(offsets) & (times == times)).any())
        return Rows(self.clock.read(times, offsets), numbers, codes, words, entity_keys, is_naive)

    def one_row(self, cells: list[Any], offset: float) -> Rows:
        """Like `rows`, for one row's cells: its time if it has one, and then those of `names`."""
        time, first = (0.0, 0) if self.time is None else (cells[0], 1)
        words = cells[first + len(self.numbers) :]
        pairs = zip(self.categories.values(), words, strict=True)
        codes = np.array(
            [coder.read(np.array([cell], object if isinstance(cell, str) else float)) for coder, cell in pairs]
        )
        numbers = np.array(cells[first : first + len(self.numbers)], float).reshape(-1, 1)
        return Rows(
            self.clock.read(np.array([time]), np.array([offset])),
            numbers,
            codes.reshape(-1, 1),
            np.array(words, object).reshape(-1, 1),
            is_naive=self.clock.zone is not None and offset != offset,
        )


def _numbers_the_rows(values: Floats) -> bool:
    return len(values) > 20 and bool((np.abs(np.diff(values)) == 1).all()) and len(np.unique(values)) == len(values)
