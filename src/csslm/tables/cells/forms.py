"""What a column's cells have in them besides their values."""

from collections.abc import Sequence
from typing import NamedTuple


class Form(NamedTuple):
    """A model keeps it, so that later cells are read alike."""

    #: The unit of the numbers, as `units` names it.
    unit: str = ""
    #: The words that stand for a missing value.
    blanks: Sequence[str] = ()
    #: The zone whose wall clock the dates are read by, as `zones.learnt` gives it. Without one it is UTC.
    zone: str = ""
