import pickle

import numpy as np
import pytest

import csslm
from csslm import CSSLM
from tests import reference

X, y = reference.two_classes(19_000, 1000, 4)
BATCHES = list(zip(np.split(X, 40), np.split(y, 40), strict=True))


def streamed(model, batches):
    for batch in batches:
        model.partial_fit(*batch)
    return model


@pytest.mark.parametrize(
    "settings", [{}, {"nu": 0.02, "mu": 0.3}, {"kernel": "linear"}, {"kernel": "laplacian", "mu": 0.0, "b": 1.0}]
)
@pytest.mark.parametrize("start", ["partial_fit", "fit"])
def test_one_pass_comes_close_to_the_optimum(settings, start):
    model = getattr(CSSLM(n_components=200, gamma=0.2, **settings), start)(*BATCHES[0])
    exact = CSSLM(gamma=0.2, **settings).fit(X, y)

    def excess():
        d2, radii = -model.score_samples(X), (model.radius_squared_, model.margin_)
        g, scale = reference.objective(d2, y, np.ones(len(y)), exact.nu_, exact.mu_, exact.b_, *radii)
        return (g - exact.objective_) / scale, (g - model.objective_) / scale

    before = excess()
    streamed(model, BATCHES[1:])
    assert 0 <= excess()[0] < min(before[0] / 2, 0.08)
    assert (model.predict(X) == exact.predict(X)).mean() > 0.9
    assert abs(excess()[1]) < 0.05
    assert (model.certificate_.problem, model.certificate_.converged) == ("stream", False)


def test_it_resumes_exactly_after_saving_and_does_not_grow(tmp_path):
    early = streamed(CSSLM(n_components=50), BATCHES[:5])
    csslm.save(early, tmp_path / "model")
    resumed = streamed(csslm.load(tmp_path / "model"), BATCHES[5:])
    np.testing.assert_array_equal(
        resumed.decision_function(X), streamed(CSSLM(n_components=50), BATCHES).decision_function(X)
    )
    size = len(pickle.dumps(streamed(resumed, BATCHES * 4)))
    assert len(pickle.dumps(streamed(resumed, BATCHES))) < 1.01 * size


def test_a_batch_of_one_class_keeps_the_meaning_of_its_label():
    model = CSSLM().partial_fit(X[y == 0][:300], np.zeros(300)).partial_fit(X[y == 1][:20], np.ones(20))
    assert model.b_ == 300 / 20
    with pytest.raises(ValueError, match="normal_label"):
        CSSLM().partial_fit(X[:50], np.ones(50)).partial_fit(*BATCHES[1])
