"""Against a stand-in that keeps to the documented API. test_real_servers.py has the real one."""

import math
from contextlib import closing

import numpy as np
import polars as pl
import pytest

from csslm.service.config import MonitorConfig
from csslm.service.sources import prometheus
from csslm.service.sources.protocol import Bookmark
from tests.service.rig import MINUTE, START, answering

SETTINGS = 'queries = { a = "a" }\nby = "host"\nhistory = "10h"\ndelay = "0s"'


class StandIn:
    """`series` has, for each query, labels and a function of the minute, which gives None where there is no point."""

    def __init__(self, **series):
        self.series, self.asked, self.more, self.outage, self.most = series, [], {}, range(0), math.inf

    def __call__(self, path, query, body):
        self.asked.append(query)
        if path.endswith("/query"):
            return 200, {"status": "success", "data": {"result": [{"metric": {}, "value": [0, "1"]}]}}
        start, end, step = (int(query[name]) for name in ("start", "end", "step"))
        if (end - start) // step > 11_000:
            return 400, {"status": "error", "error": "exceeded maximum resolution of 11,000 points per timeseries"}
        if (end - start) // step > self.most:
            return 422, {"status": "error", "error": "query processing would load too many samples into memory"}
        scrapes, found = [({}, lambda minute: START / 1e6 + 60 * minute - 1)], []
        for labels, value in scrapes if "timestamp" in query["query"] else self.series[query["query"]]:
            points = ((time, self.at(value, round((time - START / 1e6) / 60))) for time in range(start, end + 1, step))
            if values := [[time, str(each)] for time, each in points if each is not None]:
                found.append({"metric": labels, "values": values})
        return 200, {"status": "success", "data": {"resultType": "matrix", "result": found}} | self.more

    def at(self, value, minute):
        """While it was down, it shows its last sample for five minutes."""
        if minute not in self.outage:
            return value(minute)
        return value(self.outage[0] - 1) if minute < self.outage[0] + 5 else None


def read(server, minute, history=3, **settings):
    with answering(server) as address:
        settings = {"queries": {name: name for name in server.series}, "fit": {"by": ["host"]}} | settings
        config = MonitorConfig("a", "prometheus", address, history=history * MINUTE, **settings)
        with closing(prometheus.Prometheus(config, Bookmark())) as source:
            return list(source.read(START + minute * MINUTE))


def test_a_long_history_comes_whole_in_ranges_that_it_allows():
    server = StandIn(a=[({"host": "x"}, float)])
    batches = read(server, 25_000.7, 25_000)
    assert pl.concat(each.frame for each in batches)["a"].to_list() == list(range(1, 25_001))
    assert [each.has_more for each in batches] == [True, True, False]
    server.most = 700
    assert pl.concat(each.frame for each in read(server, 3000, 3000))["a"].to_list() == list(range(1, 3001))


def test_a_step_is_read_only_once_late_samples_have_had_their_time():
    server = StandIn(a=[({"host": "x"}, float)])
    assert [read(server, minute, delay=30e6)[-1].frame["a"][-1] for minute in (10.4, 10.6)] == [9, 10]


def test_stale_series_and_special_values_are_blank():
    odd = {1: "NaN", 2: "+Inf", 3: "-1e-3"}
    server = StandIn(a=[({"host": "x"}, odd.get), ({"host": "y"}, {1: 5}.get)], b=[({"host": "x"}, {2: 7}.get)])
    rows = read(server, 3)[0].frame.drop("time").rows()
    assert rows == [("x", None, None), ("y", 5, None), ("x", None, 7), ("x", -0.001, None)]


def test_series_of_one_entity_may_follow_one_another_but_not_overlap():
    server = StandIn(a=[({"host": "x", "pod": "p"}, {1: 1, 2: 2}.get), ({"host": "x", "pod": "q"}, {2: 9, 3: 3}.get)])
    (batch,) = read(server, 3)
    assert batch.frame["a"].to_list() == [1, None, 3]
    assert "several series for one entity, which differ in 'pod'" in batch.warnings[0]


