"""Inputs on which other one-class tools are known to fail."""

import os
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import polars as pl
import pytest
from sklearn.exceptions import ConvergenceWarning

from csslm import CSSLM
from tests.reference import two_classes

KERNELS = ["rbf", "laplacian", "linear", "poly"]


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_tiny_nu_flags_no_training_row(kernel):
    X = np.random.default_rng(0).uniform(size=(2000, 2))
    assert (CSSLM(nu=1e-6, kernel=kernel).fit_predict(X) == 1).all()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("columns", [2, 10])
def test_boundary_rows_are_not_rounded_outward(seed, columns):
    X = np.random.default_rng(seed).normal(size=(200, columns))
    model = CSSLM(nu=0.01, gamma=5).fit(X)
    assert (model.predict(X) == -1).mean() <= 0.01
    assert (model.predict(X[model.support_[model.dual_coef_ < 0.49]]) == 1).all()
    np.testing.assert_array_equal(model.decision_function(X), model.score_samples(X) - model.offset_)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("copies", [1, 20])
def test_identical_rows_are_normal(kernel, copies):
    X = np.tile([0.1, -7.3, 2.9], (copies, 1))
    model = CSSLM(kernel=kernel).fit(X)
    assert model.radius_squared_ == pytest.approx(0, abs=1e-15 if kernel != "poly" else 1e-9)
    assert (model.predict(X) == 1).all()
    assert model.predict(X[:1] + 1) == [-1]


def test_nu_of_one_gives_the_mean_and_a_warning():
    X, _ = two_classes(50, 0)
    with pytest.warns(UserWarning, match="no volume"):
        model = CSSLM(nu=1, kernel="linear").fit(X)
    assert (model.regime_, model.radius_squared_) == ("mean", 0)
    np.testing.assert_allclose(-model.score_samples(X), ((X - X.mean(axis=0)) ** 2).sum(axis=1))


@pytest.mark.parametrize("kernel", KERNELS[:3])
def test_a_shift_changes_no_score(kernel):
    X, y = two_classes(300, 20)
    X = (X + 1e9) - 1e9
    plain, shifted = CSSLM(kernel=kernel).fit(X, y), CSSLM(kernel=kernel).fit(X + 1e9, y)
    np.testing.assert_allclose(shifted.score_samples(X + 1e9), plain.score_samples(X), rtol=1e-6)
    np.testing.assert_array_equal(shifted.predict(X + 1e9), plain.predict(X))


def test_rows_of_zero_weight_are_as_good_as_absent():
    X, y = two_classes(200, 30)
    kept = np.flatnonzero(np.arange(230) % 3)
    weighted, cut = CSSLM().fit(X, y, np.arange(230) % 3 > 0), CSSLM().fit(X[kept], y[kept])
    np.testing.assert_array_equal(weighted.support_, kept[cut.support_])
    np.testing.assert_array_equal(weighted.decision_function(X), cut.decision_function(X))


@pytest.mark.parametrize("gamma", ["variance", "scale"])
def test_integer_weights_are_repeats_in_any_order(gamma):
    X, y = two_classes(200, 30)
    rng = np.random.default_rng(0)
    w = rng.integers(0, 4, 230)
    index = rng.permutation(np.repeat(np.arange(230), w))
    weighted, repeated = CSSLM(gamma=gamma).fit(X, y, w), CSSLM(gamma=gamma).fit(X[index], y[index])
    np.testing.assert_array_equal(weighted.decision_function(X), repeated.decision_function(X))


@pytest.mark.parametrize(("scale", "shift", "degree"), [(1e3, 0, 5), (1, 1e4, 3), (1e6, 1e6, 7), (1, 1e8, 2)])
def test_a_badly_scaled_polynomial_finishes_or_warns(scale, shift, degree):
    X, y = two_classes(1800, 200)
    X = X * [scale, 1, 1 / scale] + shift
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = CSSLM(kernel="poly", degree=degree, gamma=1.0).fit(X, y)
    assert [item.category for item in caught] == [ConvergenceWarning] * (not model.certificate_.converged)
    assert np.isfinite(model.score_samples(X)).all()


INTERRUPTED = """
import numpy as np, os, signal, threading
from csslm import CSSLM
X = np.random.default_rng(0).normal(size=(1_500_000, 4))
model = CSSLM(nu=0.5).fit(X[:3000])
before = model.score_samples(X[:9])
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    model.fit(X)
except KeyboardInterrupt:
    print("interrupted", (model.score_samples(X[:9]) == before).all())
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_ends_a_fit_of_many_minutes_and_keeps_the_old_model():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=100, check=True)
    assert done.stdout == "interrupted True\n"


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_scoring_needs_constant_extra_memory(kernel):
    X = np.random.default_rng(0).normal(size=(2_000_000, 8)).astype(np.float32)
    model = CSSLM(kernel=kernel).fit(X[:500])
    model.score_samples(X[:10])
    tracemalloc.start()
    scores = model.decision_function(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - scores.nbytes < 20e6


def test_one_labelled_anomaly_is_enough():
    X, y = two_classes(100, 1, apart=5)
    assert CSSLM().fit_predict(X, y)[y == 1] == [-1]


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_row_under_both_labels_is_fitted(kernel):
    X, y = two_classes(50, 5)
    X[y == 1] = X[y == 0][:5]
    assert CSSLM(kernel=kernel).fit(X, y).certificate_.converged
    assert CSSLM(kernel=kernel).fit(X[[0, 0]], [0, 1]).certificate_.converged


def test_swapped_columns_of_a_polars_frame_are_refused():
    table = pl.DataFrame({"a": [0.0, 1, 2], "b": [50.0, 70, 60]})
    model = CSSLM().fit(table)
    assert model.feature_names_in_.tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(table["b", "a"])
