"""Which columns of a batch differ from training's.

A column has moved if the share of some range of its values, or of some category, has. By the inequality of Dvoretzky,
Kiefer and Wolfowitz, chance seldom takes that past a known bound. A move must pass the bound by more than the anomalies
could add, and must be large enough to matter. Blanks and categories that come or go need not be many, only certain.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scoring import profiles
from csslm.detector.scoring.detector import Detector
from csslm.detector.scoring.phrases import commonest, range_in_words, shown
from csslm.detector.scoring.profiles import COMMON, Profile
from csslm.features.coders.categories import Category
from csslm.features.coders.dates import Date
from csslm.features.coders.texts import Text
from csslm.features.encoder import Column
from csslm.kernels.arrays import Floats
from csslm.tables.cells import names, text

#: Any batch may have this share of anomalies.
ANOMALIES = 0.04
_CHANCE, _LEAST_CHANGE = 0.01, 0.15
# What comes or goes is so many times as common on one side, in so many rows, with at most this chance in a table.
_FACTOR, _LEAST_ROWS, _CERTAIN = 4.0, 10, 1e-5


class Change(NamedTuple):
    """A column that has changed: by what share of the rows, and its usual values before and now, in words."""

    column: str
    share: float
    before: str
    now: str


class _Count(NamedTuple):
    """A value's share of the rows in training and now. A blank has no name."""

    name: str
    before: float
    now: float


def by_chance(rows: int, reference: int, columns: int) -> float:
    return math.sqrt(0.5 * math.log(2 * columns / _CHANCE) * (1 / rows + 1 / reference))


def chance_of_more(share: float, rows: int, other: float, other_rows: int) -> float:
    """Return the chance that of the marked rows in two like samples, so many or more fall in the first."""
    from scipy.special import bdtrc  # It is slow to load, and data that has not moved seldom comes here.

    count = round(share * rows)
    return float(bdtrc(count - 1, count + math.ceil(other * other_rows - 1e-6), rows / (rows + other_rows)))


def of_columns(detector: Detector, sample: pl.DataFrame, anomalies: float) -> tuple[list[Change], bool]:
    """Return the changes, the greatest first, and whether any is more than a share of `anomalies` could make."""
    if detector.profiles is None:
        return [], False
    encoder, trained, found, moved = detector.encoder, detector.profiles.rows, [], False
    cells = np.concatenate([chunk.cells for chunk in encoder.in_chunks(sample)])
    bound = by_chance(len(cells), trained, len(encoder.columns))
    for column, profile, values in zip(encoder.columns, detector.profiles.columns, cells.T, strict=True):
        given, coder = sample.get_column(column.name).alias(""), column.coder
        share = 0.0 if _always_differs(column) else _move(profile, values, isinstance(coder, Category), bound)
        counts = list(_counts(column, profile, values, given, trained))
        certain = [
            count for count in counts if _is_certain(count, trained, len(cells), len(counts) * len(encoder.columns))
        ]
        if share > anomalies + max(bound, _LEAST_CHANGE - ANOMALIES):
            change, moved = Change(column.name, share, *_in_words(column, profile, values, given)), True
            # Among columns that have left their old range altogether, the one that went farthest comes first.
            found.append(((round(share, 2), 0.0 if isinstance(coder, Category) else _shift(profile, values)), change))
        elif certain:
            largest = max(certain, key=lambda count: abs(count.now - count.before))
            change = Change(
                column.name, abs(largest.now - largest.before), *(_share_in_words(largest.name, k) for k in largest[1:])
            )
            moved |= any(not count.name or not 0 < count.now - count.before <= anomalies for count in certain)
            found.append(((round(change.share, 2), 0.0), change))
    return [change for _, change in sorted(found, key=lambda pair: pair[0], reverse=True)], moved


def _always_differs(column: Column) -> bool:
    """A batch covers only some of the hours and days, and later ones, and it has keys of its own."""
    coder = column.coder
    return isinstance(coder, Date) or names.says_cycle(column.name) or (isinstance(coder, Category) and coder.is_key)


def _move(profile: Profile, values: Floats, categorical: bool, bound: float) -> float:
    differences = profile.shares_of(values, categorical) - profile.shares
    if not categorical:
        return float(np.abs(np.cumsum(differences)).max())
    rare = (profile.shares < COMMON) | (np.arange(len(differences)) == 0)
    differences = np.append(differences[~rare], differences[rare].sum())
    return max(float(np.abs(differences).max()), float(differences.clip(0).sum()) - 2 * bound)


