"""Write and read a model, without scikit-learn. docs/files.md describes the format."""

import os
from pathlib import Path

from csslm.model_file import archive, checks, monitor_checks, trees
from csslm.model_file.contents import STATE_KIND, Saved, SavedMonitor
from csslm.monitor.store import database


def write(saved: Saved, path: str | os.PathLike[str], compresses: bool = True) -> None:
    """Write the current format, atomically. Without compression that takes a tenth of the time."""
    archive.write(trees.tree_of(saved), path, compresses)


def read(path: str | os.PathLike[str]) -> Saved:
    """Read any released format, or raise ValueError with the reason that the file cannot be trusted."""
    tree = {"class": STATE_KIND} if database.is_one(Path(path)) else archive.read(path)
    if isinstance(tree, dict) and tree.get("class") == STATE_KIND:
        raise ValueError(
            f"{path} holds only a monitor's state. Name the monitor's model file, and pass this as --state."
        )
    with archive.suspecting(path):
        saved = trees.model_of(tree)
        if isinstance(saved, SavedMonitor):
            monitor_checks.check(saved)
        else:
            checks.check(saved)
    return saved
