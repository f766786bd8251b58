"""Score a table in a file, a chunk at a time, reading its columns as they were read in training."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector import reasons
from csslm.estimators import saving as model_file
from csslm.estimators.auto import AutoCSSLM
from csslm.fitting import progress
from csslm.kernels.arrays import Bools, Floats
from csslm.tables import reading
from csslm.tables.cells.text import columns_of
from csslm.tables.schema import Schema
from csslm.tables.source import Chunk, Options, Source, find_column, note

ADDED = ("score", "p_value", "anomaly", "reason")


class Scored(NamedTuple):
    """A chunk's scores (high is anomalous), p-values and alarms, with the reasons for those that were wanted."""

    scores: Floats
    p_values: Floats
    flagged: Bools
    reasons: pl.Series


def load_for_scoring(path: str | os.PathLike[str], false_alarm_rate: float | None, n_jobs: int | None) -> Any:
    """Load a model, and apply the settings that may change after fitting."""
    model = model_file.load(path)
    model = getattr(model, "best_estimator_", model).set_params(n_jobs=n_jobs)
    if model.kernel == "precomputed":
        raise ValueError(f"{path} has a precomputed kernel, so it cannot score a table. Use it from Python.")
    if false_alarm_rate is not None:
        if not isinstance(model, AutoCSSLM):
            raise ValueError(f"{path} holds a {type(model).__name__}, which has no false alarm rate. Drop the flag.")
        model.set_params(false_alarm_rate=false_alarm_rate)._rate()
    return model


class Scoring:
    """Matches a table's columns to a model's, and scores its chunks."""

    def __init__(self, model: Any, source: Source, options: Options) -> None:
        self.model, self.source = model, source
        self.rows = self.flagged = 0
        self._notes: list[str] = []
        if isinstance(model, AutoCSSLM):
            schema, needed, self.origin = (model._learnt.schema, list(model.column_types_), model._learnt.origin)
        else:
            named = hasattr(model, "feature_names_in_")
            needed = list(model.feature_names_in_) if named else [f"x{k}" for k in range(model.n_features_in_)]
            schema, self.origin = Schema(needed, named, dict.fromkeys(needed, "number"), [], {}), {}
        self._own_names = self._match(schema, needed)
        self._columns = {name: self._own_names[name] for name in needed}

        missing = [*options.missing, *self.origin.get("missing", ())]
        kinds = {own: schema.kinds[name] for name, own in self._columns.items() if own}
        self._interpreter = reading.interpreter_for(source, replace(options, missing=missing), kinds)
        self._interpreter.earlier_conventions = {
            own: schema.conventions[name] for name, own in self._columns.items() if own and name in schema.conventions
        }

    def _match(self, schema: Schema, needed: list[str]) -> dict[str, str | None]:
        """Map the training file's names to this file's. In LIBSVM format, None is a column of zeros."""
        source, trained = self.source, self.origin.get("names", schema.names)
        if source.format == "libsvm" and schema.named and all(name[1:].isdecimal() for name in schema.names):
            if set(source.names) - set(trained):
                note(self._notes, "Indices that training did not have are not used.")
            return {name: name if name in source.names else None for name in trained}
        if source.has_header and schema.named and self.origin.get("header", True):
            label = self.origin.get("label")
            found = dict(zip(schema.names, schema.matched(source.names, True, needed), strict=True))
            return found | ({label: find_column(source.names, label)} if label else {})
        for names in (trained, schema.names):
            if set(names) <= set(source.names) and source.has_header:
                return dict(zip(names, names, strict=True))
            if len(names) == len(source.names):
                if source.has_header != self.origin.get("header", schema.named):
                    note(
                        self._notes,
                        "This table or the training table has no header, so columns are matched by position.",
                    )
                return dict(zip(names, source.names, strict=True))
        raise ValueError(
            f"{source.name} has {len(source.names)} columns, but the model was fitted to {len(schema.names)}"
            f"{' and a label' * (len(trained) > len(schema.names))}. Without names on both sides, they must be the "
            "same columns in the same order."
        )

    @property
    def label_column(self) -> str | None:
        """This table's name for the label column of training, if it has that column."""
        return self._own_names.get(self.origin.get("label") or "")

    def notes(self) -> list[str]:
        """Return what the user should be told, once the chunks have been read."""
        shortfall = self.model._shortfall() if isinstance(self.model, AutoCSSLM) else None
        return [*self.source.notes, *self._interpreter.notes, *self._notes, *filter(None, [shortfall])]

    def chunks(
        self, client: Any, show_progress: bool, most_reasons: int | None = None
    ) -> Iterator[tuple[Chunk, Scored]]:
        """Yield each chunk with its scores, in order. `most_reasons` keeps the reasons to its highest alarms."""
        pairs = ((chunk, self._features(chunk)) for chunk in reading.rows_of(self.source))
        with progress.steps("Scoring", show_progress) as report:
            while batch := list(islice(pairs, 1 if client is None else max(sum(client.nthreads().values()), 1))):
                if client is None:
                    results = [_score(batch[0][1], self.model, most_reasons)]
                else:
                    from csslm.partitions.cluster import ClusterParts

                    results = ClusterParts.holding(client, (frame for _, frame in batch)).gather(
                        _score, self.model, most_reasons
                    )
                for (chunk, _), scored in zip(batch, results, strict=True):
                    self.rows += len(scored.scores)
                    self.flagged += int(scored.flagged.sum())
                    report(self.rows, None)
                    yield chunk, scored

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
        if not isinstance(self.model, AutoCSSLM):
            for name, column in columns_of(frame).items():
                if len(bad := (~column.cast(pl.Float64).is_finite().fill_null(False)).arg_true()):
                    raise ValueError(
                        f"Row {chunk.lines[bad[0]]}, column {self._columns[name]!r} is missing or infinite, which a "
                        f"{type(self.model).__name__} cannot score. Fill it in, or fit a model with `csslm fit`."
                    )
        return frame


def _score(frame: pl.DataFrame, model: Any, most_reasons: int | None) -> Scored:
    why = pl.repeat("", frame.height, eager=True)
    if not isinstance(model, AutoCSSLM):
        distances = model._fitted.distances(frame, None, model.n_jobs)
        return Scored(distances, np.full(len(distances), np.nan), distances > -model.offset_, why)
    learnt = model._learnt
    # Logs repeat themselves, and equal rows need scoring and explaining only once.
    _, first, back = np.unique(frame.hash_rows().to_numpy(), return_index=True, return_inverse=True)
    distinct = frame[first]
    scores = np.concatenate([model._scores(features) for features in learnt.encoder.in_chunks(distinct)])
    p_values = learnt.calibration.p_values(scores)
    flagged = p_values <= model._rate()
    wanted = np.flatnonzero(flagged)
    if most_reasons is not None and len(wanted) > most_reasons:
        wanted = wanted[scores[wanted] >= np.sort(scores[wanted])[-most_reasons]]
    if len(wanted):
        why = why.scatter(wanted, reasons.in_words(learnt.encoder, learnt.ensemble, distinct[wanted], model.n_jobs))
    return Scored(scores[back], p_values[back], flagged[back], why.gather(back))
