"""The exact solver's rows when they lie in parts. Only working sets, support vectors and summaries travel.

A row's id is its class, its part and its position there, so ids ascend with the normal rows first. Each sweep
has two steps. Every part measures its rows and returns a sketch of their distances. From the sketches come two
cuts that are sure to enclose the best radii, and every part then lists its rows beyond them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from csslm.kernels.arrays import Expansion, Floats, Ints, Rows, stacked, take_rows
from csslm.kernels.functions import Kernel
from csslm.partitions.parts import Each, Parts
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample, canonical
from csslm.solvers.stores import ledger
from csslm.solvers.stores.distance_sketches import enclosing, sketch
from csslm.solvers.stores.ledger import Cuts, Ledger, Unproved
from csslm.solvers.stores.memory_store import MemoryStore
from csslm.solvers.stores.row_store import MEAN_ROWS, PROBES, Listing, RowStore
from csslm.solvers.stores.thinning import FEWEST_THINNED, THINNING, thinned

_CLASS_SHIFT, _PART_SHIFT = 62, 36
_LISTED_BANDS = 3
#: A thinned copy of at most this many rows is brought here, where it is solved without round trips.
GATHERED_ROWS = 32_000


class PartitionStore(RowStore):
    """A `RowStore` over parts that are `Sample`s. Equal rows in different parts stay apart, which is harmless."""

    def __init__(self, samples: Parts, size: int, kernel: Kernel) -> None:
        self.samples, self.size, self.kernel = samples, size, kernel
        self._numbers = Each(range(len(samples)))
        self._ledgers: Parts | None = None
        self._held: tuple[Ints, Rows] | None = None

    def __len__(self) -> int:
        return self.size

    def thinned(self, b: float) -> RowStore:
        if self.size <= THINNING * max(GATHERED_ROWS, 2 * len(self.samples)):
            return MemoryStore(gathered(self.samples, THINNING, FEWEST_THINNED, b=b), self.kernel)
        samples = self.samples.map(thinned, THINNING, -(-FEWEST_THINNED // len(self.samples)), 0.5, b)
        return PartitionStore(samples, sum(samples.gather(len)), self.kernel)

    def rough_mean(self) -> Expansion:
        return MemoryStore(gathered(self.samples, self.size / MEAN_ROWS, 1), self.kernel).rough_mean()

    def expand(self, ids: Ints, coef: Floats) -> Expansion:
        if not self.kernel.condenses:
            return Expansion(self._rows(ids), coef)
        pieces = self.samples.gather(_expand, self.kernel, *split_ids(ids, len(self.samples), coef))
        return Expansion(None, np.sum([piece.coef for piece in pieces], axis=0))

    def take(self, ids: Ints, others: Ints, coef: Floats, error: float) -> tuple[Rows, Floats]:
        if self.kernel.condenses:
            self._held = None
        else:
            self._rows(np.union1d(ids, others))
        rows = self._rows(ids)
        if not len(others):
            return rows, np.zeros(len(ids))
        return rows, self.kernel.product_within(rows, *self.expand(others, coef), error)

    def _rows(self, ids: Ints) -> Rows:
        """Fetch rows. They are kept, since the next working set and the centre are made of nearly the same ones."""
        missing = ids if self._held is None else np.setdiff1d(ids, self._held[0], assume_unique=True)
        if self._held is None or len(missing):
            rows = stacked(self.samples.gather(_take, *split_ids(missing, len(self.samples))))[in_id_order(missing)]
            if self._held is not None:
                missing, rows = np.concatenate([self._held[0], missing]), stacked([self._held[1], rows])
            order = np.argsort(missing)
            self._held = missing[order], rows[order]
        return self._held[1][np.searchsorted(self._held[0], ids)]

    def _update(self, function: Callable[..., Ledger], *arguments: Any) -> None:
        self._ledgers = self.samples.map(function, self._ledgers, *arguments)

    def _cuts(self, parameters: Parameters, bands: float) -> Parts:
        return self.samples.map(sketch, self._ledgers).combine(enclosing, parameters, bands)

    def unproved(self, cuts: Cuts) -> Unproved:
        pieces = self.samples.gather(ledger.unproved, self._ledgers, cuts, -(-PROBES // len(self.samples)))
        # A probe from a part with few doubts stands for fewer rows, so fewer of them are kept.
        sparsest = max(piece.number / max(piece.rows.shape[0], 1) for piece in pieces)
        steps = [max(round(sparsest * piece.rows.shape[0] / max(piece.number, 1)), 1) for piece in pieces]
        normal = [piece.rows[: piece.normal : step] for piece, step in zip(pieces, steps, strict=True)]
        anomalies = [piece.rows[piece.normal :: step] for piece, step in zip(pieces, steps, strict=True)]
        number = sum(piece.number for piece in pieces)
        return Unproved(number, stacked(normal + anomalies), sum(rows.shape[0] for rows in normal))

    def keep_active(self, ids: Ints) -> None:
        self._update(ledger.only_active, *split_ids(ids, len(self.samples)))

    def listed(self, parameters: Parameters, keep: Ints) -> Listing:
        cuts = self._cuts(parameters, _LISTED_BANDS)
        pieces = self.samples.gather(
            _list, self._ledgers, self.kernel, self._numbers, cuts, *split_ids(keep, len(self.samples))
        )

        splits = [piece.normal for piece in pieces]
        ids, weights, _, diagonal, gradient = map(list, zip(*pieces, strict=True))
        del pieces

        def joined(columns: list[Any]) -> Any:
            """Put every part's normal rows first, and free the parts' arrays, since a listing can be large."""
            halves = [np.split(column, [split]) for column, split in zip(columns, splits, strict=True)]
            columns.clear()
            present = [half for pair in halves for half in pair if len(half)]
            if all(half.strides == (0,) and half[0] == present[0][0] for half in present):
                return np.broadcast_to(present[0][0], sum(map(len, present)))
            return np.concatenate([half[side] for side in (0, 1) for half in halves])

        return Listing(joined(ids), joined(weights), sum(splits), joined(diagonal), joined(gradient))


def ids_of(sample: Sample, part: int, places: Ints) -> Ints:
    """Return the ids of the rows at these positions of a part."""
    return (places >= sample.normal).astype(np.int64) << _CLASS_SHIFT | part << _PART_SHIFT | places


def split_ids(ids: Ints, parts: int, *values: Floats) -> tuple[Each, ...]:
    """Return each part's positions among ascending ids, and its share of each array of matching values."""
    starts = [side << _CLASS_SHIFT | part << _PART_SHIFT for side in (0, 1) for part in range(parts)]
    borders = np.searchsorted(ids, starts[1:])

    def by_part(array: Any) -> Each:
        pieces = np.split(array, borders)
        return Each(np.concatenate(pair) for pair in zip(pieces[:parts], pieces[parts:], strict=True))

    places = by_part(ids)
    for part_ids in places:
        part_ids &= (1 << _PART_SHIFT) - 1
    return places, *map(by_part, values)


