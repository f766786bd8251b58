"""Cut text of any script into words, each known by a hash that is the same on every machine."""

import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints, Words
from csslm.kernels.machine.jit import compiled
from csslm.kernels.machine.signatures import Out

#: Of a longer cell, so many characters are read: most from its start, and the rest from its end.
MOST_CHARACTERS, _LAST_CHARACTERS = 2000, 500
_BATCH_CHARACTERS = 1 << 20
#: The keys of a cell's end, of a part that varies, and of a word that is not known.
END, MASK, UNKNOWN = 1, 2, 3
_GAP, _LETTER, _DIGIT, _SIGN, _BREAK = range(5)
# These scripts put no spaces between words, so each character stands as one, and pairs of them do the work.
_UNSPACED = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")
_ODD = -0x61C8864680B583EB


class Tokens(NamedTuple):
    """The words of some cells, end to end. Each cell's are followed by `END`."""

    keys: Ints
    #: Whether each word has a digit, the cell that it is in, and where it lies in `text`.
    numbered: Bools
    cells: Ints
    starts: Ints
    stops: Ints
    text: str
    #: The text's characters in lower case.
    letters: Words

    @property
    def height(self) -> int:
        """The number of cells."""
        return int(self.cells[-1]) + 1

    @property
    def masked(self) -> Ints:
        """The keys, with `MASK` for every word that has a digit."""
        return np.where(self.numbered, MASK, self.keys)

    def grams(self, words: Ints) -> tuple[Ints, Ints]:
        """Hash every three characters in a row of some words, edges included. Also give each one's place in `words`."""
        lengths = self.stops[words] - self.starts[words]
        owners = np.repeat(np.arange(len(words)), lengths)
        offsets = np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]
        middle = self.letters[self.starts[words][owners] + offsets].astype(np.int64)
        before, after = np.roll(middle, 1) * (offsets > 0), np.roll(middle, -1) * (offsets < lengths[owners] - 1)
        return before << 42 | middle << 21 | after, owners


class Tally(NamedTuple):
    """Some keys, ascending, and a number for each."""

    keys: Ints
    values: Floats

    @classmethod
    def counting(cls, keys: Ints, cells: Ints | None = None, least: int = 1, most: int = 50_000) -> "Tally":
        """Count the cells that have each key. Keep the `most` commonest among those that `least` cells have."""
        if cells is not None:
            keys = keys[np.unique(joined(keys, cells), return_index=True)[1]]
        distinct, counts = np.unique(keys, return_counts=True)
        kept = np.sort(np.argsort(-counts, kind="stable")[: min(most, int((counts >= least).sum()))])
        return cls(distinct[kept], counts[kept].astype(np.float64))

    def places(self, keys: Ints) -> Ints:
        """Return each key's place, or −1."""
        if not len(self.keys):
            return np.full(len(keys), -1)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, places, -1)

    def of(self, keys: Ints) -> Floats:
        """Return each key's number, or zero."""
        return np.append(self.values, 0.0)[self.places(keys)]


def joined(first: Ints, second: Ints) -> Ints:
    """Hash pairs of keys."""
    words = (first * _ODD ^ first >> 31) + second
    return (words ^ words >> 29) * _ODD


def of_sequences(keys: Ints, cells: Ints) -> Ints:
    """Hash each cell's keys in their order. Every cell has some."""
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    return np.add.reduceat(joined(keys, np.arange(len(keys)) - starts[cells]), starts)


def batches(cells: Sequence[str], characters: int = _BATCH_CHARACTERS) -> Iterator[Tokens]:
    """Cut cells into words, about so many characters at a time."""
    sizes = np.minimum(np.fromiter(map(len, cells), np.int64, len(cells)), MOST_CHARACTERS) + 1
    starts = np.flatnonzero(np.diff(np.cumsum(sizes) // characters, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(cells)], strict=False):
        yield of(cells[start:stop])


def of(cells: Sequence[str]) -> Tokens:
    """Cut at least one cell into words."""
    text = (
        "\0".join([_shortened(cell) if len(cell) > MOST_CHARACTERS or "\0" in cell else cell for cell in cells]) + "\0"
    )
    text = unicodedata.normalize("NFKC", text).replace("i\u0307", "i")  # That is what lower case makes of "İ".
    points = np.frombuffer(text.encode("utf-32-le", "replace"), np.int32)
    table = np.zeros((2, points.max() + 1), np.int32)
    present = np.flatnonzero(np.bincount(points))
    table[:, present] = np.array([_read(point) for point in present.tolist()]).T
    letters, found = table[0].take(points), np.empty((4, len(points)), np.int64)
    keys, numbered, starts, stops = found[:, : _cut(letters, table[1].take(points), *found)].copy()
    ends = keys == END
    return Tokens(keys, numbered > 0, np.cumsum(ends) - ends, starts, stops, text, letters)


def _shortened(cell: str) -> str:
    if len(cell) > MOST_CHARACTERS:
        cell = f"{cell[: MOST_CHARACTERS - _LAST_CHARACTERS]} {cell[-_LAST_CHARACTERS:]}"
    return cell.replace("\0", " ")


@lru_cache(maxsize=1 << 14)
def _read(point: int) -> tuple[int, int]:
    """Return a character in lower case, and its part in a word."""
    character = chr(point)
    group, lower = unicodedata.category(character), ord(character.casefold()[0])
    if group[0] in "LM" or character == "_":
        return lower, _SIGN if unicodedata.name(character, "").startswith(_UNSPACED) else _LETTER
    return lower, _DIGIT if group[0] == "N" else _SIGN if group == "So" else _GAP if point else _BREAK


@compiled
def _cut(
    letters: Words, parts: Words, keys: Out[Ints], numbered: Out[Ints], starts: Out[Ints], stops: Out[Ints]
) -> int:
    count, place = 0, 0
    while place < len(parts):
        start, key, digits = place, 0, 0
        while parts[place] == _LETTER or parts[place] == _DIGIT:
            key = ((key ^ key >> 29) + letters[place]) * _ODD
            digits = digits + parts[place] - 1
            place = place + 1
        if place == start:
            key, place = END if parts[place] == _BREAK else letters[place] * _ODD, place + 1
        if parts[start] != _GAP:
            keys[count], numbered[count], starts[count], stops[count] = key, digits, start, place
            count += 1
    return count
