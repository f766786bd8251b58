"""`Review` learns from answers, finds different kinds of anomaly, and never asks twice."""

import numpy as np
import pytest

import csslm
from csslm import AutoCSSLM, Review
from csslm.detector.reviewing import proposer
from tests.payments import payments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def two_kinds():
    """Normal rows with a loud but harmless tail, and two quieter kinds of anomaly."""
    rng = np.random.default_rng(0)
    X, kind = rng.normal(size=(2000, 6)), np.zeros(2000, int)
    X[100:250, 0] += rng.uniform(6, 12, 150)
    kind[:20], kind[20:40] = 1, 2
    X[:20, 1:3] += 3.5
    X[20:40, 3:5] -= 3.5
    return X, kind


def asked(review, truth, rounds, count=5):
    for _ in range(rounds):
        rows = review.next(count)
        review.answer(rows, truth[rows])
    return np.array(list(review.answers))


@pytest.mark.parametrize(("rounds", "count"), [(20, 5), (100, 1)])
def test_it_finds_both_kinds_where_a_fixed_ranking_finds_neither(rounds, count):
    X, kind = two_kinds()
    rows = asked(Review(X), kind > 0, rounds, count)
    assert len(rows) == 100
    assert np.bincount(kind[rows], minlength=3)[1:].min() >= 16
    assert (kind[np.argsort(-np.abs(X).max(axis=1))[:100]] > 0).sum() == 0


def test_known_anomalies_are_followed_and_never_proposed():
    X, kind = two_kinds()
    rows = Review(X, np.arange(2000) < 3).next(5)
    assert rows.min() >= 3
    assert (kind[rows] == 1).all()


def test_the_sphere_starts_from_the_last_one(monkeypatch):
    fit, fits = proposer.fit_sphere, []

    def recorded(*arguments, earlier):
        fits.append((earlier, fit(*arguments, earlier=earlier)))
        return fits[-1][1]

    monkeypatch.setattr(proposer, "fit_sphere", recorded)
    X, kind = two_kinds()
    asked(Review(X, np.arange(2000) < 3), kind > 0, 3)
    assert [earlier for earlier, _ in fits[1:]] == [sphere for _, sphere in fits[:-1]]
    assert all(sphere.certificate.converged for _, sphere in fits)


def test_copies_are_asked_about_once_and_the_rows_run_out():
    distinct = np.random.default_rng(0).normal(size=(13, 2))
    review = Review(np.tile(distinct, (4, 1)))
    assert review.next(3).tolist() == review.next(3).tolist()
    rows = asked(review, np.arange(52) % 13 < 3, 4)
    assert sorted(rows % 13) == list(range(13))
    assert len(review.next(5)) == 0


def test_the_model_takes_answers_as_checked_labels_and_drops_a_false_alarm(tmp_path):
    X, kind = two_kinds()
    loud = X[100:250][X[100:250, 0] > 9]
    review = Review(X, false_alarm_rate=0.02)
    assert (review.model.predict(loud) == -1).mean() > 0.3
    rows = asked(review, kind > 0, 12)
    assert (review.model.predict(loud) == -1).mean() < 0.05
    checked = np.isin(np.arange(2000), rows)
    expected = AutoCSSLM(0.02).fit(X, checked & (kind > 0), checked)
    csslm.save(review.model, tmp_path / "model")
    np.testing.assert_array_equal(csslm.load(tmp_path / "model").decision_function(X), expected.decision_function(X))


def test_answering_again_corrects_and_a_bad_answer_changes_nothing():
    review = Review(payments(200).drop("fraud").to_pandas())
    review.answer([7, 3], [True, False])
    review.answer(7, False)
    for rows, anomalous in [
        ([1, 200], True),
        ([-1], True),
        ([1, 2], [True]),
        ([1], [-1]),
        ([True], [True]),
        ([1], ["no"]),
    ]:
        with pytest.raises(ValueError, match=r"positions|answer"):
            review.answer(rows, anomalous)
    assert review.answers == {7: False, 3: False}
    assert not {3, 7} & set(review.next(198))


def test_the_harmless_side_is_not_asked_about():
    X = np.random.default_rng(0).normal(size=(300, 2))
    X[0, 0], X[1, 0] = -50, 20
    assert (Review(X).next(1)[0], Review(X, directions={0: "high"}).next(1)[0]) == (0, 1)
