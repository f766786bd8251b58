"""LIBSVM's format: a label, then index:value pairs. The columns are named label, f1, f2 and so on."""

from pathlib import Path

import numpy as np
import polars as pl

from csslm.kernels.arrays import Ints
from csslm.tables import decoding
from csslm.tables.source import Options, Source, check_size

LABEL = "label"


def open_source(path: Path, options: Options) -> Source:
    """Read the whole file. An index that a row lacks is zero, and f0 exists only if some row uses it."""
    lines = [entry for entry in decoding.numbered_lines(path, options.encoding, []) if entry[1][0] != "#"]
    numbers = [number for number, _ in lines]
    text = pl.Series([line for _, line in lines], dtype=pl.String)
    words = text.str.replace(r"#.*", "").str.replace(r"^(\s*\S+)\s+qid:\S+", "${1}").str.extract_all(r"\S+")
    labels = words.list.first().alias(LABEL)
    rows = np.arange(len(lines))
    _require(labels.cast(pl.Float64, strict=False).is_not_null(), labels, rows, numbers, "is not a number")

    pairs = words.list.slice(1)
    rows = np.repeat(rows, pairs.list.len().to_numpy())
    pairs = pairs.explode().drop_nulls()
    before, after = pairs.str.splitn(":", 2).struct.unnest()
    index, value = before.cast(pl.Int64, strict=False), after.cast(pl.Float64, strict=False)
    _require((index >= 0).fill_null(False) & value.is_not_null(), pairs, rows, numbers, "is not index:value")
    indices = index.to_numpy()
    rising = (np.diff(rows, prepend=-1) > 0) | (np.diff(indices, prepend=-1) > 0)
    _require(pl.Series(rising), pairs, rows, numbers, "does not have a higher index than the pair before it")

    first, last = int(indices.min(initial=1)), int(indices.max(initial=0))
    check_size(last - first + 2, len(lines))
    values = np.zeros((last - first + 1, len(lines)))
    values[indices - first, rows] = value.to_numpy()
    columns = [pl.Series(f"f{number}", column) for number, column in enumerate(values, start=first)]
    return Source.whole("libsvm", pl.DataFrame([labels, *columns]), numbers)


def _require(valid: pl.Series, words: pl.Series, rows: Ints, numbers: list[int], fault: str) -> None:
    if len(bad := (~valid).arg_true()):
        raise ValueError(
            f"It is not valid LIBSVM format: in row {numbers[rows[bad[0]]]}, {words[bad[0]][:60]!r} {fault}. "
            "Mend it, or pass --format."
        )
