"""Write numbers for a person as their column has them: in its unit, with its decimal mark, and without stray digits."""

import re
from typing import NamedTuple

from csslm.tables.cells import units
from csslm.tables.cells.forms import Form
from csslm.tables.cells.guessing import DURATION
from csslm.tables.schema import Schema

# The words of a reason after which a number is in its column's unit. A count or a length of time is not.
_BEFORE_A_VALUE = r"usually|earlier|from|to|always|are|been|now|about|averaging"
_VALUE = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\d.%:-]| (?:rows?|different|\w*seconds?|minutes?|hours?|days?)\b)"
_STRAY_DIGITS = re.compile(r"-?\d+\.\d*(?:0{6}|9{6})\d{1,4}")


class Style(NamedTuple):
    unit: str = ""
    has_comma: bool = False

    @classmethod
    def of(cls, schema: Schema, name: str) -> "Style":
        unit, convention = schema.forms.get(name, Form()).unit, schema.conventions.get(name)
        return cls("s" if convention == DURATION else "" if unit == units.ONES else unit, convention == ",")

    def written(self, number: str) -> str:
        """Take a number as a program would write it."""
        number = f"{100 * float(number):.12g}" if self.unit == "%" else number
        number = number.replace(".", ",") if self.has_comma else number
        if self.unit in ("%", units.FACE_PERCENT):
            return f"{number}%"
        if len(self.unit) == 1 and self.unit in units.CURRENCIES and not self.has_comma:
            return re.sub(r"^-?", lambda sign: sign[0] + self.unit, number)
        return f"{number} {self.unit}".rstrip()


def restyled(reason: str, schema: Schema) -> str:
    """Rewrite each phrase of a reason that begins with the name of a number."""
    styles = {name: Style.of(schema, name) for name in {*schema.forms, *schema.conventions}}
    names = [name for name, style in styles.items() if style != Style() and schema.kinds.get(name) == "number"]
    if not names:
        return reason
    subjects = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

    def phrase(found: re.Match[str]) -> str:
        pattern, style = rf"(^ = |\b(?:{_BEFORE_A_VALUE}) )({_VALUE})", styles[found[1]]
        return found[1] + re.sub(pattern, lambda value: value[1] + style.written(value[2]), found[2])

    return re.sub(rf"(?:^|(?<=[;:] ))({subjects})( [^;]*)", phrase, reason)


def tidy(cell: object) -> str:
    """Write a cell, less the last digits that binary arithmetic left in it, as in 251.20000000000002."""
    text = "" if cell is None else str(cell)
    return f"{float(text):.13g}" if len(text) > 16 and _STRAY_DIGITS.fullmatch(text) else text


def apart(low: float, high: float) -> tuple[str, str]:
    """Write the ends of a range with four digits, or as many more as tell them apart."""
    digits = next((count for count in range(4, 16) if f"{low:.{count - 1}g}" != f"{high:.{count - 1}g}"), 13)
    first, last = (f"{float(f'{end:.{digits}g}') + 0.0:.15g}" for end in (low, high))
    return first, last
