"""The units that numbers are written with: their spellings, and which can be converted into one another."""

import re
from collections import Counter
from collections.abc import Mapping

CURRENCIES = "$€£¥₹₩₽₺"
#: Two more units that a column may have: a percent sign that changes no value, and "5k" and "2M" multiplied out.
FACE_PERCENT, ONES = "% at face value", "ones"

# Each quantity's units, with their sizes. A unit's first spelling is its name. Capitals count where one has any.
_QUANTITIES: tuple[Mapping[str, float], ...] = (
    {"mg milligram": 1e-3, "g gr gram gramme": 1, "kg kilo kilogram": 1e3, "tonne": 1e6}
    | {"oz ounce": 28.349523125, "lb pound": 453.59237},
    {"mm millimetre millimeter": 1e-3, "cm centimetre centimeter": 0.01, "m metre meter": 1, "in inch inches": 0.0254}
    | {"km kilometre kilometer": 1e3, "ft foot feet": 0.3048, "yd yard": 0.9144, "mi mile": 1609.344},
    {"ml millilitre milliliter": 1e-3, "cl": 0.01, "dl": 0.1, "l L ltr litre liter": 1},
    {"ns": 1e-9, "μs us": 1e-6, "ms msec millisecond": 1e-3, "s sec second": 1, "min minute": 60, "h hr hour": 3600}
    | {"d day": 86_400, "wk week": 604_800},
    {"mo month": 1, "yr year": 12},
    {"B byte": 1, "kB KB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30},
    {"mW": 1e-3, "W watt": 1, "kW": 1e3, "MW": 1e6},
    {"Wh": 1, "kWh kwh KWH": 1e3, "MWh": 1e6},
    {"mV": 1e-3, "V volt": 1, "kV": 1e3},
    {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9},
    {"Pa": 1, "hPa mbar": 100, "kPa": 1e3, "bar": 1e5, "MPa": 1e6, "psi": 6894.757293168},
    {"km/h kmh kph": 1, "m/s": 3.6, "mph": 1.609344},
    {ONES: 1, "k K thousand": 1e3, "M mn mio million": 1e6, "bn billion": 1e9},
    *({spellings: 1} for spellings in ("% pct percent", "€ eur euro", "£ gbp", "$ usd dollar", "°C degc", "°F degf")),
)
_NAMES = {
    word: spellings.split()[0] for quantity in _QUANTITIES for spellings in quantity for word in spellings.split()
}
_SIZES = {
    spellings.split()[0]: (k, size) for k, quantity in enumerate(_QUANTITIES) for spellings, size in quantity.items()
}
# A known unit is the column's if it is on this share of the cells. On fewer, it is more likely a slip.
_LEAST_SHARE = 0.1


def name_of(written: str) -> str:
    """Return a unit's name, whatever its case, its plural, its full stop and a remark after that."""
    word = re.sub(r"\.( .*)?$| ?\(.*", "", written).strip() or written
    lower = word.lower() if len(word) > 1 else word
    forms = (word, lower, *[lower.removesuffix("s")] * (len(word) > 2))
    return next((_NAMES[form] for form in forms if form in _NAMES), forms[-1] if len(word) > 3 else word)


def is_known(name: str) -> bool:
    return name in _SIZES or (name != "" and name in CURRENCIES)


def factor(name: str, unit: str) -> float | None:
    """Return what takes a number in the named unit to its value in a column of the other, if anything does."""
    if name == "%" and unit in ("%", FACE_PERCENT):
        return 0.01 if unit == "%" else 1.0
    if name in (unit, ""):
        return 1.0
    (quantity, size), (wanted, unit_size) = _SIZES.get(name, (-1, 1)), _SIZES.get(unit, (-2, 1))
    return size / unit_size if quantity == wanted else None


def chosen(counts: Mapping[str, int]) -> str:
    """Choose a column's unit from the number of cells with each. The name "" is that of bare numbers."""
    named = Counter({name: count for name, count in sorted(counts.items()) if name})
    if not named:
        return ""
    ((unit, _),), total = named.most_common(1), sum(counts.values())
    share = sum(count for name, count in named.items() if factor(name, unit) is not None) / total
    if factor(unit, ONES) is not None and len(counts) > 1:
        return ONES if share > _LEAST_SHARE else ""
    if len(unit) == 1 and unit.isalpha():
        # A letter may be part of a code, as in "12A", or a multiplier.
        return unit if share > 1 - _LEAST_SHARE or (share > 0.5 and is_known(unit) and unit != "m") else ""
    return unit if unit in CURRENCIES or share > (_LEAST_SHARE if is_known(unit) else 0.5) else ""
