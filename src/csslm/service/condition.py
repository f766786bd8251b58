"""How each source, model and sink is doing. The log gets each change, and the sinks hear of a fault that lasts."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

#: A loop has stalled once it has shown no sign of life for so many seconds.
STALLED_SECONDS = 120.0
_MOST_NOTES = 12


class Condition:
    def __init__(self, kind: str, name: str, log: Callable[[str], None], hidden: Callable[[object], str]) -> None:
        """`hidden` takes the secrets out of a message."""
        self.kind, self.name, self._log, self._hidden = kind, name, log, hidden
        self.errors, self.notes = 0, list[str]()
        self._fault: str | None = None
        self._failing_since, self._alive = 0.0, time.monotonic()
        #: Whether a long turn is a stall, as a checkpoint or a replay is not, and whether any turn has succeeded.
        self.may_stall = self.has_worked = False

    def beat(self) -> None:
        self._alive = time.monotonic()

    @property
    def is_stalled(self) -> bool:
        return self.may_stall and time.monotonic() - self._alive > STALLED_SECONDS

    @property
    def fault(self) -> str | None:
        return f"It has been stuck for over {STALLED_SECONDS:g} seconds." if self.is_stalled else self._fault

    @property
    def failing_seconds(self) -> float:
        return time.monotonic() - (self._failing_since if self._fault else self._alive) if self.fault else 0.0

    def say(self, message: str) -> None:
        self._log(f"{self.name}: {self._hidden(message)}")

    def note(self, notes: Iterable[str]) -> None:
        """Keep the latest notes. One that differs from another only in its figures replaces it, and is not logged."""
        for note in map(self._hidden, notes):
            others = [old for old in self.notes if without_figures(old) != without_figures(note)]
            if len(others) == len(self.notes):
                self.say(note)
            self.notes = [*others, note][-_MOST_NOTES:]

    def fail(self, words: str) -> None:
        self.errors, words = self.errors + 1, self._hidden(words).removesuffix(".") + "."
        if self._fault is None:
            self._failing_since = time.monotonic()
        if self._fault is None or without_figures(words) != without_figures(self._fault):
            self.say(words)
        self._fault = words

    def recover(self) -> None:
        if self._fault is not None:
            self.say(f"The {self.kind} works again.")
        self._fault, self.has_worked = None, True

    @contextmanager
    def trying(self) -> Iterator[None]:
        """No failure leaves the block, so that none stops a loop."""
        self.beat()
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:
            # A panic in a compiled library is no Exception.
            is_expected = isinstance(error, ValueError | OSError)
            self.fail(str(error) if is_expected else f"csslm failed, through no fault of yours: {error!r}")
        else:
            self.recover()
        self.beat()


def without_figures(message: str) -> str:
    """Return what stays of a message when only its counts change."""
    return "".join(letter for letter in message if letter.isalpha() and letter != "s")
