"""How a column's normal cells are worded: their words, which word follows which, and their templates.

A template is what is left of a cell once the parts that vary are masked. Those are the words with a digit, and any word
in a slot, which is a place that training filled with many different words, as it does a user's name.

A cell that was learnt from is not counted towards itself. So it is as surprising as it would be if it were new.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csslm.features.language import tokens
from csslm.features.language.tokens import END, MASK, UNKNOWN, Tally, Tokens
from csslm.kernels.arrays import Bools, Floats, Ints

# A word, a pair or a template is known if so many other cells have it.
_KNOWN = 2
_LEAST_IN_A_SLOT = 12


class Parsed(NamedTuple):
    """For each token, its surprisal in nats, and whether it is a new word. For each cell, figures of its template."""

    surprisals: Floats
    new: Bools
    templates: Ints
    #: How many cells of training had the template, or zero if it is not known, and how many tokens it has.
    peers: Floats
    lengths: Floats


@dataclass(frozen=True)
class Grammar:
    #: The cells that were learnt from, by a hash of all their words.
    seen: Tally
    words: Tally
    #: The runs of three characters in those words.
    grams: Tally
    slots: Tally
    #: How many cells have each masked token, and each pair of them, and the chance of a new pair after each token.
    firsts: Tally
    pairs: Tally
    escapes: Tally
    templates: Tally

    @classmethod
    def fit(cls, text: Tokens) -> "Grammar":
        seen = Tally.counting(tokens.of_sequences(text.keys, text.cells))
        words = Tally.counting(text.masked, text.cells, _KNOWN)
        known = _known(text, words, 1.0)
        firsts = np.unique(known, return_index=True)[1]
        grams = Tally.counting(text.grams(firsts[_are_words(known[firsts])])[0])

        contexts, anchored = _contexts(known)
        filled = anchored & (known != END) & (known != MASK)
        slots = Tally.counting(contexts[filled], text.keys[filled], _LEAST_IN_A_SLOT)
        keys, kept = _masked(known, slots)
        keys, cells = keys[kept], text.cells[kept]
        before = np.roll(keys, 1)
        pairs = Tally.counting(tokens.joined(before, keys), cells, _KNOWN)
        lone = (pairs.of(tokens.joined(before, keys)) <= _KNOWN) | (keys == UNKNOWN)
        every = Tally.counting(before, least=_KNOWN)
        escapes = Tally(every.keys, (Tally.counting(before[lone]).of(every.keys) + 0.5) / (every.values + 1))
        templates = Tally.counting(tokens.of_sequences(keys, cells), least=_KNOWN)
        return cls(seen, words, grams, slots, Tally.counting(keys, cells, _KNOWN), pairs, escapes, templates)

    @property
    def cells(self) -> float:
        return float(self.seen.values.sum())

    def has_seen(self, text: Tokens) -> Floats:
        """Give 1 for each cell that was learnt from, and 0 for the others."""
        return np.minimum(self.seen.of(tokens.of_sequences(text.keys, text.cells)), 1.0)

    def parse(self, text: Tokens) -> Parsed:
        itself = self.has_seen(text)
        every, kept = _masked(_known(text, self.words, itself[text.cells]), self.slots)
        keys, cells = every[kept], text.cells[kept]
        before = np.roll(keys, 1)
        self_count = itself[cells]
        unknown = keys == UNKNOWN
        together = self.pairs.of(tokens.joined(before, keys)) - self_count
        escapes = self.escapes.of(before)
        anywhere = np.maximum(self.firsts.of(keys) - self_count, 0.5) / (self.firsts.values.sum() + 1)
        # A new word costs less than the rarest known one if it is spelt like the others, and more if it is not.
        grams, owners = text.grams(np.flatnonzero(kept)[unknown])
        foreign = np.bincount(owners, self.grams.places(grams) < 0) / np.bincount(owners)
        anywhere[unknown] = (0.5 / (self.firsts.values.sum() + 1)) ** (0.75 + 0.5 * foreign)
        chances = np.where(
            (together >= _KNOWN) & ~unknown,
            together / np.maximum(self.firsts.of(before) - self_count, np.maximum(together, 1.0)),
            np.where(escapes > 0, escapes, 1.0) * anywhere,
        )
        surprisals, templates = np.zeros(len(kept)), tokens.of_sequences(keys, cells)
        surprisals[kept] = -np.log(chances)
        peers = self.templates.of(templates)
        lengths = np.bincount(cells).astype(np.float64)
        return Parsed(surprisals, every == UNKNOWN, templates, peers * (peers - itself >= _KNOWN), lengths)

    def rarities(self, peers: Floats) -> Floats:
        """Tell how much rarer than a typical one each template is, on the scale that categories have."""
        typical = math.fsum(self.templates.values**2) / self.cells
        return 0.75 * np.log(np.maximum(typical / np.maximum(peers, 0.5), 1.0))


def _are_words(keys: Ints) -> Bools:
    return (keys != END) & (keys != MASK) & (keys != UNKNOWN)


def _known(text: Tokens, words: Tally, itself: Floats | float) -> Ints:
    keys = text.masked
    return np.where(_are_words(keys) & (words.of(keys) - itself < _KNOWN), UNKNOWN, keys)


def _contexts(keys: Ints) -> tuple[Ints, Bools]:
    """Hash the two tokens before each and the one after it. Also mark those that have a known word among the three."""
    before, after = np.roll(keys, 1), np.roll(keys, -1)
    earlier = np.where(before == END, END, np.roll(keys, 2))
    anchored = _are_words(earlier) | _are_words(before) | _are_words(after)
    return tokens.joined(tokens.joined(earlier, before), after), anchored


def _masked(known: Ints, slots: Tally) -> tuple[Ints, Bools]:
    """Mask what stands in a slot. Also mark the tokens to keep, which are all but the masks that follow another."""
    keys = np.where((slots.places(_contexts(known)[0]) >= 0) & (known != END), MASK, known)
    return keys, (keys != MASK) | (np.roll(keys, 1) != MASK)
