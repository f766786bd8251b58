"""An exported model scores in onnxruntime as it does here."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import polars as pl
import pytest
from scipy import sparse
from sklearn.pipeline import make_pipeline
from typer.testing import CliRunner

import csslm
from csslm import CSSLM, SSLM, SVDD, AutoCSSLM, CSSLMClassifier, to_onnx
from csslm.cli import app
from csslm.detector.guard.calibration_map import CalibrationMap
from csslm.detector.guard.groups import Groups
from csslm.detector.guard.relations import Relations
from csslm.detector.scoring.imputation import Imputer
from csslm.detector.scoring.members import Member
from csslm.detector.scoring.neighbours import Neighbours
from csslm.estimators.state import state_of
from csslm.export import graph, members, mirroring
from csslm.export.models import graph_of
from csslm.features.coders import dates
from csslm.features.coders.numbers import Number
from csslm.features.votes import Votes
from tests.payments import payments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.random.default_rng(0).normal(size=(200, 4))
y = np.arange(200) < 12


def run(model, rows):
    exported = to_onnx(model)
    onnx.checker.check_model(exported, full_check=True)
    assert {opset.domain for opset in exported.opset_import} == {""}
    session = onnxruntime.InferenceSession(exported.SerializeToString(), providers=["CPUExecutionProvider"])

    def raw(port):
        column = rows[port.name]
        if port.type == "tensor(string)":
            return np.array(column.cast(pl.String).fill_null("").to_list(), object)
        column = column.cast(pl.Datetime("us")).to_physical() / 1e6 if column.dtype.is_temporal() else column
        return column.cast(float).fill_null(np.nan).to_numpy()

    inputs = {"X": rows} if isinstance(rows, np.ndarray) else {port.name: raw(port) for port in session.get_inputs()}
    return dict(zip((port.name for port in session.get_outputs()), session.run(None, inputs), strict=True))


def assert_agree(model, rows):
    found, scores = run(model, rows), -model.score_samples(rows)
    np.testing.assert_allclose(found["score"], scores, rtol=1e-7, atol=1e-7)
    clear = np.abs(model.decision_function(rows)) > 1e-7
    np.testing.assert_array_equal(found["anomaly"][clear], (model.predict(rows) == -1)[clear])
    return found


def mixed(rows, rng, odd):
    table = payments(rows, int(rng.integers(1000)))
    shop = rng.integers(300, size=rows)
    table = table.with_columns(
        shop_id=shop,
        fee=pl.col("city").str.len_chars() * 20 + rng.normal(size=rows),
        tax=2 * pl.col("items") + rng.normal(size=rows),
        grade=rng.choice(["a+", "B (old)", "-", "x|y.", "Öl"], rows),
        born=np.datetime64("1950-01-01") + rng.integers(20_000, size=rows),
        version=3.0,
    )
    if not odd:
        return table

    def sometimes(name, value):
        return pl.when(pl.Series(rng.random(rows) < 0.02)).then(value).otherwise(name).alias(name)

    table = table.with_columns(sometimes(name, None) for name in table.columns)
    table = table.with_columns(sometimes("city", pl.lit("Lagos")), sometimes("amount", np.inf), sometimes("tax", -1e30))
    return table.with_columns(
        sometimes("city", " " + pl.col("city").str.to_uppercase().str.replace(" ", "  ")),
        sometimes("grade", pl.col("grade").str.normalize("NFD")),
        sometimes("time", pl.col("time").dt.offset_by("-90y")),
        sometimes("fee", pl.col("fee") + 60),
        sometimes("version", 4.0),
    )


@pytest.mark.parametrize(
    ("seed", "labelled", "settings"),
    [
        pytest.param(0, False, {}, marks=pytest.mark.slow),
        (1, True, {}),
        pytest.param(2, False, {"clean": True, "false_alarm_rate": 0.01}, marks=pytest.mark.slow),
        (3, True, {"directions": {"amount": "high", "tax": "low", "version": "high"}, "decorrelate": False}),
        pytest.param(
            4,
            True,
            {"solver": "nystroem", "n_components": 50, "scaling": "standard", "column_weights": {"fee": 2}},
            marks=pytest.mark.slow,
        ),
        pytest.param(5, False, {"kernel": "rbf", "calibration_rows": 0, "decorrelate": False}, marks=pytest.mark.slow),
    ],
)
def test_mixed_tables_with_blanks_unseen_categories_and_dates(seed, labelled, settings):
    rng = np.random.default_rng(seed)
    train, new = mixed(1200, rng, odd=False), mixed(500, rng, odd=True)
    model = AutoCSSLM(**settings).fit(train.drop("fraud"), train["fraud"] if labelled else None)
    for rows in (pl.concat([new, train[:100]]), new[:1]):
        np.testing.assert_array_equal(assert_agree(model, rows)["p_value"], model.p_values(rows))


def test_an_array_with_codes_and_many_ties():
    rng = np.random.default_rng(0)
    train, new = rng.integers(4, size=(2, 400, 6)).astype(float)
    new[::9, 0], new[1::9, 0] = np.nan, 7
    assert_agree(AutoCSSLM(clean=True, column_types={0: "category", 3: "ignore"}).fit(train), new)


@pytest.mark.parametrize(
    "model",
    [
        *(CSSLM(kernel=kernel) for kernel in ("rbf", "laplacian", "poly", "linear")),
        *(CSSLM(solver="nystroem", kernel=kernel, n_components=20) for kernel in ("rbf", "linear")),
        CSSLM(gamma=1e-9),
        SVDD(),
        SSLM(),
    ],
    ids=repr,
)
def test_plain_spheres(model):
    assert list(assert_agree(model.fit(X, y), 1.5 * X)) == ["score", "anomaly"]
    frame = pl.DataFrame(X, list("abcd"), orient="row")
    assert_agree(model.fit(frame, y), frame * 1.5)


def test_a_sparse_fit_a_classifier_and_a_blank():
    wide = sparse.random_array((100, 300), density=0.02, random_state=0).tocsr()
    assert_agree(CSSLM().fit(wide), wide.toarray() * 1.1)
    classifier = CSSLMClassifier().fit(X, y)
    np.testing.assert_array_equal(run(classifier, 1.5 * X)["anomaly"], classifier.predict(1.5 * X))
    assert run(classifier, np.full((1, 4), np.nan))["anomaly"] == 1


@pytest.mark.parametrize(
    ("fitted", "message"),
    [
        (lambda: CSSLM(kernel="precomputed").fit(X @ X.T), "precomputed"),
        (lambda: AutoCSSLM(kernel=lambda A, B: A @ B.T).fit(X), "a function"),
        (lambda: AutoCSSLM().fit(pl.DataFrame({"score": X[:, 0]})), "Column 'score'"),
        (lambda: AutoCSSLM().fit(np.where(X > 0, "up", "down")), "Column 'x0' holds text"),
        (lambda: make_pipeline(CSSLM()).fit(X), "not Pipeline"),
        (AutoCSSLM, "not fitted"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(fitted, message):
    with pytest.raises(ValueError, match=message):
        to_onnx(fitted())


@pytest.mark.parametrize(
    "path",
    [
        path
        for path in sorted(FIXTURES.glob("*.csslm"))
        if not path.with_suffix(".state").exists() and "text" not in path.stem
    ],
    ids=lambda path: path.stem,
)
def test_the_command_exports_a_model_of_every_format(path, tmp_path):
    done = CliRunner().invoke(app, ["export", str(path), "-o", str(tmp_path / "out.onnx")])
    assert done.exit_code == 0, done.stderr
    assert onnx.load(tmp_path / "out.onnx").graph.output[0].name == "score"


def test_a_file_that_scores_otherwise_is_not_written(tmp_path, monkeypatch):
    csslm.save(AutoCSSLM().fit(X), tmp_path / "model")
    right = members.of_neighbours
    monkeypatch.setattr(members, "of_neighbours", lambda *arguments: right(*arguments) + 1e-4)
    done = CliRunner().invoke(app, ["export", str(tmp_path / "model"), "-o", str(tmp_path / "out.onnx")])
    assert (done.exit_code, "does not score as the model does" in done.stderr) == (2, True)
    assert not (tmp_path / "out.onnx").exists()


@pytest.fixture(scope="module")
def with_every_part():
    table = mixed(1200, np.random.default_rng(0), odd=False)
    return AutoCSSLM(directions={"amount": "high"}).fit(table.drop("fraud"), table["fraud"])


@pytest.mark.parametrize(
    ("owner", "step", "name"),
    [
        (dates, "_squashed", "the coder of column 'time'"),
        (Imputer, "apply", "the directions"),
        (Member, "levels", "the member .combinations"),
        (Votes, "apply", "the member .votes"),
        (Neighbours, "scores_at", "the member 'far from the crowd'"),
        (Groups, "deviations", "the guard's check within groups"),
        (Relations, "residuals", "the guard's check of relations"),
        (CalibrationMap, "at", "the guard's tails and calibration map"),
    ],
)
def test_a_change_to_any_step_of_scoring_is_refused_by_name(with_every_part, owner, step, name, monkeypatch):
    before = getattr(owner, step)
    monkeypatch.setattr(owner, step, lambda *arguments: before(*arguments) + 0.01)
    with pytest.raises(ValueError, match=f"differs by .* in {name}"):
        to_onnx(with_every_part)


def test_a_new_kind_field_or_measure_is_refused_by_name(with_every_part, monkeypatch):
    @dataclass(frozen=True)
    class Percentage(Number):
        pass

    saved = state_of(with_every_part)
    encoder, ensemble = saved.detector.encoder, saved.detector.ensemble
    column = next(column for column in encoder.columns if isinstance(column.coder, Number))
    changes = {
        "kind Percentage": {"encoder": replace(encoder, columns=[replace(column, coder=Percentage(0, 1, None, None))])},
        "measure 'reach'": {
            "ensemble": replace(ensemble, neighbours=[replace(ensemble.neighbours[0], measure="reach")])
        },
    }
    for name, change in changes.items():
        with pytest.raises(ValueError, match=name):
            graph_of(replace(saved, detector=replace(saved.detector, **change)))
    monkeypatch.setitem(mirroring._KNOWN, Groups, mirroring._Known(["column", "by", "keys", "centres"], []))
    with pytest.raises(ValueError, match=r"the field Groups\.scales"):
        graph_of(saved)


@pytest.mark.parametrize(
    "names",
    [["İstanbul", "İzmir", "Ankara"], ["m²", "kg", "1º"], ["ＡＢ", "ｶﾅ", "ﬁn", "½", "㎏", "ΟΔΟΣ", "Straße", "①"]],
)
def test_the_training_spellings_are_known_and_the_check_tries_them(names, monkeypatch):
    rng = np.random.default_rng(0)
    table = pl.DataFrame({"a": rng.normal(size=900), "c": rng.choice(names, 900)})
    model = AutoCSSLM().fit(table)
    assert_agree(model, table)
    monkeypatch.setattr("csslm.export.columns._pattern", lambda name, _: re.escape(name))
    with pytest.raises(ValueError, match="column 'c'"):
        to_onnx(model)


@pytest.mark.parametrize("labelled", [False, True])
def test_an_empty_batch_gives_empty_outputs(labelled):
    table = mixed(600, np.random.default_rng(0), False)
    model = AutoCSSLM(directions={"fee": "high"}).fit(table.drop("fraud"), table["fraud"] if labelled else None)
    for found in (run(model, table[:0]), run(CSSLM().fit(X), X[:0])):
        assert {array.shape for array in found.values()} == {(0,)}


def test_every_array_counts_towards_the_limit(monkeypatch):
    model = AutoCSSLM(clean=True).fit(np.random.default_rng(0).normal(size=(3000, 8)))
    size = to_onnx(model).ByteSize()
    monkeypatch.setattr(graph, "MOST_BYTES", size)
    to_onnx(model)
    monkeypatch.setattr(graph, "MOST_BYTES", 0.8 * size)
    with pytest.raises(ValueError, match="2 GB"):
        to_onnx(model)


def test_zones_keys_and_checked_rows_are_carried():
    table = payments(900).drop("fraud").with_columns(pl.col("time").dt.replace_time_zone("UTC"), pid=pl.col("items"))
    table = table.with_columns(pl.col("time").dt.convert_time_zone("Australia/Sydney"))
    table[0, "change"] = 90.0
    model = AutoCSSLM().fit(table, checked=np.arange(900) == 0)
    assert len(model._detector.ensemble.neighbours[0].allowances)
    assert_agree(model, table)

    written = table.with_columns(pl.col("time").dt.to_string("%FT%T%:z"))
    model, offsets = AutoCSSLM().fit(written), table["time"].dt.to_string("%z").cast(float).to_numpy() * 36
    session = onnxruntime.InferenceSession(to_onnx(model).SerializeToString())
    inputs = {port.name: table[port.name].to_physical().to_numpy() for port in session.get_inputs()}
    inputs = {name: values if name == "city" else values.astype(float) for name, values in inputs.items()}
    inputs |= {"time": inputs["time"] / 1e6, "time offset": offsets, "pid": table["pid"].cast(str).to_numpy()}
    np.testing.assert_allclose(session.run(["score"], inputs)[0], -model.score_samples(written), atol=1e-7)


def test_deep_forests_are_carried():
    table = payments(1500, 0, 0.1)
    model = AutoCSSLM().fit(table.drop("fraud"), table["fraud"])
    assert len(model.estimators_) == 4
    assert_agree(model, payments(300, 1, 0.1))