def _counts(column: Column, profile: Profile, values: Floats, cells: pl.Series, trained: int) -> Iterator[_Count]:
    """Yield the blanks and the categories that might have come or gone."""
    if not isinstance(coder := column.coder, Category):
        yield _Count("", float(profile.shares[-1]), float(np.isnan(values).mean()))
        return
    shares, known = profile.shares_of(values, True), coder.names[: len(profile.shares) - 3]
    counts = [
        _Count(shown(coder.spelled(name)), *map(float, both))
        for name, *both in zip(known, profile.shares[1:], shares[1:], strict=False)
    ]
    others = _tally(cells.filter(pl.Series((values < 0) | (values >= len(known))))).head(5)
    # A rare value had at most as many rows as all the rare ones together, and an unseen one at most one.
    rare = min(float(profile.shares[0]), float(profile.shares[len(known)]) if known else 1.0)
    for name, cell, count in others.iter_rows():
        before = rare if coder.lookup.by_name.get(name, (-1, -1))[0] >= 0 else min(rare, 1 / trained)
        counts.append(_Count(name and shown(cell), before, count / len(values)))
    counts.append(_Count("a rare or new value", float(profile.shares[0]), float(shares[0])))
    yield from (count for count in counts if not count.name or not _always_differs(column))


def _is_certain(count: _Count, trained: int, rows: int, tests: int) -> bool:
    (less, rows_of_less), (more, rows_of_more) = sorted([(count.before, trained), (count.now, rows)])
    if more < _FACTOR * less or more * rows_of_more < _LEAST_ROWS:
        return False
    return chance_of_more(more, rows_of_more, less, rows_of_less) < _CERTAIN / tests


def _share_in_words(name: str, share: float) -> str:
    amount = (
        "no rows" if not share else "under 0.1% of rows" if share < 0.001 else f"{share:.{int(share < 0.095)}%} of rows"
    )
    return f"{name or 'blank'} in {amount}"


def _tally(cells: pl.Series) -> pl.DataFrame:
    """List each category's name, one of its spellings and its count, the commonest first."""
    table = pl.DataFrame({"name": text.categories(cells, text.MISSING).fill_null(""), "cell": cells.cast(pl.String)})
    return table.group_by("name").agg(pl.col("cell").min(), pl.len()).sort("len", "name", descending=[True, False])


def _shift(profile: Profile, values: Floats) -> float:
    old, new = profile.usual / 4, profiles.usual_range(values) / 4
    if not len(old) or not len(new):
        return 0.0
    return abs(float(new.mean()) - float(old.mean())) / (float(np.ptp(old)) or abs(float(old[0])) or 1.0)


def _in_words(column: Column, profile: Profile, values: Floats, cells: pl.Series) -> tuple[str, str]:
    """Describe a column before and now."""
    if isinstance(coder := column.coder, Category):
        now, usual = _tally(cells).head(3), profile.shares[1:-2][profile.shares[1:-2] >= COMMON]
        before = commonest([coder.spelled(name) for name in coder.names[:3]], usual, with_shares=True)
        spelled = [name and cell for name, cell, _ in now.iter_rows()]
        return before, commonest(spelled, now["len"].to_numpy() / len(cells), with_shares=True)
    if isinstance(coder, Text):
        edge, example = profile.usual[1], shown(cells[int(values.argmax())])
        share = profile.shares[:-1][np.append(-np.inf, profile.edges) > edge].sum()
        such_as = f", such as {example}" * bool(values.max() > edge)
        return f"unusual wording in {share:.0%} of rows", f"in {(values > edge).mean():.0%}{such_as}"
    old, new = float(profile.shares[-1]), float(np.isnan(values).mean())
    if column.kind == "boolean" and abs(new - old) < _LEAST_CHANGE / 2:
        shares = profile.shares, profile.shares_of(values, False)
        above = np.append(np.append(-np.inf, profile.edges) > 0.5, False)
        return f"true in {shares[0][above].sum():.0%} of rows", f"true in {shares[1][above].sum():.0%}"

    def described(usual: Floats, blank: float) -> str:
        noted = f"blank in {blank:.0%} of rows"
        if not len(usual):
            return noted
        return range_in_words(usual) + f" ({noted})" * (abs(new - old) >= _LEAST_CHANGE / 2)

    return described(profile.usual, old), described(profiles.usual_range(values), new)
