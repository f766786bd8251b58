"""Respell the dates of server logs, and months, quarters and weeks, in a form that `dates` reads.

A period stands for its first day.
"""

import polars as pl

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: Where a date names no year, it falls in this leap year, in which no table is written.
NO_YEAR = 1904

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?)"
)
_YEAR, _CLOCK = r"(?:1[89]|2[01])\d\d", r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"
#: Every form below has one of these, and most codes have none.
WORTH_RESPELLING = rf"{_YEAR}|\d:\d| \d\d?\.\d\d|{_MONTH}.*\d|\d.*{_MONTH}|^(fy|q[1-4]|[1-4]q|h[12])"
_ZONES = {
    "edt": "-04",
    "est": "-05",
    "cdt": "-05",
    "cst": "-06",
    "mdt": "-06",
    "mst": "-07",
    "pdt": "-07",
    "pst": "-08",
    "bst": "+01",
    "cet": "+01",
    "cest": "+02",
    "eet": "+02",
    "eest": "+03",
    "jst": "+09",
}
# Each pattern must match a whole cell, and $1 and so on are its groups. A cell may pass through several.
_RULES = (
    (r"\[(.*)\]", "$1"),
    (r"(.*\d) \([a-z ]+\)", "$1"),
    *((rf"(.*\d|.* [ap]m) {name}( \d{{4}})?", f"$1 {offset}$2") for name, offset in _ZONES.items()),
    (r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? (.*)", "$1"),
    # Spaces or dots where most write other marks.
    (rf"(\d\d?) (\d\d?) ({_YEAR})((?: .*)?)", "$1/$2/$3$4"),
    (rf"({_YEAR}) (\d\d?) (\d\d?)((?: .*)?)", "$1-$2-$3$4"),
    (r"(\d+[-/.]\d+[-/.]\d+[t ]\d\d?)[. ](\d\d)[. ](\d\d(?:\D.*)?)", "$1:$2:$3"),
    (r"(\d+[-/.]\d+[-/.]\d+[t ]\d\d?)[. ](\d\d)", "$1:$2"),
    # Some loggers pad neither the hour, the minute, the second nor the milliseconds.
    (r"((?:.*[-t_ ])?)(\d:\d\d?:\d.*)", "${1}0$2"),
    (r"((?:.*[-t_ ])?\d\d:)(\d:\d.*)", "${1}0$2"),
    (r"((?:.*[-t_ ])?\d\d:\d\d:)(\d(?:\D.*)?)", "${1}0$2"),
    (r"(.*:\d\d:\d\d):(\d{3})", "$1.$2"),
    *((rf"(.*[-t_ ]\d\d:\d\d:\d\d):(\d{{{size}}})", f"$1.{'0' * (3 - size)}$2") for size in (1, 2)),
    # Logs: ctime, the common log format, syslog, logcat, and stamps that are safe in file names.
    (rf"({_MONTH}) (\d\d?) ({_CLOCK}(?: \S+)?) (\d{{4}})", "$1 $2 $4 $3"),
    (rf"(\d\d?)[-/]?({_MONTH})[-/]?(\d{{4}}|\d\d)(?:[: ]({_CLOCK}.*))?", "$1 $2 $3 $4"),
    (rf"({_MONTH} \d\d?)( {_CLOCK})?", f"$1 {NO_YEAR}$2"),
    (rf"(\d\d?)[- ]({_MONTH})( {_CLOCK})?", f"$1 $2 {NO_YEAR}$3"),
    (rf"([0-3]\d)-([0-3]\d)( {_CLOCK})|([0-3]?\d)/([0-3]?\d)( {_CLOCK})", f"$1$4/$2$5/{NO_YEAR}$3$6"),
    (rf"([0-3]?\d\.[01]?\d)\.?( {_CLOCK})", f"$1.{NO_YEAR}$2"),
    (rf"({_YEAR})[-:.]?(\d\d)[-:.]?(\d\d)[-t_ ](\d\d)[-:.]?(\d\d)(?:[-:.]?(\d\d))?(.*)", "$1-$2-$3 $4:$5:$6$7"),
    (r"(.* \d\d:\d\d):(\D.*)?", "$1$2"),
    (rf"({_YEAR}-\d\d-\d\d)[t ](\d\d)", "$1 $2:00"),
    # Periods.
    (rf"({_YEAR}-\d\d-\d\d)/{_YEAR}-\d\d-\d\d", "$1"),
    (rf"({_YEAR})[-/m](0[1-9]|1[0-2]|[1-9])", "$1-$2-1"),
    (rf"(\d\d?)[-/]({_YEAR})", "$2-$1-1"),
    (rf"({_YEAR})[-/ ]?({_MONTH})", "1 $2 $1"),
    (rf"({_MONTH})(?:[-/ .,]*({_YEAR})|(?:[-/]| ?')(\d\d))", "1 $1 $2$3"),
    (rf"(?:fy ?)?({_YEAR})[-/]{_YEAR}|fy ?({_YEAR})", "$1$2-1-1"),
    (r"fy ?(\d\d)", "20$1-1-1"),
    (r"([1-4])q(.*)", "q$1 $2"),
    (rf"(q[1-4]|h[12])[-/ ']*(?:fy ?)?({_YEAR})", "$2$1"),
    (r"(q[1-4]|h[12])(?:[-/ ']+|[- ]?fy)([0-6]\d)", "20$2$1"),
    *(
        (rf"(?:fy ?)?({_YEAR})[-/ .]?(?:{period})", f"$1-{month}-1")
        for period, month in (("q1|h1", 1), ("q2", 4), ("q3|h2", 7), ("q4", 10))
    ),
    (rf"w(?:eek|k)? ?(\d\d?)[-/ ,]+({_YEAR})", "$2-w$1"),
)
_WEEK = rf"^(?<year>{_YEAR})[-/ ]?w(?:eek|k)? ?(?<week>[0-4]?\d|5[0-3])(?:-?(?<day>[1-7]))?$"


def respelled(text: pl.Series, weeks: bool) -> pl.Series:
    """Rewrite lower-case text. With `weeks`, "2024-05" is the fifth week and not May."""
    text = text.str.replace_all(r"\s+", " ")
    rules = [(rf"({_YEAR})[-/](\d\d?)", "$1-w$2")] * weeks + list(_RULES)
    for pattern, template in rules:
        for group in "1234567":
            template = template.replace(f"${group}", f"${{{group}}}")
        text = text.str.replace(f"^(?:{pattern})$", template)
    return _mondays(text).fill_null(_seasons(text)).fill_null(text.str.strip_chars_end())


def _mondays(text: pl.Series) -> pl.Series:
    """Read ISO weeks. The first is that of January 4."""
    parts = text.str.extract_groups(_WEEK).struct.unnest().cast(pl.Int64)
    fourth = pl.date("year", 1, 4)
    days = 7 * (pl.col("week") - 1) + pl.col("day").fill_null(1) - fourth.dt.weekday()
    return parts.select((fourth + pl.duration(days=days)).cast(pl.String).alias("")).to_series()


def _seasons(text: pl.Series) -> pl.Series:
    """Read a year that runs into the next, such as "2023-24"."""
    parts = text.str.extract_groups(rf"^(?:fy ?)?(?<year>{_YEAR})[-/](?<next>\d\d)$").struct.unnest().cast(pl.Int64)
    follows = (pl.col("year") + 1) % 100 == pl.col("next")
    return parts.select(pl.when(follows).then(pl.format("{}-1-1", "year")).alias("")).to_series()
