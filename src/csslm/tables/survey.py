"""Settle how a table in parts is to be read, from cells of all the parts."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import TypeVar

import polars as pl

from csslm.tables.cells.interpreter import Interpreter
from csslm.tables.cells.text import columns_of
from csslm.tables.source import Chunk

Result = TypeVar("Result")
_MOST_CELLS, _ROWS = 2_000_000, (200, 20_000)


def sample_of(frame: pl.DataFrame, parts: int = 1) -> pl.DataFrame:
    """Take a part's share of the sample: each column's filled cells at even steps, and its first and last in order."""
    most = max(min(max(_MOST_CELLS // frame.width, _ROWS[0]), _ROWS[1]) // parts, 10)
    if frame.height <= most:
        return frame
    return _side_by_side({name: _thinned(cells, most) for name, cells in columns_of(frame).items()})


def _thinned(cells: pl.Series, most: int) -> pl.Series:
    is_text = cells.dtype == pl.String
    filled = cells.drop_nulls()
    if cells.dtype.is_float():
        filled = filled.drop_nans()
    least = filled.min() if is_text else None
    if least == "":
        filled = filled.filter(filled != "")
        least = filled.min()
    some = filled.gather_every(len(filled) // most + 1)
    # A rare word among digits sorts last.
    ends = [end for end in (least, filled.max()) if not (some == end).any()] if is_text and len(filled) else []
    return pl.concat([some, pl.Series("", ends, cells.dtype)]).rechunk() if ends else some


def _side_by_side(columns: dict[str, pl.Series]) -> pl.DataFrame:
    height = max(map(len, columns.values())) or 1
    return pl.DataFrame(
        {name: pl.concat([column, column.clear(height - len(column))]) for name, column in columns.items()}
    )


def settle(interpreter: Interpreter, samples: Sequence[pl.DataFrame]) -> None:
    """Have an interpreter decide on the columns. What is wrong with single cells comes up when their rows are read."""
    strays, interpreter.strays = interpreter.strays, "pass"
    with suppress(ValueError):
        interpreter.convert(pl.concat(samples, how="vertical_relaxed"))
    interpreter.strays = strays


def read_through(
    chunks: Callable[[], Iterator[Chunk]],
    names: Sequence[str],
    interpreter: Interpreter,
    read: Callable[[Interpreter, Iterable[Chunk]], Result],
) -> tuple[Result, Interpreter]:
    """Read a table as its first chunk suggests. That is nearly always right, and otherwise it is read again."""
    fresh = deepcopy(interpreter)
    samples = list[pl.DataFrame]()
    first = list[object]()

    def passing() -> Iterator[Chunk]:
        for chunk in chunks():
            samples.append(sample_of(chunk.to_interpret[:, list(names)], 10))
            if len(samples) % 32 == 0:
                samples[:] = [sample_of(sample, len(samples)) for sample in samples]
            yield chunk
            first.append(first[0] if first else deepcopy(interpreter.decisions))

    stream, failure = passing(), None
    try:
        result = read(interpreter, stream)
    except ValueError as error:
        failure = error
        deque(stream, maxlen=0)
    if len(first) > 1:
        settle(fresh, samples)
        if failure or fresh.decisions != first[0]:
            return read(fresh, chunks()), fresh
    if failure:
        raise failure
    return result, interpreter
