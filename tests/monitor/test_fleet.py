"""Many entities that each have a regular series."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest

import csslm
from csslm import Monitor
from csslm.estimators.state import state_of
from tests.entities import START, at, hosts

TABLE = hosts()
TRAIN, NEW = TABLE[:2500], TABLE[2500:]
pytestmark = pytest.mark.filterwarnings("ignore:Incident")


@pytest.fixture(scope="module")
def fleet():
    return Monitor("time", by="host").fit(TRAIN)


def troubled():
    """One host is wrong for its hour, one sticks, one is away for a while, one leaves, and one is new."""
    rows = NEW.copy()
    rows.loc[at(rows, "web-1", 546), "cpu"] += 12
    rows.loc[at(rows, "web-2", 600, 650), "temp"] = 34.117
    newcomer = hosts(seed=1)[lambda rows: at(rows, "web-3", 560, 900)].assign(
        host="web-9", cpu=lambda rows: rows.cpu + 500
    )
    newcomer.loc[at(newcomer, "web-9", 800), "temp"] += 25
    rows = rows[~at(rows, "web-3", 700, 730) & ~at(rows, "web-4", 850, 900)]
    return pd.concat([rows, newcomer]).sort_values("time", kind="stable", ignore_index=True)


def test_each_host_has_its_own_patterns_incidents_and_silences(fleet):
    assert (fleet.shape_, fleet.patterns_) == ("fleet", {"cpu": ["daily"]})
    with pytest.warns(UserWarning, match="no rows from host web-4 since 2025-02-10 09:00"):
        found = fleet.score(rows := troubled())
    assert found.reason[at(rows, "web-1", 546)].item().startswith("host web-1: cpu = ")
    assert "host web-2: temp has been 34.117" in found.reason.str.cat() and found.anomaly.mean() < 0.02
    listed = fleet.incidents(found)
    assert listed.incident.is_unique and set(listed.incident) == set(range(1, len(listed) + 1))
    away, gone = (
        listed[listed.reason.str.contains("no rows") & (listed.entity == host)] for host in ("web-3", "web-4")
    )
    assert (away.start.item(), away.open.item(), gone.open.item()) == (START + pd.Timedelta("699h"), False, True)
    assert found.incident[at(rows, "web-3", 730)].item() == away.incident.item()


def test_a_newcomer_alarms_for_a_fault_and_not_for_being_new(fleet):
    found = fleet.score(rows := troubled())
    assert found.anomaly[at(rows, "web-9", 800)].item() and not found.anomaly[at(rows, "web-9", 560, 800)].any()
    wilder = NEW[NEW.host == "web-0"].assign(host="other", temp=lambda rows: 15 * rows.temp - 540)
    assert fleet.score(wilder).anomaly.mean() < 0.01


def test_batches_and_a_restart_agree(fleet, tmp_path):
    rows, monitor, found = troubled(), copy.deepcopy(fleet), []
    for part in np.split(rows.index, [1, 2, 303, 304, 1150, 1152, 1200, 1201, 2100]):
        found.append(monitor.update(rows.loc[part]))
        csslm.save(monitor, tmp_path / "model")
        monitor = csslm.load(tmp_path / "model")
    pd.testing.assert_frame_equal(pd.concat(found), fleet.score(rows), check_exact=True)
    assert "web-4" in [incident.entity for incident in state_of(monitor).state.incidents]


def test_a_noisy_host_changes_nothing_for_the_others(fleet):
    noisy = NEW.host == "web-0"
    found = fleet.score(NEW.assign(cpu=NEW.cpu + noisy * np.random.default_rng(0).standard_cauchy(len(NEW)) * 50))
    columns = ["score", "anomaly", "reason"]
    pd.testing.assert_frame_equal(found[columns][~noisy], fleet.score(NEW)[columns][~noisy])
    assert found.anomaly[noisy].any()


def test_an_idle_newcomer_is_forgotten_and_a_member_is_not(fleet):
    monitor = copy.deepcopy(fleet)
    monitor.update(NEW[:1].assign(host="passing"))
    assert len(state_of(monitor).state.tables["baseline"].select().keys) == 6
    monitor.update(hosts(1700, 1)[500:])
    assert [len(state_of(monitor).state.tables[name].select().keys) for name in ("baseline", "pools", "streams")] == [
        5
    ] * 3


def test_two_keys_name_one_series_and_a_scan_finds_its_fault():
    rows = TRAIN[:1500].assign(site=lambda rows: np.where(rows.host < "web-2", "north", "south"))
    rows.loc[at(rows, "web-1", 210), "cpu"] += 14
    rows = pd.concat([rows, rows[rows.host == "web-0"][:40].assign(host="rare")], ignore_index=True)
    with pytest.warns(UserWarning, match="1 of the entities had fewer than 100"):
        found = csslm.scan(rows.set_index(["time", "site", "host"]), time="time", by=["site", "host"])
    assert [reason.split(" = ")[0] for reason in found.reason[found.anomaly > 0]] == ["site north, host web-1: cpu"]


@pytest.mark.slow
def test_a_label_delay_makes_events_of_a_fleet():
    with pytest.warns(UserWarning, match="leave out the label delay"):
        assert Monitor("time", by="host", label_delay="1d").fit(TRAIN, at(TRAIN, "web-1", 300, 320)).shape_ == "events"


def test_a_fleet_that_is_given_as_one_series_is_pointed_to_its_key():
    table = hosts(150, 3).assign(mode=lambda rows: np.where(rows.temp > 38, "hot", "cool"))
    with pytest.warns(UserWarning, match="once for each value of 'host'.*pass by='host'"):
        Monitor("time").fit(table[["time", "mode", "host", "cpu"]])
    with warnings.catch_warnings(action="error"):
        Monitor("time").fit(table[["time", "mode", "cpu"]])
