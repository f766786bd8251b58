"""Rows that a fit does not see, so that its figures on them are honest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.kernels.arrays import Bools
from csslm.tables import reading
from csslm.tables.cells.interpreter import Interpreter
from csslm.tables.labelled import Labelled
from csslm.tables.source import Chunk, Source


class RandomPart(NamedTuple):
    """A share of each class. Checked rows were picked for looking odd, so they are left for the fit."""

    share: float
    seed: int

    @property
    def title(self) -> str:
        return f"a random {100 * self.share:g}%"

    def marks(self, rows: Labelled, first_line: int) -> Bools:
        rng, aside = np.random.default_rng([self.seed, first_line]), np.zeros(len(rows.checked), bool)
        for members in (np.flatnonzero((rows.anomalous == label) & ~rows.checked) for label in (False, True)):
            aside[rng.permutation(members)[: int(self.share * len(members) + rng.random())]] = True
        return aside


class LaterPart(NamedTuple):
    """The rows whose number or date in a column is above a value."""

    column: str
    value: str

    @property
    def title(self) -> str:
        return f"those with {self.column} after {self.value}"

    def marks(self, chunk: Chunk, interpreter: Interpreter) -> Bools:
        values = reading.interpreted(chunk, interpreter, [self.column]).to_series()
        if (kind := interpreter.kinds.get(self.column)) not in ("number", "date"):
            raise ValueError(f"--test-after needs a column of dates or numbers, and {self.column!r} is neither.")
        # The value is read as the column's own cells are, or failing that in any usual form.
        reader = Interpreter({self.column: kind}, strays="blank").follow(interpreter.conventions, interpreter.forms)
        reader = replace(reader, date_order=interpreter.date_order, decimal=interpreter.decimal)
        if (limit := reader.convert(pl.DataFrame({self.column: [self.value]})).item()) is None:
            raise ValueError(f"--test-after: {self.value!r} is not a {kind}, as the cells of {self.column!r} are.")
        return (values > limit).fill_null(False).to_numpy()


def chosen(source: Source, share: float | None, after: str | None, seed: int) -> RandomPart | LaterPart | None:
    """Check the flags."""
    if share is not None and after is not None:
        raise ValueError("Pass either --test-share or --test-after, not both.")
    if share is not None and not 0 < share < 1:
        raise ValueError(f"--test-share must be between 0 and 1, such as 0.2 for a fifth, not {share:g}.")
    if after is None:
        return None if share is None else RandomPart(share, seed)
    column, _, value = after.rpartition("=")
    if not column or not value:
        raise ValueError(f"--test-after takes a column and a value, as in date=2024-06-30, not {after!r}.")
    return LaterPart(reading.column_named(source, column, "--test-after"), value)
