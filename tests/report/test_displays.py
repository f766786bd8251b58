import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.path import Path

from csslm import CSSLM, DistanceDisplay, RegimeDisplay, SphereDisplay
from csslm.problem.regimes import resolve
from tests.reference import two_classes

matplotlib.use("Agg")
X, y = two_classes(100, 20, 2, apart=3)


@pytest.fixture
def model():
    yield CSSLM(mu=0.3).fit(X, y)
    pyplot.close("all")


def test_the_curves_lie_on_the_spheres(model):
    display = SphereDisplay.from_estimator(model, X, y)
    for contour, level in zip(display.contours_, np.cumsum([model.radius_squared_, model.margin_]), strict=True):
        np.testing.assert_allclose(-model.score_samples(contour.get_paths()[0].vertices), level, rtol=1e-3)
    np.testing.assert_array_equal(display.support, model.support_)


def test_more_columns_point_to_the_other_display():
    with pytest.raises(ValueError, match="DistanceDisplay"):
        SphereDisplay.from_estimator(CSSLM().fit(np.eye(3)), np.eye(3))


def test_distances_are_drawn_against_both_radii(model):
    display = DistanceDisplay.from_estimator(model, X, y)
    assert [line.get_xdata()[0] for line in display.lines_] == list(np.cumsum([model.radius_squared_, model.margin_]))
    assert sum(bar.get_height() for bar in display.ax_.patches) == pytest.approx(2)


@pytest.mark.parametrize("b", [1.0, 9.0])
def test_the_map_agrees_with_the_solvers_regimes(b):
    ax = RegimeDisplay(m=80, n=20, b=b).plot().ax_
    for nu, mu in np.random.default_rng(0).random((200, 2)) * (ax.get_xlim()[1], ax.get_ylim()[1]):
        (label,) = [patch.get_label() for patch in ax.patches if Path(patch.get_xy()).contains_point((nu, mu))]
        assert label.startswith(resolve(nu, mu, b, 80, 20).regime if mu <= min(0.8, 0.2 * b) else "unbounded")
    pyplot.close()
