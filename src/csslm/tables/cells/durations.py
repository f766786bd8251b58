"""Lengths of time as people and programs write them, in seconds."""

import polars as pl

_AMOUNT = r"\d+(?:\.\d+)?"
_CLOCK = (
    r"^(?:(?<days>-?\d+) days?,? ?\+?)?(?<minus>-)?"
    rf"(?:(?<hours>\d+):(?<minutes>[0-5]\d)(?::(?<seconds>[0-5]{_AMOUNT}))?)?$"
)
_WORDS = (
    rf"^(?<minus>-)?p?(?:(?<days>{_AMOUNT}) ?d(?:ays?)?,? ?)?t?(?:(?<hours>{_AMOUNT}) ?h(?:(?:ou)?rs?)?,? ?)?"
    rf"(?:(?<minutes>{_AMOUNT}) ?m(?:in(?:ute)?s?)?,? ?)?(?:(?<seconds>{_AMOUNT}) ?s(?:ec(?:ond)?s?)?)?$"
)
_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


def read(text: pl.Series) -> pl.Series:
    """Read "50:00:00", "1 day, 2:00:00", "PT1H30M" or "1h 30m", with null for anything else. "1:30" is 90 minutes."""
    amounts = [pl.col(name).cast(pl.Float64) * size for name, size in _SECONDS.items()]
    total = pl.when(pl.any_horizontal(amount.is_not_null() for amount in amounts)).then(pl.sum_horizontal(amounts))
    signed = pl.when(pl.col("minus").is_null()).then(total).otherwise(-total)
    # "12D" is a seat or a code.
    lower = text.str.replace(r"^\d+[A-Z]$", "").str.to_lowercase()
    clock, words = (
        lower.str.extract_groups(form).struct.unnest().select(signed).to_series() for form in (_CLOCK, _WORDS)
    )
    return clock.fill_null(words).alias("")


def typed(text: pl.Series) -> pl.Series:
    """Read lengths of time as Polars durations, to the microsecond."""
    return (read(text) * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))


def written(seconds: float) -> str:
    """Write a length of time as a spreadsheet shows it, such as "50:00:00"."""
    minutes, rest = divmod(round(abs(seconds) * 1e6), 60_000_000)
    clock = f"{minutes // 60}:{minutes % 60:02d}:{rest / 1e6:09.6f}".rstrip("0").removesuffix(".")
    return "-" * (seconds < 0) + clock
