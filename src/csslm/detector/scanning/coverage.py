"""What a scan checked, in words, so that nobody takes its silence for more."""

from collections.abc import Iterable
from itertools import accumulate

from csslm.detector.scanning.scanner import Scanner

_WIDTH = 76


def of(scanner: Scanner) -> list[tuple[str, str]]:
    """Pair each kind of check with what it looked at, or with why it could not."""
    columns, readings, words = scanner.encoder.columns, scanner.checks.readings, scanner.words
    names, related = [own.name for own in columns], readings.relations
    numbers = [own.name for own in columns if own.kind == "number"]
    repeats = "all rows" + f", whatever their {scanner.repeats.identifier}" * bool(scanner.repeats.identifier)
    if scanner.repeats.ordinary:
        name = scanner.repeats.identifier
        repeats = f"only those with the same {name}, since others" if name else "not checked, since repeats"
        repeats += " are ordinary here"
    checks = {
        "Far-out numbers, stand-ins": listed(numbers),
        "Numbers within groups": listed(f"{names[own.column]} by {names[own.by]}" for own in readings.groups),
        "Numbers against the others": listed(names[k] for k in related.columns[related.checked]) if related else "",
        "Typos": listed(own.name for own in words.typos if own.values.common or own.words),
        "Patterns": listed(own.name for own in words.typos if own.form),
        "Contradictions": listed(
            f"{names[own.column]} given {names[own.by]}" for own in words.contradictions.implications
        ),
        "Unusual wording": listed(own.name for own in words.wordings),
        "Lone or impossible values": listed(own.name for own in columns if own.kind not in ("number", "text")),
        "Repeated records": repeats,
        "Rows far from the rest": "all rows",
    }
    return [(title, subject) for title, subject in checks.items() if subject]


def listed(names: Iterable[str]) -> str:
    """List as many as fit on a line."""
    every = list(names)
    shown = [
        name for name, width in zip(every, accumulate(len(own) + 2 for own in every), strict=True) if width < _WIDTH
    ]
    shown = shown or every[:1]
    return ", ".join(shown) + f", and {len(every) - len(shown):,} more" * (len(every) > len(shown))
