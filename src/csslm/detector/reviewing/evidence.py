"""What helps a person to judge one row: the columns to blame, and the rows most like it."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from csslm.detector.reviewing.pool import Pool
from csslm.detector.reviewing.proposer import Answers, Proposer
from csslm.detector.scoring.blame import MOST_EXAMINED
from csslm.features.coders.categories import Category
from csslm.features.coders.dates import Date
from csslm.kernels.arrays import Bools, Floats, Ints

_MOST_NAMED, _LEAST_SHARE = 4, 0.25
# Rows less strange than this, which nine in ten are, pass for normal without an answer.
_ORDINARY = 1.28
_CROWD, _TAIL = 0.04, 0.05


class Evidence(NamedTuple):
    """Column names, the most to blame first, and the positions of the most similar normal row and known anomaly."""

    blamed: list[str]
    normal: int | None
    anomaly: int | None


def about(proposer: Proposer, answers: Answers, row: int) -> Evidence:
    pool, verdicts = proposer.pool, proposer.verdicts(answers)
    place = int(pool.places[row])
    blamed, anomalous = _blamed(proposer, place), np.zeros(len(pool.radii), bool)
    normal = pool.strangeness < _ORDINARY
    for column in blamed.tolist():
        usual = normal & _is_usual(pool, column, place)
        normal = usual if usual.any() else normal
    for other, verdict in verdicts.items():
        normal[other], anomalous[other] = not verdict, verdict
    distances = pool.distances_to([place])
    normal[place] = anomalous[place] = False
    # Among copies, the row that was answered is the one that the person knows.
    answered = {int(pool.places[answered_row]): answered_row for answered_row in answers}
    nearest = (
        int(np.where(is_of_class, distances, np.inf).argmin()) if is_of_class.any() else None
        for is_of_class in (normal, anomalous)
    )
    rows = [None if stored is None else answered.get(stored, int(pool.first_rows[stored])) for stored in nearest]
    return Evidence([pool.encoder.columns[column].name for column in blamed], *rows)


def _is_usual(pool: Pool, column: int, place: int) -> Bools:
    """Mark the places whose cell is like most of the table's, and for a category unlike that of the row in question."""
    coder, cells = pool.encoder.columns[column].coder, pool.cells[:, column]
    if isinstance(coder, Category):
        codes, counts = np.unique(cells[pool.background], return_counts=True)
        common = codes[(counts >= min(counts.max(), _TAIL * counts.sum())) & (codes >= 0)]
        return np.isin(cells, common) & (cells != cells[place])
    values = pool.features[:, :-1][:, pool.encoder.owners == column] if isinstance(coder, Date) else cells[:, None]
    known = values[pool.background][np.isfinite(cells[pool.background])]
    if not len(known):
        return np.isnan(cells)
    low, high = np.quantile(known, [_TAIL, 1 - _TAIL], axis=0, method="nearest")
    return ((values >= low) & (values <= high)).all(axis=1) & ~np.isnan(cells)


def _is_commonest(pool: Pool, column: int, place: int) -> bool:
    """Tell a cell that holds the value which its column holds most often, if any value is common."""
    coder, cell = pool.encoder.columns[column].coder, pool.cells[place, column]
    if isinstance(coder, Category):
        return bool(cell == 0 or coder.is_key)
    values, counts = np.unique(pool.cells[pool.background, column], return_counts=True)
    copies = counts[(values == cell) | (np.isnan(values) & np.isnan(cell))].sum()
    return bool(not isinstance(coder, Date) and copies >= max(0.9 * counts.max(), _TAIL * counts.sum(), 2))


def _blamed(proposer: Proposer, place: int) -> Ints:
    """Rank the columns by how far the row would fall back if each were mended.

    A cell is mended to what the row's other cells suggest, or else to its mean, since two odd cells may agree. A
    column's commonest value is never named: where it does not fit the row, the rarer cell that it clashes with is.
    """
    pool, lesson, owners = proposer.pool, proposer.lesson, proposer.pool.encoder.owners
    row, background = pool.features[place : place + 1], pool.features[pool.background[pool.background != place]]
    plain, suggestions = row / pool.weights, pool.suggestions
    changes = np.vstack([suggestions.corrections(plain, 1), (suggestions.mean - plain)[:, :-1]]) * pool.weights[:-1]
    sizes = np.bincount(owners, np.abs(changes).max(axis=0, initial=0.0), len(pool.encoder.columns))
    odd = (column for column in np.argsort(-sizes, kind="stable").tolist() if not _is_commonest(pool, column, place))
    columns = np.fromiter(islice(odd, MOST_EXAMINED), np.int64)
    if len(background) < 2 or not len(columns):
        return columns[:1]
    steps = np.vstack([change * (owners == columns[:, None]) for change in changes])
    mended = np.vstack([row, row + np.pad(steps, ((0, 0), (0, 1)))])
    falls = _falls(_from_crowd(mended, background), _from_crowd(background[:: len(background) // 50 + 1], background))
    if lesson is not None:
        falls += _falls(lesson.sphere.distances(mended, 1), lesson.distances[pool.background])
    falls = falls.reshape(2, -1).max(axis=0)
    named = np.clip((falls >= _LEAST_SHARE * falls.max()).sum(), 1, _MOST_NAMED)
    return columns[np.argsort(-falls, kind="stable")[:named]]


def _from_crowd(rows: Floats, background: Floats) -> Floats:
    near = max(round(_CROWD * len(background)), 3)
    return np.log(0.01 + np.sort(cdist(rows, background), axis=1)[:, :near].mean(axis=1))


def _falls(scores: Floats, usual: Floats) -> Floats:
    """Return how far each mended row scores below the first, in standard deviations of usual rows."""
    return (scores[0] - scores[1:]) / max(float(usual.std()), 1e-9)
