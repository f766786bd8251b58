"""From raw columns to features, as `features/coders/` does it."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from csslm.export.graph import DOUBLE, STRING, Graph, Value, side_by_side
from csslm.export.mirroring import mirrors
from csslm.features.coders.categories import Category
from csslm.features.coders.category_lookup import MISSHAPEN
from csslm.features.coders.common import FIRST_BLANK, FIRST_CHANGE, Blanks
from csslm.features.coders.dates import DAY, HOUR, SHEET_SPAN, SHEET_ZERO, Date
from csslm.features.coders.numbers import Number, Ranks
from csslm.features.coders.texts import Text
from csslm.features.encoder import Column, Encoder
from csslm.tables.cells import zones
from csslm.tables.cells.forms import Form
from csslm.tables.schema import Schema

# So many names go into one regular expression.
_NAMES_AT_A_TIME = 255
_SPACE, _EDGE = r"[\s\p{Z}]", r"[\s\p{Z}\x{0}\x{200b}\x{feff}]*"
_FOLDED = {unicodedata.normalize("NFKC", letter).lower(): letter for letter in "İ¹²³ºª¼½¾™№…"}
_PIECES = re.compile("|".join([*map(re.escape, sorted(_FOLDED, key=len, reverse=True)), "."]), re.DOTALL)


class Encoded(NamedTuple):
    """Matrices of features and of cells, as in `features.encoder.Features`."""

    matrix: Value
    cells: Value


class _EncodedColumn(NamedTuple):
    """One column's features, and the terms of its novelty. Each has a row for each of the table's."""

    features: list[Value]
    novelties: list[Value]
    cells: Value


@mirrors(Schema, "names named forms", unused="kinds pinned conventions")
@mirrors(Form, "zone", unused="unit blanks")
@mirrors(Encoder, "columns", unused="left_out")
def encoded(graph: Graph, schema: Schema, encoder: Encoder) -> Encoded:
    """Declare the inputs, and encode them."""
    table = None if schema.named else graph.input("X", DOUBLE, ["rows", len(schema.names)])
    parts = [_part(column, _input(graph, column, table, schema), table is None) for column in encoder.columns]
    nothing = parts[0].cells.is_nan().doubles() * 0.0
    novelty = reduce(add, (novelty for part in parts for novelty in part.novelties), nothing)
    features = [feature for part in parts for feature in part.features]
    return Encoded(side_by_side([*features, novelty]), side_by_side([part.cells for part in parts]))


def _input(graph: Graph, column: Column, table: Value | None, schema: Schema) -> Value:
    if table is not None:
        return _on_the_wall(table.take([schema.names.index(column.name)]), column.name, schema)
    if not column.name:
        raise ValueError("A column has no name, and an ONNX input needs one. Name it, and fit again.")
    values = graph.input(column.name, STRING if isinstance(column.coder, Category) else DOUBLE, ["rows"]).expanded()
    return _on_the_wall(values, column.name, schema)


def _on_the_wall(values: Value, name: str, schema: Schema) -> Value:
    """Mirror `zones.on_the_wall`. Where training had only offsets, an optional input gives each row's own."""
    if not (zone := schema.forms.get(name, Form()).zone):
        return values
    when, ahead = zones.changes(zone)
    if zones.is_an_offset(zone):
        return values + values.graph.optional_input(f"{name} offset", ahead).expanded()
    return values + (values.count_below(np.nextafter(when, -np.inf)).looks_up(ahead) if len(when) else float(ahead[0]))


@mirrors(Column, "name coder", unused="kind width")
def _part(column: Column, values: Value, named: bool) -> _EncodedColumn:
    if isinstance(column.coder, Category):
        return _category(column.name, column.coder, values, named)
    assert not isinstance(column.coder, Text)
    return _number(column.coder, values) if isinstance(column.coder, Number) else _date(column.coder, values)


