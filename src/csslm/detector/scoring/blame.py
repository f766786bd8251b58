"""What each column adds to a row's score."""

import numpy as np

from csslm.detector.scoring.ensemble import Ensemble
from csslm.features.encoder import Features
from csslm.kernels.arrays import Floats, Ints

#: In a wider table, only this many of each row's columns are examined: those farthest from their usual value.
MOST_EXAMINED = 32
_CHUNK_VALUES = 1 << 21


def contributions(ensemble: Ensemble, features: Features, n_jobs: int | None) -> Floats:
    """Return how far each row's score would fall if one column held what the row's other columns suggest."""
    owners, cells = ensemble.suggestions.owners, features.cells
    matrix = ensemble.imputer.apply(features.matrix, n_jobs)
    changes, novelties = ensemble.suggestions.corrections(matrix, n_jobs), features.novelties
    # A cell on its harmless side already stands at its suggestion.
    changes[(matrix != features.matrix)[:, :-1]] = 0.0
    surprisals = (
        ensemble.guard.by_column(cells, ensemble.directions, n_jobs) if ensemble.guard else np.zeros(cells.shape)
    )
    rows, columns = _examined(novelties + surprisals, changes, ensemble)

    scores, result = ensemble.guarded(ensemble.average(matrix, n_jobs), cells, n_jobs), np.zeros(cells.shape)

    def task(start: int, stop: int) -> None:
        row, column = rows[start:stop], columns[start:stop]
        mended = matrix[row]
        mended[:, :-1] += changes[row] * (owners == column[:, None])
        mended[:, -1] -= novelties[row, column]
        unchecked = ensemble.guard.readings.without(cells[row], column) if ensemble.guard else cells[row]
        result[row, column] = scores[row] - ensemble.guarded(ensemble.average(mended, 1), unchecked, 1)

    ensemble.in_blocks(task, len(rows), max(_CHUNK_VALUES // max(matrix.shape[1], cells.shape[1]), 1), n_jobs)
    return result


def _examined(sizes: Floats, changes: Floats, ensemble: Ensemble) -> tuple[Ints, ...]:
    """Return the rows and columns of the cells that are worth mending, given what else than `changes` speaks for it."""
    np.add.at(sizes.T, ensemble.suggestions.owners, (np.abs(changes) * np.maximum(ensemble.weights[:-1], 1.0)).T)
    if sizes.shape[1] > MOST_EXAMINED:
        np.put_along_axis(sizes, np.argpartition(sizes, -MOST_EXAMINED, axis=1)[:, :-MOST_EXAMINED], 0.0, axis=1)
    return np.nonzero(sizes)
