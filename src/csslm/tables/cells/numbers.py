"""Numbers as people write them: either decimal mark, grouped thousands, accountants' minus, and units."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.tables.cells import units
from csslm.tables.cells.units import CURRENCIES

_UNIT = r"°?[\p{L}/]{1,12}[23]?(?: \p{L}{1,8})?(?:\.(?: [^\d]{1,30})?| ?\([^\d()]{1,30}\))?"
_PARTS = (
    rf"^(?<open>[-+(]?)\s?(?<before>[{CURRENCIES}]|[A-Z]{{3}} )?\s?(?<sign>[-+(]?)"
    r"(?<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)(?<exponent>[eE][-+]?[0-9]+)?"
    rf"\s?(?<after>[{CURRENCIES}%]|{_UNIT})?(?<close>[-)]?)$"
)


def _shape(decimal: str, group: str) -> str:
    western, indian = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+", r"[1-9]\d?(?:,\d\d)+,\d{3}"
    return rf"^(?:\d*|{western}{f'|{indian}' if group == ',' else ''})(?:[{decimal}]\d*)?$"


class Readings(NamedTuple):
    """A column read with each decimal mark, null where a cell is no number that way, and its unit if any."""

    point: pl.Series
    comma: pl.Series
    unit: str
    #: How many cells look like numbers in each unit, read or not. "" counts the bare ones.
    counts: Counter[str]

    def under(self, decimal: str) -> pl.Series:
        """Return the reading for "." or ","."""
        return self.point if decimal == "." else self.comma

    def evidence(self) -> str | None:
        """Return the mark under which more cells are numbers, if there is one."""
        lead = self.comma.null_count() - self.point.null_count()
        return None if lead == 0 else "." if lead > 0 else ","

    def first_disagreement(self) -> int | None:
        """Return the first row that is a different number under each mark."""
        rows = (self.point != self.comma).fill_null(False).arg_true()
        return rows[0] if len(rows) else None

    def in_words(self) -> str:
        """Say what became of the units."""
        if self.unit == units.FACE_PERCENT:
            return "numbers at face value, with or without the '%' that only some cells have"
        converted = [repr(unit) for unit in sorted(self.counts) if units.factor(unit, self.unit) not in (None, 1, 0.01)]
        converted += [repr(unit) for unit in self.counts if unit != "%" and units.factor(unit, self.unit) == 0.01]
        if self.unit == units.ONES:
            return "numbers" + f", with {', '.join(converted)} multiplied out" * bool(converted)
        bare = ", and so are the cells without a unit" if self.unit != "%" else ", so that 12% is the same as 0.12"
        return (
            f"numbers in {self.unit!r}"
            + bare * ("" in self.counts and self.unit not in CURRENCIES)
            + f". Those in {', '.join(converted)} are converted" * bool(converted)
        )


def read(text: pl.Series, unit: str = "") -> Readings:
    """Read cleaned text in a unit, or else in the one that the cells show. "12%" is usually 0.12."""
    parts = text.str.replace_all("[−–]", "-").str.replace_all("’", "'").str.extract_groups(_PARTS).struct.unnest()
    written = pl.concat_str("before", "after", ignore_nulls=True).str.strip_chars()
    parts = parts.with_columns(
        # "3 pm" is a time.
        unit=pl.when(pl.col("digits").is_not_null() & ~written.str.contains("^(?i:[ap]m)$")).then(written),
        marks=pl.concat_str("open", "sign", "close"),
        infinite=pl.when(text.str.contains("^[-+]?(?i:inf|infinity|∞)$")).then(
            pl.when(text.str.starts_with("-")).then(-float("inf")).otherwise(float("inf"))
        ),
    )
    spellings = dict(parts["unit"].drop_nulls().value_counts().iter_rows())
    names, counts = {spelling: units.name_of(spelling) for spelling in spellings}, Counter[str]()
    for as_written, count in spellings.items():
        counts[names[as_written]] += count
    sign = pl.when(pl.col("marks").is_in(["-", "()"])).then(-1.0).when(pl.col("marks").is_in(["", "+"])).then(1.0)

    def face(decimal: str, group: str) -> pl.Expr:
        plain = pl.col("digits").str.replace_all(f"[{group}' ]", "").str.replace(",", ".", literal=True)
        number = pl.concat_str(plain, "exponent", ignore_nulls=True).cast(pl.Float64, strict=False)
        return pl.when(pl.col("digits").str.contains(_shape(decimal, group))).then(sign * number)

    parts = parts.with_columns(point=face(".", ","), comma=face(",", "."))
    if not unit and (unit := units.chosen(counts)) == "%" and _signs_are_idle(parts):
        unit = units.FACE_PERCENT
    factors = {spelling: units.factor(name, unit) for spelling, name in names.items()}
    factor = pl.col("unit").replace_strict(factors, default=None, return_dtype=pl.Float64)
    # Dividing gives the very number that a program would read from "0.12".
    both = parts.select(
        pl.coalesce(pl.when(factor == 0.01).then(number / 100).otherwise(number * factor), "infinite").alias(name)
        for name, number in (("point", pl.col("point")), ("comma", pl.col("comma")))
    )
    return Readings(both["point"], both["comma"], unit, counts)


def _signs_are_idle(parts: pl.DataFrame) -> bool:
    """Tell whether the bare numbers are more like "12" than like "0.12", beside a "12%"."""
    sizes = parts.select("unit", size=pl.coalesce("point", "comma").abs()).filter(pl.col("size") > 0)
    bare, marked = (sizes.filter((pl.col("unit") == "") == is_bare)["size"].to_numpy() for is_bare in (True, False))
    return bool(len(bare) and len(marked) and 10 * np.median(bare) > np.median(marked))
