"""LIBSVM's format: a label, then index:value pairs. The columns are named label, f1, f2 and so on."""

import io
from pathlib import Path

import polars as pl
from sklearn.datasets import load_svmlight_file

from csslm.tables import decoding
from csslm.tables.source import Options, Source, check_size

LABEL = "label"


def open_source(path: Path, options: Options) -> Source:
    """Read the whole file. An index that a row lacks is zero, and f0 exists only if some row uses it."""
    lines = [entry for entry in decoding.numbered_lines(path, options.encoding, []) if entry[1][0] != "#"]
    try:
        X, _ = load_svmlight_file(io.BytesIO("\n".join(line for _, line in lines).encode()), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"It is not valid LIBSVM format ({error}). Mend it, or pass --format.") from None
    first = 0 if (X.indices == 0).any() else 1
    check_size(X.shape[1] - first + 1, X.shape[0])
    values = pl.DataFrame(X[:, first:].toarray(), [f"f{index}" for index in range(first, X.shape[1])], orient="row")
    labels = pl.Series(LABEL, [line.split(maxsplit=1)[0] for _, line in lines], dtype=pl.String)
    return Source.whole("libsvm", values.insert_column(0, labels), [number for number, _ in lines])
