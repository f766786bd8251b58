import json
import re
import time
from datetime import datetime
from importlib import resources
from itertools import pairwise

import pytest
from prometheus_client.parser import text_string_to_metric_families

from csslm.service import api
from csslm.service.sinks import delivery, metrics
from tests.service.rig import OF_A_TABLE, answering, insert, readings

FAULTS = [("Web-1", 605, 615), ("db", 630, 700)]


def test_a_webhook_gets_each_change_at_least_once_and_in_order(rig, monkeypatch):
    monkeypatch.setenv("KEY", "hunter2")
    heard, refused = [], {1}

    def answer(path, query, body):
        assert (path, query["authorization"]) == ("/hook", "Bearer hunter2")
        heard.append(body)
        return 400 if body["id"] in refused else 204, b""

    with answering(answer) as address:
        rig.start(
            f'{OF_A_TABLE}[[notify]]\nwebhook = "{address}/hook"\nheaders = {{ Authorization = "Bearer ${{KEY}}" }}'
        )
        rig.feed(600, 645, FAULTS)
        with pytest.raises(OSError, match="400"):
            rig.deliver()
        refused.clear()
        rig.start()
        rig.deliver()
        rig.deliver()
    assert [(each["id"], each["status"]) for each in heard] == [
        (1, "firing"),
        (2, "firing"),
        (1, "firing"),
        (1, "resolved"),
    ]
    assert heard[-1] == {
        **{
            "id": 1,
            "status": "resolved",
            "monitor": "hosts",
            "entity": {"host": "Web-1"},
            "columns": ["cpu"],
            "group": 1,
        },
        **{"start": "2025-03-03T10:05:00+00:00", "end": "2025-03-03T10:14:00+00:00", "url": "http://here/?incident=1"},
        "reason": rig.incidents()[0].facts["reason"],
    }
    assert not any(b"hunter2" in path.read_bytes() for path in rig.folder.glob("csslm.db*") if path.is_file())


def test_a_sink_that_is_down_is_tried_less_and_less_and_holds_up_no_other(rig):
    tries, heard = [], []
    with (
        answering(lambda *_: (tries.append(time.monotonic()) or 503, b"")) as down,
        answering(lambda *request: (heard.append(request) or 200, b"")) as up,
    ):
        rig.start(f'{OF_A_TABLE}[[notify]]\nwebhook = "{down}"\n[[notify]]\nwebhook = "{up}"')
        rig.feed(600, 645, FAULTS)
        with rig.service.running():
            while len(tries) < 3:
                time.sleep(0.05)
    assert len(heard) == 3 and rig.service.incidents.queued() == {"webhook": 3} and rig.service.is_healthy
    assert all(later - earlier >= least for (earlier, later), least in zip(pairwise(tries), (0.8, 1.6), strict=False))
    assert sum("webhook: Messages wait in the store, since it answered 503" in line for line in rig.log) == 1


@pytest.fixture
def alerts(rig, monkeypatch):
    """Each call delivers, and returns the alerts that were sent, with the seconds until each ends."""
    monkeypatch.setattr(delivery, "_RESEND_SECONDS", 0.0)
    sent = []

    def latest():
        sent.clear()
        rig.deliver()
        return [
            each | {"lasts": round(datetime.fromisoformat(each["endsAt"]).timestamp() - rig.now / 1e6)} for each in sent
        ]

    with answering(
        lambda path, query, body: (sent.extend(body) or (200 if path == "/api/v2/alerts" else 404), b"")
    ) as address:
        rig.start(f'{OF_A_TABLE}[[notify]]\nalertmanager = "{address}/"')
        yield latest


def test_an_alert_has_steady_labels_is_sent_again_while_it_fires_and_ends(rig, alerts):
    sent = []
    for minute in range(600, 645, 15):
        rig.feed(minute, minute + 15, FAULTS[:1])
        sent += alerts()
    assert [each["lasts"] for each in sent] == [900, 900, 900, 0] and not alerts()
    labels = {"alertname": "csslm", "monitor": "hosts", "incident": "1", "group": "1", "host": "Web-1"}
    assert all((each["labels"], each["startsAt"]) == (labels, "2025-03-03T10:05:00.000+00:00") for each in sent)


def test_an_incident_that_is_over_before_alertmanager_hears_of_it_still_pages(rig, alerts):
    rig.feed(600, 640, FAULTS[:1])
    assert [each["lasts"] for each in alerts()] == [45]


def test_a_mute_stops_an_open_incident_s_alert_for_as_long_as_it_lasts(rig, alerts):
    rig.feed(600, 640, [("db", 630, 700), ("web-2", 630, 700)])
    alerts()
    api.mute(rig.service, {"entity": {"host": "DB"}, "for": "1h"})
    assert {each["labels"]["host"]: each["lasts"] for each in alerts()} == {"db": 0, "web-2": 900}
    api.unmute(rig.service, {"entity": {"host": "DB"}})
    assert [each["lasts"] for each in alerts()] == [900, 900]


def test_keys_become_labels_that_are_allowed_and_take_no_other_s_place():
    keys = {"monitor": "a", "data centre": "b", "data-centre": "c", "7": "d", "__name__": "e", "blank": ""}
    labels = delivery.labelled({"monitor": "m"}, keys)
    assert sorted(labels.values()) == list("abcdem") and labels["monitor"] == "m"
    assert all(re.fullmatch(r"(?!__)[a-zA-Z_][a-zA-Z0-9_]*", name) for name in labels)


def test_metrics_show_each_series_and_hold_all_that_the_dashboard_asks_for(rig):
    name = 'a"} 1\ncsslm_up{b="\\'
    rig.feed(600, 640, FAULTS)
    insert(rig.folder, readings(639, 640, hosts=[name]))
    rig.turn()
    samples = [
        each
        for family in text_string_to_metric_families(metrics.exposition(rig.service).decode())
        for each in family.samples
    ]
    of = lambda host, column=None: {  # noqa: E731
        each.name: each.value
        for each in samples
        if each.labels.get("host") == host and each.labels.get("column", column) == column
    }
    cpu = of("db", "cpu")
    assert cpu["csslm_value"] == pytest.approx(readings(639, 640, FAULTS)["cpu"][-1])
    assert 24 < cpu["csslm_expected_low"] < 30 < cpu["csslm_expected_high"] < 36
    assert (cpu["csslm_open_incidents"], of("web-2")["csslm_open_incidents"]) == (1, 0)
    assert cpu["csslm_score"] > of("web-2")["csslm_threshold"] > of("web-2")["csslm_score"] and "csslm_score" in of(
        name
    )
    dashboard = json.loads(resources.files("csslm.service.sinks").joinpath("grafana.json").read_text())
    assert len(asked := set(re.findall(r"csslm_\w+", str(dashboard)))) > 8 and asked <= {each.name for each in samples}


def test_a_receiver_that_is_overloaded_is_not_sent_the_other_incidents(rig):
    heard = []
    with answering(lambda *request: (heard.append(request) or 429, b"")) as address:
        rig.start(f'{OF_A_TABLE}[[notify]]\nwebhook = "{address}"')
        rig.feed(600, 645, FAULTS)
        with pytest.raises(OSError, match="429"):
            rig.deliver()
    assert len(heard) == 1
