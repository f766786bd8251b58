"""One column of one chunk, the ways in which it might be read, and the guess at which is meant."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.kernels.arrays import Floats
from csslm.tables.cells import coded_dates, date_forms, dates, durations, names, numbers, text, units, zones
from csslm.tables.cells.columns import as_floats

_SAMPLE, _LEAST_HABIT, _FIRST_TRIED = 2000, 0.05, 16
#: Conventions of a column, beside decimal marks, date orders and `coded_dates.SCHEMES`. A model file holds them.
DURATION, LITERAL, SIGNS, DOTTED = "duration", "literal", "signs", "dotted clock"
#: The words for a missing value that are categories under a convention.
KEPT_WORDS = {LITERAL: text.MISSING, SIGNS: text.DASHES}


class Guess(NamedTuple):
    """A column's kind, or None if it is empty, with how its cells are written and what the user should be told."""

    kind: str | None
    convention: str | None = None
    note: str | None = None


class Guesses:
    """Each reading is computed when it is first wanted. `typed` holds the values of a column that is not text."""

    def __init__(self, name: str, cells: pl.Series, missing: Sequence[str], unit: str = "") -> None:
        self.name, self.given, self._missing, self._unit = name, cells, missing, unit

        self.typed: pl.Series | None = None
        self.typed_kind: str | None = None
        #: Whether `plain` has been asked for, and found every cell a finite number as it stands.
        self.is_all_plain = False
        dtype = cells.dtype
        if dtype == pl.Boolean:
            self.typed, self.typed_kind = cells, "boolean"
        elif dtype == pl.Duration:
            self.typed, self.typed_kind = cells.dt.total_microseconds() / 1e6, "number"
        elif dtype.is_temporal():
            self.typed, self.typed_kind = dates.from_typed(cells), "date"
        elif dtype.is_numeric():
            values = cells if dtype.is_integer() else cells.cast(pl.Float64)
            # Each of these is a query, which costs more than a thousand rows do.
            if not dtype.is_integer() and np.isnan(values.to_numpy()).any():
                values = values.fill_nan(None)
            if missing and len(codes := pl.Series(list(missing)).cast(pl.Float64, strict=False).drop_nulls()):
                values = values.set(values.cast(pl.Float64).is_in(codes.to_list()).fill_null(False), None)
            self.typed, self.typed_kind = values, "number"
        elif dtype.is_nested() or dtype in (pl.Binary, pl.Object):
            cells = pl.Series([None if value is None else str(value) for value in cells.to_list()], dtype=pl.String)
        self.declared_category = isinstance(dtype, pl.Categorical | pl.Enum)
        self.declared_duration = dtype == pl.Duration
        self.cells = cells if self.typed is None else self.typed

    def words(self, convention: str | None = None) -> pl.Series:
        """Return the cleaned text. Under some conventions, words that usually mean "missing" are themselves."""
        return text.cleaned(self.cells, self._missing, KEPT_WORDS.get(convention or "", ()))

    def spellings(self, convention: str | None) -> pl.Series:
        """Like `words`, but with the characters as they are written."""
        return text.trimmed(self.cells).set(self.words(convention).is_null(), None)

    def placeholders(self) -> list[str]:
        """Return the words that stand for "unknown" among numbers or dates: known ones, and any that is a habit."""
        if self.typed is not None or self.plain is not None or self.declared_category:
            return []
        present = self.values.drop_nulls()
        has_value = present.str.contains(r"\d|^[-+]?(?i:inf|infinity|∞)$")
        if has_value.all() or not (distinct := present.filter(has_value).n_unique()):
            return []
        counts = dict(present.filter(~has_value).str.to_lowercase().alias("word").value_counts().iter_rows())
        extractor = [word for word, count in counts.items() if count >= max(_LEAST_HABIT * len(present), 5)]
        extractor = extractor if distinct > 10 and len(set(extractor) - set(text.PLACEHOLDERS)) <= 2 else []
        return sorted({*extractor, *(word for word in counts if word in text.PLACEHOLDERS)})

    @cached_property
    def values(self) -> pl.Series:
        """The cleaned text, less the words that mean "missing" among values."""
        return text.without(self.words(), text.MISSING_AMONG_VALUES)

    @cached_property
    def plain(self) -> pl.Series | None:
        """The numbers, if every cell is one as a program would write it. This is by far the fastest reading."""
        for cleaned in (False, True)[bool(self._missing) or self.cells.dtype != pl.String :]:
            cells = self.values if cleaned else self.cells
            for dtype in (pl.Int64, pl.Float64):
                if (top := cells.head(_FIRST_TRIED)).cast(dtype, strict=False).null_count() > top.null_count():
                    continue
                values = cells.cast(dtype, strict=False)
                if values.null_count() == cells.null_count():
                    self.is_all_plain = not cleaned and values.is_finite().sum() == len(cells)
                    return values if dtype == pl.Int64 else values.fill_nan(None)
        return None

    @cached_property
    def as_numbers(self) -> numbers.Readings:
        return numbers.read(self.values, self._unit)

    @cached_property
    def as_floats(self) -> Floats:
        """The cells that are numbers without a unit, and NaN for the others."""
        values = self.typed if self.typed is not None else self.plain
        if values is None:
            values = self.as_numbers.under(self.as_numbers.evidence() or ".")
            values = values.clear(len(values)) if self.as_numbers.unit else values
        return as_floats(values)

    @cached_property
    def as_dates(self) -> dict[str, pl.Series]:
        return dates.read(self.values, names.mentioned_part(self.name) == "week")

    def offsets(self, scheme: str | None) -> Floats:
        """Return how far each date's clock is ahead of UTC, or NaN where it does not say. Unix times are in UTC."""
        if self.typed_kind == "date":
            return zones.offsets(self.given)
        if scheme in coded_dates.SCHEMES:
            return np.full(len(self.cells), 0.0 if scheme.startswith("unix") else np.nan)
        return np.full(len(self.cells), np.nan) if self.typed is not None else as_floats(self.as_dates["offset"])

    def date_evidence(self) -> str | None:
        """Return the order under which more cells are dates, if there is one."""
        lead = self.as_dates["dmy"].count() - self.as_dates["mdy"].count()
        return None if lead == 0 else "dmy" if lead > 0 else "mdy"

    def yearless_order(self) -> str | None:
        """For dates without a year, return the order under which they lie closer together, or else that of Android."""
        days = {order: self.as_dates[order].drop_nulls() for order in ("mdy", "dmy")}
        if not all(len(each) and (each.dt.year() == date_forms.NO_YEAR).all() for each in days.values()):
            return None
        return min(days, key=lambda order: np.ptp(as_floats(days[order])))

    def guess(self, serial: str) -> Guess:
        """Guess from the name and the values together. `serial` is how the file would count days."""
        if self.declared_category:
            return Guess("category", LITERAL) if self.words(LITERAL).count() else Guess(None)
        if self.declared_duration:
            return Guess("number" if self.cells.count() else None, DURATION)
        found = Guess(self.typed_kind if self.cells.count() else None) if self.typed is not None else self._from_text()
        if found.kind == "number" and found.convention is None:
            return self._as_coded_dates(serial) or found._replace(note=found.note or self._clock_note())
        if found.kind == "category" and found.note is None and self.values.is_in(["+", "++"]).any():
            return Guess("category", SIGNS)
        return found

    def _from_text(self) -> Guess:
        """A few stray words do not make a column categories."""
        if self._are_mostly_fractions():
            return Guess("number")
        if self.values.count() == 0:
            return Guess("category" if text.without(self.words(), ["undefined"]).count() else None)
        if self._are_dotted_clocks():
            example = self.values.drop_nulls().max()
            return self._dated(
                DOTTED, f"times of day, so {example!r} is {str(example).replace('.', ':')}", "categories"
            )
        present = self.values.drop_nulls()
        # The cells are sorted, so that the guess does not depend on the order of the rows.
        sample = present.sort().gather_every(-(-len(present) // _SAMPLE))
        if codes := self._as_codes(present, sample):
            return codes
        if self.plain is not None:
            return Guess("number")
        if not text.booleans(sample).has_nulls():
            return Guess("boolean" if not text.booleans(present).has_nulls() else "category")
        if not sample.str.contains(r"\d").any():
            return Guess("category")
        as_number = numbers.read(sample)
        is_number = as_number.point.is_not_null() | as_number.comma.is_not_null()
        is_date, is_duration = dates.is_usual(sample), durations.read(sample).is_not_null()
        beyond_a_clock = (is_duration & ~is_date & ~is_number).any()
        if _mostly(sample, is_duration) and (beyond_a_clock or (names.says_duration(self.name) and is_date.any())):
            return Guess("number", DURATION, f"Column {self.name!r} is read as lengths of time, in seconds.")
        if _mostly(sample, is_number) and not _are_brackets(sample, is_number):
            return Guess("number")
        if _mostly(sample, is_date):
            return Guess("date")
        return self._as_unusual_dates(sample) or Guess("category", note=self._why_no_numbers(sample, as_number))

    def _are_dotted_clocks(self) -> bool:
        """One such as 10.10.12 could be a date, and 10.30 a number. The name or the other cells must rule that out."""
        present, hours = self.values.drop_nulls(), r"^([01]\d|2[0-3])\.[0-5]\d"
        is_named = names.says_time(self.name) and not any("date" in word for word in names.words(self.name))
        if not present.head(_FIRST_TRIED).str.contains(hours).all():
            return False
        if present.str.contains(hours + "$").all():
            return is_named and bool(present.str.starts_with("0").any())
        if not present.str.contains(hours + r"\.[0-5]\d([.,]\d+)?$").all():
            return False
        return 2 * dates.is_usual(present).sum() < len(present) and (
            is_named or bool(present.str.ends_with("00").all())
        )

    def _are_mostly_fractions(self) -> bool:
        """Such numbers can be no codes, which spares a long column the dearer tests."""
        if self.plain is None or self.plain.dtype != pl.Float64:
            return False
        fractions = self.plain.filter(self.plain != self.plain.floor())
        return 2 * len(fractions) > len(self.plain) and fractions.head(100).n_unique() > 10

    def _why_no_numbers(self, sample: pl.Series, read: numbers.Readings) -> str | None:
        """Speak up if most of the cells look like numbers."""
        counts = [(unit, count) for unit, count in read.counts.most_common() if len(unit) != 1 or units.is_known(unit)]
        counts = [(unit, count) for unit, count in counts if count >= 0.02 * len(sample) or units.is_known(unit)]
        if 2 * sum(count for _, count in counts) <= len(sample) or names.says_code(self.name):
            return None
        named = [unit for unit, _ in counts if unit]
        if others := [unit for unit in named if units.factor(unit, named[0]) is None]:
            return (
                f"Column {self.name!r} is read as text, because its numbers are in different units, such as "
                f"{named[0]!r} and {others[0]!r}. If it holds amounts, convert them to one."
            )
        return self._as_text(sample.filter(read.point.is_null() & read.comma.is_null()).mode().sort()[0])

    def _as_codes(self, present: pl.Series, sample: pl.Series) -> Guess | None:
        """Tell codes that look like numbers: digits with leading zeros, or with a few such as "INV-77" among them."""
        is_digits = sample.str.contains(r"^\d+$")
        if sample.str.contains(r"^\d+(E\d+)?$").all() and sample.str.contains(r"^\d\d+E").any():
            return Guess("category")
        if not _mostly(sample, is_digits) or self._as_coded_dates("serial"):
            return None
        digits = sample.filter(is_digits)
        code = names.says_code(self.name)
        measure = names.says_measure(self.name)
        measure &= not code
        widths, padded = digits.str.len_bytes().unique(), digits.filter(digits.str.contains(r"^0\d"))
        long_and_even = len(widths) == 1 and widths[0] >= 5
        long_and_recurring = digits.str.len_bytes().gt(8).sum() > 0.8 * len(digits) >= 1.6 * digits.n_unique()
        if self.plain is None and not measure and (code or long_and_even or long_and_recurring):
            others = present.filter(~present.str.contains(r"^[-+]?[\d.,' ]+$"))
            if len(others) and (code or others.str.contains(r"\d").all()):
                return Guess("category", note=None if code else self._as_text(others.sort()[0]))
        if not (is_digits.all() and len(padded)):
            return None
        if measure or not (code or long_and_even or 4 * len(padded) > len(sample)):
            advice = "If it holds codes, pin it as categories (--category)."
            return Guess("number", note=f"Column {self.name!r} is read as numbers, even {padded[0]!r}. {advice}")
        plain = code or names.says_cycle(self.name) or 2 * len(padded) > len(sample)
        return Guess("category", note=None if plain else self._as_text(padded[0]))

    def _as_text(self, example: str) -> str:
        advice = "If it holds amounts, pin it as numbers (--number)."
        return f"Column {self.name!r} is read as text, because of cells such as {example[:60]!r}. {advice}"

    def _as_unusual_dates(self, sample: pl.Series) -> Guess | None:
        """A code can look like a month, so here a cell that has digits and is no date rules dates out."""
        read = dates.read(sample, names.mentioned_part(self.name) == "week")
        order = self.date_evidence() or self.yearless_order() or "dmy"
        moments = read[order].fill_null(read["mdy"]).fill_null(read["dmy"])
        fits = moments.is_not_null()
        doubtful = sample.filter(~fits).str.contains(r"\d").any() and not names.says_time(self.name)
        if doubtful or names.says_code(self.name) or not _mostly(sample, fits):
            return None
        first = fits.arg_true()[0]
        meaning = "has no year, and counts as" if moments[first].year == date_forms.NO_YEAR else "is"
        return self._dated(None, f"dates, so {sample[first]!r} {meaning} {_shown(moments[first])}", "categories")

    def _as_coded_dates(self, serial: str) -> Guess | None:
        values = self.as_floats
        found = coded_dates.fitting(values, coded_dates.suggested_by(self.name, serial))
        # Under any scheme but Unix time, one number that is no date would be refused.
        found = [scheme for scheme in found if scheme.startswith("unix") or coded_dates.share_read(values, scheme) == 1]
        found = [
            scheme for scheme in found if scheme not in coded_dates.CLOCKS or coded_dates.is_a_clock(values, scheme)
        ]
        if not found:
            return None
        if len(found) > 1 and found[0] == "ddmmyyyy":
            return Guess("date")
        scheme = coded_dates.SCHEMES[found[0]]
        if found[0] == "year":
            return self._dated(found[0], "calendar years, so a later one is no anomaly", "numbers")
        example = np.nanquantile(values, [0.5], method="lower")
        moment = _shown(dates.from_moments(scheme.to_moments(example))[0])
        if found[0] in coded_dates.CLOCKS:
            clock = moment.removeprefix("1970-01-01").strip() or "midnight"
            return self._dated(found[0], f"times of day ({scheme.title}), so {example[0]:.15g} is {clock}", "numbers")
        return self._dated(found[0], f"dates ({scheme.title}), so {example[0]:.15g} is {moment}", "numbers")

    def _dated(self, convention: str | None, reading: str, otherwise: str) -> Guess:
        flag = "--number" if otherwise == "numbers" else "--category"
        note = f"Column {self.name!r} is read as {reading}. If that is wrong, pin it as {otherwise} ({flag})."
        return Guess("date", convention, note)

    def _clock_note(self) -> str | None:
        """Point out numbers that may be a clock, although nothing proves it."""
        if not names.says_time(self.name) or names.calendar_part(self.name) or self.name.lower() == "timestamp":
            return None
        steps = np.diff(self.as_floats[np.isfinite(self.as_floats)] / 2)
        if (steps < 0).any() or np.count_nonzero(steps) < 50:
            return None
        return rising_note(self.name)


def rising_note(name: str) -> str:
    return (
        f"Column {name!r} only ever rises, as a clock does, so later rows may alarm for being later. "
        "If it is one, leave it out (--ignore)."
    )


def _mostly(sample: pl.Series, fits: pl.Series) -> bool:
    strays, values = sample.filter(~fits), sample.filter(fits)
    few_words = strays.n_unique() <= 2 and values.n_unique() > 10
    return len(strays) <= 0.1 * len(sample) or few_words or len(strays) == 1 < len(values)


def _are_brackets(sample: pl.Series, is_number: pl.Series) -> bool:
    """Tell a few values such as "1 car" and "2 cars" beside a regular one such as "3 to 4"."""
    others = sample.filter(~is_number & sample.str.contains(r"\d"))
    return sample.filter(is_number).n_unique() <= 10 and len(others) > 0 and bool((others.unique_counts() >= 5).any())


def _shown(moment: object) -> str:
    return str(moment).removesuffix(" 00:00:00")
