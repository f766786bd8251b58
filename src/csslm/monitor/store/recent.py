"""Rows as bytes, under their columns' names, so that any later model can read them."""

import json
from collections.abc import Iterator
from itertools import groupby

import numpy as np
import polars as pl

from csslm.history.clock import Times
from csslm.monitor.columns import Rows, Watched


def encoded(rows: Rows, watched: Watched) -> bytes:
    """Write a line of JSON with the names and the words, and then the numbers by row."""
    words = dict(zip(watched.categories, rows.words.tolist(), strict=True))
    anomalous = np.zeros(len(rows.times.moments)) if rows.entity_keys is None else rows.entity_keys.anomalous
    if rows.entity_keys is not None:
        words |= {name: cells.to_list() for name, cells in zip(watched.keys, rows.entity_keys.cells, strict=True)}
    head = json.dumps([list(watched.numbers), words], default=str).encode()
    return head + b"\n" + np.vstack([*rows.times, anomalous, rows.numbers]).T.astype("<f8").tobytes()


def decoded(contents: list[bytes], watched: Watched) -> Iterator[Rows]:
    """A column that the rows lack is blank."""
    pieces = ((*json.loads(head), numbers) for head, _, numbers in (content.partition(b"\n") for content in contents))
    for (names, worded), alike in groupby(pieces, lambda piece: (piece[0], list(piece[1]))):
        _, words, numbers = zip(*alike, strict=True)
        moments, local, anomalous, *values = (
            np.frombuffer(b"".join(numbers), "<f8").reshape(-1, 3 + len(names)).T.copy()
        )
        cells = {
            name: np.full(len(moments), np.nan)
            for name in (watched.time or "", watched.other_time or "", *watched.numbers)
        } | dict(zip(names, values, strict=True))
        blank = [None] * len(moments)
        for name in (*watched.categories, *watched.keys):
            cells[name] = pl.Series(
                [cell for some in words for cell in some[name]] if name in worded else blank,
                dtype=pl.String,
                strict=False,
            )
        yield watched.rows(cells, None, anomalous > 0)._replace(times=Times(moments, local))
