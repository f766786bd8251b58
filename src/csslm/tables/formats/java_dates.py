"""Dates in a format of Java's SimpleDateFormat, in which ARFF declares them."""

import re

import polars as pl

from csslm.tables.cells import dates
from csslm.tables.cells.date_forms import MONTHS, NO_YEAR

_NUMBERS = {"y": "year", "Y": "year", "M": "month", "d": "day", "D": "yearday", "w": "week", "u": "weekday"}
_NUMBERS |= {"H": "hour", "k": "hour", "h": "hour", "K": "hour", "m": "minute", "s": "second", "S": "fraction"}
_WORDS = {"M": r"(?<name>[a-z]{3})[a-z]*", "E": "[a-z]+", "a": "(?<half>[ap]m)"}
_WORDS |= dict.fromkeys("zZX", r"(?<zone>[a-z]*(?:[-+][\d:]+)?)")


def _pattern(form: str) -> str:
    tokens = [found.group() for found in re.finditer(r"'(?:[^']|'')*'|([a-zA-Z])\1*|.", form)]
    pieces = []
    for token, following in zip(tokens, [*tokens[1:], " "], strict=True):
        letter = token[0]
        if letter in _WORDS and (letter != "M" or len(token) > 2):
            pieces.append(_WORDS[letter])
        elif letter in _NUMBERS:
            # A field's width counts only where another number follows at once.
            width = f"{{{len(token)}}}" if following[0] in _NUMBERS else "{1,9}"
            pieces.append(rf"(?<{_NUMBERS[letter]}>\d{width})")
        elif letter.isascii() and letter.isalpha():
            raise ValueError(
                f"Its date format {form!r} has {token!r}, which is not supported. Use yyyy-MM-dd HH:mm:ss."
            )
        else:
            literal = token[1:-1].replace("''", "'") or "'" if letter == "'" and len(token) > 1 else token
            pieces.append(pl.escape_regex(literal.lower()))
    return f"^(?<whole>{''.join(pieces)})$"


def read(text: pl.Series, form: str) -> pl.Series:
    """Read text, with null where it does not follow the format."""
    try:
        parts = text.str.to_lowercase().str.extract_groups(_pattern(form)).struct.unnest()
    except pl.exceptions.PolarsError:
        raise ValueError(f"Its date format {form!r} names a field twice. Mend it.") from None

    def number(name: str, default: int = 0) -> pl.Expr:
        return pl.col(name).cast(pl.Int64) if name in parts else pl.lit(default, pl.Int64)

    dated = not {"month", "name", "day", "yearday", "week"}.isdisjoint(parts.columns)
    year, month, hour = number("year", NO_YEAR if dated else 1970), number("month", 1), number("hour")
    year = pl.when(year < 69).then(year + 2000).when(year < 100).then(year + 1900).otherwise(year)
    if "name" in parts:
        month = pl.col("name").replace_strict(MONTHS, range(1, 13), default=None, return_dtype=pl.Int64)
    if "half" in parts:
        hour = hour % 12 + 12 * (pl.col("half") == "pm")
    day = pl.concat_str(year, month, number("day", 1), separator="-")
    if "week" in parts:
        day = pl.concat_str(year, pl.lit("-w"), number("week"), pl.lit("-"), number("weekday", 1))
    zone = pl.col("zone").str.replace(r"^(utc|gmt)([-+])", "${2}") if "zone" in parts else pl.lit("")
    zoned = pl.when(zone == "").then(day).otherwise(pl.concat_str(day, pl.lit(" 00:00 "), zone))
    # Java counts this field in milliseconds, whatever its width.
    seconds = 86_400 * (number("yearday", 1) - 1) + 3600 * (hour % 24) + 60 * number("minute") + number("second")
    valid = pl.col("whole").is_not_null() & (hour <= 24) & (number("minute") < 60) & (number("second") <= 60)
    found = parts.select(
        day=pl.when(valid).then(zoned), time=pl.duration(milliseconds=1000 * seconds + number("fraction"))
    )
    return (dates.read(found["day"])["dmy"] + found["time"].cast(pl.Duration("us"))).alias("")
