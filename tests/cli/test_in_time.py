"""The commands with a time, as a user runs them."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import csslm
from csslm.jobs import example_series
from csslm.jobs.outlet import Outlet
from csslm.tables import decoding
from tests.commands import run

TABLE = example_series.server().with_columns(pl.col("time").dt.replace_time_zone("America/Lima"))
TRAIN, NEW = TABLE[: example_series.TRAINING_ROWS], TABLE[example_series.TRAINING_ROWS :]
ADDED = ["score", "p_value", "anomaly", "incident", "reason"]


def verdicts(text):
    table = pl.read_csv(io.StringIO(text), schema_overrides={"incident": pl.Int64, "reason": pl.String})
    return table.select(ADDED).with_columns(pl.col("reason").fill_null(""))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("monitor")
    TRAIN.reverse().write_parquet(folder / "train.parquet")
    shown = run("fit", folder / "train.parquet", "--time", "time", "--ignore", "fault", "-o", folder / "model").stdout
    assert "in America/Lima, every 15 minutes" in shown and "requests (weekly)" in shown
    return folder / "model"


@pytest.fixture(scope="module")
def expected(model):
    return csslm.load(model).score(NEW)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", 20_000)


def test_a_file_gets_the_verdicts_of_python_in_its_own_order(model, expected):
    result = run("score", model, "-", "--incidents", "incidents.csv", input=NEW.reverse().write_csv())
    assert verdicts(result.stdout).reverse().equals(expected)
    incidents = pl.read_csv("incidents.csv")
    assert incidents["start"][0].startswith("2025-02-05T02:00:00") and "in 4 incidents" in result.stderr
    assert [reason.split()[0] for reason in incidents["reason"]] == ["cpu", "requests", "temperature", "no"]


def test_a_state_carries_on_from_file_to_file_and_to_a_stream(model, expected):
    middle = NEW["fault"].index_of("a sensor sticks") + 20
    first = run("score", model, "-", "--state", "state", input=NEW[:middle].write_csv())
    again = run("score", model, "-", "--state", "state", input=NEW[:middle].write_csv())
    assert "Flagged 0 of" in again.stderr and "sent before" in again.stderr
    second = run("score", model, "-", "--state", "state", "--incidents", "i.csv", input=NEW[middle:-300].write_csv())
    third = run("watch", model, "--state", "state", input=NEW[-300:].write_csv())
    assert pl.concat(verdicts(result.stdout) for result in (first, second, third)).equals(expected)
    assert pl.read_csv("i.csv")["start"][0] < NEW["time"][middle].isoformat()


def test_watch_answers_in_kind(model, expected):
    records = list(map(json.loads, run("watch", model, "--alarms-only", input=NEW.write_ndjson()).stdout.splitlines()))
    assert [record["score"] for record in records] == expected.filter(anomaly=1)["score"].to_list()
    assert records[0]["fault"] == "the nightly job is skipped"
    lines = run("watch", model, input=NEW[:9].write_csv(include_header=False, separator=";")).stdout.splitlines()
    assert [float(line.split(";")[5]) for line in lines] == expected["score"][:9].to_list()
    assert "Flagged 0 of 0" in run("watch", model, input="").stderr


@pytest.mark.parametrize(("top", "end", "encoding"), [("", "\r", "utf-8"), ("Export\n\n", "\r\n", "utf-16")])
def test_a_stream_may_come_from_windows_or_have_a_title(model, expected, top, end, encoding):
    result = run("watch", model, input=(top + NEW[:5].write_csv(line_terminator=end)).encode(encoding))
    assert verdicts(result.stdout).equals(expected[:5]) and ("above the header" in result.stderr) == bool(top)


@pytest.mark.parametrize("is_json", [False, True])
def test_no_line_stops_the_stream_or_disturbs_the_others(model, expected, is_json):
    lines = (NEW[:6].write_ndjson() if is_json else NEW[:6].write_csv()).encode().splitlines(keepends=True)
    header, lines = lines[: not is_json], lines[not is_json :]
    bad = [b'"open,1\n', b"\xff\xfe\n", b"{]\n", b'{"time": "\\ud800"}\n', b"1,2,3,4,5,6,7\n", b"soon,1,2,3,x\n"]
    result = run("watch", model, input=b"".join([*header, *lines[:3], *bad, b"\n", *header, lines[1], *lines[3:]]))
    found = pl.read_ndjson(result.stdout.encode()) if is_json else verdicts(result.stdout)
    assert found["score"][[0, 1, 2, -3, -2, -1]].equals(expected["score"][:6]) and found.height == 13
    assert found["reason"][3:9].str.ends_with("not judged").all() and not found["anomaly"].sum()
    assert result.stderr.count("cannot be parsed") == 1 and "sent before" in result.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.slow
def test_a_killed_watch_has_answered_each_row_and_loses_no_incident(model, expected):
    middle = NEW["fault"].index_of("a sensor sticks") + 12
    lines = NEW.write_csv().splitlines(keepends=True)
    command = [sys.executable, "-m", "csslm", "watch", model, "--state", "state"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        answers = []
        for start, stop in [(0, 2), *((k, min(k + 100, middle + 1)) for k in range(2, middle + 1, 100))]:
            process.stdin.write("".join(lines[start:stop]))
            process.stdin.flush()
            answers += [process.stdout.readline() for _ in range(start, stop)]
        assert "Another csslm is using" in run("watch", model, "--state", "state", input="", status=2).stderr
        process.kill()
    assert verdicts("".join(answers)).equals(expected[:middle])
    after = verdicts(run("watch", model, "--state", "state", input="".join(lines)).stdout)
    assert after[middle:].equals(expected[middle:]) and not after["anomaly"][:middle].sum()
    assert after["incident"][middle] == expected["incident"][middle - 1] == 3


def test_an_alarm_that_was_counted_but_never_written_is_told_at_the_next_start(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Outlet, "write", lambda outlet, content: sys.exit(137))
        run("watch", model, "--state", "state", input=NEW[:220].write_csv(), status=137)
    told = run("watch", model, "--state", "state", input=NEW[220:230].write_csv()).stderr
    assert "before it wrote this alarm: 2025-02-05 02:00, incident 1: cpu = " in told
    assert "this alarm" not in run("watch", model, "--state", "state", input="").stderr


def test_evaluate_counts_events_and_the_report_has_a_timeline(model):
    labels = NEW["fault"].replace("the rows stop", "none").scatter([40, 41], "unseen")
    flags = "--label", "fault", "--normal", "none", "--json", "--report", "report.html"
    found = json.loads(run("evaluate", model, "-", *flags, input=NEW.with_columns(labels).write_csv()).stdout)
    assert (found["events"], found["events_caught"], found["incidents"], found["false_incidents"]) == (4, 3, 4, 1)
    assert found["median_delay_seconds"] == 0 and found["recall"] < 0.6
    page = Path("report.html").read_text("utf-8")
    assert all(words in page for words in ("Timeline", "3 of 4", "no rows for 6.2 hours", "2025-02-05 02:00"))


@pytest.mark.slow
def test_fit_can_test_on_later_rows_and_scan_finds_the_faults():
    TABLE[2000:].write_csv("all.csv")
    flags = "--time", "time", "--label", "fault", "--normal", "none", "--test-after", "time=2025-02-09"
    assert "2 of 2" in run("fit", "all.csv", *flags, "-o", "model").stdout
    assert "window of 16 rows" in (told := run("info", "model").stdout) and "labelled: rbf" in told
    result = run("scan", "all.csv", "--time", "time", "--ignore", "fault", "--report", "scan.html")
    flagged = pl.read_csv(result.stdout.encode()).filter(anomaly=1)["fault"]
    assert set(flagged) - {"none"} == set(TABLE["fault"]) - {"none"} and (flagged == "none").sum() <= 2
    assert "Timeline" in Path("scan.html").read_text("utf-8")


def test_the_demo_finds_its_four_faults():
    shown = run("demo", "--series").stdout
    assert "4 of 4" in shown and "temperature has been 41.27" in shown and Path("csslm-demo.html").exists()


def test_names_that_polars_would_take_for_patterns():
    TRAIN[:150].rename({"time": "^t.*$", "cpu": "*"}).write_parquet("odd.parquet")
    run("fit", "odd.parquet", "--time", "^t.*$", "-o", "odd")
    new = TRAIN[150:160].rename({"time": "^t.*$", "cpu": "*"}).write_csv()
    assert run("watch", "odd", input=new).stdout == run("score", "odd", "-", input=new).stdout


def test_mistakes_are_named(model):
    TRAIN[:250].write_csv("train.csv")
    assert "pass --time 'time'" in run("fit", "train.csv", "-o", "plain").stderr
    assert (
        run("watch", "plain", input=NEW[:3].write_csv()).stdout
        == run("score", "plain", "-", input=NEW[:3].write_csv()).stdout
    )
    run("fit", "train.csv", "--time", "time", "--by", "fault", "-o", "other")
    run("score", "other", "train.csv", "--state", "state")
    Path("torn").write_bytes(Path("state").read_bytes()[:500])
    for arguments, words in [
        (("score", model, "train.csv", "--state", "state"), "timed by dates, by 'fault'"),
        (("score", model, "train.csv", "--state", "other"), "a model, and not a state"),
        (("score", model, "train.csv", "--state", "torn"), "damaged"),
        (("score", "state", "train.csv"), "only a monitor's state"),
        (("score", "plain", "train.csv", "--incidents", "i.csv"), "Fit one with --time"),
        (("score", model, "train.csv", "--false-discovery-rate", "0.1"), "not independent"),
        (("export", model, "-o", "model.onnx"), "rests on the rows before"),
        (("fit", "train.csv", "-o", "m", "--time", "time", "--test-share", "0.2"), "--test-after time="),
        (("fit", "train.csv", "-o", "m", "--time", "time", "--ignore", "time"), "is ignored"),
        (("fit", "train.csv", "-o", "m", "--threshold", "fixed"), "Pass --time too"),
    ]:
        assert words in run(*arguments, status=2).stderr
