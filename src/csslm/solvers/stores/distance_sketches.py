"""From small summaries of each part's distances, two cuts that are sure to enclose the best radii."""

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.kernels.checks import check_finite
from csslm.problem.radii import best_radii
from csslm.problem.regimes import Parameters
from csslm.problem.sample import Sample
from csslm.solvers.stores.ledger import Cuts, Ledger
from csslm.solvers.stores.near_spheres import band_rows

_BINS = 256


def sketch(sample: Sample, ledger: Ledger) -> list[Floats]:
    """Summarise each class's waking rows as equal bins: their least value, greatest value, weight and count."""
    awake, sketches = ledger.awake(), []
    for own in np.split(awake, [np.searchsorted(awake, sample.normal)]):
        values, weights = ledger.gradient[own], sample.weights[own]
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
    normal, anomalies = (np.hstack([own[side] for own in sketches]) for side in (0, 1))
    least, greatest, weights, _ = np.hstack([normal, anomalies])
    split, floor = normal.shape[1], least.min()
    weights[split:] *= parameters.b
    inner = best_radii(least - floor, weights, split, parameters).inner.low + floor
    outer = best_radii(greatest - floor, weights, split, parameters).outer.high + floor
    return Cuts(_widened(normal[0], normal[3], inner, bands), -_widened(-anomalies[1], anomalies[3], -outer, bands))


def _widened(values: Floats, counts: Floats, cut: float, bands: float) -> float:
    """Lower a cut until so many bands of rows more lie above it."""
    beyond = int(counts[values >= cut].sum())
    order = np.argsort(-values)
    last = int(np.searchsorted(np.cumsum(counts[order]), beyond + bands * band_rows(beyond)))
    return float(values[order[last]]) if last < len(order) else -np.inf
