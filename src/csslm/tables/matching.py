"""Which of a file's columns is which of the training table's."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from csslm.tables.schema import Origin, Schema
from csslm.tables.source import Source, find_column


class Match(NamedTuple):
    """This file's name for each training column, or None where it has none, and what the user should be told."""

    names: dict[str, str | None]
    notes: list[str]


def match(
    source: Source, schema: Schema, origin: Origin | None, needed: Collection[str], renamed: Sequence[str]
) -> Match:
    """Match by name where both tables have names, and otherwise by position."""
    trained = origin.names if origin else schema.names
    had_header = origin.has_header if origin else schema.named
    if source.format == "libsvm" and schema.named and all(name[1:].isdecimal() for name in schema.names):
        return _by_index(source, trained)
    if source.has_header and had_header:
        given = _given(source, trained, renamed)
        in_file = {name: name for name in source.names if name not in given.values()} | given
        found = dict(zip(schema.names, schema.matched(list(in_file), True, needed, flag=True), strict=True))
        if origin and origin.label:
            found[origin.label] = find_column(list(in_file), origin.label)
        return Match({name: other and in_file[other] for name, other in found.items()}, [])
    if renamed:
        raise ValueError("--rename needs names in this table and in the training table. Here columns go by position.")
    return _by_position(source, trained, schema.names, had_header)


def _given(source: Source, trained: list[str], renamed: Sequence[str]) -> dict[str, str]:
    """Return the file's column for each of the model's that the user has paired up. A name may itself hold "="."""
    given: dict[str, str] = {}
    for pair in renamed:
        cuts = (place for place, mark in enumerate(pair) if mark == "=")
        found = ((find_column(trained, pair[cut + 1 :]), find_column(source.names, pair[:cut])) for cut in cuts)
        name, in_file = next(((name, other) for name, other in found if name and other), (None, None))
        if name is None or in_file is None or name in given or in_file in given.values():
            raise ValueError(
                f"--rename {pair!r} must pair a column of {source.name} with one of the model's, each once, as in "
                f"{source.names[0] + '=' + trained[0]!r}. csslm info lists the model's."
            )
        given[name] = in_file
    return given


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
