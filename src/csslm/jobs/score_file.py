"""Score a table in a file, a chunk at a time, reading its columns as they were read in training."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from csslm.detector.fitted import Scored
from csslm.fitting import progress
from csslm.jobs.scorers import Scorer, SphereScorer
from csslm.tables import matching, reading
from csslm.tables.cells.text import columns_of
from csslm.tables.source import Chunk, Options, Source, find_column

ADDED = ("score", "p_value", "anomaly", "reason")


class Scoring:
    """Matches a table's columns to a model's, and scores its chunks."""

    def __init__(self, scorer: Scorer, source: Source, options: Options) -> None:
        self.scorer, self.source = scorer, source
        self.rows = self.flagged = 0
        schema, origin = scorer.schema, scorer.origin
        self._own_names, self._notes = matching.match(source, schema, origin, scorer.needed)
        self._columns = {name: self._own_names[name] for name in scorer.needed}

        missing = [*options.missing, *(origin.missing if origin else ())]
        kinds = {own: schema.kinds[name] for name, own in self._columns.items() if own}
        self._interpreter = reading.interpreter_for(source, replace(options, missing=missing), kinds)
        self._interpreter.earlier_conventions = {
            own: schema.conventions[name] for name, own in self._columns.items() if own and name in schema.conventions
        }

    @property
    def label_column(self) -> str | None:
        """This table's name for the label column of training, if it has that column."""
        origin = self.scorer.origin
        return self._own_names.get(origin.label) if origin and origin.label else None

    def notes(self) -> list[str]:
        """Return what the user should be told, once the chunks have been read."""
        return [*self.source.notes, *self._interpreter.notes, *self._notes, *self.scorer.notes()]

    def chunks(
        self, client: Any, show_progress: bool, most_reasons: int | None = None
    ) -> Iterator[tuple[Chunk, Scored]]:
        """Yield each chunk with its scores, in order. `most_reasons` keeps the reasons to its highest alarms."""
        pairs = ((chunk, self._features(chunk)) for chunk in reading.rows_of(self.source))
        with progress.steps("Scoring", show_progress) as report:
            while batch := list(islice(pairs, 1 if client is None else max(sum(client.nthreads().values()), 1))):
                results = self._score([frame for _, frame in batch], client, most_reasons)
                for (chunk, _), scored in zip(batch, results, strict=True):
                    self.rows += len(scored.scores)
                    self.flagged += int(scored.flagged.sum())
                    report(self.rows, None)
                    yield chunk, scored

    def _score(self, frames: list[pl.DataFrame], client: Any, most_reasons: int | None) -> list[Scored]:
        if client is None:
            return [self.scorer.score(frame, most_reasons) for frame in frames]
        from csslm.partitions.cluster import ClusterParts

        return ClusterParts.holding(client, frames).gather(_score_part, self.scorer, most_reasons)

    def annotated(self, client: Any, show_progress: bool) -> Iterator[pl.DataFrame]:
        """Yield the table's own cells, with the `ADDED` columns after them."""
        prefix = ""
        while any(find_column(self.source.names, prefix + name) for name in ADDED):
            prefix += "csslm_"
            self._notes.append(
                f"The table already has a column named like one that is added, so those begin with {prefix!r}."
            )
        for chunk, scored in self.chunks(client, show_progress):
            values: tuple[Any, ...] = (
                scored.scores,
                pl.Series(scored.p_values, nan_to_null=True),
                scored.flagged.astype(np.int8),
                scored.reasons,
            )
            yield chunk.cells.hstack([pl.Series(prefix + name, own) for name, own in zip(ADDED, values, strict=True)])

    def _features(self, chunk: Chunk) -> pl.DataFrame:
        """Return the model's columns under its own names."""
        typed = reading.interpreted(chunk, self._interpreter, [own for own in self._columns.values() if own])
        zeros = pl.zeros(len(chunk.lines), eager=True)
        frame = pl.DataFrame(
            [(typed.get_column(own) if own else zeros).alias(name) for name, own in self._columns.items()]
        )
        if isinstance(self.scorer, SphereScorer):
            for name, column in columns_of(frame).items():
                if len(bad := (~column.cast(pl.Float64).is_finite().fill_null(False)).arg_true()):
                    raise ValueError(
                        f"Row {chunk.lines[bad[0]]}, column {self._columns[name]!r} is missing or infinite, which a "
                        f"{self.scorer.saved.kind} cannot score. Fill it in, or fit a model with `csslm fit`."
                    )
        return frame


def _score_part(frame: pl.DataFrame, scorer: Scorer, most_reasons: int | None) -> Scored:
    return scorer.score(frame, most_reasons)
