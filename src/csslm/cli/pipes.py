"""Standard output whose reader may leave early, as ``head`` does."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any


class _Piped:
    """A stream that raises BrokenPipeError for a closed pipe. Windows gives EINVAL, as for many other faults."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return _Piped(self._stream.buffer) if name == "buffer" else getattr(self._stream, name)

    def write(self, content: Any) -> Any:
        return _translated(self._stream.write, content)

    def flush(self) -> None:
        _translated(self._stream.flush)


def _translated(call: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return call(*arguments)
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
        raise


@contextmanager
def until_the_reader_leaves() -> Iterator[None]:
    """End the block quietly if the reader has all that it wants."""
    if sys.stdout is None:
        yield
        return
    try:
        with redirect_stdout(_Piped(sys.stdout)) as stream:
            yield
            stream.flush()
    except BrokenPipeError:
        # Python must not flush into the closed pipe as it exits.
        with suppress(OSError), Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
