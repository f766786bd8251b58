import re
from pathlib import Path

import pytest

from csslm.service import config
from tests.commands import run
from tests.service.rig import OF_A_TABLE, answering, insert, readings

PROMETHEUS = '[[monitor]]\nname = "a"\nprometheus = "http://127.0.0.1:9"\nqueries = { load = "node_load1" }\n'


def read(folder, text):
    (folder / "serve.toml").write_text(text)
    return config.read(folder / "serve.toml")


def test_every_file_in_the_docs_is_sound(tmp_path, monkeypatch):
    monkeypatch.setenv("PASSWORD", "secret")
    root = Path(__file__).parents[2]
    texts = [
        text
        for name in ("README.md", "docs/serve.md")
        for text in re.findall("```toml\n(.*?)```", (root / name).read_text(), re.S)
    ]
    assert len(texts) >= 2
    assert {each.source for text in texts for each in read(tmp_path, text).monitors} == {"prometheus", "sql", "pushed"}


def test_the_defaults_are_safe_and_paths_start_from_the_file(tmp_path):
    given = read(tmp_path, '[[monitor]]\nname = "cards"\nmodel = "cards.csslm"')
    assert (given.host, given.port, given.state) == ("127.0.0.1", 9180, tmp_path / "csslm.db")
    assert given.monitors[0].model == tmp_path / "cards.csslm"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PROMETHEUS + 'histroy = "1d"', "monitor 'a': There is no key 'histroy' here. Did you mean 'history'?"),
        (PROMETHEUS + 'interval = "1m"', "Did you mean 'every'?"),
        (
            '[[monitor]]\nname = "a"\nqueries = { a = "b" }\npromethus = "x"',
            "'promethus' here. Did you mean 'prometheus'?",
        ),
        (PROMETHEUS.replace("[[monitor]]", "[[monitors]]"), "Did you mean 'monitor'?"),
        (PROMETHEUS.replace("[[monitor]]", "[monitor]"), "monitor must be a section in double brackets"),
        (PROMETHEUS + 'listen = ":1"', "Move it to the top"),
        (PROMETHEUS + 'table = "t"', "It is for a monitor that has sql"),
        (PROMETHEUS + "every = 60", "every must be a length such as '5m'"),
        (PROMETHEUS + 'every = "0s"', "longer than zero"),
        (PROMETHEUS + 'every = "1d"', "A fit needs 200 steps"),
        (PROMETHEUS + "by = [1]", "by must be a list of names"),
        (PROMETHEUS + 'by = "load"', "'load' names two columns"),
        (PROMETHEUS + 'false_incidents = "weekly"', "such as '1/week'"),
        (PROMETHEUS + 'zone = "Mars/Olympus"', "There is no zone"),
        (PROMETHEUS + 'model = "m"\nholidays = "DE"', "Pass it to csslm fit"),
        (PROMETHEUS * 2, "2 monitors are named 'a'"),
        (PROMETHEUS.replace("http://", ""), "begins with http://"),
        (PROMETHEUS.replace("127.0.0.1", "${NO_SUCH_NAME}"), "${NO_SUCH_NAME} is not set"),
        (PROMETHEUS + '[[notify]]\nwebhok = "http://127.0.0.1:9"', "notify 1: There is no key 'webhok' here. Did you"),
        ('listen = "everywhere"\n' + PROMETHEUS, "a host and a port"),
        ('[[monitor]]\nname = "a"\nsql = "sqlite://"', "either a table or a query"),
        ('[[monitor]]\nname = "a/b"', "no slash"),
        (PROMETHEUS + 'headers = { Key = "é" }', "one line of plain ASCII"),
        ("name = ", "not TOML"),
        ("", "It has no monitor"),
    ],
)
def test_a_fault_is_named_with_its_mend(tmp_path, text, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        read(tmp_path, text)


def test_a_password_is_escaped_in_its_address_and_hidden_in_every_form(tmp_path, monkeypatch):
    import sqlalchemy

    monkeypatch.setenv("PASSWORD", password := "p@ss/w:rd%1")
    given = read(tmp_path, '[[monitor]]\nname = "a"\nsql = "postgresql://me:${PASSWORD}@127.0.0.1/db"\ntable = "t"')
    address = given.monitors[0].address
    assert sqlalchemy.make_url(address).password == password
    assert given.secrets.hidden(f"{address} {password}") == "postgresql://me:${PASSWORD}@127.0.0.1/db ${PASSWORD}"
    assert "%40" not in repr(given)


def test_a_check_tries_each_connection_and_sends_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("KEY", "hunter2")
    insert(tmp_path, readings(0, 5))
    asked = []

    def answer(path, query, body):
        asked.append(query["method"])
        return 401 if "v2" in path else 405, f"{path} is not for you"

    with answering(answer) as address:
        good = f'{OF_A_TABLE}[[notify]]\nwebhook = "{address}/${{KEY}}"\n'
        (file := tmp_path / "serve.toml").write_text(good)
        assert "3 entities" in run("serve", file, "--check").stdout
        file.write_text(good.replace('"host"', '"hots"') + f'[[notify]]\nalertmanager = "{address}/${{KEY}}"')
        said = run("serve", file, "--check", status=2).stdout
    assert "by names 'hots', but the columns are 'time', 'host'" in said
    assert re.search(r"alertmanager +FAILED.*401", said) and re.search("webhook +ok", said)
    assert "hunter2" not in said and "POST" not in asked
    assert not (tmp_path / "csslm.db").exists()


def test_a_backtest_lists_what_would_have_paged_and_changes_nothing(tmp_path, start):
    insert(tmp_path, readings(0, 900, [("db", 700, 720)]))
    asked = []
    with answering(lambda *request: asked.append(request)) as address:
        (file := tmp_path / "serve.toml").write_text(f'{OF_A_TABLE}[[notify]]\nwebhook = "{address}"')
        lines = run("serve", file, "--backtest", "5h").stdout.splitlines()
    assert lines[0].startswith("hosts: 1 incident in 1 group over 5 hours") and len(lines) == 2
    assert ":00+00:00 to 2025-03-03T11:59:00+00:00  host db: cpu = " in lines[1]
    assert not asked and not (tmp_path / "csslm.db").exists()
    assert "too little history before" in run("serve", file, "--backtest", "14h", status=2).stdout


def test_a_short_secret_is_hidden_but_not_inside_other_words(tmp_path, monkeypatch):
    monkeypatch.setenv("KEY", "an")
    given = read(tmp_path, PROMETHEUS + 'headers = { Key = "${KEY}" }')
    assert given.secrets.hidden("It cannot take an.") == "It cannot take ${KEY}."
