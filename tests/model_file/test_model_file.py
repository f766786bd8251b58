import contextlib
import json
import pickle
import shutil
import warnings
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import csslm
from csslm import CSSLM, CSSLMCV, SSLM, SVDD, AutoCSSLM, CSSLMClassifier
from csslm.model_file import archive, files, migrations, monitor_checks, trees
from csslm.tables.atomic import replacing
from tests.commands import run
from tests.effort import examples
from tests.feeds import answers, as_bytes, watch
from tests.payments import payments
from tests.reference import two_classes

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:Every training row")
X, y = two_classes(80, 20)
FRAME, TABLE = pd.DataFrame(X, columns=["a", "$array", "ç"]), payments(120)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(
    ("model", "rows", "labels"),
    [
        (CSSLM(nu=np.float64(0.1), mu=0.2, b=1, threshold="radius"), FRAME, y),
        (CSSLM(kernel="laplacian"), sparse.random_array((100, 900), density=0.01, random_state=0), None),
        (CSSLM(kernel="precomputed"), np.exp(-((X[:, None] - X) ** 2).sum(axis=2)), y),
        (CSSLM(solver="nystroem", n_components=9, kernel="linear"), X, y),
        (CSSLM(mu=0.5, b=1), X[[0, 0]], [0, 1]),
        (SVDD(C=0.2), X, y),
        (SSLM(kernel="poly"), X, y),
        (CSSLMClassifier(normal_label="ok"), X, np.where(y, "bad", "ok")),
        (CSSLMCV(param_grid={"gamma": np.array([0.1, 1.0]), "b": ["auto", 2.0]}, cv=2), FRAME, y),
        (AutoCSSLM(0.1, column_types={3: "ignore"}), TABLE.drop("fraud"), TABLE["fraud"]),
    ],
)
def test_a_model_comes_back_whole(tmp_path, model, rows, labels):
    csslm.save(model.fit(rows, labels), tmp_path / "model")
    loaded = csslm.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.decision_function(rows), model.decision_function(rows))
    np.testing.assert_array_equal(loaded.predict(rows), model.predict(rows))
    assert (type(loaded), vars(loaded).keys()) == (type(model), vars(model).keys())
    for name, value in vars(model).items():
        if not name.startswith("_") and "estimator" not in name:
            np.testing.assert_equal(getattr(loaded, name), value, err_msg=name)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.csslm")), ids=lambda path: path.stem)
def test_files_of_released_formats_give_their_recorded_scores(path):
    record = json.loads(path.with_suffix(".json").read_text("utf-8"))
    model, rows = csslm.load(path), pd.DataFrame(record["rows"])
    for method, expected in record["expected"].items():
        np.testing.assert_allclose(getattr(model, method)(rows), expected, rtol=1e-9, atol=1e-10)


def without_asides(verdicts):
    """Reasons about recent rows have gained the present value."""
    return verdicts.assign(
        reason=verdicts.reason.str.replace(r" \(([^()]* as usual)?(, )?(now [^()]*)?\)", "", regex=True)
    )


