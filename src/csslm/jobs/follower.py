"""Work that follows a changing value from behind, in a thread of its own."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Follower(Generic[Value]):
    """Runs `work` on the latest value that it was given. Values that come while it is busy are passed over."""

    def __init__(self, work: Callable[[Value], None], pause: float = 0.0) -> None:
        """After each run it rests for `pause` seconds, unless it is being closed."""
        self._work, self._pause = work, pause
        self._waiting: list[Value] = []
        self._changed, self._closed = threading.Condition(), False
        #: Why the last run failed, if it did.
        self.fault: str | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def give(self, value: Value) -> None:
        with self._changed:
            self._waiting = [value]
            self._changed.notify()

    def close(self) -> None:
        """Wait until the last value has been worked on."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                value = self._waiting.pop()
            try:
                self._work(value)
                self.fault = None
            except Exception as error:
                self.fault = str(error) if isinstance(error, ValueError | OSError) else "csslm failed in fitting it."
            with self._changed:
                self._changed.wait_for(lambda: self._closed, self._pause)
