"""Dates that are stored as numbers: Unix times, spreadsheet day counts, years, and digits such as 20240130.

A moment is a float count of microseconds since 1970, and NaN stands for none. Only NumPy is used here.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Floats
from csslm.tables.cells import names

_DAY = 86_400e6
# Unix seconds of 1973 and 2100. The ranges of the four units then do not overlap.
_UNIX = (1e8, 4.1e9)
_YEARS = (1800, 2199)
# A few zeros or other sentinels do not stop a column from being Unix times.
_LEAST_SHARE = 0.95


class Scheme(NamedTuple):
    title: str
    to_moments: Callable[[Floats], Floats]
    to_numbers: Callable[[Floats], Floats]


def _counting(title: str, unit: float, zero: float, span: tuple[float, float], step: float = 1.0) -> Scheme:
    """A count of `unit` microseconds that is `zero` in 1970, valid within `span` and read to the nearest `step`."""

    def to_moments(numbers: Floats) -> Floats:
        valid = np.where((numbers >= span[0]) & (numbers <= span[1]), numbers, np.nan)
        return np.round((valid - zero) * (unit / step)) * step

    return Scheme(title, to_moments, lambda moments: moments / unit + zero)


def _from_digits(layout: str, numbers: Floats) -> Floats:
    """Read digits laid out as in "yyyymmdd", with q for the quarter, w the ISO week, and h, n and s for the clock."""
    valid = (numbers >= 0) & (numbers < 10.0 ** len(layout)) & (numbers == np.floor(numbers))
    digits = np.where(valid, numbers, 0).astype(np.int64)
    ranges = {"q": (1, 4), "m": (1, 12), "w": (1, 53), "d": (1, 31), "h": (0, 24), "n": (0, 59), "s": (0, 59)}
    part = {letter: np.full(len(digits), low) for letter, (low, _) in ranges.items()}
    part["y"] = np.full(len(digits), 1970)
    for letter in set(layout):
        part[letter] = digits // 10 ** (len(layout) - 1 - layout.rindex(letter)) % 10 ** layout.count(letter)
    if layout.count("y") == 2:
        part["y"] = part["y"] + np.where(part["y"] < 69, 2000, 1900)
    for letter, (low, high) in (ranges | {"y": _YEARS}).items():
        valid &= (part[letter] >= low) & (part[letter] <= high)
    month = (12 * (part["y"] - 1970) + part["m"] - 1 + 3 * (part["q"] - 1)).astype("M8[M]")
    days = month.astype("M8[D]") + (part["d"] - 1)
    valid &= days.astype("M8[M]") == month
    count = days.astype(np.int64)
    if "w" in layout:
        # The first week is that of January 4, and 1970 began on a Thursday.
        count = count + 3 - (count + 6) % 7 + 7 * (part["w"] - 1)
    return np.where(valid, count * _DAY + 1e6 * (3600 * part["h"] + 60 * part["n"] + part["s"]), np.nan)


def _to_digits(layout: str, moments: Floats) -> Floats:
    # A week belongs to the year of its Thursday.
    times = (np.nan_to_num(moments) + 3 * _DAY * ("w" in layout)).astype(np.int64).astype("M8[us]")
    years, months, days = (times.astype(f"M8[{unit}]") for unit in "YMD")
    month, seconds = months.astype(np.int64) % 12, (times - days).astype(np.int64) // 10**6
    part = {
        "y": years.astype(np.int64) + 1970,
        "q": month // 3 + 1,
        "m": month + 1,
        "w": (days - years).astype(np.int64) // 7 + 1,
        "d": (days - months).astype(np.int64) + 1,
        "h": seconds // 3600,
        "n": seconds // 60 % 60,
        "s": seconds % 60,
    }
    places = {letter: 10 ** (len(layout) - 1 - layout.rindex(letter)) for letter in set(layout)}
    digits = sum(part[letter] % 10 ** layout.count(letter) * place for letter, place in places.items())
    return np.where(np.isnan(moments), np.nan, digits)


def _from_years(numbers: Floats) -> Floats:
    whole = np.floor(numbers)
    return _from_digits("yyyy", whole) + np.round((numbers - np.nan_to_num(whole)) * 365) * _DAY


_UNITS = {"unix-s": ("seconds", 1e6), "unix-ms": ("milliseconds", 1e3), "unix-us": ("microseconds", 1.0)}
_UNITS["unix-ns"] = ("nanoseconds", 1e-3)
CLOCKS = ("hhnn", "hhnnss")
_FULL_DATES = ("yyyymmdd", "yyyymmddhh", "yyyymmddhhnn", "yyyymmddhhnnss")
_LAYOUTS = (*_FULL_DATES, "yyyymm", "yyyyww", "yyyyq", "yymmdd", "ddmmyyyy", "mmddyyyy", *CLOCKS)

#: A model file holds these names.
SCHEMES = {
    **{
        name: _counting(f"Unix {word}", unit, 0.0, (-2.2e15 / unit, 7.2e15 / unit))
        for name, (word, unit) in _UNITS.items()
    },
    "serial": _counting("spreadsheet day numbers", _DAY, 25_569, (25_569, 62_094), 1e6),
    "serial-1904": _counting("spreadsheet day numbers from 1904", _DAY, 24_107, (24_107, 60_632), 1e6),
    "seconds": _counting("lengths of time in seconds", 1e6, 0.0, (0.0, 7.2e9)),
    "yyyy.mm": Scheme(
        "YYYY.MM",
        lambda numbers: _from_digits("yyyymm", (100 * numbers).round(6)),
        lambda moments: _to_digits("yyyymm", moments) / 100,
    ),
    "year": Scheme("calendar years", _from_years, partial(_to_digits, "yyyy")),
    **{
        layout: Scheme(layout.replace("n", "m").upper(), partial(_from_digits, layout), partial(_to_digits, layout))
        for layout in _LAYOUTS
    },
}
SERIALS, BY_DATE_ORDER = ("serial", "serial-1904"), {"dmy": "ddmmyyyy", "mdy": "mmddyyyy"}


def to_moments(numbers: Floats, scheme: str) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        return SCHEMES[scheme].to_moments(numbers)


def share_read(numbers: Floats, scheme: str) -> float:
    """Return the share of the numbers that are likely dates under a scheme."""
    numbers = numbers[~np.isnan(numbers)]
    moments = to_moments(numbers, scheme)
    likely = (moments >= 1e6 * _UNIX[0]) & (moments <= 1e6 * _UNIX[1]) if scheme in _UNITS else ~np.isnan(moments)
    return float(likely.mean()) if len(numbers) else 0.0


def fitting(numbers: Floats, schemes: Sequence[str], least: float = _LEAST_SHARE) -> list[str]:
    """Keep the schemes that read nearly all the numbers. A few of them are tried first, which is quicker."""
    known = numbers[~np.isnan(numbers)]
    some = known[:: len(known) // 100 + 1]
    return [scheme for scheme in schemes if share_read(some, scheme) and share_read(numbers, scheme) >= least]


def is_a_clock(numbers: Floats, scheme: str) -> bool:
    """Small counts are valid times of day too. A clock shows many hours, and minutes from all round the dial."""
    minutes = np.unique(to_moments(numbers[~np.isnan(numbers)], scheme) // 60e6)
    return len(minutes) >= 20 and len(np.unique(minutes // 60)) >= 2 and minutes.max() >= 300


def suggested_by(name: str, serial: str) -> list[str]:
    """List the schemes that a name speaks for, the likeliest first. `serial` is the file's own day count."""
    if names.says_code(name) or names.says_measure(name) or names.says_duration(name):
        return []
    # Eight digits or more that are always a valid date need no name.
    found = list(_FULL_DATES)
    part = names.mentioned_part(name)
    name_words = names.words(name)
    if names.says_time(name):
        found += {"week": ["yyyyww"], "quarter": ["yyyyq"], "year": ["year"]}.get(part or "", [])
        found += ["yyyymm", "yyyy.mm"] * (part == "month" or "period" in name_words or "date" in name_words)
        found += ["year"] * (name_words in (["period"], ["date"]))
        found += [serial] * names.says_date(name) + ["yymmdd", *BY_DATE_ORDER.values()] * ("date" in name_words)
        found += [*_UNITS, *CLOCKS * any(word.endswith(("time", "zeit")) for word in name_words)]
    return found


def possible_for(name: str, serial: str) -> list[str]:
    """List every scheme for a column that is known to hold dates, the likeliest first."""
    others = [
        *_FULL_DATES,
        "year",
        "yyyymm",
        "yyyy.mm",
        serial,
        "yymmdd",
        *BY_DATE_ORDER.values(),
        *_UNITS,
        "yyyyww",
        "yyyyq",
    ]
    return list(dict.fromkeys([*suggested_by(name, serial), *others]))


def scheme_of(name: str, numbers: Floats, earlier: str | None, serial: str = "serial") -> list[str]:
    """Return the schemes that could read a column of dates. Training's is the only one while it reads half."""
    if earlier in SCHEMES and share_read(numbers, earlier) >= 0.5:
        return [earlier]
    possible = possible_for(name, serial)
    found = fitting(numbers, possible) or fitting(numbers, possible, 0.5)
    return found or [earlier if earlier in SCHEMES else serial]
