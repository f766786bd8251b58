"""Independent statements of the mathematics, written without the package, and data for the tests."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from sklearn.metrics.pairwise import pairwise_kernels

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not in ../shared/data")


def two_classes(m=40, n=15, columns=3, seed=0, apart=1.5):
    """Gaussian normal rows and wider, shifted anomalies, labelled 0 and 1."""
    rng = np.random.default_rng(seed)
    X = np.vstack([rng.normal(size=(m, columns)), 1.5 * rng.normal(size=(n, columns)) + apart])
    order = rng.permutation(m + n)
    return X[order], (np.arange(m + n) >= m).astype(int)[order]


def gram(model, X, Z=None):
    if callable(model.kernel):
        return model.kernel(X, X if Z is None else Z)
    settings = {"gamma": model.gamma_, "degree": model.degree, "coef0": model.coef0}
    return pairwise_kernels(X, Z, metric=model.kernel, filter_params=True, **settings)


def features(K):
    values, vectors = np.linalg.eigh(K)
    keep = values > 1e-12 * values[-1]
    return vectors[:, keep] * np.sqrt(values[keep])


def coefficients(model, rows):
    beta = np.zeros(rows)
    beta[model.support_] = model.dual_coef_
    return beta


def distances(K, beta):
    return np.diag(K) - 2 * K @ beta + beta @ K @ beta


def objective(d2, y, w, nu, mu, b, r, t):
    """Return g and the sum of the sizes of its terms."""
    loss = w * np.where(y == 1, b * np.maximum(r + t - d2, 0), np.maximum(d2 - r, 0)) / (2 * w.sum())
    return (nu * r - mu * t) / 2 + loss.sum(), (nu * r + mu * t) / 2 + loss.sum()


def primal_optimum(K, y, w, nu, mu, b):
    """Solve the paper's convex primal for this regime with Clarabel. Minus infinity means unbounded."""
    F, diagonal = features(K), np.diag(K)
    normal, share = y == 0, w / w.sum()
    a, s, t = cp.Variable(F.shape[1]), cp.Variable(), cp.Variable(nonneg=True)
    e = (diagonal + s) / 2 - F @ a
    m = share[normal].sum()
    if nu + mu < m * (1 - 1e-9):
        g = nu / 2 * (cp.sum_squares(a) - s) - mu / 2 * t + share[normal] @ cp.pos(e[normal])
        if not normal.all():
            g += b * share[~normal] @ cp.pos(t / 2 - e[~normal])
    else:
        # r = 0, and s stands for the paper's z = |a|² − t.
        g = mu / 2 * s + share[normal] @ (diagonal[normal] / 2 - F[normal] @ a)
        if m - mu > 1e-9:
            g += (m - mu) / 2 * cp.sum_squares(a)
        if not normal.all():
            g += b * share[~normal] @ cp.pos(-e[~normal])
    problem = cp.Problem(cp.Minimize(g))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value
