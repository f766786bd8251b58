"""The body of a request, as an entry of the journal."""

import json
import tempfile
from pathlib import Path

import polars as pl

from csslm.service.config import MonitorConfig
from csslm.service.limits import MOST_PUSHED_ROWS, LimitError
from csslm.service.store.journal import PUSHED, RECORD, Entry
from csslm.tables import reading
from csslm.tables.source import Options, find_column

_SHORT_BYTES = 10_000
_CELLS = (str, int, float, bool, type(None))


def entry_of(body: bytes, now: float) -> Entry:
    """Read a JSON object, an array or lines of them, or CSV with a header, as a file of those would be read."""
    is_json = body.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"[")
    if is_json and len(body) <= _SHORT_BYTES and (record := _flat_record(body)):
        return Entry(RECORD, record, now)
    if body.count(b"\n") > MOST_PUSHED_ROWS + 1 and not is_json:
        raise _too_many()
    with tempfile.TemporaryDirectory(prefix="csslm") as folder:
        (path := Path(folder, "body")).write_bytes(body)
        try:
            with reading.opened(path, Options("jsonl") if is_json else Options("csv", header=True)) as source:
                frame = pl.concat([chunk.to_interpret for chunk in reading.rows_of(source)], how="vertical_relaxed")
        except ValueError as error:
            raise ValueError(str(error).replace(str(path), "the body")) from None
    if frame.height > MOST_PUSHED_ROWS:
        raise _too_many()
    return Entry(PUSHED, pl.DataFrame([column.cast(pl.String) for column in frame]), now)


def _too_many() -> LimitError:
    return LimitError(f"A request may hold {MOST_PUSHED_ROWS:,} rows. Send them in several.")


def _flat_record(body: bytes) -> dict[str, object] | None:
    try:
        given = json.loads(body)
        record = given[0] if type(given) is list and len(given) == 1 else given
        # Text with half a surrogate pair cannot be stored.
        if not body.isascii() or b"\\u" in body:
            json.dumps(record, ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        return None
    return record if type(record) is dict and all(type(cell) in _CELLS for cell in record.values()) else None


def check_for_a_fit(entry: Entry, config: MonitorConfig) -> None:
    """Refuse rows that no fit could use, while the sender can still hear of it."""
    frame, long_form = entry.frame, [config.fit[key] for key in ("metric", "value") if key in config.fit]
    for name in (name for name in (config.time, *config.by, *long_form) if not find_column(frame.columns, name)):
        known = ", ".join(map(repr, frame.columns[:30]))
        raise ValueError(f"The rows have no column {name!r}, but {known}. Send it, or change the service's file.")
