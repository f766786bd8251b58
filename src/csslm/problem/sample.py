"""The training rows in canonical form: no zero weights, no duplicates, and an order set by content alone.

Merging equal rows into weights leaves the problem as it was. It makes the fit independent of row order and of
weights versus repeats, and it removes the exact singularities that duplicates put in the kernel matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from csslm.kernels.arrays import Bools, Floats, Ints, Keys, Rows, take_rows
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty
from csslm.kernels.sums.sparse import compressed


@dataclass(frozen=True)
class Sample:
    """Distinct weighted rows, the normal ones first. Within a class the order is as good as random."""

    rows: Rows
    weights: Floats
    #: How many of the rows are normal.
    normal: int
    #: A hash of each row and its class, ascending.
    keys: Keys

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def m(self) -> float:
        """The weight of the normal rows."""
        return float(self.weights[: self.normal].sum())

    @property
    def n(self) -> float:
        """The weight of the anomalies."""
        return float(self.weights[self.normal :].sum())

    def take(self, index: Ints, weights: Floats) -> "Sample":
        """Return the rows at ascending positions, with new weights."""
        return Sample(take_rows(self.rows, index), weights, int(np.searchsorted(index, self.normal)), self.keys[index])


def canonical(X: Rows, anomalous: Bools, weights: Floats, *, numbered: bool = False) -> tuple[Sample, Ints]:
    """Return the sample, and for each row of X its position there, or −1 if its weight is zero.

    With `numbered`, X is a kernel matrix and the sample holds row numbers in place of rows.
    """
    if sparse.issparse(X):
        pointers, columns, values = compressed(X)
    else:
        pointers, columns = np.arange(len(X) + 1) * X.shape[1], np.empty(0, np.int64)
        values = np.ascontiguousarray(X).ravel()
    bits = values.view(np.uint64)
    keys = _hash_rows(pointers, columns, bits) >> np.uint64(1) | anomalous.astype(np.uint64) << np.uint64(63)
    order = _by_key(keys, np.flatnonzero(weights != 0))
    keys = keys[order]
    fresh = _differs_from_previous(pointers, columns, values, order, keys)
    starts = np.flatnonzero(fresh)
    first = order[starts]
    position = np.full(X.shape[0], -1)
    position[order] = np.cumsum(fresh) - 1
    merged = weights[order] if len(starts) == len(order) else np.add.reduceat(weights[order], starts)
    normal = len(first) - int(np.count_nonzero(anomalous[first]))
    rows = first if numbered else take_rows(X, first)
    return Sample(rows, merged, normal, keys[starts]), position


def _by_key(keys: Keys, rows: Ints) -> Ints:
    """Order ascending row numbers by their keys.

    NumPy sorts values many times as fast as it finds their order. So each row's number replaces the low bits of its
    key, and a second sort, quick on what is nearly in order, mends the few ties that this makes.
    """
    low = np.uint64((1 << len(keys).bit_length()) - 1)
    packed = keys[rows] & ~low | rows.view(np.uint64)
    packed.sort()
    order = np.bitwise_and(packed, low, out=packed).view(np.int64)
    return order[np.argsort(keys[order], kind="stable")]


@inlined
def mix(word: np.uint64) -> np.uint64:
    """Spread each of a word's bits over all of them."""
    word = (word ^ word >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    word = (word ^ word >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return word ^ word >> np.uint64(32)


@usual(Job.SOLVING)
@compiled
def _hash_rows(pointers: Ints, columns: Ints, bits: Keys) -> Keys:
    """Sum a hash of each nonzero entry, so that a row hashes alike dense or sparse, and −0 like 0."""
    keys = empty(len(pointers) - 1, np.uint64)
    for row in range(len(keys)):
        key = np.uint64(0)
        for entry in range(pointers[row], pointers[row + 1]):
            column = columns[entry] if len(columns) else entry - pointers[row]
            word = bits[np.uintp(entry)]
            mixed = mix(word + np.uint64(column + 1) * np.uint64(0x9E3779B97F4A7C15))
            key += mixed if word << np.uint64(1) else np.uint64(0)
        keys[row] = key
    return keys


@usual(Job.SOLVING)
@compiled
def _differs_from_previous(pointers: Ints, columns: Ints, values: Floats, order: Ints, keys: Keys) -> Bools:
    """Compare neighbours with equal keys value by value, so that a hash collision merges nothing."""
    fresh = empty(len(order), np.bool_)
    for place in range(len(order)):
        fresh[place] = True
        if place == 0 or keys[place] != keys[place - 1]:
            continue
        this, that = pointers[order[place]], pointers[order[place - 1]]
        length = pointers[order[place] + 1] - this
        differs = length != pointers[order[place - 1] + 1] - that
        if not differs:
            for k in range(length):
                differs |= values[this + k] != values[that + k]
            for k in range(length if len(columns) else 0):
                differs |= columns[this + k] != columns[that + k]
        fresh[place] = differs
    return fresh
