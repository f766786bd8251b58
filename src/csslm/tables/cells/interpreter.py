"""Decide what kind each column is, and convert it, the same way in every chunk of a table."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import polars as pl

from csslm.kernels.arrays import Bools
from csslm.tables import forks
from csslm.tables.cells import coded_dates, dates, durations, names, text, zones
from csslm.tables.cells.columns import as_floats
from csslm.tables.cells.forms import Form
from csslm.tables.cells.guessing import DOTTED, DURATION, LITERAL, Guess, Guesses

KINDS = ("number", "boolean", "date", "category", "text")
#: The kinds whose cells stay as they are written. A model tells the two apart, unless one is pinned.
WORDED = KINDS[3:]
_MARKS, _ORDERS = (".", ","), ("dmy", "mdy")


@dataclass
class Interpreter:
    """Converts chunks of one table. What the first chunk settles holds for the rest.

    Attributes:
        kinds: Each column's kind, where given or already found.
        decimal, date_order: What the caller says of the whole table.
        usual_decimal: The mark to assume where the table gives no evidence. None is to refuse.
        earlier_conventions: The training table's, which settle what this one leaves open.
        usual_numbers: A training value of each number, which shows how to write a date in that column as one.
        missing: More words for a missing value. "*" is any word among numbers, dates or booleans.
        strays: What to do with such a word: refuse, or count it as missing and note it ("blank"), list it in
            `unread` or pass over it.
        stops_with: What the user may do to have such words refused, if anything.
        literal: The columns whose format has its own mark for a missing value, so that "NA" is a category there.
        serial: How the file counts days, if it says.
        for_people: Leave years as numbers, which a model will read as years in its turn, and normalise text.
        is_for_a_stream: A row must be read alike in any chunk, so no column is judged by what most of it holds.
        learns_forms, learns_zones: Whether to look for placeholders, and whether to read dates by their own clocks.
    """

    kinds: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    date_order: str | None = None
    usual_decimal: str | None = "."
    earlier_conventions: Mapping[str, str] = field(default_factory=dict)
    usual_numbers: Mapping[str, float] = field(default_factory=dict)
    missing: Sequence[str] = ()
    strays: Literal["refuse", "blank", "list", "pass"] = "refuse"
    stops_with: str = ""
    literal: Collection[str] = ()
    serial: str | None = None
    for_people: bool = False
    is_for_a_stream: bool = False
    learns_forms: bool = True
    learns_zones: bool = False
    notes: list[str] = field(default_factory=list)
    #: How each column's cells are written, where that needed settling: a decimal mark, a date order and so on.
    conventions: dict[str, str] = field(default_factory=dict)
    forms: dict[str, Form] = field(default_factory=dict)
    #: For each column of the latest chunk that had strays, their text, with null for every other cell.
    unread: dict[str, pl.Series] = field(default_factory=dict)
    #: Marks the rows of that chunk that had any.
    strayed: Bools = field(default_factory=lambda: np.empty(0, bool))
    #: The columns of that chunk in which every cell is a finite number, just as a program would write it.
    plain: frozenset[str] = frozenset()
    _balance: Counter[str] = field(default_factory=Counter)
    _seen: set[str] = field(default_factory=set)

    @property
    def decisions(self) -> tuple[Mapping[str, Any], ...]:
        """All that has been settled."""
        return self.kinds, self.conventions, self.forms

    def settled(self) -> list[dict[str, Any]]:
        """Return a copy of the `decisions`, which `settle` goes back to."""
        return [dict(decided) for decided in self.decisions]

    def settle(self, decisions: list[dict[str, Any]]) -> None:
        self.kinds, self.conventions, self.forms = map(dict, decisions)

    @property
    def departs_from_training(self) -> bool:
        return any(
            self.earlier_conventions.get(name, usual) != found
            for name, found in self.conventions.items()
            for usual in ["." if found in _MARKS else found]
        )

    def follow(self, conventions: Mapping[str, str], forms: Mapping[str, Form]) -> "Interpreter":
        """Read as a training table was read."""
        self.earlier_conventions, self.forms, self.learns_forms = conventions, dict(forms), False
        return self

    def convert(self, frame: pl.DataFrame, lines: Any = None) -> pl.DataFrame:
        """Return the frame with each column in its kind's type. `lines` number the rows in messages."""
        forks.require_polars()
        lines = range(frame.height) if lines is None else lines
        columns = {name: self._settled(name, cells) for name, cells in text.columns_of(frame).items()}
        self.unread, self.strayed = {}, np.zeros(frame.height, bool)
        typed = pl.DataFrame([self._convert(name, columns, lines).alias(name) for name in columns])
        self.plain = frozenset(name for name, column in columns.items() if column.is_all_plain)
        return typed

    def unread_phrases(self) -> dict[str, pl.Series]:
        """For each column in `unread`, name its cells there, and give null for the others."""
        return {
            name: f"{name} = " + cells.str.slice(0, 60) + f" (not a {self.kinds[name]}{self._in_unit(name)})"
            for name, cells in self.unread.items()
        }

    def _form(self, name: str) -> Form:
        return self.forms.get(name, Form())

    def _in_unit(self, name: str) -> str:
        return f" in {unit!r}" if (unit := self._form(name).unit) else ""

    def _settled(self, name: str, cells: pl.Series) -> Guesses:
        """Decide on a column when it first has cells."""
        form = self._form(name)
        kind = self.kinds.get(name)
        serial = self.serial or "serial"
        column = Guesses(name, cells, [*self.missing, *form.blanks], form.unit)
        is_open = self.learns_forms and name not in self._seen and kind in (None, "number", "date")
        if is_open and (blanks := column.placeholders()):
            without = Guesses(name, cells, [*self.missing, *blanks])
            if kind or without.guess(serial).kind in ("number", "date"):
                column, self.forms[name] = without, form._replace(blanks=blanks)
                self._note(f"Column {name!r}: {' or '.join(map(repr, blanks))} counts as a missing value.")
        if kind is None:
            self._adopt(column, column.guess(serial))
        if name in self.kinds:
            self._seen.add(name)
        return column

    def _adopt(self, column: Guesses, guess: Guess) -> None:
        kind, convention, note = guess
        if self.for_people and convention == "year":
            kind, convention, note = "number", None, None
        if kind is not None:
            self.kinds[column.name] = kind
        if convention is not None:
            self.conventions[column.name] = convention
        if note is not None:
            self._note(note)

    def _known(self, name: str, among: Collection[str], *, earlier: bool) -> str | None:
        """Return a column's convention in this table or else in training, if it is one of these."""
        found = self.conventions.get(name), self.earlier_conventions.get(name) if earlier else None
        return next((name for name in found if name in among), None)

    def _convert(self, name: str, columns: Mapping[str, Guesses], lines: Any) -> pl.Series:
        column, kind = columns[name], self.kinds.get(name)
        if kind is None:
            return pl.Series([None] * len(column.cells))
        if kind in WORDED:
            if name in self.literal or column.declared_category:
                self.conventions[name] = LITERAL
            convention = self.conventions.get(name) or self.earlier_conventions.get(name)
            return column.words(convention) if self.for_people else column.spellings(convention)
        if column.typed is not None and column.typed_kind == kind:
            values = column.typed
        elif kind == "number":
            values = self._numbers(name, columns, lines)
        elif kind == "date":
            values = self._dates(name, columns, lines)
        else:
            digits = column.values.cast(pl.Float64, strict=False)
            flags = digits.replace_strict([0.0, 1.0], [False, True], default=None, return_dtype=pl.Boolean)
            values = text.booleans(column.values).fill_null(flags)
        if kind == "date":
            values = self._on_the_wall(column, values)
        self._balance[name] += values.count()
        if values.null_count() > column.cells.null_count():
            self._check_strays(name, kind, column.values, values, lines)
        return values

    def _on_the_wall(self, column: Guesses, moments: pl.Series) -> pl.Series:
        name, form = column.name, self._form(column.name)
        if not form.zone and not (self.learns_zones and self._balance[name] <= 0):
            return moments
        offsets = column.offsets(self.conventions.get(name))
        if not (zone := form.zone or zones.learnt(column.given, offsets)):
            return moments
        self.forms[name], seconds = form._replace(zone=zone), as_floats(moments)
        if (np.isnan(offsets) & ~np.isnan(seconds)).any():
            self._note(
                f"Column {name!r}: times without a zone are taken as local, like those in {zone}, and not as UTC."
            )
        return dates.from_moments(zones.on_the_wall(seconds, offsets, zone))

    def _numbers(self, name: str, columns: Mapping[str, Guesses], lines: Any) -> pl.Series:
        column = columns[name]
        if column.typed is not None and column.typed_kind == "date":
            usual = np.array([self.usual_numbers.get(name, np.nan)]).round()
            scheme = next(iter(coded_dates.fitting(usual, coded_dates.possible_for(name, "serial"))), "unix-s")
            return pl.Series(coded_dates.SCHEMES[scheme].to_numbers(as_floats(column.typed)), nan_to_null=True)
        if column.typed is not None:
            return column.typed.cast(pl.Int64)
        if column.plain is not None and column.plain.dtype == pl.Int64:
            return column.plain
        if self._are_durations(column):
            self.conventions[name] = DURATION
            return durations.read(column.values).fill_null(column.values.cast(pl.Float64, strict=False))
        others = {other: candidate for other, candidate in columns.items() if self.kinds.get(other) == "number"}
        mark = self.decimal or self._known(name, _MARKS, earlier=False)
        if column.plain is not None and mark is None and self.usual_decimal == ".":
            mark = "." if all(other.typed is not None or other.plain is not None for other in others.values()) else None
        if column.plain is not None and mark == ".":
            self.conventions[name] = mark
            return column.plain
        readings = column.as_numbers
        mark = mark or readings.evidence()
        if mark is None and (row := readings.first_disagreement()) is not None:
            shown = {other.as_numbers.evidence() for other in others.values() if other.typed is None} - {None}
            mark = shown.pop() if len(shown) == 1 else self.usual_decimal or self._known(name, _MARKS, earlier=True)
            if mark is None:
                raise ValueError(
                    f"Row {lines[row]}, column {name!r}: {column.values[row]!r} could be "
                    f"{readings.point[row]:g} or {readings.comma[row]:g}. Pass --decimal . or --decimal , to say "
                    "which mark is the decimal one."
                )
        if mark:
            self.conventions[name] = mark
        if readings.unit:
            self.forms[name] = self._form(name)._replace(unit=readings.unit)
            if any(readings.counts):
                self._note(f"Column {name!r} is read as {readings.in_words()}.")
        values = readings.under(mark or ".")
        is_worded = values.count() == 0 or self.is_for_a_stream
        return values.fill_null(text.booleans(column.values).cast(pl.Float64)) if is_worded else values

    def _are_durations(self, column: Guesses) -> bool:
        """They are if they were before, or if a column that was pinned as numbers holds nothing but clock readings."""
        if self._known(column.name, [DURATION], earlier=True):
            return True
        return column.plain is None and not self.earlier_conventions and bool(column.values.str.contains(":").all())

    def _dates(self, name: str, columns: Mapping[str, Guesses], lines: Any) -> pl.Series:
        column = columns[name]
        if column.declared_duration:
            return dates.from_moments((1e6 * column.as_floats).round())
        if column.typed is None and self._known(name, [DOTTED], earlier=True):
            return dates.read(column.values.str.replace(".", ":", literal=True, n=2))["dmy"]
        coded = column.typed is not None or column.plain is not None
        if coded or column.as_dates["dmy"].count() == column.as_dates["mdy"].count() == 0:
            return self._coded_dates(column, lines)
        readings = column.as_dates
        order = self.date_order or self._known(name, _ORDERS, earlier=False) or column.date_evidence()
        differing = (readings["dmy"] != readings["mdy"]).fill_null(False).arg_true()
        if order is None and len(differing):
            others = (other for key, other in columns.items() if self.kinds.get(key) == "date" and other.typed is None)
            shown = {other.date_evidence() for other in others} - {None}
            order = shown.pop() if len(shown) == 1 else self._known(name, _ORDERS, earlier=True)
            if (order := order or column.yearless_order()) is None:
                raise _open_order(column, differing[0], lines)
        if order:
            self.conventions[name] = order
        return readings[order or "dmy"]

    def _coded_dates(self, column: Guesses, lines: Any) -> pl.Series:
        name, numbers = column.name, column.as_floats
        scheme = self._known(name, coded_dates.SCHEMES, earlier=False)
        if scheme is None:
            found = coded_dates.scheme_of(name, numbers, self.earlier_conventions.get(name), self.serial or "serial")
            scheme = (self.serial or found[0]) if found[0] in coded_dates.SERIALS else found[0]
            if found[:2] == list(coded_dates.BY_DATE_ORDER.values()):
                if self.date_order is None:
                    raise _open_order(column, column.values.is_not_null().arg_true()[0], lines)
                scheme = coded_dates.BY_DATE_ORDER[self.date_order]
            if coded_dates.share_read(numbers, scheme):
                self.conventions[name] = scheme
                if scheme != self.earlier_conventions.get(name):
                    self._note(f"Column {name!r} is read as dates ({coded_dates.SCHEMES[scheme].title}).")
        return dates.from_moments(coded_dates.to_moments(numbers, scheme))

    def _check_strays(self, name: str, kind: str, cells: pl.Series, values: pl.Series, lines: Any) -> None:
        is_stray = cells.is_not_null() & values.is_null()
        rows, self.strayed = is_stray.arg_true(), self.strayed | is_stray.to_numpy()
        if len(rows) == 0 or self.strays == "pass":
            return
        example, unit = cells[rows[0]][:60], self._in_unit(name)
        # A column with units or placeholders was typed by hand, and a few slips in it do not stop a fit.
        by_hand = self.learns_forms and self._form(name)[:2] != Form()[:2] and 10 * len(rows) <= len(cells)
        if self.strays == "blank" or "*" in self.missing or (by_hand and self.strays == "refuse"):
            self._note(
                f"Column {name!r}: cells that are not {kind}s{unit}, such as {example!r}, count as missing.", name
            )
            return
        self._balance[name] -= len(rows)
        if self.strays == "list" and (self._balance[name] >= 0 or self.is_for_a_stream):
            self.unread[name] = cells.set(~is_stray, None)
            self._note(
                f"Column {name!r}: cells that are not {kind}s{unit}, such as {example!r} in row {lines[rows[0]]}, flag "
                f"their rows, whatever the score. Pass --missing '*' to count them as missing{self.stops_with}.",
                name,
            )
            return
        more = f", like {len(rows) - 1:,} more in that column" if len(rows) > 1 else ""
        advice = _advice(name, kind, example, self._balance[name] < 0, self.learns_forms)
        raise ValueError(f"Row {lines[rows[0]]}, column {name!r}: {example!r} is not a {kind}{unit}{more}. {advice}")

    def _note(self, note: str, once_for: str | None = None) -> None:
        start = f"Column {once_for!r}: cells" if once_for else note
        if not any(earlier.startswith(start) for earlier in self.notes):
            self.notes.append(note)


