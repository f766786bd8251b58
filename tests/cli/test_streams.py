"""A pipe reads as a file does, however its bytes arrive, and a running `watch` loses nothing."""

import csv
import json
import os
import subprocess
import sys
import time
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest

import csslm
from csslm.monitor.store import database
from csslm.tables import decoding
from csslm.tables.cells import dates
from tests.commands import run
from tests.feeds import answers, as_bytes, changes, cut, feed, fitted, watch
from tests.series import timed

RNG = np.random.default_rng(0)
TABLE = timed(cpu=RNG.normal(50, 2, 340).round(2), mem=RNG.normal(30, 1, 340).round(2))
TABLE["city"] = RNG.choice(["Zürich", "Köln", "Bern"], 340)
NEW, TEXT = TABLE[300:], TABLE[300:].to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)
RECORDS = NEW.to_json(orient="records", lines=True, date_format="iso", force_ascii=False).splitlines()
DEEP = "[" * 5000 + "]" * 5000
FORMS = {
    "Windows-1252": TEXT.encode("cp1252"),
    "UTF-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "titles": f"Export of time and cpu\nMade,2025-01-07,,\n\n{TEXT}".encode(),
    "padded quotes": TEXT.replace(",Bern", ', "Bern"').encode(),
    "single quotes": TEXT.replace("Bern", "'Bern'").encode(),
    "decimal commas": NEW.to_csv(index=False, sep=";", decimal=",").encode(),
    "no header": BODY.encode(),
    "a new header": as_bytes(NEW[:9]) + b"\xef\xbb\xbf" + as_bytes(NEW[9:][["mem", "city", "cpu", "time"]]),
    "a new header in capitals": as_bytes(NEW[:9]) + as_bytes(NEW[9:].iloc[:, ::-1].rename(columns=str.upper)),
    "keys in other cases": "\n".join([*RECORDS[:5], RECORDS[5].replace('"cpu"', '"CPU"'), *RECORDS[6:]]).encode(),
    "a deep list": "\n".join([*RECORDS[:5], f'{RECORDS[5][:-1]},"x":{DEEP}}}', *RECORDS[6:]]).encode(),
    "an array": ("[\n" + ",\n".join(RECORDS) + "\n]\n").encode(),
}
posix_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's pipes and limits")


@cache
def monitor():
    return csslm.Monitor("time").fit(TABLE[:300])


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    csslm.save(monitor(), "model")
    return "model"


def scores(text):
    lines = text.splitlines()
    if lines[0].startswith("{"):
        return [float(line.rpartition('"score":')[2].partition(",")[0].replace("null", "nan")) for line in lines]
    cells = [row[-5] for row in csv.reader(lines, delimiter=";" if ";" in lines[0] else ",")]
    return [float(cell or "nan") for cell in cells if cell != "score"]


@pytest.mark.parametrize("form", FORMS)
def test_a_pipe_reads_as_a_file_does_however_its_bytes_are_cut(model, form):
    content, expected = FORMS[form], monitor().score(NEW).score.tolist()
    whole = watch(model, [content]).stdout
    assert scores(whole) == expected == scores(run("score", model, "-", input=content).stdout)
    first_bytes = [content[k : k + 1] for k in range(120)]
    for pieces in ([*first_bytes, content[120:]], cut(content, np.random.default_rng(0), 12)):
        assert watch(model, pieces).stdout == whole


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_counts_beside_an_encoding(model, encoding):
    for result in (
        watch(model, [TEXT.encode(encoding)], "--encoding", "cp1252"),
        run("score", model, "-", "--encoding", "cp1252", input=TEXT.encode(encoding)),
    ):
        assert result.stdout.startswith("time,") and scores(result.stdout) == monitor().score(NEW).score.tolist()


def test_the_models_own_words_tell_a_code_page_from_the_first_line(tmp_path):
    table = TABLE.replace({"Zürich": "Омск", "Köln": "Тула", "Bern": "Уфа"})
    csslm.save(russian := csslm.Monitor("time").fit(table[:300]), tmp_path / "model")
    found = answers(watch(tmp_path / "model", [table[300:].to_csv(index=False).encode("cp1251")]))
    assert (
        found.city.tolist() == table.city[300:].tolist()
        and found.score.tolist() == russian.score(table[300:]).score.tolist()
    )


