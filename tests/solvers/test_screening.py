"""Screened certificates and the bounds behind them, recomputed by brute force."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs, make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import StandardScaler

from csslm import CSSLM
from csslm.kernels.arrays import Expansion
from csslm.kernels.centre import Centre
from csslm.kernels.functions import CompiledKernel
from csslm.partitions.parts import LocalParts
from csslm.problem.regimes import Parameters
from csslm.problem.sample import canonical
from csslm.solvers import exact
from csslm.solvers.exact import dispatch, loop, screening, small
from csslm.solvers.solution import Settings
from csslm.solvers.stores import centre_estimates, row_store
from csslm.solvers.stores.partition_store import PartitionStore
from tests import reference
from tests.effort import examples
from tests.reference import two_classes

METRICS = {"rbf": "sqeuclidean", "laplacian": "cityblock"}


def gram(name, gamma, X, Z):
    """From differences, so that an offset costs the reference no precision either."""
    return np.exp(-gamma * cdist(X, Z, METRICS[name]))


@st.composite
def centres(draw):
    rng, name = np.random.default_rng(draw(st.integers(0, 999))), draw(st.sampled_from(list(METRICS)))
    columns, offset = draw(st.sampled_from([1, 2, 7, 60])), draw(st.sampled_from([0.0, 1e9]))
    Z, X = (rng.standard_t(draw(st.sampled_from([1, 30])), (rows, columns)) + offset for rows in (2500, 150))
    Z[:5], X[:5], X[5] = Z[5], Z[:5], draw(st.sampled_from([1e3, 1e30, 1e200]))
    coef = rng.lognormal(0, 2, len(Z))
    coef[: draw(st.sampled_from([0, 400]))] *= -1
    return name, draw(st.sampled_from([1e-6, 0.1, 1.0, 10.0])) / columns, X, Z, coef / coef.sum()


@settings(max_examples=80)
@given(centres(), st.sampled_from([None, 64, 256]))
def test_an_estimate_is_within_its_error(case, landmarks):
    name, gamma, X, Z, coef = case
    kernel, whole = CompiledKernel(name, gamma, 1, 0.0, None), Expansion(Z, coef)
    if landmarks:
        estimate = centre_estimates.projection(
            kernel, Centre.of(kernel, Z, coef), centre_estimates.rounding(whole), landmarks
        )
    else:
        estimate = centre_estimates.Estimate.of(kernel, whole)
    gradient, error = estimate.gradient(X)
    assert (np.abs(gradient - (2 - 2 * gram(name, gamma, X, Z) @ coef)) <= error).all()
    assert landmarks or np.median(error) < 6e-3 * np.abs(coef).sum()


@settings(max_examples=60)
@given(centres(), st.sampled_from([1, 20, 300, 5000]))
def test_groups_never_put_a_row_nearer_than_it_is(case, count):
    _, gamma, X, Z, coef = case
    coef, kernel = coef * np.sign(coef[-1]), CompiledKernel("rbf", gamma, 1, 0.0, None)
    gradient, error = centre_estimates.lower_bound(kernel, Centre(Z, coef, 0.0), count).gradient(X)
    exact = 2 - 2 * gram("rbf", gamma, X, Z) @ coef
    assert (gradient + error >= exact).all()
    # With a group for each row, the bound is the product itself.
    assert count < len(Z) or (gradient - error <= exact).all()


def test_groups_prove_most_rows_inside_a_sphere_of_heavy_tails():
    X = np.random.default_rng(0).standard_t(3, (6000, 8))
    model, kernel = CSSLM(nu=0.1, gamma=0.04).fit(X), CompiledKernel("rbf", 0.04, 1, 0.0, None)
    centre = model._fitted.solution.centre
    gradient, error = centre_estimates.lower_bound(kernel, centre, len(centre.coef) // 8).gradient(X)
    assert (gradient + error + centre.constant < model.radius_squared_).mean() > 0.5


@examples(30)
@given(centres())
def test_a_move_changes_no_product_by_more_than_its_norm(case):
    name, gamma, X, Z, coef = case
    change = coef[:300] - coef[300:600]
    bound = centre_estimates.norm(CompiledKernel(name, gamma, 1, 0.0, None), Expansion(Z[:300], change))
    assert np.abs((gram(name, gamma, np.vstack([X, Z[:300]]), Z[:300]) - 1) @ change).max() <= bound


@contextmanager
def eager_screening(bands, starts_again=False):
    """Screen however small the problem. Yield the stores in which rows were shrunk."""
    stores, shrink = [], row_store.RowStore.shrink

    def noted(self, parameters, _):
        stores.append(self)
        shrink(self, parameters, bands)

    with (
        mock.patch.multiple(loop, worth_screening=lambda *_: True, _VERY_MANY_FREE=-1 if starts_again else np.inf),
        mock.patch.multiple(screening, FIXED_COST=0.0, _MOST_SPENT=1e9),
        mock.patch.object(small, "_MOST_SWEEP_WORK", 0),
        mock.patch.object(row_store.RowStore, "shrink", noted),
    ):
        yield stores


@st.composite
def problems(draw):
    seed, columns = draw(st.integers(0, 999)), draw(st.sampled_from([2, 3, 8, 13]))
    X, y = two_classes(3000, draw(st.sampled_from([0, 30, 1500])), columns, seed, draw(st.sampled_from([0.5, 3.0])))
    rng, shape = np.random.default_rng(seed), draw(st.sampled_from(["plain", "copies", "boundary"]))
    if shape == "copies":
        X[:800] = X[800:1600].round(1)
    if shape == "boundary":
        # Many rows lie on one shell round the rest, and others a hair inside it.
        shell = np.flatnonzero((y == 0) & (np.linalg.norm(X, axis=1) > 1.1 * columns**0.5))
        X[shell] *= 1.1 * columns**0.5 / np.linalg.norm(X[shell], axis=1)[:, None]
        X[shell] *= 1 - rng.choice([0, 1e-9, 1e-5], (len(shell), 1))
    w = draw(st.sampled_from([np.ones(len(y)), rng.lognormal(0, 2, len(y))]))
    model = CSSLM(
        nu=draw(st.sampled_from([0.01, 0.1])),
        mu=draw(st.sampled_from([0.0, 0.1])) if y.any() else 0.0,
        kernel=draw(st.sampled_from(list(METRICS))),
        gamma=draw(st.sampled_from([0.02, 0.5])) / columns,
    )
    return model, X + draw(st.sampled_from([0.0, 1e7])), y, w


def recomputed(model, X, y, w):
    """Return every row's d², the objective, its scale and the dual objective."""
    pull = gram(model.kernel, model.gamma_, X, X[model.support_]) @ model.dual_coef_
    norm = model.dual_coef_ @ pull[model.support_]
    d2 = 1 - 2 * pull + norm
    g, scale = reference.objective(d2, y, w, model.nu_, model.mu_, model.b_, model.radius_squared_, model.margin_)
    return d2, g, scale, model.nu_ / 2 * (1 - norm)


