"""Labels, weights and scores stay with their own rows through whatever Dask does to a frame."""

import contextlib

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from csslm import CSSLM, CSSLMCV, AutoCSSLM, CSSLMClassifier, g_means, get_scorer
from csslm.partitions.cluster import connected
from tests.effort import slow_but_for

ROWS, COLUMNS = 600, list("abc")
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=COLUMNS).assign(
    id=rng.permutation(ROWS), k=rng.integers(9, size=ROWS), y=rng.random(ROWS) < 0.08, w=rng.integers(1, 4, ROWS)
)
TABLE[COLUMNS] += 1.5 * TABLE[["y"]].to_numpy()
MODEL = CSSLM().fit(TABLE[COLUMNS], TABLE.y)


def merged(frame, rng):
    others = dd.from_pandas(TABLE[["id", "y", "w"]].sample(frac=1, random_state=1), int(rng.integers(2, 5)))
    return frame.drop(columns=["y", "w"]).merge(others, on="id")


STEPS = [
    merged,
    lambda frame, rng: frame.shuffle("k"),
    lambda frame, rng: frame[frame.a > rng.uniform(-2, -1)],
    lambda frame, rng: frame[frame.k != 3].reset_index(drop=True),
]
# These only end a chain, since Dask itself fails on some chains that hold two of them.
LAST_STEPS = [
    lambda frame, rng: frame.repartition(npartitions=int(rng.integers(2, 4))),
    lambda frame, rng: frame.assign(key=frame.k).set_index("key"),
    lambda frame, rng: frame.assign(key=frame.id).set_index("key"),
    lambda frame, rng: frame.sort_values("k"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("parts")
    dd.from_pandas(TABLE, 5).to_parquet(path)
    return path


@pytest.fixture(scope="module", params=slow_but_for(["no client"], ["no client", "client"]))
def scheduler(request):
    with connected("local") if request.param == "client" else contextlib.nullcontext():
        yield


@pytest.mark.parametrize("seed", slow_but_for([0, 2, 5, 7], range(8)))
def test_a_random_chain_of_operations_fits_and_scores_as_in_memory(scheduler, folder, seed):
    rng = np.random.default_rng(seed)
    frame = dd.read_parquet(folder) if seed % 2 else dd.from_pandas(TABLE, 4)
    for step in [*rng.integers(len(STEPS), size=2), seed]:
        frame = (STEPS + LAST_STEPS)[step](frame, rng)
    frame["score"] = -MODEL.score_samples(frame[COLUMNS])
    found = frame.compute()
    np.testing.assert_array_equal(found.score, -MODEL.score_samples(found[COLUMNS]))
    rows = TABLE[TABLE.id.isin(found.id)]
    assert CSSLM().fit(frame[COLUMNS], frame.y, frame.w).objective_ == pytest.approx(
        CSSLM().fit(rows[COLUMNS], rows.y, rows.w).objective_, rel=1e-6
    )


@pytest.fixture
def shuffled():
    return merged(dd.from_pandas(TABLE, 4), np.random.default_rng(0))


@pytest.mark.parametrize(
    "fit",
    [
        lambda X, frame: AutoCSSLM().fit(X, frame.y, frame.k == 0),
        lambda X, frame: CSSLMClassifier().fit(X, frame.y, frame.w),
        lambda X, frame: CSSLMCV(param_grid={"nu": [0.1], "mu": [0.01], "b": [5], "gamma": [0.3]}).fit(X, frame.y),
        lambda X, frame: CSSLM(n_components=ROWS).partial_fit(X, frame.y),
    ],
)
def test_every_way_of_fitting_pairs_the_rows(shuffled, fit):
    found, expected = (fit(frame[COLUMNS], frame).decision_function(TABLE[COLUMNS]) for frame in (shuffled, TABLE))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_scorers_and_metrics_pair_the_rows(shuffled):
    X, rows = shuffled[COLUMNS], TABLE[COLUMNS]
    assert get_scorer("roc_auc")(MODEL, X, shuffled.y) == pytest.approx(
        roc_auc_score(TABLE.y, -MODEL.score_samples(rows))
    )
    assert g_means(shuffled.y, MODEL.predict(X)) == g_means(TABLE.y, MODEL.predict(rows))
    classifier = CSSLMClassifier().fit(rows, TABLE.y)
    assert classifier.score(X, shuffled.y) == classifier.score(rows, TABLE.y)


def test_whatever_is_made_from_scores_lands_on_its_own_rows(scheduler, shuffled):
    model = AutoCSSLM().fit(TABLE[COLUMNS])
    makers = {
        "sign": model.predict,
        "rare": lambda X: ((model.p_values(X) < 0.1) & (model.decision_function(X) < 0)).astype(int),
        "log": lambda X: 1 - np.log(model.p_values(X)).round(2),
        "blame": lambda X: model.explain(X if hasattr(X, "dask") else X.to_numpy())[:, 1],
    }
    found = shuffled.assign(**{name: make(shuffled[COLUMNS]) for name, make in makers.items()})
    found = found[found.a > 0].compute()
    for name, make in makers.items():
        np.testing.assert_allclose(found[name], make(found[COLUMNS]), atol=1e-9)


def test_scores_of_some_rows_are_assigned_to_those_rows_alone(shuffled):
    found = shuffled.assign(score=MODEL.score_samples(shuffled[shuffled.a > 0][COLUMNS])).compute()
    np.testing.assert_array_equal(found.score, np.where(found.a > 0, MODEL.score_samples(found[COLUMNS]), np.nan))


@pytest.mark.filterwarnings("error:X and")
def test_rows_without_a_lasting_order_are_never_paired_by_position(scheduler, shuffled):
    X = shuffled[COLUMNS]
    apart = [(X, shuffled.y.compute()), (X.compute(), shuffled.y), (X.values, shuffled.y.values), (X, X.a.values > 0)]
    for rows, labels in [*apart, (X.shuffle("a"), shuffled.y)]:
        with pytest.raises((ValueError, UserWarning), match="columns of one frame"):
            CSSLM().fit(rows, labels)
    with pytest.raises(ValueError, match="same rows in the same order"):
        CSSLM().fit(X[X.a > 0], shuffled.y)
    with pytest.raises((ValueError, UserWarning), match="one frame"):
        X.compute().assign(score=MODEL.score_samples(X))


def test_scores_computed_apart_from_a_shuffled_frame_warn(shuffled):
    with pytest.warns(UserWarning, match="frame.assign"):
        MODEL.score_samples(shuffled[COLUMNS]).compute()


def test_rows_with_a_lasting_order_are_paired_by_position(scheduler, shuffled, folder):
    kept, by_id = shuffled.persist(), TABLE.set_index("id").sort_index()
    both = shuffled[[*COLUMNS, "y"]].astype(float).to_dask_array(lengths=True)
    pairs = [
        (kept[COLUMNS], kept.y.compute()),
        (dd.from_pandas(TABLE, 4).set_index("id")[COLUMNS], by_id.y),
        (both[:, :3], both[:, 3]),
        (da.from_array(TABLE[COLUMNS].to_numpy(), 250), dd.read_parquet(folder).y),
        (dd.read_parquet(folder)[COLUMNS], TABLE.y),
    ]
    for X, y in pairs:
        assert CSSLM().fit(X, y).objective_ == pytest.approx(MODEL.objective_, rel=1e-6)
    for other in (dd.from_pandas(TABLE, 3), dd.read_parquet(folder)):
        found = other.assign(score=MODEL.score_samples(dd.from_pandas(TABLE[COLUMNS], 2))).compute()
        np.testing.assert_array_equal(found.score, MODEL.score_samples(found[COLUMNS]))
