"""What a caller of CSSLM sees: inputs, labels, warm starts, limits and errors."""

import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel, sigmoid_kernel
from sklearn.svm import OneClassSVM

import csslm
from csslm import CSSLM
from tests import reference
from tests.effort import slow_but_for
from tests.reference import two_classes

X, y = two_classes(150, 20)
NAMES = ["a", "b", "c"]
LARGE = two_classes(5000, 300, 5)


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda rows: pd.DataFrame(rows, columns=NAMES, index=np.arange(len(rows))[::-1]),
        lambda rows: pl.DataFrame(rows, schema=NAMES),
    ],
)
def test_every_container_gives_the_same_scores(form):
    np.testing.assert_array_equal(CSSLM().fit(form(X), y).score_samples(form(X)), CSSLM().fit(X, y).score_samples(X))


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "linear"])
def test_wide_sparse_input_stays_sparse(kernel):
    rng = np.random.default_rng(0)
    wide = sparse.csr_array((np.ones(5000), (np.arange(5000) // 10, rng.integers(0, 10**6, 5000))), (500, 10**6))
    CSSLM(kernel=kernel).fit(wide[:50])
    tracemalloc.start()
    scores = CSSLM(kernel=kernel).fit(wide).score_samples(wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(scores).all()
    assert peak < 100e6


def test_sparse_input_with_duplicate_entries_is_summed_and_left_as_it_was():
    messy = sparse.csr_array(([1.0, 2, 0, 3, 4], [90, 5, 7, 90, 1], [0, 4, 5]), shape=(2, 100))
    scores = CSSLM().fit(messy).score_samples(messy)
    assert messy.nnz == 5
    np.testing.assert_allclose(scores, CSSLM().fit(messy.toarray()).score_samples(messy))


@pytest.mark.parametrize(
    ("labels", "normal_label"),
    [
        (1 - 2 * y, None),
        (y == 1, None),
        (y * 1.0, None),
        (y[:, None], None),
        (1 - y, 1),
        (np.where(y, "x", "ok"), "ok"),
    ],
)
def test_label_conventions_agree(labels, normal_label):
    assert CSSLM(normal_label=normal_label).fit(X, labels).objective_ == CSSLM().fit(X, y).objective_


@pytest.mark.parametrize("value", [0, 1])
def test_one_label_means_all_normal(value):
    assert CSSLM().fit(X, np.full(len(X), value)).objective_ == CSSLM().fit(X).objective_


def test_other_labels_take_the_most_frequent_as_normal_and_say_so():
    with pytest.warns(UserWarning, match="most frequent, 7,"):
        model = CSSLM().fit(X, np.where(y, np.arange(len(y)) % 2, 7))
    assert model.objective_ == CSSLM().fit(X, y).objective_


def test_gamma_rules():
    shifted = X + np.array([0, 5, 9])
    assert CSSLM().fit(shifted).gamma_ == pytest.approx(1 / X.var(axis=0).sum())
    assert CSSLM(gamma="scale").fit(shifted).gamma_ == pytest.approx(OneClassSVM().fit(shifted)._gamma)
    assert CSSLM(gamma="auto").fit(shifted).gamma_ == 1 / 3


@pytest.mark.parametrize(("threshold", "share"), [("radius", 0), ("midpoint", 0.5), ("margin", 1)])
def test_thresholds(threshold, share):
    model = CSSLM(mu=0.4, threshold=threshold).fit(X, y)
    assert model.margin_ > 0.01
    assert -model.offset_ == pytest.approx(model.radius_squared_ + share * model.margin_, rel=1e-6)


def test_fit_predict_uses_the_labels():
    np.testing.assert_array_equal(CSSLM().fit_predict(X, y), CSSLM().fit(X, y).predict(X))
    assert (CSSLM().fit_predict(X, y) != CSSLM().fit_predict(X)).any()


def test_a_precomputed_kernel_needs_the_new_diagonal():
    new = 2 * X[:9]
    model = CSSLM(kernel="precomputed").fit(X @ X.T, y)
    scores = model.score_samples(new @ X.T, diagonal=(new**2).sum(axis=1))
    np.testing.assert_allclose(scores, CSSLM(kernel="linear").fit(X, y).score_samples(new), rtol=1e-6)
    assert model.fit_predict(X @ X.T, y).shape == y.shape
    with pytest.raises(ValueError, match="Pass diagonal="):
        model.predict(new @ X.T)
    with pytest.raises(ValueError, match="each of the 9 rows"):
        model.predict(new @ X.T, diagonal=[1, 2])


def test_a_constant_training_diagonal_is_carried_over_with_a_warning():
    model = CSSLM(kernel="precomputed").fit(3 * rbf_kernel(X, gamma=0.5), y)
    with pytest.warns(UserWarning, match=r"k\(x, x\) = 3"):
        scores = model.score_samples(3 * rbf_kernel(2 * X, X, gamma=0.5))
    np.testing.assert_allclose(scores, 3 * CSSLM(gamma=0.5).fit(X, y).score_samples(2 * X), rtol=1e-6)


def test_a_warm_start_on_the_same_problem_has_nothing_to_do():
    model = CSSLM(warm_start=True).fit(*LARGE)
    cold_rounds, objective = model.n_iter_, model.objective_
    assert model.fit(*LARGE).n_iter_ == 1 < cold_rounds
    assert model.objective_ == pytest.approx(objective, rel=1e-7)


@pytest.mark.parametrize(
    "change",
    [{"nu": 0.2}, {"nu": 0.002}, {"mu": 0.0}, {"mu": 0.5}, {"b": 2.0}, {"gamma": 1.0}, {"nu": 0.95, "mu": 0.1}],
)
@pytest.mark.parametrize("rows", [slice(None), slice(500, None), slice(200)])
def test_a_warm_start_reaches_the_cold_optimum(change, rows):
    data = LARGE[0][rows], LARGE[1][rows]
    warm = CSSLM(warm_start=True).fit(*LARGE).set_params(**change).fit(*data)
    assert warm.objective_ == pytest.approx(CSSLM(**change).fit(*data).objective_, abs=1e-7)


def test_a_warm_start_survives_other_columns_and_kernels():
    model = CSSLM(warm_start=True).fit(X, y)
    assert model.fit(X[:, :2], y).certificate_.converged
    for size in (170, 150, 170):
        assert model.set_params(kernel="precomputed").fit(X[:size] @ X[:size].T, y[:size]).certificate_.converged
    assert model.set_params(kernel="poly").fit(X, y).certificate_.converged


def test_the_iteration_cap_leaves_a_usable_model_with_true_bounds():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = CSSLM(max_iter=1).fit(*LARGE)
    certificate = model.certificate_
    assert (model.n_iter_, certificate.converged) == (1, False)
    assert certificate.dual < CSSLM().fit(*LARGE).objective_ < certificate.primal
    d2, ones = -model.score_samples(LARGE[0]), np.ones(5300)
    g, scale = reference.objective(
        d2, LARGE[1], ones, model.nu_, model.mu_, model.b_, model.radius_squared_, model.margin_
    )
    assert certificate.gap == pytest.approx((g - certificate.dual) / scale)


def test_verbose_reports_on_standard_error_only(capsys):
    CSSLM().fit(X, y)
    assert capsys.readouterr() == ("", "")
    CSSLM(verbose=1).fit(X, y)
    out, err = capsys.readouterr()
    assert out == ""
    assert "gap" in err


def fitted_scores(n_jobs=None):
    return CSSLM(n_jobs=n_jobs).fit(*LARGE).score_samples(LARGE[0])


@pytest.mark.parametrize("backend", slow_but_for(["threading"], ["threading", "loky"]))
def test_results_depend_on_neither_threads_nor_joblib(backend):
    alone = fitted_scores(1)
    for scores in joblib.Parallel(2, backend=backend)(joblib.delayed(fitted_scores)(n) for n in (None, 2, 5, -1)):
        np.testing.assert_array_equal(scores, alone)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_gets_threads_of_its_own():
    scores = fitted_scores(2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(fitted_scores, [2]).get(60), scores)


@pytest.mark.slow
def test_it_runs_with_nowhere_to_cache_and_on_a_generic_processor(tmp_path):
    # A file in place of each cache folder blocks even root, whom permissions would not.
    package = shutil.copytree(Path(csslm.__file__).parent, tmp_path / "csslm", ignore=lambda *_: ["__pycache__"])
    for folder in [package, *(path for path in package.iterdir() if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    environment = os.environ | {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": blocked}
    script = (
        "import csslm, pickle, sys; print(csslm.__file__, csslm.CSSLM().fit(*pickle.load(sys.stdin.buffer)).objective_)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(LARGE),
        cwd=tmp_path,
        env=environment | {"NUMBA_CPU_NAME": "generic"},
        capture_output=True,
        check=True,
    )
    location, objective = done.stdout.decode().rsplit(maxsplit=1)
    assert Path(location).parent.samefile(package)
    assert float(objective) == pytest.approx(CSSLM().fit(*LARGE).objective_, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("nu", value) for value in (0, -1, np.nan, np.inf, "big", None, True, [0.1])],
        *[("mu", -0.1), ("b", 0), ("gamma", 0), ("gamma", "wide"), ("kernel", "sigmoid"), ("kernel", None)],
        *[("degree", 0), ("degree", 2.5), ("coef0", np.nan), ("threshold", 0.5), ("solver", "smo"), ("tol", 0)],
        *[("max_iter", 0), ("warm_start", "yes"), ("n_jobs", 0), ("verbose", -1)],
    ],
)
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        CSSLM(**{name: value}).fit(X, y)


def spoiled(value):
    rows = X.copy()
    rows[7, 1] = value
    return rows


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((spoiled(np.nan),), "NaN in row 7, column 1"),
        ((sparse.csr_array(spoiled(-np.inf)),), "infinity in row 7, column 1"),
        ((pd.DataFrame(spoiled(np.nan), columns=NAMES),), "NaN in row 7, column 'b'"),
        ((np.ma.masked_invalid(spoiled(np.inf)),), "NaN in row 7"),
        ((pd.DataFrame({"a": [1, 2], "city": ["x", "y"]}),), "Column 'city'"),
        ((pl.DataFrame({"day": np.array(["2020-01-01"], "datetime64[D]")}),), "Column 'day'"),
        ((spoiled(1e300),), "Rescale"),
        ((X[:0],), "0 sample"),
        ((X[:, :0],), "0 feature"),
        ((X, y[1:]), "one label for each"),
        ((X, np.where(y, np.nan, 0)), "y contains NaN"),
        ((X, pd.array([None] + ["a"] * 169, dtype="string")), "missing value, first in row 0"),
        ((X, -np.ones(170)), "no normal rows"),
        ((X, y, -np.ones(170)), "not negative"),
        ((X, y, np.zeros(170)), "weight is zero"),
    ],
)
def test_bad_data_is_explained_and_the_old_model_is_kept(data, message):
    model = CSSLM().fit(X[:, :2], y)
    before = model.score_samples(X[:, :2])
    with pytest.raises(ValueError, match=message):
        model.fit(*data)
    np.testing.assert_array_equal(model.score_samples(X[:, :2]), before)


def test_an_absent_normal_label_lists_the_labels():
    with pytest.raises(ValueError, match="labels in y are 0, 1"):
        CSSLM(normal_label="ok").fit(X, y)


def test_mismatched_columns_are_refused():
    model = CSSLM().fit(pd.DataFrame(X, columns=NAMES))
    with pytest.raises(ValueError, match="same order"):
        model.predict(pd.DataFrame(X, columns=NAMES[::-1]))
    with pytest.raises(ValueError, match="expecting 3 features"):
        CSSLM().fit(X).predict(X[:, :2])


@pytest.mark.parametrize(
    ("settings", "data"),
    [
        ({"kernel": "precomputed"}, euclidean_distances(X)),
        ({"kernel": "precomputed"}, np.triu(rbf_kernel(X))),
        ({"kernel": "precomputed"}, -np.eye(170)),
        ({"kernel": sigmoid_kernel}, X),
        ({"kernel": "poly", "coef0": -1.0}, X),
    ],
)
def test_an_indefinite_kernel_is_refused(settings, data):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        CSSLM(**settings).fit(data, y)


def test_an_overflowing_kernel_is_refused():
    with pytest.raises(ValueError, match="overflow"):
        CSSLM(kernel="poly", degree=90, gamma=1e6).fit(X, y)
    with pytest.raises(ValueError, match="overflow"):
        CSSLM(kernel="poly").fit(X, y).predict(X * 1e200)
