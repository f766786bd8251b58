"""The words, pairs of words and spellings that are commoner among the labelled anomalies than among normal cells."""

from dataclasses import dataclass

import numpy as np

from csslm.features.language import tokens
from csslm.features.language.tokens import END, MASK, Tally, Tokens
from csslm.kernels.arrays import Bools, Floats, Ints

# A labelled cell counts for this much less towards its own words. Else any rare word would seem to give the label away.
_SELF_SHARE = 0.7


@dataclass(frozen=True)
class LabelledTerms:
    #: The labelled cells, by a hash of all their words.
    seen: Tally
    #: For each word and pair, how many of them have it, and how many would if they were like the normal cells.
    found: Tally
    expected: Floats
    #: For each run of three characters, the strength of the most telling word that has it and that two cells share.
    grams: Tally

    @classmethod
    def fit(cls, anomalies: Tokens, normal: Tokens) -> "LabelledTerms":
        found = _counted(anomalies)
        expected = (_counted(normal, found).of(found.keys) + 0.5) * anomalies.height / normal.height
        keys, words = np.unique(anomalies.keys[~anomalies.numbered], return_index=True)
        strengths = Tally(found.keys, _strength(found.values - 1, expected)).of(keys)
        grams, owners = anomalies.grams(np.flatnonzero(~anomalies.numbered)[words[strengths > 0]])
        distinct, places = np.unique(grams, return_inverse=True)
        best = np.zeros(len(distinct))
        np.maximum.at(best, places, strengths[strengths > 0][owners])
        seen = Tally.counting(tokens.of_sequences(anomalies.keys, anomalies.cells))
        return cls(seen, found, expected, Tally(distinct, best))

    def strengths(self, text: Tokens, new: Bools) -> Floats:
        """Tell how much each token speaks for an anomaly. One that is `new` may do so by its spelling."""
        self_count = _SELF_SHARE * (self.seen.places(tokens.of_sequences(text.keys, text.cells)) >= 0)[text.cells]
        found, expected = np.append(self.found.values, 0.0), np.append(self.expected, 1.0)
        words, pairs = (
            _strength(found[places] - self_count, expected[places]) * usable
            for places, usable in ((self.found.places(keys), usable) for keys, usable in _terms(text))
        )
        grams, owners = text.grams(np.flatnonzero(new))
        words[new] = np.maximum(words[new], np.bincount(owners, self.grams.of(grams)) / np.bincount(owners))
        return np.maximum(words, np.maximum(pairs, np.roll(pairs, -1)))


def _terms(text: Tokens) -> list[tuple[Ints, Bools]]:
    """Return the words and the pairs that end at each token, with marks for those that consist of plain words."""
    keys = text.masked
    plain = (keys != END) & (keys != MASK)
    return [(keys, plain), (tokens.joined(np.roll(keys, 1), keys), plain & np.roll(plain, 1))]


def _counted(text: Tokens, among: Tally | None = None) -> Tally:
    keys, usable = map(np.concatenate, zip(*_terms(text), strict=True))
    usable = usable if among is None else usable & (among.places(keys) >= 0)
    return Tally.counting(keys[usable], np.tile(text.cells, 2)[usable])


def _strength(found: Floats, expected: Floats) -> Floats:
    """Return the logarithm of the evidence, in nats, that a Poisson count is above its expectation."""
    found = np.maximum(found, expected)
    return np.log1p(np.maximum(found * np.log(found / expected) - found + expected, 0.0))
