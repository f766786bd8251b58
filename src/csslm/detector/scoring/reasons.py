"""Explanations in words, such as "amount = 9120.5 (high, usually 12 to 340); city = Lagos (rare, usually lyon)"."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.guard.checks import ALONE, Readings, WorstCheck
from csslm.detector.guard.groups import Groups
from csslm.detector.scoring.phrases import cells_in_words, commonest, range_in_words, ranges_in_words, shown
from csslm.detector.scoring.profiles import COMMON, Profiles
from csslm.features.coders.categories import Category
from csslm.features.coders.category_lookup import MISSHAPEN
from csslm.features.coders.dates import Date
from csslm.features.coders.numbers import Number
from csslm.features.coders.texts import Text
from csslm.features.encoder import Column, Encoder
from csslm.features.language.near_copies import NearCopies
from csslm.kernels.arrays import Floats, Ints
from csslm.tables.cells import text
from csslm.tables.cells.columns import as_floats
from csslm.tables.cells.text import columns_of

_MOST_COLUMNS = 3
# A column is named only if it contributes this share of what the first does.
_LEAST_SHARE = 0.3
_FAR, _RARE = 1.5, 1.5
# A group's usual range reaches so many of its scales from its centre, as the middle 90% of a normal sample do.
_USUAL_SCALES = 1.645
# One column stands for a whole prediction if it has this share of the squared slopes.
_MAIN_PREDICTOR = 0.7
_BESIDE = "unusual with the other cells", "an unusual time"
SENTINEL = "probably a stand-in for unknown"


class GuardedRows(NamedTuple):
    """What the guard makes of some rows: their cells as it reads them, its findings, and each cell's prediction."""

    readings: Readings
    cells: Floats
    findings: WorstCheck
    predictions: dict[int, Floats]