@pytest.mark.parametrize(
    "line",
    [
        "x" * 3000,
        '2025-01-01 00:00:00,"1,5",3,Bern',
        "2025-01-01 00:00:00,true,3,Bern",
        "1735689600000,1,3,Bern",
        "31/12/2024 10:00,1,3,Bern",
        "2025-01-01 00:00:00,5 kg,3,Bern",
        "2025-01-01 00:00:00,1,3,'open",
    ],
    ids=lambda line: line[:32],
)
@pytest.mark.parametrize("place", [0, 7])
def test_no_line_affects_another(model, line, place, monkeypatch):
    monkeypatch.setattr(decoding, "MOST_LINE_CHARACTERS", 1000)
    lines = BODY.splitlines(keepends=True)
    lines = [f"{HEADER}\n", *lines[:place], f"{line}\n", *lines[place:]]
    whole = watch(model, ["".join(lines).encode()])
    assert watch(model, [piece.encode() for piece in (*lines[:10], "".join(lines[10:]))]).stdout == whole.stdout
    assert answers(whole).score.drop(place).tolist() == monitor().score(NEW).score.tolist()


def test_a_record_with_very_many_keys_affects_no_other(model):
    wide = json.dumps(json.loads(RECORDS[1]) | {f"k{k}": k for k in range(25_000)})
    found = watch(model, ["\n".join([RECORDS[0], wide, *RECORDS[2:]]).encode()]).stdout
    assert scores(found) == monitor().score(NEW).score.tolist()


def test_a_header_that_lacks_a_column_or_adds_one_is_followed_with_a_note(model):
    result = watch(model, [as_bytes(NEW[:9]), as_bytes(NEW[9:].drop(columns="mem").assign(rack=4))])
    assert answers(result).score.tolist() == monitor().score(NEW.assign(mem=NEW.mem[:9])).score.tolist()
    assert "It lacks 'mem'" in result.stderr and "leave out 'rack'" in result.stderr


def test_a_row_that_could_pass_for_a_header_of_numbers_is_a_row(tmp_path):
    (tmp_path / "t.csv").write_text("0,1,2\n5,6,7\n1,0,2\n8,9,3\n")
    assert csslm.read_table(tmp_path / "t.csv", header=True).rows() == [(5, 6, 7), (1, 0, 2), (8, 9, 3)]


def test_the_quick_reading_of_iso_times_agrees_with_the_general_one():
    cells = ["2024-02-29T23:59:59.999999", "2023-02-29 00:00:00", None, "1999-12-31 01:02:03.5"]
    quick, general = dates.read(pl.Series(cells)), dates.read(pl.Series([*cells, "31 Jan 2024"]))
    assert {order: found.to_list() for order, found in quick.items()} == {
        order: found[:4].to_list() for order, found in general.items()
    }


def test_a_record_brings_its_label(tmp_path):
    history, rows, _, _, labels = feed("events")
    history.assign(fraud=labels.astype(int)).to_csv(tmp_path / "history.csv", index=False)
    flags = "--time", "time", "--by", "card", "--label", "fraud", "--label-delay", "6h", "-o", tmp_path / "model"
    run("fit", tmp_path / "history.csv", *flags)
    rows = rows[:400].assign(fraud=(rows.card[:400] == "c9").astype(int))
    as_csv, unlabelled = (
        answers(watch(tmp_path / "model", [as_bytes(table)])).score.tolist()
        for table in (rows, rows.drop(columns="fraud"))
    )
    records = rows.to_json(orient="records", lines=True, date_format="iso").replace(',"fraud":0', "")
    assert scores(watch(tmp_path / "model", [records.encode()]).stdout) == as_csv != unlabelled


def test_a_state_of_other_columns_is_not_taken_over(model):
    watch(model, [TEXT.encode()], "--state", "state")
    csslm.save(fitted("series"), "other")
    assert "is the state of 'cpu', 'mem', 'city'" in watch("other", [], "--state", "state", status=2).stderr


def test_a_stream_of_other_columns_is_refused(model):
    assert "'cpu'" in watch(model, [b"when,a,b,c\n" + BODY.encode()], status=2).stderr
    assert "neither a header" in watch(model, [b"just\nsome words\n"], status=2).stderr


def test_control_characters_are_escaped_in_json(model):
    record = RECORDS[0].replace('"city":"', '"x":"\x1b[2J\x9b\u202e\x7f","city":"\x9b')
    for flags in ([], ["--incidents-only"]):
        written = watch(model, [f"{record}\n\x9b31m{{\n".encode()], *flags).stdout
        assert written.replace("\n", "").isprintable() and "\\u009b" in written
    assert json.loads(watch(model, [record.encode()]).stdout)["x"] == "\x1b[2J\x9b\u202e\x7f"


