"""Free text is recognised, cut into words, and learnt from."""

import re
import tracemalloc
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

import csslm
from benchmarks import slips
from csslm import AutoCSSLM, Monitor
from csslm.detector.reviewing.evidence import Evidence
from csslm.estimators.state import state_of
from csslm.features.coders.common import Marks, Scaling
from csslm.features.coders.texts import Text
from csslm.features.language import recognition, tokens
from csslm.jobs.cards import Cards
from tests.effort import examples
from tests.orders import orders

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def reasons(model, rows):
    return state_of(model).detector.alarms(pl.from_pandas(rows), 1.0, 1).reasons.to_list()


def coder_of(cells):
    nobody = np.zeros(len(cells), bool)
    return Text.fit(pl.Series(cells), Marks(nobody, nobody), Scaling())


@pytest.fixture(scope="module")
def log_model():
    return AutoCSSLM(0.05).fit(slips.log("English", 1500, np.random.default_rng(0)))


@examples(200)
@given(st.lists(st.text("aAbBéÉжЖ_01٣ .,-/\n\0", max_size=20), min_size=1, max_size=6))
def test_words_are_those_of_a_regular_expression(cells):
    found = tokens.of(cells)
    words = [(row, word) for row, cell in enumerate(cells) for word in re.findall(r"\w+", cell)]
    kept = np.flatnonzero(found.keys != tokens.END)
    assert [(found.cells[k], found.text[found.starts[k] : found.stops[k]]) for k in kept] == words
    assert found.numbered[kept].tolist() == [any(map(str.isdigit, word)) for _, word in words]
    pairs = set(zip(found.keys[kept].tolist(), (word.lower() for _, word in words), strict=True))
    assert len(pairs) == len({key for key, _ in pairs}) == len({word for _, word in pairs})


def test_marks_stay_with_their_letters_and_scripts_without_spaces_go_by_character():
    found = tokens.of(["नमस्ते दुनिया", "磁盘3故障", unicodedata.normalize("NFD", "café"), "Café"])
    assert np.bincount(found.cells).tolist() == [3, 6, 2, 2] and found.keys[-2] == found.keys[-4]


@pytest.mark.parametrize(
    ("name", "cell", "is_text"),
    [
        ("x", "Served block blk_{k}", True),
        ("x", "用户{k}登录成功了", True),
        ("memo", "invoice {k}", True),
        ("x", "job {few} {verb} on node {few}", True),
        ("x", "depot number {few}", False),
        ("x", "Ann{word} Smith{word}", False),
        ("x", "ann.{word}@example.org", False),
        ("x", "AB {k} 77", False),
    ],
)
def test_text_is_told_from_categories_and_identifiers(name, cell, is_text):
    letters = str.maketrans("0123456789", "abcdefghij")
    cells = [
        cell.format(k=k, few=k % 41, verb=["began", "ended"][k % 2], word=str(k).translate(letters)) for k in range(400)
    ]
    assert recognition.is_text(name, pl.Series(cells)) == is_text


@pytest.mark.parametrize("language", slips.LANGUAGES)
def test_a_new_template_alarms_and_a_new_id_does_not(language):
    rng = np.random.default_rng(1)
    model = AutoCSSLM(0.05).fit(slips.log(language, 1500, rng))
    assert model.column_types_["message"] == "text"
    assert 0.02 < (model.predict(slips.log(language, 2000, rng)) == -1).mean() < 0.085
    for template in slips.NEW_TEMPLATES:
        assert (model.predict(slips.log(language, 50, rng, template)) == -1).all()


def test_the_parts_that_vary_do_not_move_the_score_and_the_new_words_are_quoted(log_model):
    lines = ["Session opened for user alice by (uid=0)", "SESSION opened for user Zoë  by (uid=x77)"]
    rows = slips.log("English", 1, np.random.default_rng(0)).loc[[0, 0, 0]]
    rows["message"] = [*lines, "Session Refused for user bob by (uid=1)"]
    scores = log_model.score_samples(rows)
    assert scores[0] == pytest.approx(scores[1]) and scores[2] < scores[0]
    assert reasons(log_model, rows)[2].endswith('(new words: "Refused")')


def test_a_cell_is_as_strange_in_training_as_it_would_be_later():
    rng, words = (
        np.random.default_rng(0),
        ["".join(letters) for letters in np.random.default_rng(1).choice(list("abcdefg"), (3000, 6))],
    )
    cells = [" ".join(words[k % 3000] for k in rng.zipf(1.2, 8)) for _ in range(3000)]
    strangeness = coder_of(cells[:1500]).read(pl.Series(cells))[:, 0]
    assert abs(roc_auc_score(np.arange(3000) >= 1500, strangeness) - 0.5) < 0.03


def test_labelled_words_teach_even_in_another_form():
    def table(rows, seed):
        found, rng = orders(rows, seed)[["amount", "items", "memo"]], np.random.default_rng(seed)
        bad, noise = rng.random(rows) < 0.015, rng.choice(["", "", "", " early", " late", " again", " twice"], rows)
        return found.assign(memo=found.memo + np.where(bad & (rng.random(rows) < 0.9), " chargeback", noise)), bad

    (X, y), (new, truth) = table(1500, 0), table(3000, 1)
    model = AutoCSSLM().fit(X, y)
    told = new.memo.str.endswith("chargeback").to_numpy()
    assert roc_auc_score(told, -model.score_samples(new)) > 0.99
    assert 'like the anomalies: "' in (reason := reasons(model, new[told][:1])[0]) and 'chargeback"' in reason
    forms = new[~truth][:20].assign(memo="payment for garden chairs chargebacks")
    assert (
        model.score_samples(forms) < model.score_samples(forms.assign(memo="payment for garden chairs overnight"))
    ).all()