def in_id_order(ids: Ints) -> Ints:
    """Return the index that takes results, joined part after part, back to the order of ascending ids."""
    return np.argsort(np.argsort(ids & (1 << _CLASS_SHIFT) - 1, kind="stable"))


def gathered(samples: Parts, factor: float, fewest: int, phase: float = 0.5, b: float = 1.0) -> Sample:
    """Thin every part, and bring what is left here as one sample."""
    pieces = samples.gather(thinned, factor, -(-fewest // len(samples)), phase, b)
    anomalous = np.concatenate([np.arange(len(piece)) >= piece.normal for piece in pieces])
    weights = np.concatenate([piece.weights for piece in pieces])
    return canonical(stacked([piece.rows for piece in pieces]), anomalous, weights)[0]


def _take(sample: Sample, places: Ints) -> Rows:
    return take_rows(sample.rows, places)


def _expand(sample: Sample, kernel: Kernel, places: Ints, coef: Floats) -> Expansion:
    return kernel.condense(take_rows(sample.rows, places), coef)


def _compact(values: Floats) -> Floats:
    """Store equal values once. Weights and k(x, x) usually are equal."""
    return np.broadcast_to(values[0], len(values)) if len(values) and np.ptp(values) == 0 else values


def _list(sample: Sample, known: Ledger, kernel: Kernel, part: int, cuts: Cuts, kept: Ints) -> Listing:
    gradient, listed = known.gradient, cuts.matter(known.gradient, sample.normal)
    if known.shrunk is not None:
        listed &= ~known.shrunk
    listed[kept] = True
    places = np.flatnonzero(listed)
    diagonal = kernel.diagonal(take_rows(sample.rows, places)) if len(places) else np.empty(0)
    normal = int(np.searchsorted(places, sample.normal))
    return Listing(
        ids_of(sample, part, places), _compact(sample.weights[places]), normal, _compact(diagonal), gradient[places]
    )
