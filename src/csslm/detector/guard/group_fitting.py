"""Estimate each group's level and spread, from as few as a handful of rows a group.

The logarithm of a group's variance is shrunk towards a line in the logarithm of its level, by as much as the groups'
scatter round that line warrants. The group's scale then widens with what is left uncertain, as Student's t does.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from csslm.kernels.arrays import Bools, Floats, Ints

# A value this many rough scales from its group's median is left out of the estimates.
_STRAY = 6.0
# Groups are put on one scale at this quantile.
_QUANTILE = 0.999
# Among constant groups, one of a single row has at least this share of the column's spread.
_UNPROVED = 0.1


class Estimates(NamedTuple):
    centres: Floats
    scales: Floats
    #: Each row's deviation from the other rows of its group, in the scale that they would give.
    deviations: Floats
    #: The groups of several rows that all have one value.
    constant: Ints


def estimate(values: Floats, codes: Ints, groups: int, trusted: Bools, spread: float) -> Estimates:
    """Fit finite values in groups numbered from 0. `spread` is the whole column's, less any gross errors."""
    # Rounding alone gives this much variance.
    least = max(float(np.diff(np.unique(values)).min()) ** 2 / 12, (1e-8 * spread) ** 2)
    kept = trusted | ~_strays(values, codes, groups, least)
    counts, centres, squares = moments(values[kept], codes[kept], groups)
    freedom = np.maximum(counts - 1, 0)
    trend, scatter = _prior(squares / np.maximum(freedom, 1) + least, freedom, centres)

    # Where most groups never vary they tell nothing of those that do, so each is only as tight as its own rows show.
    constant = (squares <= 1e-6 * least) & (counts > 1)
    unproved = _UNPROVED * spread * (2 * constant.sum() > (counts > 1).sum())

    def scale(members: Ints | slice, rows: Floats, squares: Floats) -> Floats:
        sample_variance = np.maximum(squares, 0.0) / np.maximum(rows - 1, 1) + least
        variance, known = _shrunk(sample_variance, np.maximum(rows - 1, 0), trend[members], scatter)
        distinct, back = np.unique(known, return_inverse=True)
        widening = (special.stdtrit(distinct, _QUANTILE) / special.ndtri(_QUANTILE))[back]
        found = np.sqrt(variance * (1 + 1 / np.maximum(rows, 1))) * widening
        return np.where(rows > 0, np.maximum(found, unproved / np.maximum(rows, 1)), 1e100)

    others = counts[codes] - kept
    offsets = values - centres[codes]
    from_others = offsets * counts[codes] / np.maximum(others, 1)
    deviations = from_others / scale(codes, others, squares[codes] - kept * offsets * from_others)
    constant &= counts == np.bincount(codes, minlength=groups)
    return Estimates(centres, scale(slice(None), counts, squares), deviations, np.flatnonzero(constant))


def moments(values: Floats, codes: Ints, groups: int) -> tuple[Floats, Floats, Floats]:
    """Return each group's count, mean and sum of squares about it."""
    counts = np.bincount(codes, minlength=groups).astype(np.float64)
    means = np.bincount(codes, values, groups) / np.maximum(counts, 1)
    return counts, means, np.bincount(codes, (values - means[codes]) ** 2, groups).astype(np.float64)


def _quantiles(values: Floats, codes: Ints, groups: int, share: float) -> Floats:
    counts = np.bincount(codes, minlength=groups)
    places = np.cumsum(counts) - counts + np.rint(share * np.maximum(counts - 1, 0)).astype(np.int64)
    return values[np.lexsort((values, codes))][np.minimum(places, len(values) - 1)]


def _strays(values: Floats, codes: Ints, groups: int, least: float) -> Bools:
    """Mark the values that would distort their group's estimates, unless they are too many to be errors."""
    medians = _quantiles(values, codes, groups, 0.5)
    offsets = np.abs(values - medians[codes])
    # Seven in ten Gaussian values are within a standard deviation.
    spreads = _quantiles(offsets, codes, groups, 0.7)
    variances = spreads**2 + least
    freedom = 0.5 * np.maximum(np.bincount(codes, minlength=groups) - 1, 0)
    variances, _ = _shrunk(variances, freedom, *_prior(variances, freedom, medians))
    strays = offsets > _STRAY * np.sqrt(variances)[codes]
    # Where most of a group is one value, such as zero, the rest are no errors for that.
    strays &= spreads[codes] > 0
    return strays if strays.mean() <= 0.05 else np.zeros(len(values), bool)


def _logs(variances: Floats, freedom: Floats) -> tuple[Floats, Floats]:
    """Return unbiased logarithms of sample variances, and the inverse of their own variance."""
    half, back = np.unique(np.maximum(freedom, 0.5) / 2, return_inverse=True)
    bias, precision = (special.digamma(half) - np.log(half))[back], 1 / special.polygamma(1, half)[back]
    return np.log(variances) - bias, precision * (freedom > 0)


def _prior(variances: Floats, freedom: Floats, centres: Floats) -> tuple[Floats, float]:
    """Return the log variance that each group's level suggests, and the variance of the true ones round that."""
    known = freedom > 0
    if not known.any():
        return np.log(variances), 1.0
    logs, precision = _logs(variances[known], freedom[known])
    design = np.ones((len(variances), 1))
    if known.sum() >= 8 and abs(np.sign(centres[known]).sum()) == known.sum():
        sizes = np.abs(centres[known])
        design = np.column_stack([design, np.log(np.clip(np.abs(centres), sizes.min(), sizes.max()))])
    weights = 1 / (1 / precision + 0.1)
    trend = design @ np.linalg.lstsq(design[known] * np.sqrt(weights)[:, None], logs * np.sqrt(weights))[0]
    return trend, max(float(np.average((logs - trend[known]) ** 2 - 1 / precision, weights=weights)), 0.03)


def _shrunk(variances: Floats, freedom: Floats, trend: Floats, scatter: float) -> tuple[Floats, Floats]:
    """Return each group's best guess of its variance, and the degrees of freedom that the guess is worth."""
    logs, precision = _logs(variances, freedom)
    total = precision + 1 / scatter
    # The logarithm of a chi-square with ν degrees of freedom has a variance near 2/(ν − 1).
    return np.exp((precision * logs + trend / scatter) / total), 1 + 2 * total
