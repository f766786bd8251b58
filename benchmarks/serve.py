"""The service: a pushed payment beside a bare write, a step beside its fetch, and a replayed month."""

import http.client
import json
import os
import socket
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import polars as pl

import csslm
from benchmarks.common import run_parts, table
from csslm.service import api, serving
from csslm.service.config import Config, MonitorConfig
from csslm.service.loop import Service
from csslm.service.sinks import metrics
from csslm.service.sources.protocol import Batch
from csslm.service.store import database

TOKEN, TURNS, ROWS_A_TURN = "for the benchmark", 40, 250
HOSTS, COLUMNS = 1000, 20


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def _listening(port: int, *command: Any) -> Iterator[http.client.HTTPConnection]:
    with subprocess.Popen(
        list(map(str, command)), env=os.environ | {"CSSLM_TOKEN": TOKEN}, stderr=subprocess.DEVNULL
    ) as process:
        try:
            while process.poll() is None:
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                time.sleep(0.1)
            with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
                yield connection
        finally:
            process.terminate()


def _bare_server(port: int, path: str) -> None:
    """The service's own server and routes, with one insert in the place of all that it does with a row."""
    connection, lock = sqlite3.connect(path, isolation_level=None, check_same_thread=False), threading.Lock()
    connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE rows (body BLOB);")

    def push(watch: Any, body: bytes) -> tuple[list[Any], bool]:
        with lock:
            connection.execute("INSERT INTO rows VALUES (?)", [body])
        return [], True

    api.push = push
    serving.serve(Config(Path(f"{path}.unused"), [MonitorConfig("cards")], port=port), bool)


def payment(folder: Path) -> None:
    """A month of 400,000 payments whose labels come a week late, and then 10,000 one at a time, in turns."""
    rng, known = np.random.default_rng(0), 400_000
    total = known + (TURNS + 2) * ROWS_A_TURN
    card, is_stolen = rng.permutation(total) % 100_000, rng.random(total) < 0.003
    rows = pl.DataFrame(
        {
            "time": np.datetime64("2025-01-06", "us") + np.cumsum(rng.exponential(6.5, total)).astype("m8[s]"),
            "card": "c" + pl.Series(card).cast(pl.String),
            "amount": (rng.lognormal(2 + card % 7 / 3, 0.4) * (1 + 9 * is_stolen)).round(2),
        }
    )
    bodies = [json.dumps(row, default=str).encode() for row in rows[known:].to_dicts()]
    with ExitStack() as stack:
        home, ports = Path(stack.enter_context(tempfile.TemporaryDirectory())), [_free_port(), _free_port()]
        monitor = csslm.Monitor("time", by="card", label_delay="7d").fit(rows[:known], is_stolen[:known])
        csslm.save(monitor, home / "cards.csslm")
        file = f'listen = "127.0.0.1:{ports[0]}"\n[[monitor]]\nname = "cards"\nmodel = "cards.csslm"\n'
        (home / "serve.toml").write_text(file)
        bare = f"from benchmarks.serve import _bare_server; _bare_server({ports[1]}, {str(home / 'bare.db')!r})"
        commands = ["-m", "csslm", "serve", home / "serve.toml"], ["-c", bare]
        servers = [
            stack.enter_context(_listening(port, sys.executable, *words))
            for port, words in zip(ports, commands, strict=True)
        ]
        times = np.empty((2, len(bodies)))
        for top in range(0, len(bodies), ROWS_A_TURN):
            for server, spent in zip(servers, times, strict=True):
                for row in range(top, top + ROWS_A_TURN):
                    start = time.perf_counter()
                    server.request(
                        "POST", "/api/monitors/cards/rows", bodies[row], {"Authorization": f"Bearer {TOKEN}"}
                    )
                    answer = server.getresponse()
                    said, spent[row] = answer.read(), time.perf_counter() - start
                    assert answer.status == 200, said
    ours, theirs = 1e3 * np.quantile(times[:, 2 * ROWS_A_TURN :], [0.5, 0.99, 1.0], axis=1).T
    names = "median", "99th percentile", "longest"
    table(
        ["A payment", "csslm, ms", "Bare write, ms", "Ratio"],
        ([name, f"{a:.2f}", f"{b:.2f}", f"{a / b:.1f}"] for name, a, b in zip(names, ours, theirs, strict=True)),
    )


