"""From a caller's new rows to the columns that a model uses, read as they were in training."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import polars as pl

from csslm.partitions.parts import is_dask
from csslm.tables.cells.columns import Table
from csslm.tables.intake import few_rows, frames
from csslm.tables.schema import Schema
from csslm.tables.wording import for_python, warn_of


@dataclass(frozen=True)
class Reader:
    """Yields the columns in use under their training names, so many rows at a time."""

    schema: Schema
    used: Collection[str]
    #: How training's cells were written, and the middle value of each column of numbers.
    conventions: Mapping[str, str]
    usual_numbers: Mapping[str, float]
    chunk_rows: int

    def places_among(self, names: list[str], named: bool) -> dict[str, int]:
        """Find the columns in use among another table's, by name if both have names."""
        return self._training_places if names == self.schema.names else self._matched(names, named)

    @cached_property
    def _training_places(self) -> dict[str, int]:
        return self._matched(self.schema.names, False)

    @cached_property
    def _zones(self) -> dict[str, str]:
        return {name: form.zone for name, form in self.schema.forms.items() if form.zone and name in self.used}

    def _matched(self, names: list[str], named: bool) -> dict[str, int]:
        places = {name: place for place, name in enumerate(names)}
        pairs = zip(self.schema.names, self.schema.matched(names, named, self.used), strict=True)
        return {name: places[other] for name, other in pairs if other is not None and name in self.used}

    def chunks(self, X: Any, as_arrays: bool = True) -> Iterator[Table]:
        """Read a table in memory, by the quickest way that its cells allow."""
        kinds, conventions, step = self.schema.kinds, self.conventions, self.chunk_rows
        named = not isinstance(X, np.ndarray) and frames.has_names(X)
        if as_arrays and (few := few_rows.cells_of(X)) is not None:
            names, columns = few
            if cells := few_rows.read(columns, self.places_among(names, named), kinds, conventions, self._zones):
                yield cells
                return
        X = frames.sliceable(X)
        if X.shape[0] == 0:
            raise ValueError("X has 0 samples, so there is nothing to score.")
        wanted = self.places_among(frames.names_of(X), named)
        interpreter = frames.interpreter(kinds, conventions, self.schema.forms)
        interpreter.usual_numbers = self.usual_numbers
        for top in range(0, X.shape[0], step):
            rows = X.iloc[top : top + step] if hasattr(X, "iloc") else X[top : top + step]
            if as_arrays and not self._zones and (arrays := frames.as_arrays(rows, wanted, kinds, conventions)):
                yield arrays
                continue
            frame = frames.as_frame(rows)
            frame = pl.DataFrame([frame.to_series(place).alias(name) for name, place in wanted.items()])
            with for_python():
                frame = interpreter.convert(frame, range(top, top + step))
            yield frame
        warn_of(interpreter.notes)

    def typed_frames(self, X: Any) -> Iterator[pl.DataFrame]:
        """Like `chunks`, but always as frames, and for a Dask collection too."""
        blocks: Iterable[Any] = [X]
        if is_dask(X):
            from csslm.partitions import pairing

            blocks = (block for block in pairing.computed_blocks(X) if block.shape[0])
        for block in blocks:
            yield from cast(Iterator[pl.DataFrame], self.chunks(block, as_arrays=False))
