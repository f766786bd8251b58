"""What the review and the service share of serving: a page in one piece, a port, and a server that stops cleanly."""

import base64
import hashlib
import signal
import socket
import threading
import webbrowser
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import resources
from typing import Any

import uvicorn
from starlette.responses import HTMLResponse, Response
from starlette.types import ASGIApp

HEADERS = {"Cache-Control": "no-store", "Referrer-Policy": "same-origin", "X-Content-Type-Options": "nosniff"}
_STYLES = ("uplot/uPlot.min.css", "base.css", "dark.css")
#: The scripts of a page that draws plots come after these.
PLOTTING = ("elements.js", "uplot/uPlot.iife.min.js", "plot.js")


def page(title: str, html: str, styles: Sequence[str], scripts: Sequence[str], status: int = 200) -> Response:
    """Put some files together. The policy lets only that style and script run, and talk only to this server."""
    frame, body, style, script = (
        "\n".join(resources.files(__package__).joinpath(name).read_text("utf-8") for name in names)
        for names in (["frame.html"], [html], [*_STYLES, *styles], scripts)
    )
    digests = [base64.b64encode(hashlib.sha256(part.encode()).digest()).decode() for part in (style, script)]
    policy = (
        f"default-src 'none'; style-src 'sha256-{digests[0]}'; script-src 'sha256-{digests[1]}'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    text = frame.format(title=title, style=style, body=body, script=script)
    return HTMLResponse(text, status, HEADERS | {"Content-Security-Policy": policy})


@contextmanager
def listening(
    port: int, host: str = "127.0.0.1", mend: str = "Pass another --port, or none."
) -> Iterator[socket.socket]:
    """Take a port. Port 0 is any free one."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError:
        where = f" of {host}" * (host != "127.0.0.1")
        raise ValueError(f"Port {port}{where} is in use, or not yours to use. {mend}") from None
    with listener:
        # Its connections inherit this. Without it, an answer's body waits 40 ms for the client to acknowledge the head.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield listener


def run(application: ASGIApp, listener: socket.socket, announce: Callable[[], None], browse: str | None) -> None:
    """Serve until Ctrl-C, a plain kill or the terminal's closing, and open a browser at an address if one is given."""
    options: Any = {"lifespan": "off", "ws": "none", "log_config": None, "access_log": False, "proxy_headers": False}
    server = uvicorn.Server(uvicorn.Config(application, timeout_graceful_shutdown=5, **options))

    def stop(number: int, frame: object) -> None:
        server.should_exit = True

    # Uvicorn passes a signal on once it has stopped. Here that is the usual way to end, and no failure.
    handlers = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    # A terminal may hang up twice, and what is left to save must outlast that. So this handler stays. Nohup wins.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, stop)
    try:
        announce()
        if browse:
            threading.Thread(target=webbrowser.open, args=[browse], daemon=True).start()
        server.run([listener])
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
