"""What a store knows of one part's rows: the gradient of those that are awake, and a bound for those asleep.

Each function takes the part and its ledger. One that returns a ledger leaves the old one as it was.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Expansion, Floats, Ints, Rows, take_rows
from csslm.kernels.functions import Kernel
from csslm.problem.sample import Sample
from csslm.solvers.stores.centre_estimates import Estimate


class Ledger(NamedTuple):
    """`gradient` is k(x, x) − 2⟨Φ(x), a⟩. Asleep, a normal row holds an upper bound on it, and an anomaly a lower."""

    gradient: Floats
    asleep: Bools | None = None

    def awake(self) -> Ints:
        return np.arange(len(self.gradient)) if self.asleep is None else np.flatnonzero(~self.asleep)


class Move(NamedTuple):
    """A vector to add to the centre, or to the origin."""

    vector: Expansion
    from_origin: bool
    #: About how far off it may leave a gradient.
    error: float = 0.0
    #: Where the vector's rows are in the part, if that is known.
    places: Ints | None = None


class Cuts(NamedTuple):
    """A normal row whose gradient is below `inner` does not matter, nor does an anomaly above `outer`."""

    inner: float
    outer: float

    def matter(self, gradient: Floats, normal: int) -> Bools:
        return ~np.concatenate([gradient[:normal] < self.inner, gradient[normal:] > self.outer])


class Doubts(NamedTuple):
    """How many sleeping rows may matter, and a sample of them, in which the first `normal` are normal."""

    number: int
    rows: Rows
    normal: int


def worst_case(estimate: Estimate, rows: Rows, normal: int) -> Floats:
    """Return the bounds that a ledger holds for these rows."""
    gradient, error = estimate.gradient(rows)
    return gradient + np.where(np.arange(len(gradient)) < normal, error, -np.inf if estimate.is_lower_bound else -error)


def moved(sample: Sample, ledger: Ledger | None, kernel: Kernel, move: Move) -> Ledger:
    """Measure the waking rows after a move. An overflow is left for the caller to find."""
    if ledger is None or ledger.asleep is None:
        return Ledger(_after(kernel, sample.rows, None if move.from_origin or not ledger else ledger.gradient, move))
    awake, gradient = ledger.awake(), ledger.gradient.copy()
    before = None if move.from_origin else gradient[awake]
    gradient[awake] = _after(kernel, take_rows(sample.rows, awake), before, move._replace(places=None))
    return Ledger(gradient, ledger.asleep)


def _after(kernel: Kernel, rows: Rows, gradient: Floats | None, move: Move) -> Floats:
    if rows.shape[0] == 0:
        return np.empty(0)
    with np.errstate(over="ignore", invalid="ignore"):
        before, twice = kernel.diagonal(rows) if gradient is None else gradient, 2.0 * move.vector.coef
        if move.error or move.places is None:
            return before - kernel.product_within(rows, move.vector.rows, twice, move.error)
        return before - kernel.product_among(rows, move.vector.rows, twice, move.places)


def put_to_sleep(sample: Sample, ledger: Ledger, cuts: Cuts) -> Ledger:
    """Stop measuring the rows that seem not to matter."""
    return only_awake(sample, ledger, np.flatnonzero(cuts.matter(ledger.gradient, sample.normal)))


def only_awake(sample: Sample, ledger: Ledger, places: Ints) -> Ledger:
    """Stop measuring all but some of the waking rows. Nothing is proved about the others yet."""
    gradient, asleep = np.where(np.arange(len(sample)) < sample.normal, np.inf, -np.inf), np.ones(len(sample), bool)
    gradient[places], asleep[places] = ledger.gradient[places], False
    return Ledger(gradient, asleep)


def followed(sample: Sample, ledger: Ledger, cuts: Cuts, drift: float, change: Estimate | None) -> Ledger:
    """Allow for a move that has changed no gradient by more than `drift`.

    A row which that would put in doubt gets its own share of the `change`, if there is one.
    """
    assert ledger.asleep is not None
    sides = np.where(np.arange(len(sample)) < sample.normal, 1.0, -1.0)
    loosened = Ledger(ledger.gradient + drift * sides * ledger.asleep, ledger.asleep)
    if change is None:
        return loosened
    for places, rows in _chunks_in_doubt(sample, loosened, cuts):
        products, errors = change.products(rows)
        loosened.gradient[places] = ledger.gradient[places] + 2.0 * (sides[places] * errors - products)
    return loosened


def screened(sample: Sample, ledger: Ledger, cuts: Cuts, estimate: Estimate) -> Ledger:
    """Bound the rows in doubt afresh."""
    gradient = ledger.gradient.copy()
    for places, rows in _chunks_in_doubt(sample, ledger, cuts):
        gradient[places] = worst_case(estimate, rows, int(np.searchsorted(places, sample.normal)))
    return Ledger(gradient, ledger.asleep)


def woken(sample: Sample, ledger: Ledger, cuts: Cuts, kernel: Kernel, centre: Expansion) -> Ledger:
    """Measure the rows in doubt, which stay awake from then on."""
    gradient, asleep = ledger.gradient.copy(), np.array(ledger.asleep)
    for places, rows in _chunks_in_doubt(sample, ledger, cuts):
        gradient[places], asleep[places] = _after(kernel, rows, None, Move(centre, True)), False
    return Ledger(gradient, asleep)


def doubts(sample: Sample, ledger: Ledger, cuts: Cuts, most: int) -> Doubts:
    places = _in_doubt(sample, ledger, cuts)
    probes = places[:: len(places) // most + 1]
    return Doubts(len(places), take_rows(sample.rows, probes), int(np.searchsorted(probes, sample.normal)))


def _in_doubt(sample: Sample, ledger: Ledger, cuts: Cuts) -> Ints:
    assert ledger.asleep is not None
    return np.flatnonzero(ledger.asleep & cuts.matter(ledger.gradient, sample.normal))


def _chunks_in_doubt(sample: Sample, ledger: Ledger, cuts: Cuts) -> Iterator[tuple[Ints, Rows]]:
    """Yield places and their rows in chunks, so that nearly all the rows are never copied at once."""
    places, step = _in_doubt(sample, ledger, cuts), max(4096, (1 << 21) // sample.rows.shape[1])
    for top in range(0, len(places), step):
        yield places[top : top + step], take_rows(sample.rows, places[top : top + step])