def test_what_is_doubtful_is_reported_and_a_partial_answer_is_not_taken():
    server = StandIn(a=[({"instance": "x"}, float)], b=[])
    server.more = {"warnings": ["a store is slow"]}
    said = " ".join(read(server, 3)[0].warnings)
    assert "a store is slow" in said and "'b' gives no series" in said and "no series with the label 'host'" in said
    server.more = {"isPartial": True}
    with pytest.raises(OSError, match="only in part"):
        read(server, 3)


@pytest.mark.parametrize("body", [b"<html>", [], {"data": {"result": [{"values": 3}]}}, {"data": {"result": [7]}}])
def test_another_program_at_the_address_is_named_as_that(body):
    class Other(StandIn):
        def __call__(self, *request):
            return 200, body

    with pytest.raises(OSError, match="Check the address"):
        read(Other(a=[]), 3)


@pytest.mark.parametrize("limit", ["MOST_SERIES", "MOST_MEMBERS", "MOST_ANSWER_BYTES"])
def test_too_much_is_refused_at_the_first_answer(monkeypatch, limit):
    monkeypatch.setattr(prometheus, limit, 20)
    server = StandIn(a=[({"host": str(host)}, float) for host in range(21)])
    with pytest.raises((OSError, ValueError), match=r"limit is 20|answer of over"):
        read(server, 1000, 1000)
    assert len(server.asked) == 1


def noise(seed):
    values = np.random.default_rng(seed).normal(50, 2, 2000).round(3)
    return lambda minute: values[minute] if minute >= 0 else None


def watching(start, address):
    (rig := start(f'[[monitor]]\nname = "a"\nprometheus = "{address}"\n{SETTINGS}')).turn(600)
    return rig


@pytest.mark.parametrize("is_polled", [True, False])
def test_an_outage_of_prometheus_is_no_fault_of_the_hosts(start, is_polled):
    server = StandIn(a=[({"host": name}, noise(seed)) for seed, name in enumerate("xyz")])
    server.outage = range(610, 650)
    with answering(server) as address:
        rig = watching(start, address)
        for minute in range(601, 650) if is_polled else ():
            rig.turn(minute)
        assert not is_polled or "scraped nothing since 2025-03-03 10:09" in rig.watch.warnings[-1]
        rig.turn(680)
    assert rig.runner.rows == 3 * 40 and not rig.incidents()


def test_readings_that_move_are_kept_though_nothing_was_scraped():
    class Written(StandIn):
        def at(self, value, minute):
            return value(minute) if value is float or minute < 0 else None

    assert read(Written(a=[({"host": "x"}, float)]), 9, 9)[0].frame["a"].to_list()[-8:] == list(range(2, 10))


def test_scrapes_that_are_rarer_than_the_steps_give_a_row_each_and_no_mute(start):
    server = StandIn(a=[({"host": "x"}, noise(0))])
    server.at = lambda value, minute: value(minute // 2 * 2)
    with answering(server) as address:
        (rig := watching(start, address)).turn(620)
    assert rig.runner.rows == 10 and not rig.runner.running.engine.state.mutes


def test_hosts_that_all_stop_while_prometheus_goes_on_are_reported(start):
    until = lambda value: lambda minute: value(minute) if minute < 610 else None  # noqa: E731
    with answering(StandIn(a=[({"host": name}, until(noise(seed))) for seed, name in enumerate("xy")])) as address:
        rig = watching(start, address)
        for minute in range(605, 640, 5):
            rig.turn(minute)
    first, second = rig.incidents()
    assert second.facts["group"] == first.id and first.is_paged and "no rows from host" in first.facts["reason"]


def test_a_warning_of_the_history_alone_is_not_lost(start, monkeypatch):
    monkeypatch.setattr(prometheus, "_MOST_STEPS", 400)
    with answering(
        StandIn(a=[({"host": "x", "pod": "p"}, noise(0)), ({"host": "x", "pod": "q"}, {9: 1}.get)])
    ) as address:
        rig = watching(start, address)
    assert not rig.watch.warnings and any("In earlier rows" in line and "'pod'" in line for line in rig.log)
