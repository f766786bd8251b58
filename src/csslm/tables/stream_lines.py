"""From bytes that never end to whole lines of text."""

import codecs
import queue
import re
import threading
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from csslm.tables import code_pages, decoding
from csslm.tables.source import note

_READ_BYTES, _MOST_READS, _IDLE_SECONDS = 1 << 16, 64, 0.05
# So much of a line that is too long is kept, and so many lines may be needed to tell a code page.
_SHOWN, _MOST_SAMPLES = 200, 50
_LOST = "Some bytes are not valid text, and are read as \ufffd. If letters look wrong, pass --encoding."


class Line(NamedTuple):
    number: int
    text: str
    is_cut: bool


def _reads(stream: Any) -> Iterator[bytes | None]:
    """Yield all that has come so far, or None if nothing does for a moment. The end is empty."""
    waiting: queue.Queue[bytes | OSError] = queue.Queue(_MOST_READS)

    def read() -> None:
        try:
            # A thread that waits inside a buffered stream would keep Python from exiting.
            while content := getattr(stream, "raw", stream).read(_READ_BYTES):
                waiting.put(content)
            waiting.put(b"")
        except OSError as error:
            waiting.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        try:
            pieces = [waiting.get(timeout=_IDLE_SECONDS)]
        except queue.Empty:
            yield None
            continue
        pieces += [waiting.get() for _ in range(waiting.qsize())]
        if content := b"".join(piece for piece in pieces if isinstance(piece, bytes)):
            yield content
        if isinstance(pieces[-1], OSError):
            raise pieces[-1]
        if not pieces[-1]:
            yield b""
            return


class Lines:
    """Yields the whole lines that have come and are not blank, or None while nothing does."""

    def __init__(self, stream: Any, encoding: str | None, words: Iterable[str], notes: list[str]) -> None:
        """The stream may hold some of these `words`, which then show its code page."""
        self._stream, self._encoding, self._notes = stream, encoding, notes
        self._words = {
            word
            for name in words
            if not name.isascii()
            for word in re.findall(r"\w+", name.lower())
            if not word.isascii()
        }
        self._samples: list[bytes] = []
        self._page: str | None = None

    def _texts(self) -> Iterator[str | None]:
        start, decoder = b"", None
        for content in _reads(self._stream):
            if content is None:
                yield None
                continue
            is_last = not content
            if decoder is None:
                # The first line tells the encoding.
                start += content
                if not (first := re.match(rb"(?s).{4,4096}?[\r\n]|.{4096}", start)) and not is_last:
                    continue
                encoding, content = decoding.chosen(first[0] if first else start, self._encoding), start
                is_forgiving = self._encoding is None and encoding.startswith("utf-8")
                decoder = codecs.getincrementaldecoder(encoding)("surrogateescape" if is_forgiving else "replace")
            yield decoder.decode(content, is_last) + "\n" * is_last

    def __iter__(self) -> Iterator[list[Line] | None]:
        rest, count, after_return, most = "", 0, False, decoding.MOST_LINE_CHARACTERS
        for text in self._texts():
            if not text:
                yield None if text is None else []
                continue
            text, after_return = text.removeprefix("\n" * after_return), text.endswith("\r")
            first, *others = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
            *lines, rest = rest + first[: most + 1 - len(rest)], *others
            numbered = enumerate(lines, count + 1)
            count = count + len(lines)
            rest = rest[: most + 1]
            yield [
                Line(number, self._mended(line[:_SHOWN] if len(line) > most else line), len(line) > most)
                for number, line in numbered
                if line.strip(" \t\ufeff")
            ]

    def _mended(self, line: str) -> str:
        """Read bytes that are not UTF-8 by a code page. A file that follows another may bring a byte-order mark."""
        if line.isascii():
            return line
        if decoding.UNDECODED.search(line):
            raw = line.encode(errors="surrogateescape")
            page = code_pages.spelling(raw, self._words, self._page) if self._words else None
            if page is None and self._page is None and len(self._samples) < _MOST_SAMPLES:
                self._samples.append(raw[:4096])
                page = decoding.code_page([b"\n".join(self._samples)], self._notes)
            elif page is not None:
                note(self._notes, f"The input is not UTF-8, and is read as {page}, in which it has the model's words.")
            self._page = page or self._page
            try:
                line = raw.decode(self._page, "replace") if self._page else decoding.as_western(line, self._notes)
            except ValueError:
                line = raw.decode(errors="replace")
        if "\ufffd" in line:
            note(self._notes, _LOST)
        return line.removeprefix("\ufeff")
