"""A machine's own period, in steps, from the autocorrelation of one column."""

import numpy as np

from csslm.kernels.arrays import Floats, Ints

LONGEST, SHORTEST = 2048, 3
# The history must hold so many periods, and the correlation must rise by so much from a trough to a period's peak.
_LEAST_CYCLES, _LEAST_RISE = 5, 0.25
_LEAST_VALUES = 80


def period_of(values: Floats) -> float:
    """Return the period of evenly spaced values, which need not be whole, or zero. NaN is a missing value."""
    if (known := int(np.count_nonzero(values == values))) < _LEAST_VALUES:
        return 0.0
    correlation = _autocorrelation(values)
    lags = np.arange(2, min(known // _LEAST_CYCLES, LONGEST) + 1)
    at_lags = correlation[lags]
    peaks = (at_lags >= correlation[lags - 1]) & (at_lags > correlation[lags + 1]) & (at_lags > _LEAST_RISE)
    peaks &= at_lags - np.minimum.accumulate(correlation)[lags] > _LEAST_RISE
    if not peaks.any():
        return 0.0
    # Noise puts small peaks on the flank of a broad one.
    first = int(lags[peaks & (at_lags >= 0.9 * at_lags[peaks].max())][0])
    period = _summit(correlation, first + int(correlation[first : first + first // 5 + 1].argmax()), first)
    # Far multiples tell the fraction more exactly, as long as they keep their height.
    multiple = 2
    reach = 1 + int(period / 50)
    while (near := round(multiple * period)) + reach + 2 < len(correlation):
        lag = near - reach + int(correlation[near - reach : near + reach + 1].argmax())
        if correlation[lag] < 0.7 * correlation[round(period)] or period < 4:
            break
        period, multiple = _summit(correlation, lag, period) / multiple, 2 * multiple
    period = round(period) if abs(period - round(period)) < 0.03 else period
    return float(min(period * (1 + (period < SHORTEST)), LONGEST))


def evenly_spaced(levels: Floats, places: Ints) -> Floats:
    """Put the latest levels at their places, with NaN between."""
    count = min(int(places[-1] - places[0]) + 1, 2 * len(levels))
    places, spaced = places - places[-1] + count - 1, np.full(count, np.nan)
    spaced[places[places >= 0]] = np.clip(levels[places >= 0], -10.0, 10.0)
    return spaced


def kept(period: Floats) -> Floats:
    """Return how many steps of the past a forecast needs: three periods, and their neighbours."""
    return np.where(period > 0, np.floor(3 * period) + 3, 0.0)


def _autocorrelation(values: Floats) -> Floats:
    """Return it for lags of up to half the length."""
    known = ~np.isnan(values)
    centred, size = np.where(known, values - values[known].mean(), 0.0), 1 << (2 * len(values)).bit_length()
    sums, counts = (
        np.fft.irfft(np.abs(np.fft.rfft(series, size)) ** 2)[: len(values) // 2] for series in (centred, known)
    )
    means = sums / np.maximum(counts, 1.0)
    return means / means[0] if means[0] > 0 else np.zeros(len(means))


def _summit(correlation: Floats, lag: int, period: float) -> float:
    """Return the top of a parabola through a peak, over as much of it as is nearly at its height."""
    reach = 1
    while (
        reach < min(period / 8, len(correlation) - lag - 2) and correlation[lag + reach + 1] > 0.85 * correlation[lag]
    ):
        reach += 1
    bend, slope, _ = np.polyfit(np.arange(-reach, reach + 1), correlation[lag - reach : lag + reach + 1], 2)
    return lag + float(np.clip(-slope / (2 * bend), -reach / 2, reach / 2)) if bend < 0 else float(lag)
