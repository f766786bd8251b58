"""The routes of the review page, served on 127.0.0.1."""

import base64
import hashlib
import json
import signal
import socket
import threading
import webbrowser
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import resources
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from csslm.jobs.review_file import Session
from csslm.tables.answers import WORDS
from csslm.web.access import Gate, Keys

_HEADERS = {"Cache-Control": "no-store", "Referrer-Policy": "same-origin", "X-Content-Type-Options": "nosniff"}


def _page() -> Response:
    """Put the page together. Its policy lets only its own style and script run, and talk only to this server."""
    html, style, script = (
        resources.files(__package__).joinpath(f"page.{ending}").read_text("utf-8") for ending in ("html", "css", "js")
    )
    digests = [base64.b64encode(hashlib.sha256(own.encode()).digest()).decode() for own in (style, script)]
    policy = (
        f"default-src 'none'; style-src 'sha256-{digests[0]}'; script-src 'sha256-{digests[1]}'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    html = html.replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("<script></script>", f"<script>{script}</script>")
    return HTMLResponse(html, headers=_HEADERS | {"Content-Security-Policy": policy})


def _tab(request: Request) -> str:
    return request.headers.get("X-Tab", "")[:64]


def application(session: Session, keys: Keys) -> ASGIApp:
    """Return the routes behind their gate. A change is confirmed only after it is on the disk."""

    def reply(content: Any) -> Response:
        return JSONResponse(content, headers=_HEADERS)

    def state(request: Request) -> Response:
        row = request.query_params.get("row", "")
        return reply(session.state(int(row) if row.isdecimal() and len(row) < 19 else None, _tab(request)))

    async def change(request: Request, action: Callable[..., None], *arguments: Any) -> Response:
        try:
            await run_in_threadpool(action, *arguments, _tab(request))
        except (ValueError, OSError) as error:
            return PlainTextResponse(f"That was not saved. {error}", 409, _HEADERS)
        return reply(await run_in_threadpool(session.state, None, _tab(request)))

    async def answer(request: Request) -> Response:
        meanings = {word: own for own, word in WORDS.items()}
        try:
            given = json.loads(await request.body())
            row, verdict = given["row"], meanings[given["answer"]]
        except (ValueError, KeyError, TypeError, RecursionError):
            row = verdict = None
        if type(row) is not int:
            return PlainTextResponse(f"Send a row's position and one of {', '.join(meanings)}.", 400, _HEADERS)
        return await change(request, session.answer, row, verdict)

    async def undo(request: Request) -> Response:
        return await change(request, session.undo)

    routes = [
        Route("/", lambda request: _page()),
        Route("/state", state),
        Route("/model", lambda request: reply(session.model_status())),
        Route("/answer", answer, methods=["POST"]),
        Route("/undo", undo, methods=["POST"]),
    ]
    return Gate(Starlette(routes=routes), keys)


@contextmanager
def listening(port: int) -> Iterator[socket.socket]:
    """Take a port on 127.0.0.1. Port 0 is any free one."""
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError:
        raise ValueError(f"Port {port} is in use, or not yours to use. Pass another --port, or none.") from None
    with listener:
        yield listener


def serve(session: Session, listener: socket.socket, browser: bool, announce: Callable[[str], None]) -> None:
    """Serve until Ctrl-C or a plain kill. `announce` is given the page's address."""
    keys = Keys(listener.getsockname()[1])
    options: Any = {"lifespan": "off", "ws": "none", "log_config": None, "access_log": False, "proxy_headers": False}
    server = uvicorn.Server(uvicorn.Config(application(session, keys), timeout_graceful_shutdown=5, **options))

    def stop(number: int, frame: object) -> None:
        server.should_exit = True

    # Uvicorn passes a signal on once it has stopped. Here that is the usual way to end, and no failure.
    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        announce(keys.address(f"token={keys.token}"))
        if browser:
            threading.Thread(target=webbrowser.open, args=[keys.address(f"ticket={keys.ticket}")], daemon=True).start()
        server.run([listener])
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
