"""One column of one chunk, and the ways in which it might be read."""

from collections.abc import Sequence
from functools import cached_property

import polars as pl

from csslm.tables.cells import dates, numbers, text

_SAMPLE = 2000


class Guesses:
    """Each reading is computed when it is first wanted. `typed` holds the values of a column that is not text."""

    def __init__(self, cells: pl.Series, missing: Sequence[str]) -> None:
        self._missing = missing

        self.typed: pl.Series | None = None
        self.typed_kind: str | None = None
        dtype = cells.dtype
        if dtype == pl.Boolean:
            self.typed, self.typed_kind = cells, "boolean"
        elif dtype == pl.Duration:
            self.typed, self.typed_kind = cells.dt.total_microseconds() / 1e6, "number"
        elif dtype.is_temporal():
            self.typed, self.typed_kind = dates.from_typed(cells), "date"
        elif dtype.is_numeric():
            values = cells if dtype.is_integer() else cells.cast(pl.Float64).fill_nan(None)
            codes = pl.Series(list(missing), dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
            if len(codes):
                values = values.set(values.cast(pl.Float64).is_in(codes.to_list()).fill_null(False), None)
            self.typed, self.typed_kind = values, "number"
        elif dtype.is_nested() or dtype in (pl.Binary, pl.Object):
            cells = pl.Series([None if value is None else str(value) for value in cells.to_list()], dtype=pl.String)
        self.declared_category = isinstance(dtype, pl.Categorical | pl.Enum)
        self.cells = cells if self.typed is None else self.typed

    @cached_property
    def words(self) -> pl.Series:
        """The cleaned text."""
        return text.cleaned(self.cells, self._missing)

    @cached_property
    def values(self) -> pl.Series:
        """The cleaned text, less the words that mean "missing" among values."""
        return text.without(self.words, text.MISSING_AMONG_VALUES)

    @cached_property
    def plain(self) -> pl.Series | None:
        """The numbers, if every cell is one as a program would write it. This is by far the fastest reading."""
        for cleaned in (False, True)[bool(self._missing) or self.cells.dtype != pl.String :]:
            cells = self.values if cleaned else self.cells
            for dtype in (pl.Int64, pl.Float64):
                values = cells.cast(dtype, strict=False)
                if values.null_count() == cells.null_count():
                    return values if dtype == pl.Int64 else values.fill_nan(None)
        return None

    @cached_property
    def as_numbers(self) -> numbers.Readings:
        return numbers.read(self.values)

    @cached_property
    def as_dates(self) -> dict[str, pl.Series]:
        return dates.read(self.values)

    def date_evidence(self) -> str | None:
        """Return the order under which more cells are dates, if there is one."""
        lead = self.as_dates["dmy"].count() - self.as_dates["mdy"].count()
        return None if lead == 0 else "dmy" if lead > 0 else "mdy"

    def guess(self) -> str | None:
        """Return the column's kind, or None if it is empty. A few stray words do not make it categories."""
        if self.typed is not None:
            return self.typed_kind if self.typed.count() else None
        if self.declared_category or self.values.count() == 0:
            return "category" if self.words.count() else None
        present = self.values.drop_nulls()
        # The cells are sorted, so that the guess does not depend on the order of the rows.
        sample = present.sort().gather_every(-(-len(present) // _SAMPLE))
        if sample.str.contains(r"^\d+$").all() and sample.str.contains(r"^0\d").any():
            return "category"
        if self.plain is not None:
            return "number"
        if not text.booleans(sample).has_nulls():
            return "boolean" if not text.booleans(present).has_nulls() else "category"
        if not sample.str.contains(r"\d").any():
            return "category"
        as_number, as_date = numbers.read(sample), dates.read(sample)
        readings = {"number": (as_number.point, as_number.comma), "date": (as_date["dmy"], as_date["mdy"])}
        for kind, (first, second) in readings.items():
            fits = first.is_not_null() | second.is_not_null()
            strays, values = sample.filter(~fits), sample.filter(fits)
            few_words = strays.n_unique() <= 2 and values.n_unique() > 10
            if len(strays) <= 0.1 * len(sample) or few_words or len(strays) == 1 < len(values):
                return kind
        return "category"
