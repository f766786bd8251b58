"""Run the service until it is stopped."""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from csslm.history.clock import HOUR
from csslm.service import routes
from csslm.service.config import Config, MonitorConfig
from csslm.service.loop import Service, wall_clock
from csslm.service.sources.made_up import MadeUp
from csslm.service.store import database
from csslm.service.upkeep import check_model
from csslm.web import hosting
from csslm.web.access import Keys

_TOKEN = "CSSLM_TOKEN"
# A request's thread may have to wait this long for the interpreter, at each turn, while a checkpoint is written.
_SWITCH_SECONDS = 0.0005


def token() -> str | None:
    given = os.environ.get(_TOKEN, "").strip()
    if not (given.isascii() and given.isprintable()):
        raise ValueError(f"{_TOKEN} must be plain ASCII, as a header is. Make one with: openssl rand -hex 24")
    return given or None


def serve(
    config: Config, log: Callable[[str], None], browser: bool = False, prepare: Callable[[Service], object] = bool
) -> None:
    given = token()
    config.secrets.add(given or "")
    for monitor in config.monitors:
        check_model(monitor)
    sys.setswitchinterval(_SWITCH_SECONDS)
    with (
        database.opened(config.state) as store,
        hosting.listening(config.port, config.host, "Name another under listen.") as listener,
    ):
        keys = Keys(listener.getsockname()[1], given)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(config.host, config.host)
        here = f"http://{f'[{host}]' if ':' in host else host}:{keys.port}"
        prepare(service := Service(config, store, config.url or here, log))
        how = f"{here}/, with the token in {_TOKEN}" if given else f"{here}/?token={keys.token}"
        announce = partial(log, f"Serving at {how}")
        with service.running():
            hosting.run(
                routes.application(service, keys), listener, announce, f"{here}/?ticket={keys.ticket}" * browser
            )


def demo(port: int, browser: bool, log: Callable[[str], None]) -> None:
    """Watch five made-up hosts, with an hour's history. Their first fault comes once there is a model."""
    monitor = MonitorConfig("hosts", "made up", every=2e6, history=HOUR, fit={"by": ["host"]})

    def prepare(service: Service) -> None:
        service.watches[monitor.name].source = MadeUp(monitor, wall_clock() + 10e6)

    with tempfile.TemporaryDirectory(prefix="csslm", ignore_cleanup_errors=True) as folder:
        serve(Config(Path(folder, "demo.db"), [monitor], port=port), log, browser, prepare)
