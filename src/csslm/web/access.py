"""Who may talk to the server: only a page that it served itself, to the holder of its token."""

import secrets

from starlette.datastructures import Headers, QueryParams
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

MOST_BYTES = 4096


class Keys:
    """The token of one run, and a ticket that can be traded for it once.

    A browser is started with the ticket, because other users of the machine can read a command line.
    """

    def __init__(self, port: int) -> None:
        self.port, self.token = port, secrets.token_urlsafe(24)
        self.ticket: str | None = secrets.token_urlsafe(24)

    def address(self, query: str) -> str:
        return f"http://127.0.0.1:{self.port}/?{query}"


class Gate:
    """Middleware that refuses every other request."""

    def __init__(self, app: ASGIApp, keys: Keys) -> None:
        self._app, self._keys = app, keys

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await (self._refusal(scope) or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        keys, headers, query = self._keys, Headers(scope=scope), QueryParams(scope["query_string"])
        port = f":{keys.port}" * (keys.port != 80)
        # A name that an outside page has pointed at this machine would make its requests same-origin.
        if (host := headers.get("host")) not in (f"127.0.0.1{port}", f"localhost{port}"):
            return PlainTextResponse("This review answers only at 127.0.0.1.", 403)
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return PlainTextResponse("This review answers only its own page.", 403)
        is_page = scope["method"] == "GET" and scope["path"] == "/"
        if is_page and _is_same(query.get("ticket"), keys.ticket):
            keys.ticket = None
            return RedirectResponse(f"/?token={keys.token}", 303, {"Cache-Control": "no-store"})
        if not _is_same(query.get("token") if is_page else headers.get("x-token"), keys.token):
            return PlainTextResponse("Open the address that csslm review printed. It is new each time.", 403)
        length = headers.get("content-length", "0")
        if "transfer-encoding" in headers or not length.isdecimal() or int(length) > MOST_BYTES:
            return PlainTextResponse(f"A request must state its length, of at most {MOST_BYTES:,} bytes.", 413)
        return None


def _is_same(given: str | None, secret: str | None) -> bool:
    return given is not None and secret is not None and secrets.compare_digest(given.encode(), secret.encode())
