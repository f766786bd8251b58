"""The service's routes, behind their gate."""

import hmac
import ipaddress
import json
from collections.abc import Callable
from functools import cache, partial
from importlib import resources
from typing import Any
from urllib.parse import urlencode, urlsplit

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, HTTPConnection, Request
from starlette.responses import JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Scope

from csslm.service import api
from csslm.service.limits import MOST_PUSHED_BYTES, LimitError
from csslm.service.loop import Service
from csslm.service.runner import NoModelError
from csslm.service.sinks import metrics
from csslm.web import access, hosting
from csslm.web.access import Gate, Keys
from csslm.web.hosting import HEADERS

_STATUSES = ((api.MissingError, 404), (NoModelError, 409), (LimitError, 413), (ValueError, 400), (OSError, 503))
_COOKIE_SECONDS = 30 * 86400


@cache
def _page(is_signed_in: bool) -> Response:
    if not is_signed_in:
        return hosting.page("csslm", "live/sign_in.html", ["live/page.css"], ["live/sign_in.js"], 401)
    scripts = [*hosting.PLOTTING, "live/parts.js", "live/plots.js", "live/page.js"]
    return hosting.page("csslm", "live/page.html", ["live/page.css"], scripts)


class _Guard:
    """The cookie is derived from the token. Browsers send it to a host's other ports too, so it has the port's name."""

    def __init__(self, service: Service, keys: Keys) -> None:
        self._keys, self._name, host = keys, f"csslm-{keys.port}", service.config.host
        self._cookie, public = hmac.new(keys.token.encode(), b"cookie", "sha256").hexdigest(), urlsplit(service.url)
        self._origin, self._is_secure = f"{public.scheme}://{public.netloc}", public.scheme == "https"
        # On a network, it has names that only that network knows.
        self._hosts = [*keys.hosts(f"[{host}]" if ":" in host else host), public.netloc] if _is_loopback(host) else None

    def signed_in(self, response: Response) -> Response:
        response.set_cookie(self._name, self._cookie, _COOKIE_SECONDS, secure=self._is_secure, httponly=True)
        return response

    def __call__(self, scope: Scope) -> Response | None:
        request, path = HTTPConnection(scope), scope["path"]
        headers, is_page = request.headers, scope["method"] == "GET" and path == "/"
        if refusal := access.of_a_stranger(
            headers, self._hosts, "Unless its file has a url, this service", self._origin
        ):
            return refusal
        if path == "/health":
            return None
        if is_page and (query := request.query_params).keys() & {"token", "ticket"}:
            rest = urlencode([pair for pair in query.multi_items() if pair[0] not in ("token", "ticket")])
            onward = RedirectResponse(f"./?{rest}".removesuffix("?"), 303, HEADERS)
            is_known = access.is_same(query.get("token"), self._keys.token) or self._keys.redeems(query.get("ticket"))
            return self.signed_in(onward) if is_known else _page(False)
        scheme, _, token = headers.get("authorization", "").partition(" ")
        is_bearer = scheme.lower() == "bearer" and access.is_same(token.strip(), self._keys.token)
        if not (is_bearer or access.is_same(request.cookies.get(self._name), self._cookie)):
            words = (
                "Send the header 'Authorization: Bearer TOKEN'. The token is CSSLM_TOKEN, or was printed at the start."
            )
            return _page(False) if is_page else PlainTextResponse(words, 401, {"WWW-Authenticate": "Bearer"})
        return access.of_a_long_body(headers, MOST_PUSHED_BYTES if path.endswith("/rows") else access.MOST_BYTES)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _json(body: bytes) -> Any:
    try:
        json.dumps(given := json.loads(body), ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        raise ValueError("The body must be JSON.") from None
    return given


def application(service: Service, keys: Keys) -> ASGIApp:
    """A change is confirmed only after it is on the disk."""
    guard = _Guard(service, keys)

    def route(method: str, path: str, action: Callable[[Request, bytes], Any]) -> Route:
        return Route(path, partial(_answered, service, action), methods=[method])

    def watch(request: Request) -> Any:
        return api.watch_named(service, request.path_params["name"])

    def push(request: Request, body: bytes) -> Response:
        if not watch(request).has_started.wait(0.0 if watch(request).of_model.fault else 10.0):
            raise OSError(f"That monitor has not started yet. {watch(request).of_model.fault or 'Try again.'}")
        verdicts, are_judged = api.push(watch(request), body)
        return JSONResponse(verdicts, 200 if are_judged else 202, HEADERS)

    async def health(request: Request) -> Response:
        is_healthy = service.is_healthy
        return JSONResponse({"status": "ok" if is_healthy else "stalled"}, 200 if is_healthy else 503, HEADERS)

    def dashboard(request: Request, body: bytes) -> Any:
        return json.loads(resources.files(__package__).joinpath("sinks/grafana.json").read_bytes())

    routes = [
        route("POST", "/api/monitors/{name}/rows", push),
        Route("/health", health),
        Route("/", lambda request: _page(True)),
        route("POST", "/api/session", lambda *_: guard.signed_in(JSONResponse({}, headers=HEADERS))),
        route("GET", "/metrics", lambda *_: Response(metrics.exposition(service), 200, HEADERS, metrics.CONTENT_TYPE)),
        route("GET", "/grafana.json", dashboard),
        route("GET", "/api/status", lambda *_: api.status(service)),
        route("GET", "/api/incidents", lambda request, _: api.incidents(service, request.query_params)),
        route("GET", "/api/incidents/{id:int}", lambda request, _: api.incident(service, request.path_params["id"])),
        route(
            "POST",
            "/api/incidents/{id:int}/answer",
            lambda request, body: api.answer(service, request.path_params["id"], _json(body)),
        ),
        route("POST", "/api/mutes", lambda _, body: api.mute(service, _json(body))),
        route("DELETE", "/api/mutes", lambda _, body: api.unmute(service, _json(body))),
        route(
            "GET",
            "/api/monitors/{name}/entities",
            lambda request, _: api.entities(watch(request), request.query_params),
        ),
        route("GET", "/api/monitors/{name}/plot", lambda request, _: api.plot(watch(request), request.query_params)),
    ]
    return Gate(Starlette(routes=routes), guard)


async def _answered(service: Service, action: Callable[[Request, bytes], Any], request: Request) -> Response:
    try:
        found = await run_in_threadpool(action, request, await request.body())
        return found if isinstance(found, Response) else JSONResponse(found, headers=HEADERS)
    except ClientDisconnect:
        return Response(status_code=400)
    except Exception as error:
        status = next((status for kind, status in _STATUSES if isinstance(error, kind)), 500)
        words = service.config.secrets.hidden(
            error if status != 500 else f"csslm failed, through no fault of yours: {error!r}"
        )
        if status == 500:
            service.log(f"{request.url.path}: {words}")
        return PlainTextResponse(words.encode(errors="replace"), status, HEADERS)
