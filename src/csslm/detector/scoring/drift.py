"""Has the bulk of the rows changed, and in which columns?

A column's change is the largest difference between the old and the new share of any range of its values, or of any
category. By the inequality of Dvoretzky, Kiefer and Wolfowitz, chance seldom takes that past a known bound. A change
must pass the bound by more than the anomalies could add, and must be large enough to matter.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scoring import profiles
from csslm.detector.scoring.detector import Detector
from csslm.detector.scoring.profiles import Profile
from csslm.detector.scoring.reasons import commonest, range_in_words
from csslm.features.coders.categories import Category
from csslm.features.coders.dates import Date
from csslm.features.encoder import Column
from csslm.kernels.arrays import Bools, Floats
from csslm.tables.cells import names, text
from csslm.tables.labelled import Labelled

#: So many rows of a batch, at random, stand for it.
SAMPLE_ROWS = 20_000
_CHANCE, _ANOMALIES, _LEAST_CHANGE = 0.01, 0.04, 0.15
# With every column as it was, the rows have still changed if this many more of them are among the most unusual.
_UNUSUAL, _LEAST_RISE = 0.1, 0.35
_MOST_NAMED = 4
NO_PROFILES = "This model is from an earlier version, so it sees drift only in its scores. Fit it again to get columns."


class Change(NamedTuple):
    """A column that has changed: by what share of the rows, and its usual values before and now, in words."""

    column: str
    share: float
    before: str
    now: str


@dataclass(frozen=True)
class Drift:
    """Whether a batch has `drifted`, the share of it that alarms, and the `changes`, the greatest first."""

    drifted: bool
    alarm_rate: float
    changes: list[Change] = field(repr=False)

    @property
    def columns(self) -> list[str]:
        """The names of the columns that have changed, the most changed first."""
        return [change.column for change in self.changes]

    def __str__(self) -> str:
        if not self.drifted:
            return f"These rows are like the training rows, and {self.alarm_rate:.1%} of them alarm."
        named = [f"{own.column} was {own.before}, and is now {own.now}." for own in self.changes[:_MOST_NAMED]]
        if others := self.columns[_MOST_NAMED:]:
            named.append(f"Also changed: {', '.join(others[:10])}{', ...' * (len(others) > 10)}.")
        return (
            f"The data has moved since training, and {self.alarm_rate:.0%} of the rows alarm. "
            f"{' '.join(named) or 'No one column can be named.'} The false alarm rate no longer holds. Check for a new "
            "unit or a broken source. If the new values are normal, fit again on recent rows."
        )


def of_batch(detector: Detector, sample: Labelled, p_values: Floats, alarm_rate: float) -> Drift:
    """Judge a batch by a sample of its rows and their p-values. Rows that are labelled as anomalies play no part."""
    if not len(normal := np.flatnonzero(~sample.anomalous)):
        return Drift(False, alarm_rate, [])
    rows, p_values = sample.frame[normal], p_values[normal]
    known = detector.anomalies / (detector.normal_rows + detector.anomalies)
    changes = _changes(detector, rows, _ANOMALIES + known) if detector.profiles is not None else []
    rise = float((p_values <= _UNUSUAL).mean()) - _UNUSUAL
    bound = _by_chance(len(p_values), max(detector.held_out, 1), 1)
    return Drift(bool(changes) or rise > known + max(_LEAST_RISE, _ANOMALIES + bound), alarm_rate, changes)


def _by_chance(rows: int, reference: int, columns: int) -> float:
    return math.sqrt(0.5 * math.log(2 * columns / _CHANCE) * (1 / rows + 1 / reference))


def _changes(detector: Detector, sample: pl.DataFrame, anomalies: float) -> list[Change]:
    assert detector.profiles is not None
    encoder, found = detector.encoder, []
    cells = np.concatenate([chunk.cells for chunk in encoder.in_chunks(sample)])
    bound = _by_chance(len(cells), detector.profiles.rows, len(encoder.columns))
    for column, profile, values in zip(encoder.columns, detector.profiles.columns, cells.T, strict=True):
        categorical = isinstance(column.coder, Category)
        differences = profile.shares_of(values, categorical) - profile.shares
        share = float(np.abs(differences if categorical else np.cumsum(differences)).max())
        share = max(share, float(differences.clip(0).sum()) - 2 * bound) if categorical else share
        if share > anomalies + max(bound, _LEAST_CHANGE - _ANOMALIES) and not _follows_the_clock(column):
            change = Change(
                column.name,
                share,
                *_in_words(column, profile, values, sample.get_column(column.name), float(differences[-1])),
            )
            # Among columns that have left their old range altogether, the one that went farthest comes first.
            found.append(((round(share, 2), _shift(profile, values) * (not categorical)), change))
    return [change for _, change in sorted(found, key=lambda pair: pair[0], reverse=True)]


def _follows_the_clock(column: Column) -> bool:
    """A batch covers only some of the hours and days, and later ones, so such columns always differ."""
    return isinstance(column.coder, Date) or names.says_cycle(column.name)


def _shift(profile: Profile, values: Floats) -> float:
    old, new = profile.usual / 4, profiles.usual_range(values) / 4
    if not len(old) or not len(new):
        return 0.0
    return abs(float(new.mean()) - float(old.mean())) / (float(np.ptp(old)) or abs(float(old[0])) or 1.0)


def _in_words(column: Column, profile: Profile, values: Floats, cells: pl.Series, blanks: float) -> tuple[str, str]:
    """Describe a column before and now."""
    old, new = float(profile.shares[-1]), float(profile.shares[-1] + blanks)
    if isinstance(column.coder, Category):
        counts = text.categories(cells, text.MISSING).fill_null("").alias("name").value_counts()
        now = counts.sort("count", "name", descending=[True, False]).head(3)
        before = commonest(column.coder.names, profile.shares[1:-2], with_shares=True)
        return before, commonest(now["name"].to_list(), now["count"].to_numpy() / len(cells), with_shares=True)
    if column.kind == "boolean" and abs(blanks) < _LEAST_CHANGE / 2:
        shares = profile.shares, profile.shares_of(values, False)
        above = np.append(np.append(-np.inf, profile.edges) > 0.5, False)
        return f"true in {shares[0][above].sum():.0%} of rows", f"true in {shares[1][above].sum():.0%}"

    def described(usual: Floats, blank: float) -> str:
        noted = f"blank in {blank:.0%} of rows"
        if not len(usual):
            return noted
        return range_in_words(usual) + f" ({noted})" * (abs(blanks) >= _LEAST_CHANGE / 2)

    return described(profile.usual, old), described(profiles.usual_range(values), new)


class Watch:
    """Keeps a random sample of the rows that pass, and counts their alarms."""

    def __init__(self, detector: Detector) -> None:
        self._detector, self._rng = detector, np.random.default_rng(0)
        self._sample: pl.DataFrame | None = None
        self._priorities, self._p_values = np.empty(0), np.empty(0)
        self._positions = np.empty(0, np.int64)
        self._rows = self._alarms = 0

    def see(self, frame: pl.DataFrame, p_values: Floats, alarms: int) -> None:
        """Take in some typed rows."""
        priorities = np.append(self._priorities, self._rng.random(frame.height))
        kept = np.flatnonzero(
            priorities <= np.partition(priorities, last := min(len(priorities), SAMPLE_ROWS) - 1)[last]
        )
        rows = frame if self._sample is None else pl.concat([self._sample, frame], how="vertical_relaxed")
        self._sample, self._priorities = rows[kept], priorities[kept]
        self._p_values = np.append(self._p_values, p_values)[kept]
        self._positions = np.append(self._positions, self._rows + np.arange(frame.height))[kept]
        self._rows, self._alarms = self._rows + frame.height, self._alarms + alarms

    def verdict(self, anomalous: Bools | None = None) -> Drift:
        """Judge the rows that were seen, less any that are marked."""
        assert self._sample is not None
        nobody = np.zeros(len(self._positions), bool)
        sample = Labelled(self._sample, nobody if anomalous is None else anomalous[self._positions], nobody)
        return of_batch(self._detector, sample, self._p_values, self._alarms / self._rows)
