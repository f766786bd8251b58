"""Give a monitor's state the labels in a file."""

from dataclasses import replace

from csslm.jobs.monitor_file import Monitoring
from csslm.jobs.monitor_state import Keeper
from csslm.jobs.scorers import MonitorScorer
from csslm.monitor.columns import Rows
from csslm.monitor.fitted import NO_LABELS
from csslm.monitor.outcome import NOT_FOUND
from csslm.tables import label_words, reading
from csslm.tables.source import Options, Source


def tell(
    scorer: MonitorScorer, keeper: Keeper, source: Source, options: Options, label: str | None, every: bool
) -> tuple[int, list[str]]:
    """Return how many labels found their rows, and notes.

    The table needs only the time and the keys. With `every` each row is an anomaly. A blank label is passed over.
    """
    if not scorer.keeps_labels:
        raise ValueError(NO_LABELS)
    finder = replace(scorer.saved, fitted=scorer.saved.fitted.finder)
    reader = Monitoring(replace(scorer, saved=finder), source, options)
    reader.labels_in = None if every else reading.column_named(source, label, "--label") if label else reader.labels_in
    if reader.labels_in is None and not every:
        raise ValueError(
            f"{source.name} lacks training's label column. Name its own with --label, or pass --all-anomalies if it "
            "lists only anomalies."
        )
    pieces = []
    for chunk in reading.rows_of(source):
        rows = reader.rows_in(chunk)
        if reader.labels_in is None:
            scorer.saved.fitted.entity_keys(rows).anomalous[:] = True
        else:
            rows = rows.take((label_words.normalised(chunk.cells.get_column(reader.labels_in)) != "").to_numpy())
        pieces.append(rows)
    with keeper.transaction() as engine:
        outcome = engine.tell(rows := Rows.joined(pieces))
    return len(rows.times.moments) - outcome.counts[NOT_FOUND], [*keeper.notes, *source.notes, *outcome.notes()]
