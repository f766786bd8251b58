"""The cells of free text that are unlike all the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from csslm.detector.scanning import findings, gaps
from csslm.detector.scanning.findings import Kind
from csslm.detector.scoring.phrases import cell_in_words
from csslm.features.coders.texts import RARE, Text
from csslm.kernels.arrays import Floats

# Templates are errors if all others are so many times as common, and if together they have at most this share of rows.
_GAP, _MOST_RARE = 8.0, 0.02
# Where templates are all about as common, the least difference in strangeness would look like a gap.
_LEAST_GAP = 3.0


@dataclass(frozen=True)
class Wording:
    name: str
    #: The column's place among those in use.
    place: int
    coder: Text
    #: A cell is wrong if its template has fewer peers than this, or if its strangeness is past these limits.
    least_peers: float
    limits: gaps.Limits

    @classmethod
    def fit(
        cls, name: str, place: int, coder: Text, values: pl.Series, cells: Floats, standard: gaps.GapStandard
    ) -> "Wording":
        peers, rows = np.unique(coder.peers(values), return_counts=True)
        below = np.append(0, np.cumsum(rows)[:-1])
        apart = (peers >= _GAP * (np.append(0, peers[:-1]) + 1)) & (below <= max(_MOST_RARE * len(values), 1))
        return cls(
            name,
            place,
            coder,
            float(peers[apart].max(initial=0.0)) / _GAP**0.5,
            gaps.limits(cells[:, place], standard._replace(least_gap=_LEAST_GAP)),
        )

    def find(self, values: pl.Series, cells: Floats) -> Iterator[pl.DataFrame]:
        strangeness = cells[:, self.place]
        wrong = strangeness > self.limits.high
        if self.least_peers:
            doubted = np.flatnonzero(strangeness >= self.coder.grammar.rarities(np.array(self.least_peers)))
            wrong[doubted] |= self.coder.peers(values.gather(doubted)) < self.least_peers
        if len(rows := np.flatnonzero(wrong)):
            remarks = (remark or RARE for remark in self.coder.remarks(values.gather(rows)))
            phrases = [cell_in_words(self.name, *parts) for parts in zip(values.gather(rows), remarks, strict=True)]
            yield findings.of(rows, self.name, Kind.WORDING, phrases, 0.5 + 0.1 * strangeness[rows])
