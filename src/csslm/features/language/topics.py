"""The few directions in which a column's cells differ most by their common words (latent semantic analysis)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from csslm.features.language.tokens import END, MASK, Tally, Tokens
from csslm.kernels.arrays import Floats

_MOST_WORDS, _LEAST_CELLS, _MOST_TOPICS = 400, 4, 8


@dataclass(frozen=True)
class Topics:
    #: The common words with their weights, which are less the commoner they are, and a row of `axes` for each.
    words: Tally
    axes: Floats

    @classmethod
    def fit(cls, text: Tokens) -> "Topics":
        plain = (text.masked != END) & (text.masked != MASK)
        counts = Tally.counting(text.keys[plain], text.cells[plain], _LEAST_CELLS, _MOST_WORDS)
        words = Tally(counts.keys, np.log1p(text.height / counts.values))
        rows = _unit_rows(text, words)
        mean = rows.mean(axis=0)
        variances, axes = np.linalg.eigh((rows.T @ rows).toarray() / text.height - np.outer(mean, mean))
        return cls(words, np.ascontiguousarray(axes[:, variances > 1e-3][:, ::-1][:, :_MOST_TOPICS]))

    def of(self, text: Tokens) -> Floats:
        return _unit_rows(text, self.words) @ self.axes


def _unit_rows(text: Tokens, words: Tally) -> sparse.csr_array:
    places = words.places(text.masked)
    cells, places = np.divmod(np.unique((text.cells * _MOST_WORDS + places)[places >= 0]), _MOST_WORDS)
    weights = words.values[places]
    weights /= np.sqrt(np.bincount(cells, weights**2))[cells]
    pointers = np.searchsorted(cells, np.arange(text.height + 1))
    return sparse.csr_array((weights, places, pointers), shape=(text.height, len(words.keys)))
