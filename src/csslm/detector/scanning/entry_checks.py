"""The checks of how a table's cells were entered: sentinels, words and repeats. They hold with or without time."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import polars as pl

from csslm.detector.learning import detector_building, recipe, sampling
from csslm.detector.scanning.repeats import Repeats
from csslm.detector.scanning.sentinel_check import SentinelCheck, as_findings, blanked
from csslm.detector.scanning.word_checks import WordChecks
from csslm.detector.settings import DetectorSettings
from csslm.features.coders.common import Marks, Scaling
from csslm.features.coders.numbers import Number
from csslm.features.encoder import Encoder, Features
from csslm.partitions.parts import Parts
from csslm.tables.cells.text import columns_of
from csslm.tables.labelled import Labelled
from csslm.tables.schema import Schema


class Sample(NamedTuple):
    """Rows without their sentinels, the first of which are normal and `encoded`. Each stands for so many rows."""

    rows: Labelled
    encoded: Features
    rows_per_value: float


@dataclass(frozen=True)
class EntryChecks:
    encoder: Encoder
    sentinels: SentinelCheck
    words: WordChecks
    repeats: Repeats

    @classmethod
    def fit(
        cls, parts: Parts, schema: Schema, settings: DetectorSettings, are_readings: bool = False
    ) -> tuple["EntryChecks", Sample]:
        """Learn from parts that are `Labelled`. A large table's checks come from a random sample of it."""
        census, scaling = sampling.census_of(parts), recipe.DEFAULT.scaling(settings.scaling, False, False)
        drawn, encoder = detector_building.draw_and_encode(parts, schema, settings, census, sampling.Wanted(0), scaling)
        sample, per_value = drawn.sample, census.normal / drawn.typical
        repeats = Repeats.fit(parts, sample.frame, encoder.left_out)
        sentinels = SentinelCheck.fit(encoder, sample.frame[: drawn.typical], per_value == 1, are_readings)
        marked = sentinels.in_rows(sample.frame)
        sample = sample._replace(frame=blanked(sample.frame, marked))
        encoder = _with_new_scales(encoder, sample.frame, Marks(sample.anomalous, sample.checked), scaling, marked)
        encoded = encoder.encode(normal := sample.frame[: drawn.typical])
        words = WordChecks.fit(encoder, normal, encoded.cells, per_value)
        return cls(encoder, sentinels, words, repeats), Sample(sample, encoded, per_value)

    def check(self, frame: pl.DataFrame, start: int) -> tuple[pl.DataFrame, Features, list[pl.DataFrame]]:
        """Take the table's rows from this place on. Return them without their sentinels, encoded, and the findings."""
        marked = self.sentinels.in_rows(frame)
        found = [*as_findings(frame, marked), *self.repeats.find(frame, start)]
        encoded = self.encoder.encode(frame := blanked(frame, marked))
        return frame, encoded, [*found, *self.words.find(columns_of(frame), encoded.cells)]

    def in_chunks(self, frame: pl.DataFrame) -> Iterator[tuple[int, pl.DataFrame]]:
        step = self.encoder.chunk_rows
        return ((top, frame[top : top + step]) for top in range(0, frame.height, step))


def _with_new_scales(
    encoder: Encoder, frame: pl.DataFrame, marks: Marks, scaling: Scaling, names: Collection[str]
) -> Encoder:
    """Scale the numbers anew that had sentinels."""
    columns = list(encoder.columns)
    for place, column in enumerate(columns):
        if column.name in names:
            coder = Number.fit(columns_of(frame)[column.name], marks, scaling)
            columns[place] = replace(column, coder=coder, width=coder.width)
    return replace(encoder, columns=columns).with_sides(encoder.sides)
