"""Answers about rows that a table does not have, such as last month's. They hold their rows' cells, so they teach."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from csslm.features import identifiers
from csslm.tables import answers as answer_files
from csslm.tables.answers import Answers
from csslm.tables.cells.interpreter import Interpreter
from csslm.tables.cells.text import columns_of
from csslm.tables.labelled import Labelled


def identifying(frame: pl.DataFrame, interpreter: Interpreter, pinned: Collection[str]) -> list[str]:
    """Name the typed columns that no model will use, since they only tell rows apart."""
    columns = ((name, column) for name, column in columns_of(frame).items() if name not in pinned)
    return [
        name for name, column in columns if identifiers.is_identifier(name, interpreter.kinds.get(name, ""), column)
    ]


class Earlier(NamedTuple):
    """Some answers' numbers in their file, and their rows as a model reads them, each checked."""

    numbers: list[int]
    rows: Labelled
    notes: list[str]


def rows_of(
    answers: Answers, matched: Collection[int], like: pl.DataFrame, interpreter: Interpreter, needed: Collection[str]
) -> Earlier:
    """Read the answers that found no row, if they have every `needed` column. `like` is a typed part of the table."""
    numbers = [k for k, entry in enumerate(answers.entries) if k not in matched and entry.answer is not None]
    shared = answer_files.shared_columns(answers, like.columns, most=False)
    lacking = [name for name in needed if name not in shared.values() and name in interpreter.kinds]
    notes = [f"They have no column {lacking[0]!r}."] if numbers and lacking else []
    numbers, frame = [] if lacking else numbers, like.clear()
    if numbers:
        reader = replace(interpreter, conventions={}, notes=[], strays="blank", learns_zones=False)
        cells = answer_files.as_cells(answers, numbers, like.columns)
        try:
            frame = reader.follow(interpreter.conventions, interpreter.forms).convert(cells)
            notes = [f"In the answers: {note}" for note in reader.notes if "count as missing" in note]
        except ValueError as error:
            numbers, notes = [], [f"Their cells cannot be read. {error}"]
    verdicts = np.array([answers.entries[number].answer for number in numbers], bool)
    return Earlier(numbers, Labelled(frame, verdicts, np.ones(len(numbers), bool)), notes)


def notes(path: Path, answers: Answers, matched: Collection[int], earlier: Earlier | None) -> Iterator[str]:
    """Tell of the answers that match no row. Without `earlier`, none of them is learnt from."""
    learnt = earlier.numbers if earlier else []
    lost = [
        k
        for k, entry in enumerate(answers.entries)
        if k not in matched and k not in learnt and entry.answer is not None
    ]
    if earlier and learnt:
        yield f"{_counted(answers, learnt)} The cells in {path} are learnt from instead."
        yield from earlier.notes
    if lost:
        why = earlier.notes if earlier else []
        yield " ".join([f"{_counted(answers, lost)} It changed or is gone.", *why, f"All are kept in {path}."])


def _counted(answers: Answers, numbers: Sequence[int]) -> str:
    listed = ", ".join(answers.entries[number].row for number in numbers[:10]) + ", ..." * (len(numbers) > 10)
    count = f"{len(numbers):,} answers match" if len(numbers) > 1 else "1 answer matches"
    return f"{count} no row of the table (once row {listed})."
