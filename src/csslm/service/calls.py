"""Calls to other programs over HTTP. A failure becomes an OSError that names no address."""

import time
from collections.abc import Mapping
from typing import Any

import httpx

import csslm

_QUOTED = 300


class RefusalError(OSError):
    """The other side answered, but not with success."""

    def __init__(self, status: int, body: bytes) -> None:
        self.status, self.body = status, body
        words = " ".join(body[:_QUOTED].decode(errors="replace").split())
        super().__init__(f"it answered {status} {httpx.codes.get_reason_phrase(status)}{f': {words}' * bool(words)}")


class TooLargeError(OSError):
    pass


class Caller:
    def __init__(self, headers: Mapping[str, str], seconds: float, most_bytes: int = 2**20) -> None:
        self._seconds, self._most_bytes = seconds, most_bytes
        self._client = httpx.Client(headers={"User-Agent": f"csslm/{csslm.__version__}", **headers}, timeout=seconds)

    def call(self, method: str, address: str, path: str = "", params: Any = None, json: Any = None) -> bytes:
        """Return the answer's body. The limit of time is on the whole call, so a trickle cannot outlast it."""
        deadline, body = time.monotonic() + self._seconds, bytearray()
        try:
            url = httpx.URL(address)
            url = url.copy_with(path=f"{url.path.rstrip('/')}/{path}") if path else url
            with self._client.stream(method, url.copy_merge_params(params) if params else url, json=json) as answer:
                for piece in answer.iter_bytes():
                    body += piece
                    if len(body) > self._most_bytes:
                        raise TooLargeError(f"its answer is over {self._most_bytes >> 20} MB")
                    if time.monotonic() > deadline:
                        raise httpx.ReadTimeout("")
        except httpx.TimeoutException:
            raise OSError(f"it did not answer within {self._seconds:g} seconds") from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise OSError(f"it cannot be reached ({error or type(error).__name__})") from None
        if not answer.is_success:
            raise RefusalError(answer.status_code, bytes(body))
        return bytes(body)

    def close(self) -> None:
        self._client.close()
