"""Tell free text from categories, names and codes, which are written in letters too."""

import polars as pl

from csslm.tables.cells import names

_SAMPLE, _FIRST_CHARACTERS, _LEAST_DISTINCT = 2000, 200, 10
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}]"
# Cells keep being new if this share of them come only once.
_LEAST_NEW = 0.3


def is_text(name: str, values: pl.Series) -> bool:
    """Tell cells of several words that keep being new, or that are a few sentences with numbers filled in."""
    if values.dtype != pl.String or (distinct := values.drop_nulls().unique()).len() < _LEAST_DISTINCT:
        return False
    some = distinct.str.slice(0, _FIRST_CHARACTERS).sort().gather_every(len(distinct) // _SAMPLE + 1)
    # About two characters of a script without spaces make a word. A code or an address has none that spaces set apart.
    signs = some.str.count_matches(_UNSPACED) / 2
    rest, named = some.str.replace_all(_UNSPACED, " "), names.says_text(name)
    pieces = rest.str.count_matches(r"[^\s,;]+") + signs
    words = rest.str.count_matches(r"\b[\p{L}\p{M}]{2,}\b") + signs
    if ((pieces >= 3 - named) & (words >= 2 - named)).sum() < 0.4 * len(some):
        return False
    if values.drop_nulls().is_unique().sum() >= _LEAST_NEW * values.count():
        return True
    sizes = some.str.replace_all(r"\w*\d\w*", "0").alias("template").value_counts()["count"]
    filled = sizes.filter(sizes >= 5)
    return len(filled) > 1 and 2 * filled.sum() > len(some) and (named or 2 * (pieces >= 4).sum() > len(some))
