"""A service whose loops a test turns by hand, on a clock that it sets, and servers for it to talk to."""

import json
import sqlite3
import threading
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

import httpx
import numpy as np
import polars as pl
import uvicorn

from csslm.service import config, fit_process, routes
from csslm.service.loop import Service
from csslm.service.sinks.delivery import sink_for
from csslm.service.store import database
from csslm.web import hosting
from csslm.web.access import Keys

TOKEN, MINUTE, START = "a-token", 60e6, 1e6 * datetime(2025, 3, 3, tzinfo=UTC).timestamp()
HOSTS = ("Web-1", "web-2", "db")
OF_A_TABLE = """
[[monitor]]
name = "hosts"
sql = "sqlite:///readings.db"
table = "readings"
by = ["host"]
refit = false
"""


def readings(first, last, faults=(), hosts=HOSTS):
    """A row for each host and minute. A fault is a host and its first and last minute, in which its cpu is high."""
    rows = []
    for minute in range(first, last):
        noise, when = (
            np.random.default_rng(minute).standard_normal((len(hosts), 2)).clip(-2.2, 2.2),
            START + minute * MINUTE,
        )
        for host, (cpu, ms) in zip(hosts, noise.tolist(), strict=True):
            cpu += 25 * any(name == host and start <= minute < end for name, start, end in faults)
            time = datetime.fromtimestamp(when / 1e6, UTC).isoformat()
            rows.append({"time": time, "host": host, "cpu": round(30 + 2 * cpu, 2), "ms": round(100 + 5 * ms, 2)})
    return pl.DataFrame(rows)


def insert(folder, rows, table="readings"):
    quoted = [f'''"{name.replace('"', '""')}"''' for name in (table, *rows.columns)]
    with closing(sqlite3.connect(Path(folder, "readings.db"))) as connection, connection:
        connection.execute(f"CREATE TABLE IF NOT EXISTS {quoted[0]} ({', '.join(quoted[1:])})")
        connection.executemany(f"INSERT INTO {quoted[0]} VALUES ({', '.join('?' * rows.width)})", rows.rows())


class FitHere:
    """Like a fit's process, without the time that one takes to start. It is done when it is next asked."""

    def __init__(self, order):
        self.order = fit_process.Order(*json.loads(json.dumps(order)))

    def is_done(self):
        fit_process.fit(self.order)
        return True

    def close(self):
        Path(self.order.output).unlink(missing_ok=True)


class Rig:
    def __init__(self, folder, text):
        self.folder, self.text, self.now, self.log, self._stack = folder, text, START, [], ExitStack()
        self.start()

    def start(self, text=None):
        """Start again as after a kill, so with no last checkpoint."""
        self.close()
        self.text = text or self.text
        (self.folder / "serve.toml").write_text(self.text)
        given = config.read(self.folder / "serve.toml")
        store = self._stack.enter_context(database.opened(given.state))
        self.service = Service(given, store, "http://here", self.log.append, lambda: self.now)
        self.sinks = [sink_for(each, self.service.incidents, "http://here", lambda: self.now) for each in given.sinks]
        self.watch = next(iter(self.service.watches.values()))
        self.runner = self.watch.runner
        for closable in (*self.service.watches.values(), *(sink.caller for sink in self.sinks)):
            self._stack.callback(closable.close)

    def close(self):
        self._stack.close()

    def turn(self, minute=None):
        self.now = self.now if minute is None else START + minute * MINUTE
        for watch in self.service.watches.values():
            if not watch.has_started.is_set():
                watch.tend()
            watch.poll()
            watch.tend()
            if watch.upkeep.is_fitting:
                watch.tend()
        self.service.supervise()

    def feed(self, first, last, faults=(), stride=5):
        for minute in range(first, last, stride):
            insert(self.folder, readings(minute, end := min(minute + stride, last), faults))
            self.turn(end)

    def deliver(self):
        for sink in self.sinks:
            sink.deliver(bool)

    def incidents(self):
        return self.service.incidents.listed("1")[::-1]

    def outbox(self, sink="webhook"):
        return [each.message("") for each in self.service.incidents.waiting(sink, 0, 10_000).values()]

    def client(self):
        """Serve the routes until the next start, and return a client that has the token."""
        listener = self._stack.enter_context(hosting.listening(0))
        self.keys = Keys(listener.getsockname()[1], TOKEN)
        server = uvicorn.Server(
            uvicorn.Config(routes.application(self.service, self.keys), lifespan="off", log_config=None)
        )
        (thread := threading.Thread(target=server.run, args=[[listener]])).start()
        self._stack.callback(thread.join)
        self._stack.callback(setattr, server, "should_exit", True)
        self.address = f"http://127.0.0.1:{self.keys.port}"
        return self._stack.enter_context(
            httpx.Client(base_url=self.address, headers={"Authorization": f"Bearer {TOKEN}"})
        )


@contextmanager
def answering(answer):
    """Serve a function of a request's path, query and JSON, which returns a status and a body. Yield the address."""

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            parts, body = urlsplit(self.path), self.rfile.read(int(self.headers.get("Content-Length", 0)))
            given = dict(parse_qsl(parts.query)) | {
                "method": self.command,
                "authorization": self.headers["Authorization"],
            }
            status, content = answer(parts.path, given, json.loads(body or "null"))
            content = content if isinstance(content, bytes) else json.dumps(content).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_OPTIONS = respond

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
