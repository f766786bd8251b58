"""Read a table to learn from, with its labels and answers, in bounded memory or on a cluster."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from csslm.detector.settings import DetectorSettings
from csslm.fitting import progress
from csslm.jobs import earlier_answers
from csslm.jobs.set_aside import LaterPart, RandomPart
from csslm.kernels.arrays import Bools
from csslm.partitions.parts import Each, LocalParts, Parts
from csslm.tables import answers as answer_files
from csslm.tables import label_words, reading, survey
from csslm.tables.answers import Answers, Matches
from csslm.tables.cells import zones
from csslm.tables.cells.interpreter import Interpreter
from csslm.tables.cells.text import key
from csslm.tables.intake.training import in_long_form, with_keys
from csslm.tables.labelled import Labelled, Timed, answered, joined, recut, row_count
from csslm.tables.schema import Origin, Schema
from csslm.tables.source import Chunk, Options, Source

_LABEL_NAMES = ("label", "labels", "class", "target", "anomaly", "is_anomaly", "fraud", "is_fraud", "outlier")


@dataclass(frozen=True)
class Request:
    """What the user says of the columns. `kinds` lists columns under "ignore" or the kind to pin them to."""

    label: str | None
    normal: Sequence[str]
    anomaly: Sequence[str]
    kinds: Mapping[str, Sequence[str]]
    #: The columns under "high" and under "low", and the one that marks confirmed rows.
    sides: Mapping[str, Sequence[str]]
    checked: str | None = None
    #: The file of a review's answers, and whether a cell that cannot be read is let pass as a blank.
    answers: Path | None = None
    lenient: bool = False
    aside: RandomPart | LaterPart | None = None
    #: The column of times, for a monitor, and those that name its entities.
    time: str | None = None
    by: Sequence[str] = ()
    #: In long form, the column that names each line's metric, and that of its value.
    metric: str | None = None
    value: str | None = None
    #: Whether the table is to be gone through again, for which its `chunks` are kept.
    keeps_chunks: bool = False


class TrainingTable(NamedTuple):
    """Parts that are `Labelled`, and the settings with what the user said of the columns."""

    parts: Parts
    schema: Schema
    origin: Origin
    settings: DetectorSettings
    notes: list[str]
    #: The rows that are set aside for a test, if any are.
    aside: Parts | None
    interpreter: Interpreter
    #: How many normal rows, the last, come from answers about another table.
    outsiders: int
    #: The column of times, if one was asked for, and the zone that it names.
    time: str | None = None
    zone: str | None = None
    by: Sequence[str] = ()
    metric: str | None = None
    value: str | None = None
    #: A `TypedChunk` for each of the file's chunks, if they were kept.
    chunks: Parts | None = None

    @property
    def timed(self) -> Timed:
        long_form = self.metric, self.value
        return Timed(self.parts, self.schema, self.time, self.zone, self.notes, self.by, self.origin.rule, *long_form)


class TypedChunk(NamedTuple):
    """A chunk as it was read."""

    frame: pl.DataFrame
    labels: pl.Series
    checked: Bools
    notes: list[str]
    matches: Matches
    #: The number of its first row in the file, and the rows that are later than a value.
    line: int
    later: Bools | None
    zone: str | None
    #: By column, a phrase for each cell that cannot be read. Then the columns of plain numbers alone.
    unread: dict[str, pl.Series]
    plain: frozenset[str]


def read(
    source: Source, options: Options, request: Request, settings: DetectorSettings, client: Any, show_progress: bool
) -> TrainingTable:
    """Read the table, and decide which rows are anomalies."""
    label = _label_column(source, request)
    checked = request.checked and reading.column_named(source, request.checked, "--checked")
    if checked and checked == label:
        raise ValueError(
            f"--checked and --label both name {label!r}. Mark the confirmed rows in a column of their own."
        )
    names = [name for name in source.names if name not in (label, checked)]
    directions = _directions(source, request, names)
    column_types = _column_types(source, request, names)
    kept = [name for name in names if column_types.get(name) != "ignore"]
    if not kept:
        raise ValueError(f"{source.name} has no column to learn from, besides the label and those that are ignored.")
    time = request.time and reading.column_named(source, request.time, "--time")
    if time and time not in kept:
        raise ValueError(f"--time: column {time!r} is ignored, or holds the labels or the checked rows. Name another.")
    by = _keys(source, request, names)
    metric = request.metric and reading.column_named(source, request.metric, "--metric")
    value = request.value and reading.column_named(source, request.value, "--value")
    pinned = in_long_form(with_keys(column_types, by, time), by, time, metric, value)
    pinned = {name: kind for name, kind in pinned.items() if kind != "ignore"}
    interpreter = reading.interpreter_for(source, options, pinned)
    interpreter.strays = "list" if request.lenient else "refuse"
    interpreter.learns_zones = not time
    answers = answer_files.read(request.answers) if request.answers else Answers([], [])
    later = request.aside if isinstance(request.aside, LaterPart) else None
    with progress.steps("Reading", show_progress) as report:
        read = partial(_read, kept, pinned, label, checked, answers, later, time)
        parts, interpreter = _parts(source, kept, interpreter, read, client, report)

    (counts, notes, exact, matched), zone = _survey(parts), parts.gather(attrgetter("zone"))[0] if time else None
    earlier = None
    if request.answers and len(matched) < len(answers.entries):
        if not time and answer_files.shared_columns(answers, source.names):
            like = next(iter(parts)).frame
            needed = set(kept) - set(earlier_answers.identifying(like, interpreter, pinned))
            earlier = earlier_answers.rows_of(answers, matched, like, interpreter, sorted(needed))
        if not matched and not (earlier and earlier.numbers):
            why = " ".join(earlier.notes if earlier else [])
            raise ValueError(
                f"None of the answers in {request.answers} matches a row of the table. {why + ' ' * bool(why)}"
                "Name the table that was reviewed."
            )
        notes += earlier_answers.notes(request.answers, answers, matched, earlier)
    rule = label_words.choose_rule(
        label or "", counts, request.normal, request.anomaly, None, label in source.categories
    )
    notes += label_words.blank_note(rule, counts)
    anomalous = rule.anomalies(pl.Series(list(counts), dtype=pl.String))
    marked = [value for value, flag in zip(counts, anomalous, strict=True) if flag]
    notes += _label_notes(label, rule, kept, sum(counts[value] for value in marked), counts.total())
    labelling = rule, [entry.answer for entry in answers.entries], exact, request.aside
    aside = None if request.aside is None else _labelled_parts(parts, *labelling, True)
    chunks, parts = parts if request.keeps_chunks else None, _labelled_parts(parts, *labelling, False)
    if aside is not None and request.aside is not None:
        for side, share in ((aside, "no row"), (parts, "every row")):
            if not sum(side.gather(row_count)):
                raise ValueError(f"The part to test on, {request.aside.title}, holds {share}. Choose another.")
    if earlier and earlier.numbers:
        parts = parts.map(_with_rows, Each([None] * (len(parts) - 1) + [earlier.rows]))
    outsiders = int((~earlier.rows.anomalous).sum()) if earlier else 0

    schema = Schema(names, True, interpreter.kinds, list(pinned), interpreter.conventions, interpreter.forms)
    settings = replace(settings, column_types=column_types or None, directions=directions or None)
    origin = Origin(source.names, source.has_header, label, rule, sorted(marked)[:25], list(options.missing))
    notes = list(dict.fromkeys([*source.notes, *notes]))
    return TrainingTable(
        parts, schema, origin, settings, notes, aside, interpreter, outsiders, time, zone, by, metric, value, chunks
    )


def _with_rows(part: Labelled, rows: Labelled | None) -> Labelled:
    return part if rows is None else joined([part, rows])


def _column_types(source: Source, request: Request, features: list[str]) -> dict[str, str]:
    named = (
        (reading.column_named(source, name, f"--{kind}"), kind)
        for kind, names in request.kinds.items()
        for name in names
    )
    return {name: kind for name, kind in named if name in features}


def _keys(source: Source, request: Request, features: list[str]) -> list[str]:
    if request.by and not request.time:
        raise ValueError(
            "--by judges each row with its entity's past, so it needs --time too, with the column of times."
        )
    keys = list(dict.fromkeys(reading.column_named(source, name, "--by") for name in request.by))
    for name in set(keys) - set(features):
        raise ValueError(f"--by: column {name!r} holds the labels or the checked rows. Name another.")
    return keys


def _directions(source: Source, request: Request, features: list[str]) -> dict[str, str]:
    directions: dict[str, str] = {}
    for side, wanted in ((side, wanted) for side, names in request.sides.items() for wanted in names):
        name = wanted if request.metric else reading.column_named(source, wanted, f"--{side}")
        if name not in features and not request.metric:
            raise ValueError(
                f"--{side}: column {name!r} holds the labels or the checked rows, so it has no {side} side."
            )
        if directions.setdefault(name, side) != side:
            raise ValueError(f"Column {name!r} is under both --high and --low. If both sides are bad, pass neither.")
    return directions


def _survey(parts: Parts) -> tuple[Counter[str], list[str], set[int], set[int]]:
    """Count the labels, and collect the notes and the numbers of the answers that found their very row, or any."""
    counts: Counter[str] = Counter()
    notes = []
    exact = set()
    loose = set()
    for found, part_notes, matches in parts.gather(_summary):
        counts.update(found)
        notes += part_notes
        exact.update(matches.exact)
        loose.update(matches.loose)
    return counts, notes, exact, exact | loose


def _labelled_parts(parts: Parts, *arguments: Any) -> Parts:
    if isinstance(parts, LocalParts):
        pieces = (_labelled(part, *arguments) for part in parts)
        return LocalParts(recut(piece for piece in pieces if piece.frame.height))
    return parts.map(_labelled, *arguments)


def _label_column(source: Source, request: Request) -> str | None:
    if request.label is not None:
        return reading.column_named(source, request.label, "--label")
    if source.format == "libsvm" and source.names[0] not in request.kinds["ignore"]:
        return source.names[0]
    if request.normal or request.anomaly:
        raise ValueError("--normal and --anomaly need --label, to say which column holds those values.")
    return None


def _label_notes(
    label: str | None, rule: label_words.Rule, names: list[str], anomalies: int, rows: int
) -> Iterator[str]:
    if anomalies == rows:
        raise ValueError(f"Column {label!r} marks every row as an anomaly. Add normal rows, or pass --normal.")
    if 2 * anomalies > rows and not rule.given:
        yield f"Most rows count as anomalies ({anomalies:,} of {rows:,}). If that is wrong, pass --normal."
    if label is None and (likely := [name for name in names if key(name) in _LABEL_NAMES]):
        yield f"Column {likely[0]!r} is used like any other. If it marks known anomalies, pass --label {likely[0]!r}."


def _parts(
    source: Source,
    names: list[str],
    interpreter: Interpreter,
    read: Callable[[Interpreter, Chunk], TypedChunk],
    client: Any,
    report: Callable[[int, int | None], None],
) -> tuple[Parts, Interpreter]:
    """Return parts that are `TypedChunk`, and the interpreter as it has settled."""

    def counted(reader: Interpreter, chunks: Iterable[Chunk]) -> Iterator[TypedChunk]:
        rows = 0
        for chunk in chunks:
            yield read(reader, chunk)
            report(rows := rows + len(chunk.lines), None)

    hold: Callable[[Iterator[TypedChunk]], Parts] = LocalParts
    if client is not None:
        from csslm.partitions.cluster import ClusterParts

        hold = partial(ClusterParts.holding, client)
        if source.pieces:
            # The workers read their own rows, once the kinds are settled here.
            next(reading.rows_of(source))
            pieces = ClusterParts.holding(client, source.pieces)
            survey.settle(interpreter, pieces.gather(_sample_piece, names, len(pieces)))
            return pieces.map(_read_piece, read, interpreter), interpreter
    chunks = partial(reading.rows_of, source)
    return survey.read_through(chunks, names, interpreter, lambda reader, rows: hold(counted(reader, rows)))


def _sample_piece(piece: Callable[[], Chunk], names: list[str], parts: int) -> pl.DataFrame:
    return survey.sample_of(piece().to_interpret[:, names], parts)


def _read_piece(
    piece: Callable[[], Chunk], read: Callable[[Interpreter, Chunk], TypedChunk], reader: Interpreter
) -> TypedChunk:
    return read(reader, piece())


def _read(
    names: list[str],
    pinned: Mapping[str, str],
    label: str | None,
    checked: str | None,
    answers: Answers,
    later: LaterPart | None,
    time: str | None,
    interpreter: Interpreter,
    chunk: Chunk,
) -> TypedChunk:
    marks = chunk.cells.get_column(label) if label else pl.repeat(None, len(chunk.lines), dtype=pl.String, eager=True)
    confirmed = np.zeros(len(marks), bool)
    if checked:
        confirmed = label_words.confirmed(checked, chunk.cells.get_column(checked), chunk.lines)
    frame, times = reading.interpreted(chunk, interpreter, names), chunk.cells.get_column(time) if time else None
    unused = [name for name in chunk.cells.columns if name not in names]
    unused += earlier_answers.identifying(frame, interpreter, pinned) if answers.entries else []
    return TypedChunk(
        frame if times is None else frame.hstack([pl.Series(zones.COLUMN, zones.offsets(times))]),
        label_words.normalised(marks),
        confirmed,
        list(interpreter.notes),
        answer_files.matches(answers, chunk.cells[:, [name for name in chunk.cells.columns if name != label]], unused),
        chunk.lines[0],
        later.marks(chunk, interpreter) if later else None,
        None if times is None else zones.name_of(times),
        interpreter.unread_phrases(),
        interpreter.plain if chunk.exact is None else frozenset(),
    )


def _summary(part: TypedChunk) -> tuple[Counter[str], list[str], Matches]:
    return label_words.tally(part.labels), part.notes, part.matches


def _labelled(
    part: TypedChunk,
    rule: label_words.Rule,
    verdicts: list[bool | None],
    exact: set[int],
    aside: RandomPart | LaterPart | None,
    wanted: bool,
) -> Labelled:
    """Return the rows that are set aside, or the others.

    An answer outranks a label. Of rows with the very same cells, all take it, and the first counts as checked.
    """
    anomalous = rule.anomalies(part.labels).copy()
    found = {number: rows for number, rows in part.matches.loose.items() if number not in exact} | part.matches.exact
    given = {number: rows for number, rows in sorted(found.items()) if verdicts[number] is not None}
    for number, places in given.items():
        anomalous[places] = verdicts[number]
    rows = answered(
        Labelled(part.frame, anomalous, part.checked), {values[0]: verdicts[k] for k, values in given.items()}
    )
    marks = aside.marks(rows, part.line) if isinstance(aside, RandomPart) else part.later
    return rows if marks is None else rows.take(np.flatnonzero(marks == wanted))
