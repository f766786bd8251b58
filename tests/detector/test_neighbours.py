import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import NearestNeighbors

from csslm.detector.scoring.neighbours import Neighbours


def member(measure, rows, weights, near):
    return Neighbours("", measure, np.ones(rows.shape[1]), rows, weights.astype(float), near)


@given(st.integers(0, 999), st.integers(2, 70), st.integers(1, 9), st.integers(1, 30))
def test_the_crowd_is_the_mean_distance_to_the_nearest_of_the_repeated_rows(seed, count, columns, near):
    rng = np.random.default_rng(seed)
    rows, weights, new = rng.normal(size=(count, columns)), rng.integers(1, 4, count), rng.normal(size=(9, columns))
    crowd, repeated = member("crowd", rows, weights, near), rows.repeat(weights, axis=0)
    peer = NearestNeighbors(algorithm="kd_tree").fit(repeated)
    expected = peer.kneighbors(new, min(near, len(repeated)))[0].mean(axis=1)
    np.testing.assert_allclose(crowd.distances(new, None), expected)
    without_itself = peer.kneighbors(rows, min(near + 1, len(repeated)))[0][:, 1:].mean(axis=1)
    np.testing.assert_allclose(crowd.distances(rows, None, np.arange(count)), without_itself, atol=1e-12)


@given(st.integers(0, 999), st.integers(1, 70), st.integers(1, 9), st.integers(1, 30))
def test_the_surface_is_a_ridged_affine_fit_to_the_nearest_rows(seed, count, columns, near):
    rng = np.random.default_rng(seed)
    rows, new = rng.normal(size=(count, columns)), rng.normal(size=columns)
    steps = (rows - new)[np.argsort(np.linalg.norm(rows - new, axis=1))[:near]]
    ones, gram = np.ones((len(steps), 1)), steps @ steps.T
    system = np.block([[gram + 0.3 * gram.diagonal().mean() * np.eye(len(steps)), ones], [ones.T, 0]])
    w = np.linalg.solve(system, np.append(0 * ones, 1))[:-1]
    expected = np.linalg.norm(w @ steps) + 0.3 * np.linalg.norm(steps[0])
    np.testing.assert_allclose(member("surface", rows, np.ones(count), near).distances(new[None], None), [expected])
