"""A machine's own period, in steps, from the autocorrelation of one column."""

import numpy as np

from csslm.kernels.arrays import Floats

LONGEST, SHORTEST = 2048, 3
# The history must hold so many periods, and the correlation must rise by so much from a trough to a period's peak.
_LEAST_CYCLES, _LEAST_RISE = 5, 0.25


def own_period(values: Floats) -> float:
    """Return the period of evenly spaced values, which need not be whole, or zero. NaN is a missing value."""
    if len(values) < _LEAST_CYCLES * (SHORTEST + 1) or not (values == values).any():
        return 0.0
    correlation = _autocorrelation(values)
    lags = np.arange(2, min(len(values) // _LEAST_CYCLES, LONGEST) + 1)
    own = correlation[lags]
    peaks = (own >= correlation[lags - 1]) & (own > correlation[lags + 1]) & (own > _LEAST_RISE)
    peaks &= own - np.minimum.accumulate(correlation)[lags] > _LEAST_RISE
    if not peaks.any():
        return 0.0
    period = _summit(correlation, int(lags[peaks & (own >= 0.9 * own[peaks].max())][0]))
    # Far multiples tell the fraction more exactly, as long as they keep their height.
    multiple = 2
    while (near := round(multiple * period)) + 3 < len(correlation):
        lag = near - 1 + int(correlation[near - 1 : near + 2].argmax())
        if correlation[lag] < 0.7 * correlation[round(period)] or period < 4:
            break
        period, multiple = _summit(correlation, lag) / multiple, 2 * multiple
    period = round(period) if abs(period - round(period)) < 0.03 else period
    return float(min(period * (1 + (period < SHORTEST)), LONGEST))


def kept(period: Floats) -> Floats:
    """Return how many steps of the past a forecast needs: three periods, and their neighbours."""
    return np.where(period > 0, np.floor(3 * period) + 3, 0.0)


def _autocorrelation(values: Floats) -> Floats:
    """Return it for lags of up to half the length."""
    known = ~np.isnan(values)
    centred, size = np.where(known, values - values[known].mean(), 0.0), 1 << (2 * len(values)).bit_length()
    sums, counts = (np.fft.irfft(np.abs(np.fft.rfft(own, size)) ** 2)[: len(values) // 2] for own in (centred, known))
    means = sums / np.maximum(counts, 1.0)
    return means / means[0] if means[0] > 0 else np.zeros(len(means))


def _summit(correlation: Floats, lag: int) -> float:
    """Return the top of the parabola through a peak and its neighbours."""
    before, own, after = correlation[lag - 1 : lag + 2]
    bend = 2 * own - before - after
    return lag + float(np.clip((after - before) / (2 * bend), -0.5, 0.5)) if bend > 0 else float(lag)
