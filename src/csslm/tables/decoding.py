"""From a text file's bytes, compressed or not, to lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from csslm.tables import code_pages
from csslm.tables.source import note

BLOCK_CHARACTERS = 8 << 20
MOST_LINE_CHARACTERS = 16 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODED = re.compile("[\udc80-\udcff]+")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_EXAMPLES = "for example cp1250, cp1251, cp1252, gbk or shift_jis"


def _open(path: Path) -> Any:
    with path.open("rb") as stream:
        start = stream.read(10)
    packers: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
    return next((module.open(path) for mark, module in packers.items() if re.match(mark, start)), None) or path.open(
        "rb"
    )


def chosen(start: bytes, given: str | None) -> str:
    """Return the encoding of text that begins so. A byte-order mark says more than the caller does."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if given is not None:
        try:
            b"a".decode(given, "replace")
        except LookupError:
            raise ValueError(f"--encoding {given!r} is unknown. Name a code page, {_EXAMPLES}.") from None
        return given
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def code_page(content: Iterable[bytes], notes: list[str]) -> str | None:
    """Find a code page other than the western one, and say so."""
    if (found := code_pages.of(content)) is None:
        return None
    note(notes, f"The file is not UTF-8, so it is read as {found[1]} ({found[0]}). If that is wrong, pass --encoding.")
    return found[0]


def _whole_lines(path: Path) -> Iterator[bytes]:
    with _open(path) as raw:
        while block := raw.read(1 << 20):
            yield block + raw.readline(MOST_LINE_CHARACTERS)


def blocks(path: Path, encoding: str | None, notes: list[str], size: int | None = None) -> Iterator[str]:
    """Yield the text in blocks of whole lines. Bytes that are not UTF-8 are read by a code page, with a note."""
    page = cache(lambda: code_page(_whole_lines(path), notes))
    try:
        with _open(path) as raw:
            name = chosen(raw.read(4096), encoding)
            raw.seek(0)
            forgiving = encoding is None and name.startswith("utf-8")
            errors = "surrogateescape" if forgiving else "strict"
            with io.TextIOWrapper(raw, name, errors, newline="") as stream:
                first = True
                while block := stream.read(size or BLOCK_CHARACTERS):
                    rest = stream.readline(MOST_LINE_CHARACTERS)
                    if len(rest) == MOST_LINE_CHARACTERS:
                        raise ValueError(
                            f"It has a line of over {MOST_LINE_CHARACTERS >> 20} million characters, so it is no table."
                        )
                    block += rest
                    if first:
                        block, first = _check_is_text(block.removeprefix("\ufeff")), False
                    if forgiving and not block.isascii() and UNDECODED.search(block):
                        block = (
                            block.encode(errors=errors).decode(page_name)
                            if (page_name := page())
                            else as_western(block, notes)
                        )
                    yield block
    except UnicodeError:
        raise ValueError("It is not valid text in that encoding. Pass the right --encoding.") from None
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError("The compressed data is cut short or damaged. Copy the file again.") from None


def _check_is_text(block: str) -> str:
    start = block[:4096]
    if len(re.findall("[\x01-\x08\x0e-\x1a]", start)) > 0.02 * len(start) or start.count("\x00") > 0.3 * len(start):
        raise ValueError(
            "It is neither text nor a known table format. Use CSV, a workbook, Parquet, JSON Lines, ARFF or LIBSVM."
        )
    return block


def as_western(block: str, notes: list[str]) -> str:
    runs = [len(run) for run in UNDECODED.findall(block)]
    # Western European letters come singly or in pairs. Other scripts come in whole words.
    if sum(length for length in runs if length > 2) > 0.3 * sum(runs):
        raise ValueError(f"It is not UTF-8, and its code page cannot be told. Pass --encoding, {_EXAMPLES}.")
    note(notes, "The file is not UTF-8, so it is read as Windows-1252. If letters look wrong, pass --encoding.")
    return UNDECODED.sub(lambda run: run.group().translate(_WESTERN), block)


def split_lines(block: str) -> list[str]:
    """Split at any of the three line ends, and at nothing else. Each line keeps its end."""
    return io.StringIO(block, newline="").readlines()


def numbered_lines(path: Path, encoding: str | None, notes: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, trimmed, with their numbers."""
    lines = (line.strip() for block in blocks(path, encoding, notes) for line in split_lines(block))
    return ((number, line) for number, line in enumerate(lines, start=1) if line)
