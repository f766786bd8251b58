"""Write and read a model, without scikit-learn. docs/files.md describes the format."""

import os

from csslm.model_file import archive, checks, fields
from csslm.model_file.contents import Saved


def write(saved: Saved, path: str | os.PathLike[str]) -> None:
    """Write the current format, atomically."""
    archive.write(fields.tree_of(saved), path)


def read(path: str | os.PathLike[str]) -> Saved:
    """Read any released format, or raise ValueError with the reason that the file cannot be trusted."""
    tree = archive.read(path)
    with archive.suspecting(path):
        saved = fields.model_of(tree)
        checks.check(saved)
    return saved