def by_row(phrases: Mapping[str, pl.Series], rows: int) -> pl.Series:
    """Join each row's `unread_phrases`, or give null."""
    if not phrases:
        return pl.repeat(None, rows, dtype=pl.String, eager=True)
    table = pl.DataFrame({str(place): column for place, column in enumerate(phrases.values())})
    joined = table.select(pl.concat_str(pl.all(), separator="; ", ignore_nulls=True)).to_series()
    return joined.set(joined == "", None)


def _open_order(column: Guesses, row: int, lines: Any) -> ValueError:
    return ValueError(
        f"Row {lines[row]}, column {column.name!r}: {column.values[row]!r} could have the day or the month first. "
        "Pass --date-order dmy or --date-order mdy."
    )


def _advice(name: str, kind: str, example: str, mostly: bool, training: bool) -> str:
    """Put first the mend that loses nothing."""
    as_codes = f"{'pass' if training else 'fit with'} --category {name!r}"
    as_missing = f"pass --missing {example!r} to count it as missing (--missing '*' for any such text)"
    if mostly:
        return f"Most of the column is not. Check that it is the right one, or {as_codes} if it holds no {kind}s."
    if kind == "number" and names.says_code(name):
        return f"If the column holds codes, {as_codes}. If not, correct it, or {as_missing}."
    return f"Correct it, or {as_missing}, or {as_codes} if the column holds codes."
