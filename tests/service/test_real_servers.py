"""The command against real servers, each on 127.0.0.1 with a configuration of its own."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path

import httpx
import numpy as np
import pytest

from tests.service.rig import TOKEN, answering

POSTGRES = next(iter(sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"), reverse=True)), None) or shutil.which(
    "postgres"
)
ALERTMANAGER = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
PROGRAMS = {
    "prometheus": shutil.which("prometheus") and shutil.which("promtool"),
    "alertmanager": ALERTMANAGER,
    "postgres": POSTGRES,
}
LACKING = [name for name, path in PROGRAMS.items() if not path]
STEP, HISTORY, PASSWORD, BEARER = 0.2, 600, "p@ss/w0rd", {"Authorization": f"Bearer {TOKEN}"}
#: Each host has its fault while that program is killed.
HOSTS = ("nothing", "prometheus", "alertmanager", "postgres", "csslm")
pytestmark = pytest.mark.slow


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx.HTTPError):
            if found := condition():
                return found
        time.sleep(0.1)
    pytest.fail(f"Gave up waiting for {what}")


class Program:
    def __init__(self, log, *command, **options):
        self._log, self._command, self._options = log, list(map(str, command)), options
        self.start()

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                self._command, stdout=log, stderr=log, start_new_session=True, **self._options
            )

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def keep_running(self):
        """Postgres refuses to start while a worker of the one that was killed is still there."""
        if self.process.poll() is not None:
            self.start()


class Fleet:
    """Its readings are scraped, and are written to Postgres, late if that was down."""

    def __init__(self):
        self.faulty, self._rng, self.stop = None, np.random.default_rng(0), threading.Event()

    def reading(self, host):
        return round(50 + self._rng.uniform(-3, 3) + 40 * (host == self.faulty), 3)

    def scraped(self, *request):
        return 200, "".join(f'load{{host="{host}"}} {self.reading(host)}\n' for host in HOSTS).encode()

    def write(self, **login):
        import psycopg

        moment, waiting = time.time() - HISTORY * STEP, []
        while not self.stop.wait(STEP):
            while moment < time.time():
                waiting += [(datetime.fromtimestamp(moment, UTC), host, self.reading(host)) for host in HOSTS]
                moment += STEP
            with suppress(psycopg.Error), psycopg.connect(**login) as connection:
                connection.execute("CREATE TABLE IF NOT EXISTS readings (time timestamptz, host text, load numeric)")
                connection.cursor().executemany("INSERT INTO readings VALUES (%s, %s, %s)", waiting)
                connection.commit()
                waiting = []


def prometheus(home, port, fleet, exporter):
    target, now = exporter.removeprefix("http://"), time.time()
    scraping = {"job_name": "fleet", "static_configs": [{"targets": [target]}], "scrape_interval": "100ms"}
    (home / "prometheus.yml").write_text(json.dumps({"scrape_configs": [scraping]}))
    lines = (
        f'load{{host="{host}",instance="{target}",job="fleet"}} {fleet.reading(host)} {now - back * STEP:.3f}\n'
        for back in range(HISTORY, 0, -1)
        for host in HOSTS
    )
    (home / "history").write_text("".join(lines) + "# EOF\n")
    subprocess.run(
        ["promtool", "tsdb", "create-blocks-from", "openmetrics", "history", "data"],
        cwd=home,
        check=True,
        capture_output=True,
    )
    flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address=127.0.0.1:{port}"
    return Program(home / "prometheus.log", "prometheus", *flags, cwd=home)


def alertmanager(home, port):
    (home / "alertmanager.yml").write_text(
        json.dumps({"route": {"receiver": "nobody"}, "receivers": [{"name": "nobody"}]})
    )
    flags = "--config.file=alertmanager.yml", "--storage.path=alerts", f"--web.listen-address=127.0.0.1:{port}"
    return Program(home / "alertmanager.log", ALERTMANAGER, *flags, "--cluster.listen-address=", cwd=home)


def postgres(home, port, stack):
    """It will not run as root."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
    (folder / "password").write_text(PASSWORD)
    options = {"cwd": folder} | ({"user": "nobody"} if os.geteuid() == 0 else {})
    if "user" in options:
        shutil.chown(folder, "nobody")
    initdb = [
        Path(POSTGRES).with_name("initdb"),
        "-D",
        "data",
        "-U",
        "watcher",
        "-A",
        "password",
        "--pwfile=password",
        "--no-sync",
    ]
    subprocess.run(initdb, check=True, capture_output=True, **options)
    settings = (
        "listen_addresses=127.0.0.1",
        "unix_socket_directories=",
        "timezone=Asia/Tokyo",
        "fsync=off",
        f"port={port}",
    )
    return Program(home / "postgres.log", POSTGRES, "-D", "data", *(f"--{each}" for each in settings), **options)


