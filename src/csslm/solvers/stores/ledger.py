"""What a store knows of one part's rows: the gradient of those that are active, and a bound for those shrunk.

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
    """`gradient` is k(x, x) − 2⟨Φ(x), a⟩. A shrunk normal row holds an upper bound on it, and an anomaly a lower."""

    gradient: Floats
    shrunk: Bools | None = None

    def active(self) -> Ints:
        return np.arange(len(self.gradient)) if self.shrunk is None else np.flatnonzero(~self.shrunk)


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


class Unproved(NamedTuple):
    """How many shrunk rows may matter, and a sample of them, in which the first `normal` are normal."""

    number: int
    rows: Rows
    normal: int


def worst_case(estimate: Estimate, rows: Rows, normal: int) -> Floats:
    """Return the bounds that a ledger holds for these rows."""
    gradient, error = estimate.gradient(rows)
    return gradient + np.where(np.arange(len(gradient)) < normal, error, -np.inf if estimate.is_lower_bound else -error)


def moved(sample: Sample, ledger: Ledger | None, kernel: Kernel, move: Move) -> Ledger:
    """Measure the active rows after a move. An overflow is left for the caller to find."""
    if ledger is None or ledger.shrunk is None:
        return Ledger(_after(kernel, sample.rows, None if move.from_origin or not ledger else ledger.gradient, move))
    active, gradient = ledger.active(), ledger.gradient.copy()
    before = None if move.from_origin else gradient[active]
    gradient[active] = _after(kernel, take_rows(sample.rows, active), before, move._replace(places=None))
    return Ledger(gradient, ledger.shrunk)


def _after(kernel: Kernel, rows: Rows, gradient: Floats | None, move: Move) -> Floats:
    if rows.shape[0] == 0:
        return np.empty(0)
    with np.errstate(over="ignore", invalid="ignore"):
        before, twice = kernel.diagonal(rows) if gradient is None else gradient, 2.0 * move.vector.coef
        if move.error or move.places is None:
            return before - kernel.product_within(rows, move.vector.rows, twice, move.error)
        return before - kernel.product_among(rows, move.vector.rows, twice, move.places)


def shrink(sample: Sample, ledger: Ledger, cuts: Cuts) -> Ledger:
    """Stop measuring the rows that seem not to matter."""
    return only_active(sample, ledger, np.flatnonzero(cuts.matter(ledger.gradient, sample.normal)))


def only_active(sample: Sample, ledger: Ledger, places: Ints) -> Ledger:
    """Stop measuring all but some of the active rows. Nothing is proved about the others yet."""
    gradient, shrunk = np.where(np.arange(len(sample)) < sample.normal, np.inf, -np.inf), np.ones(len(sample), bool)
    gradient[places], shrunk[places] = ledger.gradient[places], False
    return Ledger(gradient, shrunk)


def followed(sample: Sample, ledger: Ledger, cuts: Cuts, drift: float, change: Estimate | None) -> Ledger:
    """Allow for a move that has changed no gradient by more than `drift`.

    A row which that would put in doubt gets its own share of the `change`, if there is one.
    """
    assert ledger.shrunk is not None
    sides = np.where(np.arange(len(sample)) < sample.normal, 1.0, -1.0)
    loosened = Ledger(ledger.gradient + drift * sides * ledger.shrunk, ledger.shrunk)
    if change is None:
        return loosened
    for places, rows in _unproved_chunks(sample, loosened, cuts):
        products, errors = change.products(rows)
        loosened.gradient[places] = ledger.gradient[places] + 2.0 * (sides[places] * errors - products)
    return loosened


def screened(sample: Sample, ledger: Ledger, cuts: Cuts, estimate: Estimate) -> Ledger:
    """Bound the rows in doubt afresh."""
    gradient = ledger.gradient.copy()
    for places, rows in _unproved_chunks(sample, ledger, cuts):
        gradient[places] = worst_case(estimate, rows, int(np.searchsorted(places, sample.normal)))
    return Ledger(gradient, ledger.shrunk)


def restored(sample: Sample, ledger: Ledger, cuts: Cuts, kernel: Kernel, centre: Expansion) -> Ledger:
    """Measure the rows in doubt, which stay active from then on."""
    gradient, shrunk = ledger.gradient.copy(), np.array(ledger.shrunk)
    for places, rows in _unproved_chunks(sample, ledger, cuts):
        gradient[places], shrunk[places] = _after(kernel, rows, None, Move(centre, True)), False
    return Ledger(gradient, shrunk)


def unproved(sample: Sample, ledger: Ledger, cuts: Cuts, most: int) -> Unproved:
    places = _in_doubt(sample, ledger, cuts)
    probes = places[:: len(places) // most + 1]
    return Unproved(len(places), take_rows(sample.rows, probes), int(np.searchsorted(probes, sample.normal)))


def _in_doubt(sample: Sample, ledger: Ledger, cuts: Cuts) -> Ints:
    assert ledger.shrunk is not None
    return np.flatnonzero(ledger.shrunk & cuts.matter(ledger.gradient, sample.normal))


def _unproved_chunks(sample: Sample, ledger: Ledger, cuts: Cuts) -> Iterator[tuple[Ints, Rows]]:
    """Yield places and their rows in chunks, so that nearly all the rows are never copied at once."""
    places, step = _in_doubt(sample, ledger, cuts), max(4096, (1 << 21) // sample.rows.shape[1])
    for top in range(0, len(places), step):
        yield places[top : top + step], take_rows(sample.rows, places[top : top + step])