@examples(40)
@given(problems(), st.sampled_from([0.02, 1.0]), st.booleans())
def test_a_screened_certificate_is_that_of_all_rows(problem, bands, starts_again):
    model, X, y, w = problem
    whole = CSSLM(**model.get_params()).fit(X, y, w)
    with eager_screening(bands, starts_again) as stores:
        model.fit(X, y, w)
    d2, g, scale, dual = recomputed(model, X, y, w)
    noise = 1e-13 * np.abs(model.dual_coef_).sum() ** 2
    assert (model.objective_, model.certificate_.dual) == pytest.approx((g, dual), abs=noise, rel=0)
    assert g - dual <= model.tol * scale + noise
    assert g == pytest.approx(whole.objective_, abs=2 * model.tol * scale)

    sign, found = np.where(y == 1, -1, 1), model.optimal_set_
    beyond = sign * (d2 - model.radius_squared_ - model.margin_ * y)
    for label, counts in enumerate([model.nu_property_.normal, model.nu_property_.anomaly]):
        class_weights = w * (y == label)
        assert (
            class_weights[beyond > 1e-5].sum() - 1e-9
            <= counts.margin_errors
            <= class_weights[beyond > -noise].sum() + 1e-9
        )
    for r, outer in zip(found.radius_squared, found.outer_radius_squared, strict=True):
        at_the_end, _ = reference.objective(d2, y, w, model.nu_, model.mu_, model.b_, r, outer - r)
        assert at_the_end == pytest.approx(g, abs=noise)

    (store,) = stores
    known, sample = store._ledger, store.sample
    true = 2 - 2 * gram(model.kernel, model.gamma_, sample.rows, X[model.support_]) @ model.dual_coef_
    slack = np.where(np.arange(len(sample)) < sample.normal, 1, -1) * (known.gradient - true)
    assert (slack[known.shrunk] >= 0).all()


