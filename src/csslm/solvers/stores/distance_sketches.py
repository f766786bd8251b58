"""From small summaries of each part's distances, two cuts that are sure to enclose the best radii."""

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.checks import check_finite
from csslm.problem.quantiles import level
from csslm.problem.radii import best_radii
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample
from csslm.solvers.stores.ledger import Cuts, Ledger
from csslm.solvers.stores.near_spheres import band_rows

_BINS = 256


def sketch(sample: Sample, ledger: Ledger) -> list[Floats]:
    """Summarise each class's active rows as equal bins: their least value, greatest value, weight and count."""
    active, sketches = ledger.active(), []
    for members in np.split(active, [np.searchsorted(active, sample.normal)]):
        values, weights = ledger.gradient[members], sample.weights[members]
        check_finite(values)
        order = np.argsort(values)
        starts = np.arange(0, len(order), len(order) // _BINS + 1)
        counts = np.diff(starts, append=len(order))
        ends = values[order[starts]], values[order[starts + counts - 1]]
        sketches.append(np.array([*ends, np.add.reduceat(weights[order], starts), counts]))
    return sketches


def enclosing(sketches: list[list[Floats]], parameters: Parameters, bands: float) -> Cuts:
    """Return a gradient below any optimal r and one above any optimal r + t, each with some bands to spare.

    The radii rise with every distance, so the bins' least values bound them below and their greatest above.
    """
    normal, anomalies = (np.hstack([of_part[side] for of_part in sketches]) for side in (0, 1))
    least, greatest, weights, counts = np.hstack([normal, anomalies])
    split = normal.shape[1]
    weights[split:] *= parameters.b
    below, above = (cuts_round(values, weights, counts, split, parameters, bands) for values in (least, greatest))
    return Cuts(below.inner, above.outer)


def cuts_round(
    gradient: Floats, bounds: Floats, counts: Floats, split: int, parameters: Parameters, bands: float
) -> Cuts:
    """Do the same for known values, each of which stands for so many rows."""
    floor = gradient.min()
    radii = best_radii(gradient - floor, bounds, split, parameters.prices)
    inner = _widened(gradient[:split], counts[:split], radii.inner.low + floor, bands)
    return Cuts(inner, -_widened(-gradient[split:], counts[split:], -radii.outer.high - floor, bands))


def _widened(values: Floats, counts: Floats, cut: float, bands: float) -> float:
    """Lower a cut until so many bands of rows more lie above it."""
    beyond = int(counts[values >= cut].sum())
    return level(values, counts, beyond + bands * band_rows(beyond))[0]
