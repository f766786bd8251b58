import pytest
from hypothesis import given
from hypothesis import strategies as st

from csslm import IllPosedError
from csslm.problem.regimes import resolve

counts = st.integers(1, 10**6)


@given(counts, st.integers(0, 10**6), st.floats(1e-3, 0.999), st.none() | st.floats(1e-3, 1e3))
def test_auto_stays_in_the_sphere_regime(m, n, share, b):
    assert resolve(None, None, b, m, n).regime == "sphere"
    assert resolve(share * m / (m + n), None, b, m, n).regime == "sphere"
    if n:
        assert resolve(None, share * m / (m + n), None, m, n).regime == "sphere"


def test_auto_values():
    found = resolve(None, None, None, 90, 10)
    assert (found.nu, found.mu, found.b) == pytest.approx((0.045, 0.09, 9))


@given(counts, counts)
def test_borders_are_met_up_to_rounding(m, n):
    share = 1 - n / (m + n) if m > n else m / (m + n)
    assert resolve(0.1, share, None, m, n).regime == "linear"
    assert resolve(0.3 * share, 0.7 * share, None, m, n).regime == "point"
    assert resolve(share, 0, None, m, n).regime == "mean"


@pytest.mark.parametrize(
    ("mu", "b", "n", "message"),
    [(0.11, 1, 10, r"= 0\.1\. Lower mu, or raise b"), (0.91, 50, 10, r"= 0\.9\. Lower mu\."), (0.01, 1, 0, "mu=0")],
)
def test_too_large_a_mu_is_refused_with_the_range(mu, b, n, message):
    with pytest.raises(IllPosedError, match=message):
        resolve(0.1, mu, b, 90, n)
