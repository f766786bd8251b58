"""A fit to the journal, in a process of its own, so that it takes neither the scoring's time nor its memory."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.history.clock import Clock
from csslm.history.entities.keys import EntityKeys
from csslm.monitor import split_times
from csslm.monitor.timeline import marks_of
from csslm.service.store.database import Reader
from csslm.service.store.journal import Journal
from csslm.tables.labelled import Labelled
from csslm.tables.source import Chunk, Options, Source

_CHUNK_CELLS, _REFUSED = 1_000_000, 2


class Order(NamedTuple):
    """What to fit. A stretch is a start, an end, and the values of some keys."""

    state: str
    monitor: str
    output: str
    until: int
    since: float
    #: `MonitorConfig.fit` with its time, and the share of rows that may alarm.
    settings: Mapping[str, Any]
    rate: float
    #: The stretches that are left out and those that are confirmed anomalies, and the fields of the clock for them.
    left_out: list[Any]
    confirmed: list[Any]
    clock: Mapping[str, Any] | None


class Fit:
    def __init__(self, order: Order) -> None:
        self.order, self._said = order, tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=self._said,
            start_new_session=True,
        )
        assert self._process.stdin is not None
        self._process.stdin.write(json.dumps(order).encode() + b"\n")
        self._process.stdin.flush()

    def is_done(self) -> bool:
        """Raise ValueError if it has failed."""
        if not (status := self._process.poll()):
            return status is not None
        self._said.seek(0)
        words = (self._said.read().decode(errors="replace").strip().splitlines() or [""])[-1]
        ended = f"It ended with status {status}{', as when memory runs out' * (status < 0)}. "
        raise ValueError(f"The fit failed. {ended * (status != _REFUSED)}{words}".strip())

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()
        self._said.close()
        Path(self.order.output).unlink(missing_ok=True)


def _source(order: Order) -> Source:
    """A column that some rows lack is blank in them."""
    frames = partial(Journal(Reader(Path(order.state)), order.monitor).frames, 0, order.until, order.since)
    kinds = {name: kind for frame in frames() for name, kind in frame.schema.items()}

    def whole(frame: pl.DataFrame) -> pl.DataFrame:
        columns = {column.name: column for column in frame}
        blank = pl.Series([None] * frame.height)
        return pl.DataFrame({name: columns.get(name, blank).cast(kind) for name, kind in kinds.items()})

    def chunks() -> Iterator[Chunk]:
        held, done = list[pl.DataFrame](), 0
        for frame in chain(frames(), [None]):
            held += [] if frame is None else [whole(frame)]
            if held and (frame is None or sum(map(len, held)) * len(kinds) >= _CHUNK_CELLS):
                cells, held = pl.concat(held, rechunk=True), []
                yield Chunk(cells, pl.int_range(done + 1, (done := done + cells.height) + 1, eager=True))

    return Source("parquet", list(kinds), chunks, name=f"the history of {order.monitor}")


def _marked(part: Labelled, order: Order, *time: Any) -> Labelled:
    assert order.clock is not None
    frame, hashes = part.frame, dict[str, Any]()
    moments = Clock(**order.clock).read(*marks_of(part, *time)[:2]).moments

    def within(stretches: list[Any]) -> Any:
        found = np.zeros(frame.height, bool)
        for start, end, keys in stretches:
            inside = (start <= moments) & (moments <= end)
            for key, value in keys.items() if inside.any() else ():
                if key not in hashes:
                    hashes[key] = EntityKeys.of({key: frame.get_column(key)}, None).hashes[0]
                inside &= hashes[key] == EntityKeys.of({key: pl.Series([value])}, None).hashes[0, 0]
            found |= inside
        return found

    confirmed = within(order.confirmed)
    marked = Labelled(frame, part.anomalous | confirmed, part.checked | confirmed)
    return marked.take(np.flatnonzero(confirmed | ~within(order.left_out)))


def fit(order: Order) -> None:
    from csslm.detector.settings import DetectorSettings
    from csslm.jobs import fit_file, training_table
    from csslm.model_file import files
    from csslm.tables.cells.interpreter import KINDS

    given = order.settings
    kinds, sides = (
        {name: given[name] for name in names if name in given} for names in ((*KINDS, "ignore"), ("high", "low"))
    )
    columns = {name: given[name] for name in ("time", "by", "metric", "value") if name in given}
    labels = given.get("label"), given.get("normal", []), given.get("anomaly", [])
    request = training_table.Request(*labels, kinds, sides, lenient=True, **columns)
    settings = DetectorSettings(order.rate, random_state=0, clean=given.get("clean", False))
    table = training_table.read(_source(order), Options(), request, settings, None, False)
    table = table._replace(zone=given.get("zone", table.zone))
    if order.left_out or order.confirmed:
        table = table._replace(
            parts=table.parts.map(_marked, order, table.time, *split_times.other_half(table.timed) or ())
        )
    chosen = {name: given.get(name) for name in ("context", "holidays", "label_delay", "exposure")}
    files.write(fit_file.fit_in_time(table, False, **chosen), order.output, compresses=False)


def _main() -> None:
    order = Order(*json.loads(sys.stdin.buffer.readline()))

    def end_with_the_service() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=end_with_the_service, daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(10)
    warnings.simplefilter("ignore")
    try:
        fit(order)
    except (ValueError, OSError) as error:
        print(" ".join(str(error).split()), file=sys.stderr)
        sys.exit(_REFUSED)


if __name__ == "__main__":
    _main()