class Reasons:
    """Puts the blame on some rows into words. A model from an early release has no `profiles` and no `context`."""

    def __init__(
        self, encoder: Encoder, profiles: Profiles | None, frame: pl.DataFrame, context: GuardedRows | None
    ) -> None:
        self._columns, self._profiles, self._context = encoder.columns, profiles, context
        self._cells = columns_of(frame)

    def in_words(self, blame: Floats) -> pl.Series:
        """Name the few columns that most raise each row's score, with their values."""
        order = np.argsort(-blame, axis=1, kind="stable")[:, :_MOST_COLUMNS]
        ranked = np.take_along_axis(blame, order, axis=1)
        named = (ranked >= _LEAST_SHARE * ranked[:, :1]) & (ranked > 0)
        phrases: list[pl.Series] = []
        slots = np.full(order.shape, np.count_nonzero(named))
        for place in np.unique(order[named]).tolist():
            rows, ranks = np.nonzero(named & (order == place))
            name, slots[rows, ranks] = self._columns[place].name, sum(map(len, phrases)) + np.arange(len(rows))
            values = self._cells[name].gather(rows)
            phrases.append(cells_in_words(name, values, self._remarks(place, rows, values)))
        every = pl.concat([*phrases, pl.Series("", [None], pl.String)])
        joined = pl.select(pl.concat_str([every.gather(slot) for slot in slots.T], separator="; ", ignore_nulls=True))
        return joined.to_series().replace("", "no single column stands out, but together they are unusual").alias("")

    def _remarks(self, place: int, rows: Ints, values: pl.Series) -> list[str]:
        """What another column implies, or that a number is a sentinel, says more than any other remark."""
        remarks = [
            remark or _BESIDE[self._columns[place].kind == "date"]
            for remark in self._plain_remarks(place, rows, values)
        ]
        for k in values.is_null().arg_true():
            remarks[k] = ""
        if self._context is None:
            return remarks
        readings, cells = self._context.readings, self._context.cells
        for rule in reversed([rule for rule in readings.implications if rule.column == place]):
            by, row_cells = self._columns[rule.by].name, cells[rows]
            for k in np.flatnonzero(rule.broken(row_cells) == 1).tolist():
                meant = code_in_words(self._columns[place], int(rule.implied[int(row_cells[k, rule.by])]))
                remarks[k] = implied_in_words(meant, by, self._cells[by][int(rows[k])])
        if (marks := readings.sentinels) is not None and place in marks.columns:
            found, places = marks.find(cells[rows])
            for k in found[marks.columns[places] == place].tolist():
                remarks[k] = SENTINEL
        return remarks

    def _of_categories(self, place: int, coder: Category, values: pl.Series) -> list[str]:
        shares = self._profiles.columns[place].shares[1:-2] if self._profiles else np.empty(0)
        names = [coder.spelled(name) for name in coder.names[:2]]
        usual = f", {commonest(names, shares[shares >= COMMON])}" if (shares >= COMMON).any() else ""
        remarks = np.where(self._columns[place].first_feature(values) >= _RARE, "rare" + usual, "").astype(object)
        if self._profiles is None or not (new := (codes := coder.read(values)) < 0).any():
            return remarks.tolist()
        fitting = (name for name in coder.names if re.fullmatch(coder.pattern, name))
        if (codes == MISSHAPEN).any():
            remarks[codes == MISSHAPEN] = unlike_in_words(coder.spelled(next(fitting, "training's")))
        counts = dict(zip(coder.names, np.rint(shares * self._profiles.rows).astype(int).tolist(), strict=False))
        given = text.categories(values.filter(pl.Series(new))).fill_null("")
        slips = NearCopies.of(counts).among(given.unique().to_list())
        meant = {slip.value: f"rare, perhaps {shown(coder.spelled(slip.meant))}" for slip in slips if slip.sure}
        remarks[new] = [meant.get(value, remark) for value, remark in zip(given, remarks[new], strict=True)]
        return remarks.tolist()

    def _plain_remarks(self, place: int, rows: Ints, values: pl.Series) -> list[str]:
        column = self._columns[place]
        if isinstance(coder := column.coder, Category):
            return self._of_categories(place, coder, values)
        if isinstance(coder, Text):
            return coder.remarks(values)
        if not isinstance(coder, Number):
            return [""] * len(rows)
        if not coder.scale:
            constant = bool(coder.centre) if column.kind == "boolean" else coder.centre
            return [f"was always {shown(constant)}"] * len(rows)
        if column.kind != "number":
            return [""] * len(rows)
        return self._of_numbers(place, rows, values)

    def _of_numbers(self, place: int, rows: Ints, values: pl.Series) -> list[str]:
        """Say whether each number is high or low, beside what, and what is usual there."""
        remarks, numbers = np.array(_sides(self._columns[place], values), object), as_floats(values)
        in_a_group = np.zeros(len(rows), bool)
        if self._context is not None:
            surprisal, column, high, by = (array[rows] for array in self._context.findings)
            found, side = (column == place) & (surprisal > 0), np.where(high, "high", "low").astype(object)
            in_a_group = found & (by >= 0)
            remarks[found] = np.where((by == ALONE) | (remarks == side), side, side + " for the other columns")[found]
            remarks[in_a_group] = [self._in_group(place, rows[k], by[k], side[k]) for k in np.flatnonzero(in_a_group)]
        if self._profiles is None:
            return remarks.tolist()
        profile, predictions = self._profiles.columns[place], self._context.predictions if self._context else {}
        usual = np.full((len(rows), 2), profile.usual if len(profile.usual) else np.nan)
        where = np.full(len(rows), "", object)
        if place in predictions and len(profile.residuals):
            expected = predictions[place][rows, None] + profile.residuals
            # A prediction outside all that training showed comes from another cell that is wrong.
            plausible = (profile.edges[0] <= expected.mean(axis=1)) & (expected.mean(axis=1) <= profile.edges[-1])
            chosen = plausible & ((numbers < expected[:, 0]) | (numbers > expected[:, 1]))
            usual[chosen], where[chosen] = expected[chosen], self._beside(place)
        outside = ((numbers < usual[:, 0]) | (above := numbers > usual[:, 1])) & ~in_a_group
        sides = np.array(["low, ", "high, "], object)[above[outside].astype(int)]
        remarks[outside] = sides + ranges_in_words(usual[outside]) + where[outside]
        return remarks.tolist()

    def _beside(self, place: int) -> str:
        assert self._context is not None
        relations = self._context.readings.relations
        assert relations is not None
        squares = relations.slopes[relations.columns.tolist().index(place)] ** 2
        if squares.max() < _MAIN_PREDICTOR * squares.sum():
            return " for the other columns"
        return f" at this {self._columns[relations.columns[squares.argmax()]].name}"

    def _in_group(self, place: int, row: int, by: int, side: str) -> str:
        assert self._context is not None
        readings, column = self._context.readings, self._columns[by]
        groups = next(grouping for grouping in readings.groups if (grouping.column, grouping.by) == (place, by))
        (group,) = groups.places(readings.scaled(self._context.cells[row : row + 1]))
        given = self._cells[column.name][row : row + 1]
        return f"{side} {group_in_words(column, given)}, {usual_in_group(readings, groups, group)}"


def code_in_words(column: Column, code: int) -> str:
    """Write the category, or the yes or no, that has this code."""
    return column.coder.spelled(column.coder.names[code]) if isinstance(column.coder, Category) else shown(bool(code))


def implied_in_words(meant: str, by: str, given: object) -> str:
    return f"probably {shown(meant)}, as elsewhere for {by} = {shown(given)}"


def unlike_in_words(example: str) -> str:
    return f"not written like the others, such as {shown(example)}"


def usual_in_group(readings: Readings, groups: Groups, group: int) -> str:
    centre, scale = (float(array[group] * readings.units[groups.column]) for array in (groups.centres, groups.scales))
    usual = range_in_words(centre + _USUAL_SCALES * scale * np.array([-1.0, 1.0]))
    return f"always {centre:.12g}" if group in groups.constant else usual


def group_in_words(column: Column, cell: pl.Series) -> str:
    """Name the group that one cell puts its row in."""
    if cell[0] is None:
        return f"where {column.name} is missing"
    if isinstance(column.coder, Date):
        return column.coder.slot_in_words(column.coder.encode(column.coder.read(cell)).cells.item())
    return f"for {column.name} = {shown(cell[0])}"


def _sides(column: Column, values: pl.Series) -> list[str]:
    assert isinstance(column.coder, Number)
    far = column.first_feature(values) * bool(column.coder.knee)
    return np.select([far > _FAR, far < -_FAR], ["high", "low"], "").tolist()
