"""Numbers as people write them: either decimal mark, grouped thousands, accountants' minus, and units."""

from typing import NamedTuple

import polars as pl

_CURRENCIES = "$€£¥₹₩₽₺"
_PARTS = (
    rf"^(?<open>[-+(]?)\s?(?<before>[{_CURRENCIES}]|[A-Z]{{3}} )?\s?(?<sign>[-+(]?)"
    r"(?<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)(?<exponent>[eE][-+]?[0-9]+)?"
    rf"\s?(?<after>[{_CURRENCIES}%]|°?[\p{{L}}/]{{1,6}}[23]?)?(?<close>[-)]?)$"
)


def _shape(decimal: str, group: str) -> str:
    western, indian = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+", r"[1-9]\d?(?:,\d\d)+,\d{3}"
    return rf"^(?:\d*|{western}{f'|{indian}' if group == ',' else ''})(?:[{decimal}]\d*)?$"


class Readings(NamedTuple):
    """A column read with each decimal mark, null where a cell is no number that way, and its unit if any."""

    point: pl.Series
    comma: pl.Series
    unit: str

    def under(self, decimal: str) -> pl.Series:
        """Return the reading for "." or ","."""
        return self.point if decimal == "." else self.comma

    def evidence(self) -> str | None:
        """Return the mark under which more cells are numbers, if there is one."""
        lead = self.comma.null_count() - self.point.null_count()
        return None if lead == 0 else "." if lead > 0 else ","

    def first_disagreement(self) -> int | None:
        """Return the first row that is a different number under each mark."""
        rows = (self.point != self.comma).fill_null(False).arg_true()
        return rows[0] if len(rows) else None


def read(text: pl.Series) -> Readings:
    """Read cleaned text. One unit may follow or precede the numbers, and "12%" is 0.12."""
    parts = text.str.replace_all("[−–]", "-").str.replace_all("’", "'").str.extract_groups(_PARTS).struct.unnest()
    parts = parts.with_columns(
        unit=pl.concat_str("before", "after", ignore_nulls=True).str.strip_chars(),
        marks=pl.concat_str("open", "sign", "close"),
        infinite=pl.when(text.str.contains("^[-+]?(?i:inf|infinity|∞)$")).then(
            pl.when(text.str.starts_with("-")).then(-float("inf")).otherwise(float("inf"))
        ),
    )
    units = parts.filter(pl.col("digits").is_not_null())["unit"]
    unit = units.filter(units != "").mode().min() or ""
    assert isinstance(unit, str)
    # A currency sign may be on some cells only. Any other unit might be a multiplier, as in "5k".
    is_currency = unit in _CURRENCIES
    if not is_currency and (units == unit).sum() * 2 <= len(units):
        unit = ""
    fits = pl.col("unit").is_in([unit, ""] if is_currency else [unit]) & pl.col("marks").is_in(["", "+", "-", "()"])
    sign = pl.when(pl.col("marks").is_in(["-", "()"])).then(-1.0).otherwise(1.0)

    def value(decimal: str, group: str) -> pl.Expr:
        plain = pl.col("digits").str.replace_all(f"[{group}' ]", "").str.replace(",", ".", literal=True)
        number = pl.concat_str(plain, "exponent", ignore_nulls=True).cast(pl.Float64, strict=False)
        number = pl.when(fits & pl.col("digits").str.contains(_shape(decimal, group))).then(sign * number)
        return pl.coalesce(number / 100 if unit == "%" else number, "infinite")

    both = parts.select(point=value(".", ","), comma=value(",", "."))
    return Readings(both["point"], both["comma"], unit)
