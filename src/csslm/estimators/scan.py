"""`scan`: which rows of one table are wrong?"""

from typing import Any

import numpy as np
import polars as pl

from csslm.detector.scanning.scanner import Scanner
from csslm.estimators.auto import checked_settings
from csslm.tables.intake import frames
from csslm.tables.intake.notes import warn_of
from csslm.tables.intake.training import require_positions, typed_table


def scan(X: Any, y: Any = None, **settings: Any) -> Any:
    """Find the rows of a table that the rest of it shows to be wrong.

    A row is flagged if one of its cells, or the row as a whole, lies beyond a gap that the other rows cannot explain.
    So a clean table has few alarms or none, and errors are found even where a sixth of the rows share them. An anomaly
    that is only somewhat unusual is ranked high, but not flagged: `Review` is for those.

    Parameters
    ----------
    X : array, or pandas or Polars frame
    y : optional
        Marks anomalies that are known already, as in `AutoCSSLM.fit`. They are flagged, and rows like them rank high.
    **settings
        Any of `AutoCSSLM`'s, such as ``column_types`` and ``directions``. Those about held-out rows, the false alarm
        rate and ``clean`` play no part.

    Returns
    -------
    A frame with a row for each of X's: pandas, on X's index, if X is, and otherwise Polars. ``score`` ranks the rows,
    the flagged ones highest, ``anomaly`` is 1 or 0, and ``reason`` names the cells behind an alarm.
    """
    chosen = checked_settings(settings, "scan")
    require_positions(X, "scan")
    parts, schema, notes = typed_table(X, y, None, chosen.column_types, chosen.normal_label)
    scanner = Scanner.fit(parts, schema, chosen, [note for note in notes if "count as missing" not in note])
    warn_of(scanner.notes)
    found = [scanner.scan(part.frame, chosen.n_jobs) for part in parts]
    known = np.concatenate([part.anomalous for part in parts])
    labelled = pl.Series(np.where(known, "labelled as an anomaly", ""))
    given = frames.unread_cells(X, schema, [column.name for column in scanner.encoder.columns])
    given = given.fill_null(labelled)
    forced, scores = (given != "").to_numpy(), np.concatenate([own.scores for own in found])
    result = {
        "score": np.where(forced, np.maximum(scores, scanner.threshold + 1.0), scores),
        "anomaly": (forced | np.concatenate([own.flagged for own in found])).astype(np.int64),
        "reason": given.zip_with(given != "", pl.concat(own.reasons for own in found)),
    }
    return frames.beside(X, result)
