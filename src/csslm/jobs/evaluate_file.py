"""A model's results on one table: every row's score, the labels if there are any, and the top alarms."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector.scoring import drift
from csslm.detector.scoring.detector import Scored
from csslm.detector.scoring.drift import Drift
from csslm.jobs import trust
from csslm.jobs.score_file import Scoring
from csslm.jobs.scorers import DetectorScorer, Scorer
from csslm.kernels.arrays import Bools, Floats
from csslm.partitions.parts import Parts
from csslm.tables import label_words, reading
from csslm.tables.labelled import Labelled, joined, row_count
from csslm.tables.source import Chunk, Source

TOP_ALARMS, MOST_MISSED = 25, 100
_RATES = (0.001, 0.005, 0.01, 0.02, 0.05, 0.1)


class Alarm(NamedTuple):
    """A flagged row. `line` is its number in the file, and `position` its place among the rows."""

    score: float
    p_value: float
    reason: str
    line: int
    position: int
    cells: dict[str, Any]

    @classmethod
    def at(cls, chunk: Chunk, scored: Scored, row: int, rows_before: int) -> "Alarm":
        figures = float(scored.scores[row]), float(scored.p_values[row]), scored.reasons[row]
        return cls(*figures, chunk.lines[row], rows_before + row, chunk.cells.row(row, named=True))


@dataclass(frozen=True)
class Evaluation:
    name: str
    scores: Floats
    p_values: Floats
    flagged: Bools
    anomalous: Bools | None
    threshold: float
    false_alarm_rate: float | None
    alarms: list[Alarm]
    notes: list[str]
    drift: Drift | None = None
    #: Why the figures may mislead, and for a report, the anomalies that came nearest to an alarm without one.
    warnings: Sequence[str] = ()
    missed: Sequence[Alarm] = ()

    def figures(self) -> dict[str, Any]:
        """Return the counts and measures. One that needs a class which is absent is None."""
        found: dict[str, Any] = {"rows": len(self.scores), "flagged": int(self.flagged.sum())}
        found |= {"false_alarm_rate": self.false_alarm_rate, "threshold": self.threshold}
        if self.anomalous is None:
            return found
        from sklearn.metrics import average_precision_score, roc_auc_score

        passed, false_alarms, missed, caught = np.bincount(2 * self.anomalous + self.flagged, minlength=4).tolist()
        normal, anomalies = passed + false_alarms, caught + missed
        both = normal > 0 and anomalies > 0
        return found | {
            "normal_rows": normal,
            "anomalies": anomalies,
            "true_positives": caught,
            "false_negatives": missed,
            "false_positives": false_alarms,
            "true_negatives": passed,
            "recall": caught / anomalies if anomalies else None,
            "precision": caught / found["flagged"] if found["flagged"] else None,
            "false_positive_rate": false_alarms / normal if normal else None,
            "g_means": math.sqrt(caught / anomalies * passed / normal) if both else None,
            "auroc": float(roc_auc_score(self.anomalous, self.scores)) if both else None,
            "average_precision": float(average_precision_score(self.anomalous, self.scores)) if both else None,
        }

    def at_rates(self) -> list[dict[str, Any]]:
        """Count the alarms, and the catches if there are labels, that several false alarm rates would give."""
        if self.false_alarm_rate is None:
            return []
        found = []
        for rate in sorted({*_RATES, self.false_alarm_rate}):
            # A row with an unreadable cell is flagged at any rate.
            flagged = (self.p_values <= rate) | (self.flagged & (self.p_values > self.false_alarm_rate))
            row: dict[str, Any] = {"false_alarm_rate": rate, "alarms": int(flagged.sum())}
            if self.anomalous is not None:
                caught = int((flagged & self.anomalous).sum())
                row |= {"caught": caught, "precision": caught / row["alarms"] if row["alarms"] else None}
            found.append(row)
        return found

    def as_data(self) -> dict[str, Any]:
        """Give all that was measured, in JSON's types."""
        moved = self.drift and {
            "drifted": self.drift.drifted,
            "changes": [change._asdict() for change in self.drift.changes],
        }
        return self.figures() | {"rates": self.at_rates(), "drift": moved}

    def facts(self) -> list[tuple[str, str]]:
        """Put the figures in words."""
        found = self.figures()
        pairs = [
            ("Rows", f"{found['rows']:,}"),
            ("Flagged", f"{found['flagged']:,} ({found['flagged'] / found['rows']:.1%})"),
        ]
        if found.get("anomalies"):
            pairs.append(
                ("Anomalies caught", f"{found['true_positives']:,} of {found['anomalies']:,} ({found['recall']:.1%})")
            )
        if found.get("normal_rows"):
            share = found["false_positive_rate"]
            pairs.append(("False alarms", f"{found['false_positives']:,} of {found['normal_rows']:,} ({share:.1%})"))
        measures = {"auroc": "AUROC", "average_precision": "Average precision", "g_means": "G-means"}
        return pairs + [
            (title, f"{found[name]:.4f}") for name, title in measures.items() if found.get(name) is not None
        ]