def test_a_step_writes_only_the_entities_that_changed_and_few_rows_are_kept(tmp_path, monkeypatch):
    csslm.save(fitted("events"), model := tmp_path / "model")
    rows, statements, connected = feed("events").rows, [], database._connected
    monkeypatch.setattr(database, "RECENT_ROWS", 100)
    watch(model, [as_bytes(rows[:300]), as_bytes(rows[300:600], header=False)], "--state", tmp_path / "state")

    def traced(path):
        (connection := connected(path)).set_trace_callback(statements.append)
        return connection

    monkeypatch.setattr(database, "_connected", traced)
    watch(model, [as_bytes(rows[600:601])], "--state", tmp_path / "state")
    assert 3 <= sum("INTO entities" in statement for statement in statements) <= 8
    assert connected(tmp_path / "state").execute("SELECT count(*) FROM recent").fetchone() == (2,)


def started(model, *flags, **streams):
    return subprocess.Popen([sys.executable, "-m", "csslm", "watch", model, *map(str, flags)], **streams)


@posix_only
@pytest.mark.slow
def test_alarms_that_lay_unread_in_a_pipe_that_closed_are_written_again(model):
    rows = NEW.assign(cpu=NEW.cpu + 90 * (NEW.index == 320))
    with started(
        model, "--state", "state", "--incidents-only", stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdin.write(as_bytes(rows))
        process.stdin.flush()
        assert os.read(process.stdout.fileno(), 5) == b'{"cha'
        process.stdout.close()
        process.stdin.close()
    (opened,) = changes(watch(model, [], "--state", "state", "--incidents-only"))
    assert (opened["change"], opened["incident"]) == ("opened", 1) and opened["reason"].startswith("cpu = ")


@posix_only
@pytest.mark.slow
def test_a_disk_that_is_full_is_named_and_leaves_no_litter(model):
    import resource

    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    for files in (["model"], ["model", "state"]):
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with started(model, "--state", "state", preexec_fn=limited, **streams) as process:
            written, said = process.communicate(as_bytes(NEW[10:]))
        assert (process.returncode, written) == (2, b"") and b"state" in said and b"Traceback" not in said
        assert sorted(os.listdir()) == files  # noqa: PTH208
        watch(model, [as_bytes(NEW[:10])], "--state", "state")
    assert (
        scores(watch(model, [as_bytes(NEW[10:])], "--state", "state").stdout)
        == monitor().score(NEW).score[10:].tolist()
    )


@pytest.mark.slow
def test_labels_are_told_while_watch_runs(tmp_path):
    csslm.save(fitted("events"), model := tmp_path / "model")
    rows, state = feed("events").rows[:700], ("--state", tmp_path / "state")
    labels = (rows.card == "c9") & (rows.index < 500)
    rows[labels].to_csv(tmp_path / "labels.csv", index=False)
    with started(model, *state, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(as_bytes(rows[:500]))
        process.stdin.flush()
        header, *_ = (process.stdout.readline() for _ in range(501))
        assert (
            f"Took {labels.sum()} labels"
            in run("tell", model, tmp_path / "labels.csv", *state, "--all-anomalies").stderr
        )
        csslm.save(feed("events").fit(50), tmp_path / "other")
        assert (
            "another model"
            in run("tell", tmp_path / "other", tmp_path / "labels.csv", *state, "--all-anomalies", status=2).stderr
        )
        later, _ = process.communicate(as_bytes(rows[500:], header=False))
    found = pd.read_csv(pd.io.common.BytesIO(header + later)).score
    np.testing.assert_allclose(found, fitted("events").score(rows, labels).score[500:], atol=1e-6)
    assert not np.allclose(found, fitted("events").score(rows).score[500:], atol=1e-3)


@pytest.mark.slow
def test_a_feed_that_really_stops_is_reported_by_the_clock(tmp_path):
    table = timed("100ms", load=np.random.default_rng(0).uniform(size=320))
    csslm.save(csslm.Monitor("time").fit(table[:300]), model := tmp_path / "model")
    with started(model, "--incidents-only", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(as_bytes(table[300:]))
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["reason"].startswith("no rows since 2025-01-06 00:00:3")
        time.sleep(0.6)
        assert process.communicate()[0] == b""