@pytest.mark.parametrize("kernel", METRICS)
@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
def test_many_rows_are_never_measured(kernel, layout):
    X, y = two_classes(9000, 1000, 2, apart=3.0)
    X, y = np.hstack([X, np.zeros((len(X), 0 if layout is np.array else 200))]), y
    with eager_screening(0.5) as stores:
        model = CSSLM(nu=0.1, mu=0.05, kernel=kernel, gamma=0.2).fit(layout(X), y)
    assert stores[0]._ledger.shrunk.mean() > 1 / 3
    assert model.objective_ == pytest.approx(recomputed(model, X, y, np.ones(len(y)))[1], abs=1e-13)


def active_rows_for_each_support_vector(X, y=None):
    """Fit as a user would. A row that is restored stays active, so this counts the work that a poor start makes."""
    with mock.patch.object(dispatch, "conclude", wraps=dispatch.conclude) as conclude:
        model = CSSLM(nu=0.05, gamma=0.05).fit(StandardScaler().fit_transform(X), y)
    assert model.certificate_.converged
    return len(conclude.call_args.args[0].x) / len(model.support_)


def test_a_second_start_leaves_few_rows_active_where_labels_make_many_free():
    X, y = make_classification(50_000, 20, n_informative=10, n_clusters_per_class=4, weights=[0.9], random_state=0)
    assert active_rows_for_each_support_vector(X, y) < 1.5


@pytest.mark.parametrize("seed", [3, 12])
def test_a_large_warm_start_is_close_enough_to_misplace_no_cluster(seed):
    assert active_rows_for_each_support_vector(make_blobs(400_000, 20, centers=8, random_state=seed)[0]) < 1.5


@pytest.mark.parametrize("starts_again", [False, True])
@pytest.mark.slow
def test_a_fit_that_is_cut_short_still_reports_all_rows(starts_again):
    X, y = two_classes(6000, 2000, 4, apart=0.5)
    with eager_screening(0.02, starts_again), pytest.warns(ConvergenceWarning):
        model = CSSLM(mu=0.2, max_iter=1).fit(X, y)
    assert model.objective_ == pytest.approx(recomputed(model, X, y, np.ones(len(y)))[1], abs=1e-12)


@pytest.mark.parametrize(("bands", "starts_again"), [(0.02, False), (1.0, False), (1.0, True)])
@pytest.mark.parametrize("name", METRICS)
def test_partitions_are_screened_too(name, bands, starts_again):
    X, y = two_classes(9000, 1500, 3, apart=2.0)
    order, w = np.argsort(X[:, 0]), np.random.default_rng(0).uniform(0.5, 2, len(y))
    parts = [canonical(X[rows], y[rows] == 1, w[rows])[0] for rows in np.split(order, [40, 5000, 9000])]
    rows = PartitionStore(LocalParts(parts), len(X), CompiledKernel(name, 0.2, 1, 0.0, None))
    m, n = w[y == 0].sum(), w[y == 1].sum()
    with eager_screening(bands, starts_again) as stores:
        solution = exact.solve(rows, Parameters(0.05, 0.05, 2.0, m, n, "sphere"), Settings(1e-7))
    centre = solution.centre
    d2 = (
        1
        - 2 * gram(name, 0.2, X, centre.rows) @ centre.coef
        + centre.coef @ gram(name, 0.2, *[centre.rows] * 2) @ centre.coef
    )
    g, _ = reference.objective(d2, y, w, 0.05, 0.05, 2.0, solution.radius_squared, solution.margin)
    assert solution.certificate.converged
    assert solution.certificate.primal == pytest.approx(g, abs=1e-13)
    assert bands < 1 or sum(known.shrunk.sum() for known in stores[0]._ledgers) > len(X) / 4
