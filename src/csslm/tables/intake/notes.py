"""Notes for a caller in Python."""

import warnings
from collections.abc import Sequence


def warn_of(notes: Sequence[str]) -> None:
    """Raise notes as warnings."""
    for note in notes:
        warnings.warn(note, stacklevel=4)