def test_one_row_and_a_saved_model_score_as_a_frame_does(log_model, tmp_path):
    rows = slips.log("English", 100, np.random.default_rng(2))
    rows.loc[:6, "message"] = [None, "", "NA", "007", "İstanbul  ΟΔΟΣ ﬁn", "  spaced " * 900, "a\0b\n💥"]
    csslm.save(log_model, tmp_path / "model")
    model, expected = csslm.load(tmp_path / "model"), log_model.score_samples(rows)
    np.testing.assert_allclose(
        [model.score_samples(record)[0] for record in rows[:10].to_dict("records")], expected[:10]
    )
    assert all(reasons(model, rows[:10])) and model.explain(rows[:10]).shape == (10, 7)


def test_huge_cells_and_vocabularies_take_bounded_memory():
    rng = np.random.default_rng(0)
    words = ["".join(letters) for letters in rng.choice(list("abcdefghijklmnopqrstuvwxyz"), (60_000, 7))]
    cells = [" ".join(words[k : k + 200]) for k in range(0, 60_000, 20)] + ["start " + "word " * 4_000_000 + "finish"]
    coder = coder_of(cells)
    assert coder.has_long and max(len(tally.keys) for tally in vars(coder.grammar).values()) <= 50_000
    tracemalloc.start()
    (remark,) = coder.remarks(np.array(cells[-1:], object))
    assert tracemalloc.get_traced_memory()[1] < 2e6 and "start word" in remark
    tracemalloc.stop()


def test_a_pin_overrules_and_the_export_refuses_by_name(log_model):
    table = orders(200)
    model = AutoCSSLM(column_types={"town": "text", "memo": "category"}).fit(table)
    assert (model.column_types_["town"], model.column_types_["memo"]) == ("text", "category")
    with pytest.raises(ValueError, match="'message' is free text"):
        csslm.to_onnx(log_model)


def test_drift_in_wording_is_told(log_model):
    rng = np.random.default_rng(3)
    assert not log_model.drift(slips.log("English", 500, rng)).drifted
    (change,) = log_model.drift(pd.concat([slips.log("English", 300, rng), slips.log("English", 200, rng, 5)])).changes
    assert change.column == "message" and "such as Unexpected error" in change.now


@pytest.mark.parametrize("by", [None, "host"])
def test_a_monitor_watches_templates_and_leaves_out_prose(by, tmp_path):
    rng = np.random.default_rng(0)
    table = slips.log("English", 1500, rng)[["x0", "message"]].assign(
        memo=orders(1500).memo + " " + orders(1500, 1).memo
    )
    table = table.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(1, 99, 1500).cumsum(), "s"))
    table = table.assign(host=rng.choice([f"h{k}" for k in range(40)], 1500)) if by else table
    table.loc[1400, "message"] = "Disk 7 is on fire"
    with pytest.warns(UserWarning, match="as prose.*'memo'"):
        csslm.save(Monitor("time", by=by).fit(table[:1200]), tmp_path / "model")
    monitor = csslm.load(tmp_path / "model")
    found = monitor.score(table[1200:])
    assert found.anomaly[1400] and 'new words: "' in found.reason[1400] and found.anomaly.mean() < 0.04
    assert monitor.update(table[1200:1201].to_dict("records")[0])["score"][0] == pytest.approx(found.score[1200])


@pytest.mark.slow
def test_the_recipe_for_embeddings_finds_a_message_by_its_meaning():
    pytest.importorskip("sentence_transformers")
    hub = pytest.importorskip("huggingface_hub")
    page = (Path(__file__).parents[2] / "docs" / "text.md").read_text("utf-8")
    recipe = re.search(r"## Embeddings.*?```python\n(.*?)```", page, re.DOTALL)[1]
    try:
        hub.hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "config.json")
    except OSError as error:
        pytest.skip(f"the pretrained model cannot be fetched: {error}")
    strange = ["the reactor core is melting", "send me your password right now", "my cat has been sick all night"]
    names = {"messages": orders(400).memo.tolist(), "new_messages": [*strange, *orders(100, 1).memo]}
    exec(recipe, names)
    assert (names["alarms"][:3] == -1).all() and (names["alarms"][3:] == -1).mean() < 0.15


def test_a_review_asks_about_the_new_line_and_shows_its_words():
    table = slips.log("English", 400, np.random.default_rng(0))[["x0", "message"]]
    table.loc[7, "message"] = "Disk 7 is on fire"
    assert 7 in csslm.Review(table).next(5)
    frame, encoder = pl.from_pandas(table), state_of(AutoCSSLM().fit(table)).detector.encoder
    cards = Cards(frame.cast(pl.String), pl.Series(range(400)), frame, encoder, 400)
    assert "is on fire" in cards.of(7, Evidence(["message"], 0, None), {})["blamed"][0]["usual"]
