"""What a scan checked, in words, so that nobody takes its silence for more."""

from collections.abc import Iterable
from itertools import accumulate

from csslm.detector.scanning.entry_checks import EntryChecks
from csslm.detector.scanning.scanner import Scanner

_WIDTH = 76


def of(scanner: Scanner) -> list[tuple[str, str]]:
    """Pair each kind of check with what it looked at, or with why it could not."""
    columns, readings = scanner.encoder.columns, scanner.checks.readings
    names, related = [column.name for column in columns], readings.relations
    checks = {
        "Far-out numbers": listed(column.name for column in columns if column.kind == "number"),
        "Numbers within groups": listed(f"{names[each.column]} by {names[each.by]}" for each in readings.groups),
        "Numbers against the others": listed(names[k] for k in related.columns[related.checked]) if related else "",
        **dict(of_entries(scanner.entries)),
        "Lone or impossible values": listed(column.name for column in columns if column.kind not in ("number", "text")),
        "Rows far from the rest": "all rows",
    }
    return [(title, subject) for title, subject in checks.items() if subject]


def of_entries(entries: EntryChecks) -> list[tuple[str, str]]:
    names, words, name = [column.name for column in entries.encoder.columns], entries.words, entries.repeats.identifier
    repeats = "all rows" + f", whatever their {name}" * bool(name)
    if entries.repeats.ordinary:
        repeats = f"only those with the same {name}, since others" if name else "not checked, since repeats"
        repeats += " are ordinary here"
    implications = words.contradictions.implications
    checks = {
        "Stand-ins for unknown": listed(column.name for column in entries.encoder.columns if column.kind == "number"),
        "Typos": listed(each.name for each in words.typos if each.values.common or each.words),
        "Patterns": listed(each.name for each in words.typos if each.form),
        "Contradictions": listed(f"{names[each.column]} given {names[each.by]}" for each in implications),
        "Unusual wording": listed(each.name for each in words.wordings),
        "Repeated records": repeats,
    }
    return [(title, subject) for title, subject in checks.items() if subject]


def listed(names: Iterable[str]) -> str:
    """List as many as fit on a line."""
    every = list(names)
    shown = [
        name for name, width in zip(every, accumulate(len(name) + 2 for name in every), strict=True) if width < _WIDTH
    ]
    shown = shown or every[:1]
    return ", ".join(shown) + f", and {len(every) - len(shown):,} more" * (len(every) > len(shown))
