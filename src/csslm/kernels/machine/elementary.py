"""The exponential and the inverse hyperbolic sine of a vector. Those of the C library take one number at a time."""

import math

from csslm.kernels.machine.jit import inlined
from csslm.kernels.machine.simd import (
    Vector,
    exponent_as_low_bits,
    fma,
    if_greater,
    low_bits_as_exponent,
    magnitude,
    maximum,
    root,
    splat,
)

LOG2_E = 1.0 / math.log(2.0)

# Adding this rounds to an integer n and leaves the biased exponent of 2ⁿ in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023.0

# The Chebyshev interpolant of (2ᶠ − 1)/f on [−½, ½], highest power first. Its error is below 2e-17.
_POLYNOMIAL = (
    4.4549605981865186e-10,
    7.072585949269223e-09,
    1.0178062445845774e-07,
    1.321544258792169e-06,
    1.525273382983612e-05,
    0.0001540353044173605,
    0.0013333558146416936,
    0.009618129107606888,
    0.0555041086648216,
    0.24022650695910097,
    0.6931471805599453,
)


@inlined
def exp2_minus_one(exponent: Vector) -> Vector:
    """Return 2ˣ − 1 for x ≤ 0, to a few units in the last place."""
    exponent = maximum(exponent, -64.0)
    rounded = exponent + _ROUNDER
    fraction = exponent - (rounded - _ROUNDER)
    power = low_bits_as_exponent(rounded)
    # Estrin's scheme: Horner's would leave the arithmetic units waiting on one long chain.
    c10, c9, c8, c7, c6, c5, c4, c3, c2, c1, c0 = _POLYNOMIAL
    square = fraction * fraction
    fourth = square * square
    low = fma(fma(fraction, c3, c2), square, fma(fraction, c1, c0))
    middle = fma(fma(fraction, c7, c6), square, fma(fraction, c5, c4))
    high = fma(square, c10, fma(fraction, c9, c8))
    return fma(fma(fma(high, fourth, middle), fourth, low), fraction * power, power - 1.0)


@inlined
def arcsinh(value: Vector) -> Vector:
    """Return arcsinh x for |x| ≤ 1e150, to a few units in the last place.

    It is log(1 + u), and that is n log 2 + 2 artanh s, where 2ⁿ is the power nearest to 1 + u.
    """
    square = value * value
    u = magnitude(value) + square / (root(square + 1.0) + 1.0)
    biased = exponent_as_low_bits((u + 1.0) * math.sqrt(2.0))
    power = low_bits_as_exponent(biased)
    s = (u + (1.0 - power)) / (u + (1.0 + power))
    series = splat(0.0)
    for odd in range(21, 0, -2):
        series = fma(series, s * s, 2.0 / odd)
    size = fma(biased - (2.0**52 + 1023.0), math.log(2.0), series * s)
    return if_greater(0.0, value, 0.0 - size, size)
