"""Estimate each group's level and spread, from as few as a handful of rows a group.

The variances are shrunk towards a power of the group's level, by as much as their scatter round it warrants
(Smyth, "Linear models and empirical Bayes methods", 2004). A group's scale then widens with what is left uncertain.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from csslm.kernels.arrays import Bools, Floats, Ints

# A value this many rough scales from its group's median is left out of the estimates.
_STRAY = 6.0
# Groups are put on one scale at this quantile.
_QUANTILE = 0.999


class Estimates(NamedTuple):
    centres: Floats
    scales: Floats
    #: Each row's deviation from the other rows of its group, in the scale that they would give.
    deviations: Floats


def gain(values: Floats, codes: Ints) -> float:
    """Estimate what a Gaussian for each group gains over one for all, in nats a row."""
    values = values - values.mean()
    counts, _, squares = _moments(values, codes, 0)
    freedom = np.maximum(counts - 1, 0)
    if not freedom.any() or not values.any():
        return 0.0
    # Two rows' worth of the pooled variance keeps small groups from seeming tight by chance.
    variances = (squares + 2 * squares.sum() / freedom.sum()) / (freedom + 2)
    return 0.5 * float(np.average(-np.log(np.maximum(variances / values.var(), 1e-12)), weights=freedom))


def estimate(values: Floats, codes: Ints, groups: int, trusted: Bools) -> Estimates:
    """Fit finite values whose codes are below `groups`. A group without rows gets an enormous scale."""
    # Rounding alone gives this much variance.
    least = max(float(np.diff(np.unique(values)).min()) ** 2 / 12, 1e-12 * float(values.var()))
    kept = trusted | ~_strays(values, codes, groups, least)
    counts, centres, squares = _moments(values[kept], codes[kept], groups)
    freedom = np.maximum(counts - 1, 0)
    prior, trust = _prior(squares / np.maximum(freedom, 1) + least, freedom, centres)

    def scale(own: Ints | slice, rows: Floats, squares: Floats) -> Floats:
        known = trust + np.maximum(rows - 1, 0)
        variance = (trust * prior[own] + np.maximum(squares, 0.0)) / known + least
        distinct, back = np.unique(known, return_inverse=True)
        widening = (special.stdtrit(distinct, _QUANTILE) / special.ndtri(_QUANTILE))[back]
        return np.where(rows > 0, np.sqrt(variance * (1 + 1 / np.maximum(rows, 1))) * widening, 1e100)

    others = counts[codes] - kept
    offsets = values - centres[codes]
    from_others = offsets * counts[codes] / np.maximum(others, 1)
    deviations = from_others / scale(codes, others, squares[codes] - kept * offsets * from_others)
    return Estimates(centres, scale(slice(None), counts, squares), deviations)


def _moments(values: Floats, codes: Ints, groups: int) -> tuple[Floats, Floats, Floats]:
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
    prior, trust = _prior(variances, freedom, medians)
    strays = offsets > _STRAY * np.sqrt((trust * prior + freedom * variances) / (trust + freedom))[codes]
    # Where most of a group is one value, such as zero, the rest are no errors for that.
    strays &= spreads[codes] > 0
    return strays if strays.mean() <= 0.05 else np.zeros(len(values), bool)


def _prior(variances: Floats, freedom: Floats, centres: Floats) -> tuple[Floats, float]:
    """Return the variance that each group's level suggests, and how many rows that suggestion is worth."""
    known = freedom > 0
    if not known.any():
        return np.full(len(variances), variances.mean()), 1.0
    half = freedom[known] / 2
    logs, noise = np.log(variances[known]) - special.digamma(half) + np.log(half), special.polygamma(1, half)
    design = np.ones((len(variances), 1))
    if known.sum() >= 8 and abs(np.sign(centres[known]).sum()) == known.sum():
        sizes = np.abs(centres[known])
        design = np.column_stack([design, np.log(np.clip(np.abs(centres), sizes.min(), sizes.max()))])
    weights = 1 / (noise + 0.1)
    line = np.linalg.lstsq(design[known] * np.sqrt(weights)[:, None], logs * np.sqrt(weights))[0]
    trend = design @ line
    scatter = float(np.average((logs - trend[known]) ** 2 - noise, weights=weights**2))
    # The variance of the logarithm of a chi-square with ν degrees of freedom is near 2/(ν − 1).
    trust = 1 + 2 / max(scatter, 0.05)
    return np.exp(trend + special.digamma(trust / 2) - np.log(trust / 2)), trust