@pytest.mark.filterwarnings("ignore:.*no rows from")
@pytest.mark.parametrize("state", sorted(FIXTURES.glob("*.state")), ids=lambda path: path.stem)
def test_a_released_monitor_and_its_state_give_their_recorded_verdicts(state, tmp_path):
    path = state.with_suffix(".csslm")
    record, monitor = json.loads(path.with_suffix(".json").read_text("utf-8")), csslm.load(path)
    rows, expected, half = pd.DataFrame(record["rows"]), pd.DataFrame(record["verdicts"]), record["rows_in_the_state"]
    expected["incident"] = expected["incident"].astype("Int64")
    pd.testing.assert_frame_equal(*map(without_asides, (monitor.score(rows, rows.get("fraud")), expected)), rtol=1e-7)
    shutil.copy(state, copy := tmp_path / "state")
    # The first run turns the archive into a database, which the second reads.
    middle = (half + len(rows)) // 2
    runs = [watch(path, [as_bytes(some)], "--state", copy) for some in (rows[half:middle], rows[middle:])]
    found = pd.concat(map(answers, runs)).set_axis(expected.index[half:]).astype({"incident": "Int64"})
    # The commands quote a text as it is written, and Python in lower case.
    found, expected = (without_asides(table.assign(reason=table.reason.str.lower())) for table in (found, expected))
    pd.testing.assert_frame_equal(found[expected.columns], expected[half:], rtol=1e-7, check_dtype=False)
    assert not answers(watch(path, [as_bytes(rows)], "--state", copy)).anomaly.any()
    assert ("before it wrote this alarm: 2025-01-07 04:45, incident 2" in runs[0].stderr) == (
        state.stem == "format7_series"
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("shape", ["series", "fleet", "events"])
def test_a_released_state_goes_over_to_a_new_fit_with_its_incidents(shape, tmp_path):
    old = FIXTURES / f"format7_{shape}.csslm"
    record, saved = json.loads(old.with_suffix(".json").read_text("utf-8")), files.read(old)
    scores = saved.fitted.calibration.scores + 1e-9
    refit = replace(saved.fitted, calibration=replace(saved.fitted.calibration, scores=scores))
    files.write(replace(saved, fitted=refit), tmp_path / "model")
    shutil.copy(old.with_suffix(".state"), tmp_path / "state")
    pd.DataFrame(record["rows"])[: record["rows_in_the_state"]].to_csv(tmp_path / "rows.csv", index=False)
    flags = "--state", tmp_path / "state", "--incidents", tmp_path / "incidents.csv"
    said = run("score", tmp_path / "model", tmp_path / "rows.csv", *flags).stderr
    assert "another fit" in said and "Flagged 0 of" in said
    assert sorted(pd.read_csv(tmp_path / "incidents.csv").query("open").incident) == record["open_incidents"]


@pytest.mark.parametrize("name", ["format5_monitor", "format10_events"])
def test_a_monitor_with_any_array_cut_short_is_refused(name):
    def arrays(tree):
        for key, branch in (
            tree.items() if isinstance(tree, dict) else enumerate(tree) if isinstance(tree, list) else ()
        ):
            if key not in ("detectors", "detector"):
                yield from [(tree, key)] if isinstance(branch, np.ndarray) and len(branch) else arrays(branch)

    tree, passed = archive.read(FIXTURES / f"{name}.csslm"), []
    for holder, key in list(arrays(tree)):
        whole, holder[key] = holder[key], holder[key][:-1]
        with suppress(ValueError):
            monitor_checks.check(trees.model_of(tree))
            passed.append(key)
        holder[key] = whole
    # Two are lists of any length, and the others are the guard's calibration map, which a monitor does not use.
    assert set(passed) <= {"scores", "bursty", "levels", "surprises"} and len(list(arrays(tree))) > 20


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "original"
    with warnings.catch_warnings(action="ignore"):
        model = AutoCSSLM().fit(TABLE.drop("fraud"), TABLE["fraud"])
    csslm.save(model, path)
    return path, model.decision_function(TABLE)


def repacked(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name, content in change({name: old.read(name) for name in old.namelist()}).items():
            new.writestr(name, content)
    return target


def damaged(content, seed):
    rng = np.random.default_rng(seed)
    start, length = rng.integers(len(content)), rng.choice([1, 1, 4, 300])
    return [
        content[:start],
        content[:start] + content[start + length :],
        content[:start] + rng.bytes(length) + content[start + length :],
        content[:start] + b"7" + content[start + 1 :],
    ][seed % 4]


@examples(300)
@given(st.integers(0, 10**9), st.booleans())
def test_damage_is_refused_or_harmless(original, seed, inside):
    source, scores = original
    path = source.with_name("damaged")

    def change(members):
        name = "model.json" if seed % 3 else sorted(members)[seed % len(members)]
        return members | {name: damaged(members[name], seed)}

    repacked(source, path, change) if inside else path.write_bytes(damaged(source.read_bytes(), seed))
    try:
        model = csslm.load(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        np.testing.assert_array_equal(model.decision_function(TABLE), scores)


def places(tree):
    for key in range(len(tree)) if isinstance(tree, list) else tree if isinstance(tree, dict) else ():
        yield tree, key
        yield from places(tree[key])


@pytest.mark.filterwarnings("ignore")
@examples(300)
@given(
    st.integers(0, 10**9),
    st.sampled_from([None, -1, 10**9, "x", [], {}, np.zeros(3), np.zeros((2, 2), int), "shorter"]),
)
def test_an_inconsistent_file_with_a_valid_checksum_never_crashes(original, seed, value):
    tree = archive.read(original[0])
    spots = [
        (owner, key)
        for owner, key in places(tree)
        if not isinstance(value, str) or value != "shorter" or np.ndim(getattr(owner[key], "T", 0))
    ]
    owner, key = spots[seed % len(spots)]
    owner[key] = owner[key][..., :-1] if isinstance(value, str) and value == "shorter" else value
    archive.write(tree, path := original[0].with_name("inconsistent"))
    with contextlib.suppress(ValueError):
        assert csslm.load(path).score_samples(TABLE).shape == (len(TABLE),)


def test_foreign_newer_and_oversized_files(original, tmp_path, monkeypatch):
    (tmp_path / "pickle").write_bytes(pickle.dumps(X))
    np.savez(tmp_path / "arrays.npz", X)
    for name in ("pickle", "arrays.npz"):
        with pytest.raises(ValueError, match="not a csslm model"):
            csslm.load(tmp_path / name)

    def newer(members):
        return {
            "model.json": json.dumps(
                json.loads(members["model.json"]) | {"format_version": migrations.current_format() + 1}
            )
        }

    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        csslm.load(repacked(original[0], tmp_path / "newer", newer))
    monkeypatch.setattr(archive, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limits"):
        csslm.load(original[0])


def test_a_pickled_array_is_not_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([Path()], object))
    with pytest.raises(ValueError, match="type object"):
        archive._array((tmp_path / "objects.npy").read_bytes())


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "model"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    with pytest.raises(ValueError, match="kernel function"):
        csslm.save(CSSLM(kernel=np.inner).fit(X), path)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_migrations_run_in_order_from_the_format_of_the_file(tmp_path, monkeypatch):
    def step(number):
        return lambda tree: {"steps": [*tree["steps"], number]}

    for version in (1, 2, 3):
        monkeypatch.setattr(migrations, "STEPS", [step(number) for number in range(1, version)])
        archive.write({"steps": []}, tmp_path / str(version))
    assert [archive.read(tmp_path / name)["steps"] for name in "123"] == [[1, 2], [2], []]


def test_the_annotations_give_the_fields_on_record_for_this_format():
    """If this fails, a stored class has changed. `model_file/records.py` says what to do."""
    recorded = (FIXTURES / f"format{migrations.current_format()}_fields.txt").read_text("utf-8").splitlines()
    derived = trees.SPHERE.fields | trees.DETECTOR.fields | trees.MONITOR.fields | trees.STATE.fields
    assert sorted(map(" ".join, derived)) == recorded


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.csslm")), ids=lambda path: path.stem)
def test_a_released_file_loses_no_field_when_saved_again(path, tmp_path):
    csslm.save(csslm.load(path), tmp_path / "again")
    again, first = archive.read(tmp_path / "again"), archive.read(path)
    assert dict(again.pop("parameters")["$pairs"]) == dict(first.pop("parameters")["$pairs"])
    np.testing.assert_equal(again, first)
