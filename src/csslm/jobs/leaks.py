"""Find the columns that give the label away, as one that was filled in afterwards does."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from csslm.kernels.arrays import Bools
from csslm.partitions.parts import Parts
from csslm.tables.cells.text import columns_of
from csslm.tables.labelled import Labelled, joined

_SAMPLE_ROWS = 20_000
# With fewer rows in a class, a column can part the classes by chance.
_LEAST_ROWS, _LEAST_FOR_A_THRESHOLD = 5, 20
_SLACK = 0.02
#: These words tell the note from a model's others.
AWAY = "the label away"


def notes(parts: Parts, kinds: Mapping[str, str]) -> Iterator[str]:
    """Name the columns in use that alone tell the anomalies, or a good share of them, from all normal rows."""
    rows = joined(parts.gather(_sample, max(_SAMPLE_ROWS // len(parts), 100)))
    if min(rows.anomalous.sum(), (~rows.anomalous).sum()) < _LEAST_ROWS:
        return
    columns = columns_of(rows.frame)
    found = [name for name, kind in kinds.items() if _gives_away(columns[name], kind, rows.anomalous)]
    # Where many columns part the classes, the anomalies are simply far off.
    if 0 < len(found) <= max(len(kinds) // 2, 1):
        listed = ", ".join(map(repr, found[:10]))
        yield (
            f"{'Columns' if len(found) > 1 else 'Column'} {listed} {'give' if len(found) > 1 else 'gives'} {AWAY}. "
            f"If that is not known when a new row is scored, leave it out, as in --ignore {found[0]!r}."
        )


def _sample(part: Labelled, most: int) -> Labelled:
    classes = (np.flatnonzero(is_member) for is_member in (part.anomalous, ~part.anomalous))
    return part.take(np.concatenate([rows[:: len(rows) // most + 1] for rows in classes]))


def _gives_away(values: pl.Series, kind: str, anomalous: Bools) -> bool:
    codes = values.rank("dense").fill_null(0).to_numpy().astype(np.int64)
    normal, bad = (np.bincount(codes[is_member], minlength=codes.max() + 1) for is_member in (~anomalous, anomalous))
    apart = normal <= _SLACK * bad
    if normal.max() >= (1 - _SLACK / 10) * normal.sum():
        # Normal rows all hold one value, or none. Each column of a set of flags marks only some of the anomalies.
        others = bad.sum() - bad[normal.argmax()]
        precise = normal.sum() - normal.max() <= _SLACK * others
        return bool(precise and (others >= 0.9 * bad.sum() or others >= max(0.1 * bad.sum(), 2 * _LEAST_ROWS)))
    if normal[normal > 2].sum() >= (1 - _SLACK) * normal.sum() and (
        kind == "category" or np.count_nonzero(normal) <= 20
    ):
        return bool(bad[apart].sum() >= (1 - _SLACK) * bad.sum())
    ranks, of_anomalies = codes[~anomalous & (codes > 0)], codes[anomalous]
    beyond = (
        (of_anomalies == 0) & (normal[0] == 0),
        of_anomalies > ranks.max(initial=0),
        (of_anomalies > 0) & (of_anomalies < ranks.min(initial=len(codes))),
    )
    return any(map(np.all, beyond[: 1 if kind == "category" or len(of_anomalies) < _LEAST_FOR_A_THRESHOLD else 3]))