@pytest.mark.timeout(600)
@pytest.mark.skipif(bool(LACKING), reason=f"These servers are not installed: {', '.join(LACKING)}")
def test_a_fault_fires_in_alertmanager_and_resolves_whichever_program_is_killed(tmp_path):
    fleet, ports, hooked = Fleet(), {name: free_port() for name in HOSTS}, []
    at = {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}
    with ExitStack() as stack:
        exporter = stack.enter_context(answering(fleet.scraped))
        hook = stack.enter_context(answering(lambda path, query, body: (hooked.append(body) or 200, b"")))
        shared = 'by = ["host"]\nevery = "200ms"\nhistory = "1h"\nrefit = false\nmin_change = 10'
        (file := tmp_path / "serve.toml").write_text(f"""
            listen = "127.0.0.1:{ports["csslm"]}"
            [[monitor]]
            name = "scraped"
            prometheus = "{at["prometheus"]}"
            queries = {{ load = "load" }}
            delay = "1s"
            {shared}
            [[monitor]]
            name = "stored"
            sql = "postgresql+psycopg://watcher:${{PASSWORD}}@127.0.0.1:{ports["postgres"]}/postgres"
            query = "SELECT time, host, load::float FROM readings WHERE host NOT LIKE 'x%'"
            {shared}
            [[notify]]
            alertmanager = "{at["alertmanager"]}"
            [[notify]]
            webhook = "{hook}"
        """)
        command, environment = (
            [sys.executable, "-m", "csslm", "serve", file],
            os.environ | {"CSSLM_TOKEN": TOKEN, "PASSWORD": PASSWORD},
        )
        programs = {}
        for name, started in {
            "prometheus": lambda: prometheus(tmp_path, ports["prometheus"], fleet, exporter),
            "alertmanager": lambda: alertmanager(tmp_path, ports["alertmanager"]),
            "postgres": lambda: postgres(tmp_path, ports["postgres"], stack),
            "csslm": lambda: Program(tmp_path / "csslm.log", *command, env=environment),
        }.items():
            programs[name] = started()
            stack.callback(programs[name].kill)
        stack.callback(lambda: print((tmp_path / "csslm.log").read_text()))
        login = {
            "host": "127.0.0.1",
            "port": ports["postgres"],
            "user": "watcher",
            "password": PASSWORD,
            "dbname": "postgres",
        }
        threading.Thread(target=fleet.write, kwargs=login, daemon=True).start()
        stack.callback(fleet.stop.set)
        client = stack.enter_context(httpx.Client(headers=BEARER))

        def is_well():
            programs["postgres"].keep_running()
            monitors = client.get(f"{at['csslm']}/api/status").json()["monitors"]
            return all(
                each["state"] == "watching" and not each["faults"] and each["lag_seconds"] < 3 for each in monitors
            )

        def firing(host):
            programs["postgres"].keep_running()
            alerts = client.get(f"{at['alertmanager']}/api/v2/alerts").json()
            alerts = (
                each
                for each in alerts
                if each["labels"].get("host") == host and "high" in each["annotations"]["summary"]
            )
            return {each["labels"]["monitor"]: int(each["labels"]["incident"]) for each in alerts}

        def restart(name):
            if name in programs:
                programs[name].kill()
                fleet.faulty = name
                time.sleep(1.5)
                programs[name].start()

        for host in HOSTS:
            wait_for(is_well, f"the service, before {host} is killed")
            restart(host)
            fleet.faulty = host
            ids = wait_for(
                lambda host=host: len(found := firing(host)) == 2 and found, f"the alerts, with {host} killed"
            )
            restart(host)
            wait_for(
                lambda host=host, ids=ids: is_well() and firing(host) == ids,
                f"the same alerts, with {host} killed again",
            )
            fleet.faulty = None
            wait_for(lambda host=host: not firing(host), f"the alerts to resolve, with {host} killed")
            for number in ids.values():
                statuses = lambda number=number: [each["status"] for each in hooked if each["id"] == number]  # noqa: E731
                wait_for(lambda: "resolved" in statuses(), "the webhook")  # noqa: B023
                assert statuses() == sorted(statuses()) and statuses()[0] == "firing"

        assert {each["start"][-6:] for each in hooked if each["monitor"] == "stored"} == {"+09:00"}
        exposed = client.get(f"{at['csslm']}/metrics").content
        subprocess.run(["promtool", "check", "metrics"], input=exposed, check=True)
        for panel in client.get(f"{at['csslm']}/grafana.json").json()["panels"]:
            for target in panel["targets"]:
                client.get(f"{at['prometheus']}/api/v1/query", params={"query": target["expr"]}).raise_for_status()
        assert subprocess.run([*command, "--check"], env=environment).returncode == 0
        refused = subprocess.run(
            [*command, "--check"], env=environment | {"PASSWORD": "wr0ng"}, capture_output=True, text=True
        )
        assert "authentication failed" in refused.stdout and "wr0ng" not in refused.stdout
        programs["csslm"].process.terminate()
        assert programs["csslm"].process.wait(60) == 0
        for path in (tmp_path / "csslm.log", tmp_path / "csslm.db"):
            assert b"w0rd" not in path.read_bytes() and TOKEN.encode() not in path.read_bytes()


def test_the_demo_shows_an_incident_with_no_other_server(tmp_path):
    log, environment = tmp_path / "log", {name: value for name, value in os.environ.items() if name != "CSSLM_TOKEN"}
    demo = Program(log, sys.executable, "-m", "csslm", "demo", "--serve", "--no-browser", cwd=tmp_path, env=environment)
    try:
        address = wait_for(lambda: re.search(r"http://\S+", log.read_text()), "its address")[0]
        with httpx.Client(follow_redirects=True) as browser:
            page = browser.get(address).raise_for_status()
            incidents = wait_for(lambda: browser.get(page.url.join("api/incidents")).json(), "an incident", 240)
        assert {"host": "web-2"} in [each["entity"] for each in incidents]
        demo.process.send_signal(signal.SIGINT)
        assert demo.process.wait(60) == 0 and list(tmp_path.iterdir()) == [log]
    finally:
        demo.kill()