class Tally:
    """Keeps the scores and the top alarms of the chunks that pass through it."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self._rows = scorer, 0
        self._results: list[tuple[Floats, Floats, Bools]] = []
        self._alarms: list[Alarm] = []

    def counted(self, chunks: Iterable[tuple[Chunk, Scored]]) -> Iterator[tuple[Chunk, Scored]]:
        for chunk, given in chunks:
            scored = _with_every_score(given, self._scorer.threshold)
            self._results.append((scored.scores, scored.p_values, scored.flagged))
            alarms = [*self._alarms, *_top_alarms(chunk, scored, self._rows)]
            self._alarms = sorted(alarms, key=lambda alarm: -alarm.score)[:TOP_ALARMS]
            self._rows += len(scored.scores)
            yield chunk, given

    def evaluation(self, name: str, anomalous: Bools | None, notes: list[str]) -> Evaluation:
        scores, p_values, flagged = map(np.concatenate, zip(*self._results, strict=True))
        cut = self._scorer.threshold, self._scorer.rate
        return Evaluation(name, scores, p_values, flagged, anomalous, *cut, self._alarms, notes)


def evaluate(
    scoring: Scoring, label: str | None, normal: Sequence[str], anomaly: Sequence[str], client: Any, show_progress: bool
) -> Evaluation:
    """Score a table. Its labels are in the column `label`, or else in the one that training used."""
    source, scorer = scoring.source, scoring.scorer
    notes: list[str] = []
    column = scoring.label_column if label is None else reading.column_named(source, label, "--label")
    if column is None and (normal or anomaly):
        raise ValueError("--normal and --anomaly need --label, to say which column holds those values.")
    if column is None:
        notes.append("The table has no label column, so accuracy is not measured. Pass --label if it has one.")

    tally, marks = Tally(scorer), []
    for chunk, _ in tally.counted(scoring.chunks(client, show_progress, TOP_ALARMS)):
        if column is not None:
            marks.append(label_words.normalised(chunk.cells.get_column(column)))

    anomalous = None
    if column is not None:
        values = pl.concat(marks)
        earlier = scorer.origin.rule if scorer.origin and scorer.origin.label else None
        rule = label_words.choose_rule(
            column, label_words.tally(values), normal, anomaly, earlier, column in source.categories
        )
        anomalous = rule.anomalies(values)
    found = tally.evaluation(source.name, anomalous, scoring.notes() + notes)
    warnings = list(trust.warnings(scorer.saved.detector, found.scores)) if isinstance(scorer, DetectorScorer) else []
    missed = list(_missed(found, source)) if scoring.is_for_a_report else []
    return replace(found, drift=scoring.drift(anomalous), warnings=warnings, missed=missed)


def _missed(found: Evaluation, source: Source) -> Iterator[Alarm]:
    """The labels are known only once the whole table has been read, so it is read again."""
    if found.anomalous is None or not len(rows := np.flatnonzero(found.anomalous & ~found.flagged)):
        return
    wanted, start = rows[np.argsort(-found.scores[rows], kind="stable")[:MOST_MISSED]], 0
    for chunk in reading.rows_of(source):
        for row in wanted[(wanted >= start) & (wanted < start + len(chunk.lines))].tolist():
            cells = chunk.cells.row(row - start, named=True)
            yield Alarm(float(found.scores[row]), float(found.p_values[row]), "", chunk.lines[row - start], row, cells)
        start += len(chunk.lines)


def _with_every_score(scored: Scored, threshold: float) -> Scored:
    """Rank a row that has no score, for a cell that cannot be read, with the highest."""
    blank = np.isnan(scored.scores)
    return scored._replace(scores=np.where(blank, scored.scores[~blank].max(initial=threshold), scored.scores))


def _top_alarms(chunk: Chunk, scored: Scored, rows_before: int) -> Iterator[Alarm]:
    flagged = np.flatnonzero(scored.flagged)
    for row in flagged[np.argsort(-scored.scores[flagged], kind="stable")[:TOP_ALARMS]].tolist():
        yield Alarm.at(chunk, scored, row, rows_before)


def evaluate_parts(parts: Parts, scorer: DetectorScorer, labelled: bool) -> Evaluation:
    """Score parts that are `Labelled`, and see whether they have drifted from the rest."""
    detector, step = scorer.saved.detector, sum(parts.gather(row_count)) // drift.SAMPLE_ROWS + 1
    part_scores, marks, samples = zip(*filter(None, parts.gather(_scored, scorer, step)), strict=True)
    scores, anomalous = np.concatenate(part_scores), np.concatenate(marks) if labelled else None
    p_values, sampled = (
        detector.calibration.p_values(np.concatenate([part[::k] for part in part_scores])) for k in (1, step)
    )
    flagged = p_values <= scorer.rate
    moved = drift.of_batch(detector, joined(samples), sampled, float(flagged.mean()), scorer.rate)
    return Evaluation("", scores, p_values, flagged, anomalous, scorer.threshold, scorer.rate, [], [], moved)


def _scored(part: Labelled, scorer: DetectorScorer, step: int) -> tuple[Floats, Bools, Labelled] | None:
    if not row_count(part):
        return None
    return scorer.saved.detector.scores(part.frame, scorer.n_jobs), part.anomalous, part.take(slice(None, None, step))