@mirrors(Blanks, "height")
def _blanks(blanks: Blanks, blank: Value) -> tuple[list[Value], list[Value]]:
    return ([blank.doubles() * blanks.height], []) if blanks.height else ([], [blank.doubles() * FIRST_BLANK])


def _squashed(z: Value, knee: float) -> Value:
    bent = z.clip(-1e9, 1e9) / knee
    size = (abs(bent) + (bent * bent + 1.0).sqrt()).log() * knee
    return (bent < 0.0).choose(-size, size)


@mirrors(Number, "centre scale knee blanks ranks side")
@mirrors(Ranks, "values scores share")
def _number(coder: Number, values: Value) -> _EncodedColumn:
    blank = values.is_nan()
    features, novelties = _blanks(coder.blanks, blank)
    offsets = blank.choose(0.0, values - coder.centre)
    if not coder.scale:
        change = offsets * float(coder.side) if coder.side else abs(offsets)
        changed = (change > 1e-6 * abs(coder.centre)).doubles() * FIRST_CHANGE
        return _EncodedColumn(features, [*novelties, changed], values)
    z = offsets / coder.scale
    feature = _squashed(z, coder.knee) if coder.knee else z.clip(-1e100, 1e100)
    if (ranks := coder.ranks) is not None:
        feature = feature * (1 - ranks.share) + z.interpolated(ranks.values, ranks.scores) * ranks.share
    return _EncodedColumn([feature, *features], novelties, values)


@mirrors(Category, "names rarities unseen_rarity indicators spellings pattern", unused="is_key")
def _category(name: str, coder: Category, values: Value, as_text: bool) -> _EncodedColumn:
    if not as_text and not all(map(_is_number, filter(None, coder.names))):
        raise ValueError(f"Column {name!r} holds text, which an array of doubles cannot. Fit to a data frame instead.")
    known = coder.lookup.by_name if as_text else coder.lookup.by_number
    places = np.array([(-1, -1), *known.values()]).reshape(-1, 2)
    if as_text:
        entry = _entry_of_text(values, [_pattern(name, coder.spellings.get(name, [])) for name in coder.lookup.by_name])
    else:
        # The first entry is for any other number, and the last for a blank.
        numbers = np.array(list(known), float)
        order = np.argsort(numbers[~np.isnan(numbers)])
        places = np.vstack([places[:1], places[1:][~np.isnan(numbers)][order], coder.lookup.by_name["nan"]])
        ascending = numbers[~np.isnan(numbers)][order]
        place = values.count_below(ascending)
        entry = values.op("Equal", place.looks_up(np.append(ascending, np.nan))).integers() * (place + 1)
        entry = entry + values.is_nan().integers() * (len(places) - 1)
    marked = entry.looks_up(places[:, 1]).op("Equal", np.arange(len(coder.indicators))).doubles() * 0.5
    rarity = entry.looks_up(np.append(coder.rarities, coder.unseen_rarity)[places[:, 0]])
    codes = entry.looks_up(places[:, 0].astype(float))
    if coder.pattern:
        spaced = coder.pattern.replace("[ ]", f"{_SPACE}+")
        fits = values.op("RegexFullMatch", pattern=f"(?is){_EDGE}(?:{spaced}){_EDGE}")
        codes = ((entry > 0) | fits).choose(codes, MISSHAPEN)
    return _EncodedColumn([rarity, *[marked] * bool(coder.indicators)], [], codes)


def _is_number(name: str) -> bool:
    try:
        float(name)
    except ValueError:
        return False
    return True


