"""What a model remembers of its training table, and how another table's columns are matched to it."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from csslm.tables.cells.text import key
from csslm.tables.label_words import Rule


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

    def name_of(self, column: Any, argument: str) -> str:
        """Find a column that an argument refers to by name or position."""
        return name_of(self.names, column, argument)

    def matched(self, names: list[str], named: bool, needed: Collection[str]) -> list[str | None]:
        """Return, for each training column, its name in another table. Refuse if a needed one is absent."""
        if not (named and self.named):
            if len(names) != len(self.names):
                raise ValueError(
                    f"X has {len(names)} features, but AutoCSSLM is expecting {len(self.names)} features as input."
                )
            return list(names)
        exact, alike = set(names), {_bare(name): name for name in sorted(set(names) - set(self.names))}
        found = [name if name in exact else alike.get(_bare(name)) for name in self.names]
        if absent := [name for name, other in zip(self.names, found, strict=True) if other is None and name in needed]:
            listed = ", ".join(map(repr, absent[:10])) + (", ..." if len(absent) > 10 else "")
            raise ValueError(
                f"The model needs the column{'s' * (len(absent) > 1)} {listed}, which this table lacks. Add or "
                "rename it, or fit a model that ignores it."
            )
        return found


def _bare(name: str) -> str:
    return key(name).strip("'")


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
