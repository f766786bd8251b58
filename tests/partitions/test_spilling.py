"""What goes to temporary files comes back the same."""

from datetime import UTC, datetime

import numpy as np
import polars as pl
from polars.testing import assert_frame_equal
from scipy import sparse

from csslm.partitions import spilling


def test_frames_and_arrays_of_every_kind_come_back(tmp_path):
    frame = pl.DataFrame(
        {"a": [1.5, None], "b": ["x", ""], "c": [datetime(2024, 1, 1, tzinfo=UTC), None], "d": [None, None]}
    ).with_columns(e=pl.col("b").cast(pl.Categorical))
    rows = np.random.default_rng(0).normal(size=(5000, 3))
    arrays = [rows, rows.T, rows[:2], np.broadcast_to(2.0, 9000), np.array(["a", None] * 5000, object)]
    frames, found, matrix = spilling.read(
        spilling.written(([frame, frame[:0], pl.DataFrame()], arrays, sparse.csr_array(rows)), tmp_path / "1")
    )
    for actual, expected in zip(frames, [frame, frame[:0], pl.DataFrame()], strict=True):
        assert_frame_equal(actual, expected)
    for actual, expected in zip([*found, matrix.toarray()], [*arrays, rows], strict=True):
        np.testing.assert_array_equal(actual, expected)
    assert isinstance(found[0], np.memmap)
