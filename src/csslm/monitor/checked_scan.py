"""A scan in time, after the checks of how the cells were entered. A sentinel is blanked, so it passes for no level."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scanning import findings
from csslm.detector.scanning.entry_checks import EntryChecks
from csslm.detector.scanning.findings import Kind
from csslm.detector.settings import DetectorSettings
from csslm.monitor import shapes
from csslm.monitor.scanning import Scan
from csslm.monitor.verdicts import Verdicts
from csslm.partitions.parts import LocalParts
from csslm.tables.cells import zones
from csslm.tables.labelled import Labelled, Timed


class CheckedScan(NamedTuple):
    """The verdicts and the findings are by the table's own rows."""

    scan: Scan
    checks: EntryChecks
    verdicts: Verdicts
    findings: pl.DataFrame

    @property
    def notes(self) -> list[str]:
        return [*self.scan.notes, *self.checks.sentinels.notes]


def scan(table: Timed, settings: DetectorSettings) -> CheckedScan:
    # The time stays, whatever it looks like, since rows that differ in it are no repeats.
    schema = replace(table.schema, pinned=[*table.schema.pinned, *filter(None, [table.time])])
    checks, _ = EntryChecks.fit(table.parts.map(_without_offsets), schema, replace(settings, directions=None), True)
    checks = replace(checks, sentinels=checks.sentinels.without(table.time))
    pieces, done = list[pl.DataFrame](), 0

    def checked(part: Labelled) -> Labelled:
        nonlocal done
        frames = []
        for top, rows in checks.in_chunks(part.frame):
            frame, _, found = checks.check(rows, done + top)
            frames.append(frame)
            pieces.extend(each.with_columns(pl.col("row") + done + top) for each in found)
        done += part.frame.height
        return part._replace(frame=pl.concat(frames)) if frames else part

    in_time = shapes.scan(table._replace(parts=LocalParts(map(checked, table.parts))), settings)
    verdicts, names = in_time.verdicts(), dict(enumerate(in_time.fitted.watched.names))
    entered = findings.merged(pieces)
    for place in np.unique(verdicts.blamed[verdicts.flagged]).tolist():
        rows = np.flatnonzero(verdicts.flagged & (verdicts.blamed == place))
        pieces.append(findings.of(rows, names.get(place), Kind.TIME, verdicts.reasons[rows].tolist(), 2.0))
    found, rows = findings.merged(pieces), entered["row"].unique().to_numpy()
    weights, reasons = findings.by_row(found, len(verdicts.scores))
    verdicts.scores[rows] = np.maximum(verdicts.scores[rows], in_time.threshold + np.log1p(weights[rows]))
    verdicts.flagged[rows], verdicts.reasons[rows] = True, reasons.gather(rows).to_list()
    return CheckedScan(in_time, checks, verdicts, found)


def _without_offsets(part: Labelled) -> Labelled:
    return part._replace(frame=part.frame[:, [name for name in part.frame.columns if name != zones.COLUMN]])
