"""Who may talk to a server: only a page that it served itself, or a program, and only with its token."""

import secrets
from collections.abc import Callable, Collection

from starlette.datastructures import Headers, QueryParams
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

MOST_BYTES = 4096


class Keys:
    """The token of one run, and a ticket that can be traded for it once.

    A browser is started with the ticket, because other users of the machine can read a command line.
    """

    def __init__(self, port: int, token: str | None = None) -> None:
        self.port, self.token = port, token or secrets.token_urlsafe(24)
        self.ticket: str | None = secrets.token_urlsafe(24)

    def address(self, query: str) -> str:
        return f"http://127.0.0.1:{self.port}/?{query}"

    def hosts(self, *names: str) -> list[str]:
        """Return what a browser gives as the host, for this machine's loopback and any other names."""
        return [name + f":{self.port}" * (self.port != 80) for name in ("127.0.0.1", "localhost", *names)]

    def redeems(self, ticket: str | None) -> bool:
        if is_good := is_same(ticket, self.ticket):
            self.ticket = None
        return is_good


class Gate:
    """Middleware that answers a request itself, if a function has an answer for it."""

    def __init__(self, app: ASGIApp, refusal: Callable[[Scope], Response | None]) -> None:
        self._app, self._refusal = app, refusal

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await (self._refusal(scope) or self._app)(scope, receive, send)


def of_a_stranger(headers: Headers, hosts: Collection[str] | None, title: str, origin: str = "") -> Response | None:
    """Refuse a host that is not listed, and a page from any other, unless it is from the `origin`."""
    # A name that an outside page has pointed at this machine would make its requests same-origin.
    host = headers.get("host", "")
    if hosts is not None and host not in hosts:
        return PlainTextResponse(f"{title} answers only at {next(iter(hosts)).rsplit(':', 1)[0]}.", 403)
    if headers.get("origin", f"http://{host}") not in (f"http://{host}", origin or None):
        return PlainTextResponse(f"{title} answers only its own page.", 403)
    return None


def of_a_long_body(headers: Headers, most_bytes: int = MOST_BYTES) -> Response | None:
    length = headers.get("content-length", "0")
    if "transfer-encoding" in headers or not length.isdecimal() or int(length) > most_bytes:
        return PlainTextResponse(f"A request must state its length, of at most {most_bytes:,} bytes.", 413)
    return None


def at_a_review(keys: Keys, scope: Scope) -> Response | None:
    headers, query = Headers(scope=scope), QueryParams(scope["query_string"])
    if refusal := of_a_stranger(headers, keys.hosts(), "This review"):
        return refusal
    is_page = scope["method"] == "GET" and scope["path"] == "/"
    if is_page and keys.redeems(query.get("ticket")):
        return RedirectResponse(f"/?token={keys.token}", 303, {"Cache-Control": "no-store"})
    if not is_same(query.get("token") if is_page else headers.get("x-token"), keys.token):
        return PlainTextResponse("Open the address that csslm review printed. It is new each time.", 403)
    return of_a_long_body(headers)


def is_same(given: str | None, secret: str | None) -> bool:
    return given is not None and secret is not None and secrets.compare_digest(given.encode(), secret.encode())
