"""`scan`: which rows of one table are wrong?"""

from typing import Any

import numpy as np
import polars as pl

from csslm.detector.scanning.scanner import Scanner
from csslm.detector.scoring.detector import Scored
from csslm.detector.settings import DetectorSettings
from csslm.estimators.auto import checked_settings
from csslm.monitor import checked_scan
from csslm.tables.cells.interpreter import by_row
from csslm.tables.intake import frames, times
from csslm.tables.intake.training import require_positions, timed_table, typed_table
from csslm.tables.wording import warn_of


def scan(X: Any, y: Any = None, *, time: Any = None, by: Any = None, **settings: Any) -> Any:
    """Find the rows of a table that the rest of it shows to be wrong.

    It flags typos, values that contradict another column or break their own's pattern, sentinels such as −999, records
    that were entered twice, and numbers, texts or rows beyond a gap. A clean table has few alarms or none. An anomaly
    that is only somewhat unusual is ranked high, but not flagged: `Review` is for those.

    Parameters
    ----------
    X : array, or pandas or Polars frame
    y : optional
        Marks anomalies that are known already, as in `AutoCSSLM.fit`. They are flagged, and rows like them rank high.
    time : column name or position, optional
        The column of times. Each row is then judged with the rows on both its sides, as by a `Monitor` with
        hindsight, for what is wrong at its time. A row without a readable time is flagged.
    by : column name or list of them, optional
        The columns that name entities, as in `Monitor`. Each row is then judged by its entities' own histories.
    **settings
        Any of `AutoCSSLM`'s, such as ``column_types`` and ``directions``. Those about held-out rows, the false alarm
        rate and ``clean`` play no part.

    Returns
    -------
    A frame with a row for each of X's: pandas, on X's index, if X is, and otherwise Polars. ``score`` ranks the rows,
    the flagged ones highest, ``anomaly`` is 1 or 0, and ``reason`` names the cells behind an alarm, with the
    likely right value where there is one.
    """
    chosen = checked_settings(settings, "scan")
    require_positions(X, "scan")
    if time is not None or by is not None:
        return _in_time(X, y, time, by, chosen)
    parts, schema, notes = typed_table(X, y, None, chosen.column_types, chosen.normal_label)
    scanner = Scanner.fit(parts, schema, chosen, [note for note in notes if "count as missing" not in note])
    warn_of(scanner.notes)
    unread, found, start = frames.unread_cells(X, schema, scanner.needed), [], 0
    for part in parts:
        unread_here = {name: phrases.slice(start, part.frame.height) for name, phrases in unread.items()}
        found.append(scanner.scan(part.frame, start, unread_here, chosen.n_jobs).scored)
        start += part.frame.height
    known = np.concatenate([part.anomalous for part in parts])
    return _result(X, Scored.joined(found), pl.Series(np.where(known, "labelled as an anomaly", "")), scanner.threshold)


def _in_time(X: Any, y: Any, time: Any, by: Any, settings: DetectorSettings) -> Any:
    table = timed_table(X, y, None, time, settings.column_types, settings.normal_label, by)
    found = checked_scan.scan(
        table._replace(notes=[note for note in table.notes if "count as missing" not in note]), settings
    )
    warn_of(found.notes)
    X = times.as_table(X, table.time, table.by)
    scored = found.verdicts.as_scored()
    unread = by_row(frames.unread_cells(X, table.schema, found.scan.needed), len(scored.scores))
    return _result(X, scored, unread.fill_null(""), found.scan.threshold)


def _result(X: Any, found: Scored, given: pl.Series, threshold: float) -> Any:
    """A row with a `given` reason is flagged, whatever its score."""
    forced = (given != "").to_numpy()
    result = {
        "score": np.where(forced, np.maximum(found.scores, threshold + 1.0), found.scores),
        "anomaly": (forced | found.flagged).astype(np.int64),
        "reason": given.zip_with(given != "", found.reasons),
    }
    return frames.beside(X, result)
