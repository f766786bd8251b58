"""The routes of the review page, served on 127.0.0.1."""

import json
import socket
from collections.abc import Callable
from functools import partial
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from csslm.jobs.review_file import Session, Step
from csslm.tables.answers import WORDS
from csslm.web import hosting
from csslm.web.access import Gate, Keys, at_a_review
from csslm.web.hosting import HEADERS


def _tab(request: Request) -> str:
    return request.headers.get("X-Tab", "")[:64]


def application(session: Session, keys: Keys) -> ASGIApp:
    """Return the routes behind their gate. A change is confirmed only after it is on the disk."""

    def reply(content: Any) -> Response:
        return JSONResponse(content, headers=HEADERS)

    def state(request: Request) -> Response:
        row = request.query_params.get("row", "")
        return reply(session.state(int(row) if row.isdecimal() and len(row) < 19 else None, _tab(request)))

    async def change(request: Request, action: Callable[[str], Step]) -> Response:
        try:
            row, said = await run_in_threadpool(action, _tab(request))
        except (ValueError, OSError) as error:
            return PlainTextResponse(f"That was not saved. {error}", 409, HEADERS)
        return reply(await run_in_threadpool(session.state, row, _tab(request)) | {"said": said})

    async def answer(request: Request) -> Response:
        meanings = {word: answer for answer, word in WORDS.items()}
        try:
            given = json.loads(await request.body())
            row, verdict = given["row"], meanings[given["answer"]]
            replaces = None if "replaces" not in given else [meanings[word] for word in [given["replaces"]] if word]
        except (ValueError, KeyError, TypeError, RecursionError):
            row = verdict = replaces = None
        if type(row) is not int:
            return PlainTextResponse(f"Send a row's position and one of {', '.join(meanings)}.", 400, HEADERS)
        return await change(request, partial(session.answer, row, verdict, replaces=replaces))

    async def undo(request: Request) -> Response:
        return await change(request, session.undo)

    routes = [
        Route("/", lambda request: hosting.page("Review", "page.html", ["page.css"], [*hosting.PLOTTING, "page.js"])),
        Route("/state", state),
        Route("/model", lambda request: reply(session.model_status())),
        Route("/answer", answer, methods=["POST"]),
        Route("/undo", undo, methods=["POST"]),
    ]
    return Gate(Starlette(routes=routes), partial(at_a_review, keys))


def serve(session: Session, listener: socket.socket, browser: bool, announce: Callable[[str], None]) -> None:
    """Serve until Ctrl-C or a plain kill. `announce` is given the page's address."""
    keys = Keys(listener.getsockname()[1])
    shown, opened = keys.address(f"token={keys.token}"), keys.address(f"ticket={keys.ticket}")
    hosting.run(application(session, keys), listener, partial(announce, shown), opened if browser else None)
