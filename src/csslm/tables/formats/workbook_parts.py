"""What the workbook reader does not tell, read from a workbook's own parts: its extent, error cells and day count."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

from csslm.tables.source import check_size

#: What a damaged workbook can raise here.
FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ElementTree.ParseError, OverflowError)

_PLACE = rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"'
_FILLED_CELL = re.compile(_PLACE + rb"[^>]*(?<!/)>")
_ERROR_CELL = re.compile(
    _PLACE + rb'[^>]*t="e"[^>]*(?<!/)>(?:<(?:\w+:)?f[^>]*>(?:[^<]*</(?:\w+:)?f>)?)?<(?:\w+:)?v>(#[A-Z0-9/!?_]+)<'
)


def _archive(content: bytes) -> zipfile.ZipFile | None:
    return zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None


def _blocks(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    """Yield a part in blocks that overlap, so that every tag is whole in one of them."""
    with archive.open(member) as stream:
        block = b""
        while more := stream.read(1 << 22):
            block = block[-(1 << 14) :] + more
            yield block


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def check_limits(content: bytes, most_bytes: int) -> None:
    """Refuse before the reader allocates: it holds the whole rectangle out to the farthest cell."""
    if (archive := _archive(content)) is None:
        return
    if "model.json" in archive.namelist():
        raise ValueError("It is a model file, not a table. Check the order of the arguments.")
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > most_bytes:
        raise ValueError(
            f"It unpacks to {unpacked / 2**30:.1f} GB, and the limit for a workbook is {most_bytes >> 30} GB. "
            "Save it as CSV."
        )
    for member in (name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")):
        columns = rows = 0
        for cells in filter(None, map(_FILLED_CELL.findall, _blocks(archive, member))):
            letters, numbers = map(set, zip(*cells, strict=True))
            columns, rows = max(columns, *map(_column_number, letters)), max(rows, *map(int, numbers))
        check_size(columns, rows)


def error_cells(content: bytes, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Yield the row, column and text of an xlsx sheet's cells such as #DIV/0!, which the reader gives as blanks."""
    archive, parts = _archive(content), ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    if archive is None or not set(parts) <= set(archive.namelist()):
        return
    book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
    entries = (element.attrib for element in book.iterfind(".//{*}sheet") if element.get("name") == sheet)
    wanted = {value for entry in entries for key, value in entry.items() if key.endswith("}id")}
    targets = (link.get("Target", "") for link in links if link.get("Id") in wanted)
    for member in {f"xl/{target.removeprefix('/xl/')}" for target in targets} & set(archive.namelist()):
        for block in (block for block in _blocks(archive, member) if b't="e"' in block):
            for letters, row, text in _ERROR_CELL.findall(block):
                yield int(row) - 1, _column_number(letters) - 1, text.decode()


def counts_from_1904(content: bytes) -> bool:
    """Tell whether a workbook's day numbers count from 1904."""
    if (archive := _archive(content)) is None:
        # In xls, the record Date1904 stands close before CalcPrecision.
        return re.search(rb"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00", content) is not None
    marks = {
        "xl/workbook.xml": rb"date1904=[\"'](1|true)",
        "content.xml": rb"null-date [^>]*date-value=[\"']1904",
        # In xlsb, it is the lowest bit of the record BrtWbProp.
        "xl/workbook.bin": rb"\x99\x01[\x0c-\x7f][" + re.escape(bytes(range(1, 256, 2))) + rb"]",
    }
    present = (member for member in marks if member in archive.namelist())
    return any(re.search(marks[member], next(_blocks(archive, member), b"")) for member in present)
