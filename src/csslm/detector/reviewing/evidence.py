"""What helps a person to judge one row: the columns to blame, and the rows most like it."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from csslm.detector.reviewing.proposer import Answers, Proposer
from csslm.detector.scoring.blame import MOST_EXAMINED
from csslm.kernels.arrays import Floats, Ints

_MOST_NAMED, _LEAST_SHARE = 4, 0.25
# Rows less strange than this, which nine in ten are, pass for normal without an answer.
_ORDINARY = 1.28
_CROWD = 0.04


class Evidence(NamedTuple):
    """Column names, the most to blame first, and the positions of the most similar normal row and known anomaly."""

    blamed: list[str]
    normal: int | None
    anomaly: int | None


def about(proposer: Proposer, answers: Answers, row: int) -> Evidence:
    pool, verdicts = proposer.pool, proposer.verdicts(answers)
    place = int(pool.places[row])
    normal, anomalous = pool.strangeness < _ORDINARY, np.zeros(len(pool.radii), bool)
    for other, verdict in verdicts.items():
        normal[other], anomalous[other] = not verdict, verdict
    distances = pool.distances_to([place])
    normal[place] = anomalous[place] = False
    # Among copies, the row that was answered is the one that the person knows.
    answered = {int(pool.places[own]): own for own in answers}
    nearest = (int(np.where(own, distances, np.inf).argmin()) if own.any() else None for own in (normal, anomalous))
    rows = [None if own is None else answered.get(own, int(pool.first_rows[own])) for own in nearest]
    return Evidence([pool.encoder.columns[column].name for column in _blamed(proposer, place)], *rows)


def _blamed(proposer: Proposer, place: int) -> Ints:
    """Rank the columns by how far the row would fall back if each were mended.

    A cell is mended to what the row's other cells suggest, or else to its mean, since two odd cells may agree.
    """
    pool, lesson, owners = proposer.pool, proposer.lesson, proposer.pool.encoder.owners
    row, background = pool.features[place : place + 1], pool.features[pool.background[pool.background != place]]
    plain, suggestions = row / pool.weights, pool.suggestions
    changes = np.vstack([suggestions.corrections(plain, 1), (suggestions.mean - plain)[:, :-1]]) * pool.weights[:-1]
    sizes = np.bincount(owners, np.abs(changes).max(axis=0, initial=0.0), len(pool.encoder.columns))
    columns = np.argsort(-sizes, kind="stable")[:MOST_EXAMINED]
    if len(background) < 2:
        return columns[:1]
    steps = np.vstack([own * (owners == columns[:, None]) for own in changes])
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