def _entry_of_text(values: Value, patterns: Sequence[str]) -> Value:
    """Return each cell's place among the patterns, from 1, or 0. Each regular expression gives one bit of it.

    No operator lowers the case of text in every locale, or trims it, and a regular expression needs neither.
    """
    found = []
    for start in range(0, len(patterns), _NAMES_AT_A_TIME):
        some, bits = patterns[start : start + _NAMES_AT_A_TIME], []
        for bit in (2**power for power in range(len(some).bit_length())):
            chosen = "|".join(pattern for place, pattern in enumerate(some, 1) if place & bit)
            bits.append(values.op("RegexFullMatch", pattern=f"(?i){_EDGE}(?:{chosen}){_EDGE}").integers() * bit)
        place = reduce(add, bits)
        found.append(place + (place > 0).integers() * start)
    return reduce(Value.maximum, found)


def _pattern(name: str, spellings: Sequence[str]) -> str:
    """Match the cells whose category has this name, as `tables.cells.text.categories` finds it.

    Unicode has too many ways to write a name. This takes those of training, and those that a keyboard has.
    """
    written = [" ".join(spelling.split()) for spelling in spellings if not spelling.isascii()]
    forms = {form: None for each in (name, *written) for form in (each, unicodedata.normalize("NFD", each))}
    if name.isascii() and name.removeprefix("-").isdecimal():
        number = "-" * name.startswith("-") + f"0*{name.removeprefix('-')}(?:\\.0+)?"
        return "|".join([number, *map(_spelled, forms)])
    return "|".join(map(_spelled, forms)) or "(?:)"


def _spelled(text: str) -> str:
    """Match some text, with any of the `_FOLDED` characters in place of what it is folded to."""
    pieces = _PIECES.findall(text)
    return "".join(
        f"(?:{_escaped(piece)}|{_escaped(_FOLDED[piece])})" if piece in _FOLDED else _escaped(piece) for piece in pieces
    )


def _escaped(text: str) -> str:
    return "".join(
        f"{_SPACE}+"
        if letter == " "
        else letter
        if letter.isascii() and letter.isalnum()
        else f"\\x{{{ord(letter):x}}}"
        for letter in text
    )


@mirrors(Date, "first last has_clock weekend blanks later has_slots")
def _date(coder: Date, seconds: Value) -> _EncodedColumn:
    blank = seconds.is_nan()
    features, novelties = _blanks(coder.blanks, blank)
    if coder.counts_from_a_sheet:
        seconds = seconds + ((seconds >= 0.0) & (seconds < SHEET_SPAN)).doubles() * SHEET_ZERO
    seconds, span = blank.choose(0.5 * (coder.first + coder.last), seconds).clip(-1e15, 1e15), coder.span
    outside = (coder.first - span - seconds).maximum(seconds - coder.last - 5 * span).maximum(0.0)
    features.append(_squashed(outside * 8.0 / span, 2.0))
    if coder.has_clock:
        turns, present = _remainder(seconds, DAY) * (2 * math.pi / DAY), (~blank).doubles() * 0.7
        features += [(turns + phase).op("Sin") * present for phase in (0.0, math.pi / 2)]
    weekend = (_remainder(seconds + 3 * DAY, 7 * DAY) >= 5 * DAY).doubles()
    if coder.weekend is not None:
        days = _number(coder.weekend, blank.choose(float(coder.weekend.centre > 0), weekend))
        features, novelties = features + days.features[:1], novelties + days.novelties
    if coder.spans_decades:
        features.append((seconds > coder.last).choose(coder.later, (seconds - coder.first).maximum(0.0) / span) * 3.0)
    cells = outside / span
    if coder.has_slots:
        hours = _remainder(seconds, DAY).count_below(np.nextafter(HOUR * np.arange(1, 24), 0)).doubles()
        slots = hours * float(coder.has_clock) + weekend * (24.0 * (coder.weekend is not None)) + 1.0
        cells = (outside > 0.0).choose(cells, -slots)
    return _EncodedColumn(features, novelties, blank.choose(np.nan, cells))


def _remainder(values: Value, divisor: float) -> Value:
    rest = values.op("Mod", divisor, fmod=1)
    return (rest < 0.0).choose(rest + divisor, rest)
