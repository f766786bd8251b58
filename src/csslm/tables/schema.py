"""What a model remembers of its training table, and how another table's columns are matched to it."""

from collections.abc import Collection
from dataclasses import dataclass, field
from difflib import get_close_matches
from numbers import Integral
from typing import Any

from csslm.tables.cells.forms import Form
from csslm.tables.cells.text import bare
from csslm.tables.label_words import Rule
from csslm.tables.source import find_column


@dataclass(frozen=True)
class Schema:
    """The training table's columns, and how their cells were read."""

    names: list[str]
    #: Whether the names are the caller's. An array's columns are matched by position.
    named: bool
    kinds: dict[str, str]
    pinned: list[str]
    #: The decimal mark or date order of each column that had one.
    conventions: dict[str, str]
    #: The unit, placeholders or zone of each column that had any. Before format 6, none were kept.
    forms: dict[str, Form] = field(default_factory=dict)

    def name_of(self, column: Any, argument: str) -> str:
        """Find a column that an argument refers to by name or position."""
        return name_of(self.names, column, argument)

    def matched(self, names: list[str], named: bool, needed: Collection[str], flag: bool = False) -> list[str | None]:
        """Return, for each training column, its name in another table. Refuse if a needed one is absent."""
        if not (named and self.named):
            if len(names) != len(self.names):
                raise ValueError(
                    f"X has {len(names)} features, but AutoCSSLM is expecting {len(self.names)} features as input."
                )
            return list(names)
        exact, spare = set(names), sorted(set(names) - set(self.names))
        found = [name if name in exact else _alike(spare, name) for name in self.names]
        # A column that two names are alike to is neither's.
        found = [name if name in self.names or found.count(name) == 1 else None for name in found] if spare else found
        if absent := [name for name, other in zip(self.names, found, strict=True) if other is None and name in needed]:
            raise ValueError(_lacking(absent, [name for name in spare if name not in found], flag))
        return found


def _alike(names: list[str], wanted: str) -> str | None:
    return find_column(names, wanted) if names else None


def _lacking(absent: list[str], spare: list[str], flag: bool) -> str:
    """Name the absent columns, and the likeliest stand-in for the first."""
    listed = ", ".join(map(repr, absent[:10])) + (", ..." if len(absent) > 10 else "")
    forms = {bare(name): name for name in spare}
    close = [forms[match] for match in get_close_matches(bare(absent[0]), forms, 1, 0.5)] or spare * (len(spare) == 1)
    other = close[0] if close else "its name here"
    mend = f"pass --rename {other + '=' + absent[0]!r}" if flag else f"rename it, as in {{{other!r}: {absent[0]!r}}}"
    return (
        f"The model needs the column{'s' * (len(absent) > 1)} {listed}, which this table lacks. "
        f"If {f'{other!r} is {absent[0]!r}' if close else 'one is there under another name'}, {mend}. "
        "Otherwise add it, or fit a model that ignores it."
    )


@dataclass(frozen=True)
class Origin:
    """What a command remembers of the training file."""

    #: All its columns, the label among them.
    names: list[str]
    has_header: bool
    label: str | None
    rule: Rule
    #: Some of the labels that marked anomalies.
    anomaly_labels: list[str]
    #: The user's own words for a missing value.
    missing: list[str]


def name_of(names: list[str], column: Any, argument: str) -> str:
    """Find a column among these by name or position."""
    if str(column) in names:
        return str(column)
    if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
        return names[int(column)]
    raise ValueError(f"{argument} names the column {column!r}, but X has only {', '.join(map(repr, names[:20]))}.")
