"""Which of a file's columns is which of the training table's."""

from collections.abc import Collection
from typing import NamedTuple

from csslm.tables.schema import Origin, Schema
from csslm.tables.source import Source, find_column


class Match(NamedTuple):
    """This file's name for each training column, or None where it has none, and what the user should be told."""

    names: dict[str, str | None]
    notes: list[str]


def match(source: Source, schema: Schema, origin: Origin | None, needed: Collection[str]) -> Match:
    """Match by name where both tables have names, and otherwise by position."""
    trained = origin.names if origin else schema.names
    had_header = origin.has_header if origin else schema.named
    if source.format == "libsvm" and schema.named and all(name[1:].isdecimal() for name in schema.names):
        return _by_index(source, trained)
    if source.has_header and had_header:
        found = dict(zip(schema.names, schema.matched(source.names, True, needed), strict=True))
        if origin and origin.label:
            found[origin.label] = find_column(source.names, origin.label)
        return Match(found, [])
    return _by_position(source, trained, schema.names, had_header)


def _by_index(source: Source, trained: list[str]) -> Match:
    """In LIBSVM format, an index that the file never uses is a column of zeros."""
    notes = ["Indices that training did not have are not used."] if set(source.names) - set(trained) else []
    return Match({name: name if name in source.names else None for name in trained}, notes)


def _by_position(source: Source, with_label: list[str], without_label: list[str], had_header: bool) -> Match:
    for names in (with_label, without_label):
        if source.has_header and set(names) <= set(source.names):
            return Match(dict(zip(names, names, strict=True)), [])
        if len(names) == len(source.names):
            note = "This table or the training table has no header, so columns are matched by position."
            return Match(dict(zip(names, source.names, strict=True)), [note] if source.has_header != had_header else [])
    raise ValueError(
        f"{source.name} has {len(source.names)} columns, but the model was fitted to {len(without_label)}"
        f"{' and a label' * (len(with_label) > len(without_label))}. Without names on both sides, they must be the "
        "same columns in the same order."
    )