def _readings(step: int, minutes: int) -> np.ndarray:
    """By host and column. Half of the columns have a daily pattern, and at any time one host has a fault."""
    rng = np.random.default_rng(step)
    values = 50 + rng.standard_normal((HOSTS, COLUMNS)) + rng.standard_normal((HOSTS, 1))
    values[:, 1::2] += 5 * np.sin(step * minutes * np.pi / 720)
    values[step // 10 * 7 % HOSTS, step // 10 % COLUMNS] += 30
    return values.round(3)


def _gigabytes(field: str, process: str = "self") -> float:
    return int(Path(f"/proc/{process}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e9


@contextmanager
def _in_this_process(monitor: MonitorConfig, clock: list[float], **settings: Any) -> Iterator[Service]:
    """A service whose loops are turned by hand, on a clock that is set by hand."""
    with tempfile.TemporaryDirectory() as home, database.opened(Path(home, "state")) as store:
        yield Service(Config(store.path, [monitor], **settings), store, "", bool, lambda: clock[0])


def _turn(service: Service) -> float:
    """Do all that is due, and wait for any fit. Return that one's peak memory."""
    (watch,), peak = service.watches.values(), 0.0
    watch.poll()
    watch.tend()
    while watch.upkeep.is_fitting:
        time.sleep(0.2)
        for child in Path(f"/proc/self/task/{os.getpid()}/children").read_text().split():
            with suppress(OSError, IndexError):
                is_the_fit = "fit_process" in Path(f"/proc/{child}/cmdline").read_text()
                peak = max(peak, _gigabytes("VmHWM", child) * is_the_fit)
        watch.tend()
    service.supervise()
    return peak


def step(folder: Path) -> None:
    """A real Prometheus holds two days of history, and then as many steps as lie between two refits of the spheres."""
    minutes, history, steps, port = 5, 576, 256, _free_port()
    first, names = int(time.time()) // (60 * minutes) - history - steps - 100, [f"m{k}" for k in range(COLUMNS)]
    with tempfile.TemporaryDirectory() as home:
        with Path(home, "samples").open("wb") as stream:
            hosts = pl.Series([f'{{instance="web-{host}"}} ' for host in range(HOSTS)])
            for turn in range(first, first + history + steps + 1):
                pairs = zip(names, _readings(turn, minutes).T, strict=True)
                lines = pl.concat([name + hosts + pl.Series(values).cast(pl.String) for name, values in pairs])
                (lines + f" {turn * 60 * minutes}").to_frame().write_csv(
                    stream, include_header=False, quote_style="never"
                )
            stream.write(b"# EOF\n")
        backfill = [
            "promtool",
            "tsdb",
            "create-blocks-from",
            "openmetrics",
            "--max-block-duration=54h",
            "samples",
            "data",
        ]
        subprocess.run(backfill, cwd=home, check=True, stdout=subprocess.DEVNULL)
        Path(home, "empty.yml").write_text("{}")
        flags = (
            f"--config.file={home}/empty.yml",
            f"--storage.tsdb.path={home}/data",
            f"--web.listen-address=127.0.0.1:{port}",
        )
        every, address = 60e6 * minutes, f"http://127.0.0.1:{port}"
        source = {"source": "prometheus", "address": address, "queries": {name: name for name in names}, "every": every}
        monitor, clock = MonitorConfig("hosts", **source, history=history * every, fit={"by": ["instance"]}), [0.0]
        with (
            _listening(port, "prometheus", *flags),
            httpx.Client() as client,
            _in_this_process(monitor, clock) as service,
        ):
            while not client.get(f"{address}/-/ready").is_success:
                time.sleep(0.2)
            clock[0], start = (first + history) * every, time.perf_counter()
            service.watches["hosts"].tend()
            of_the_fit = _turn(service)
            fitting, times = time.perf_counter() - start, np.empty((steps, 2))
            for turn in range(steps):
                clock[0] += every
                span, start = (
                    {"start": clock[0] / 1e6, "end": clock[0] / 1e6, "step": 60 * minutes},
                    time.perf_counter(),
                )
                _turn(service)
                middle = time.perf_counter()
                answers = [
                    client.get(f"{address}/api/v1/query_range", params={"query": name, **span}).json() for name in names
                ]
                times[turn] = middle - start, time.perf_counter() - middle
                assert sum(len(answer["data"]["result"]) for answer in answers) == HOSTS * COLUMNS
            assert service.watches["hosts"].runner.rows == HOSTS * steps
            start, size = time.perf_counter(), len(metrics.exposition(service))
            scrape, start = time.perf_counter() - start, time.perf_counter()
            service.watches["hosts"].runner.checkpoint()
            writing, (checkpoint,) = time.perf_counter() - start, service.database.folder.iterdir()
            print(f"A checkpoint is {checkpoint.stat().st_size / 1e9:.2f} GB, and took {writing:.1f} s.")
    figures = {"median": 1e3 * np.median(times, axis=0), "mean, with checkpoints": 1e3 * times.mean(axis=0)}
    table(
        ["A step of 20,000 series", "csslm, ms", "Fetch and parse, ms", "Ratio"],
        ([name, f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.1f}"] for name, (ours, theirs) in figures.items()),
    )
    print(
        f"\nThe service's peak was {_gigabytes('VmHWM'):.2f} GB. Reading and fitting the history took {fitting:.0f} s"
    )
    print(f"and {of_the_fit:.2f} GB in the fit's process. /metrics is {size / 1e6:.1f} MB, and took {scrape:.1f} s.")


class _Replay:
    def __init__(self, every: float, first: int) -> None:
        self._every, self._next, self._hosts = every, first, pl.Series([f"web-{host}" for host in range(HOSTS)])

    def read(self, now: float) -> Iterator[Batch]:
        for turn in range(self._next, (last := int(now // self._every)) + 1):
            moment = pl.lit(int(turn * self._every)).cast(pl.Datetime("us", "UTC"))
            frame = pl.DataFrame(_readings(turn, int(self._every / 60e6)), orient="row")
            yield Batch(frame.with_columns(time=moment, host=self._hosts), turn * self._every, turn < last, True)
        self._next = last + 1


def month(folder: Path) -> None:
    """20,000 series every 15 minutes, with three days of history, a week's retention, and a fit each week."""
    every, day, first = 15 * 60e6, 96, 1_930_000
    monitor, clock = MonitorConfig("hosts", "replay", every=every, history=3 * day * every, fit={"by": ["host"]}), [0.0]

    def figures() -> Iterator[list[Any]]:
        with _in_this_process(monitor, clock, retention=7 * day * every) as service:
            watch, memory, sizes = service.watches["hosts"], [], []
            watch.source = _Replay(every, first - 3 * day)
            watch.tend()
            for turn in range(30 * day + 1):
                clock[0] = (first + turn) * every
                _turn(service)
                memory, sizes = [*memory, _gigabytes("VmRSS")], [*sizes, service.database.size() / 1e9]
                if turn and not turn % (5 * day):
                    kept = len(service.incidents.listed("1"))
                    yield [
                        turn // day,
                        f"{np.median(memory):.2f}",
                        f"{_gigabytes('VmHWM'):.2f}",
                        f"{max(sizes):.2f}",
                        kept,
                    ]
                    memory, sizes = [], []

    table(["Days", "Median memory, GB", "Peak so far, GB", "Largest store, GB", "Incidents kept"], figures())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, [step, month, payment])
