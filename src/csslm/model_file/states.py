"""A monitor's state in a file of its own, which is small enough to write after every row."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from csslm.model_file import archive, monitor_checks
from csslm.model_file.codecs import TEXT, list_of
from csslm.model_file.contents import STATE_KIND
from csslm.model_file.monitor_fields import STATE
from csslm.monitor.fitted import Fitted, Remembered


class Kept(NamedTuple):
    """A state, and the alarms that it has counted but that may not have reached their reader."""

    state: Remembered
    unsent: list[str]


def _fit_of(watcher: Fitted) -> str:
    """Name a fit by what no later format will change."""
    return hashlib.sha256(watcher.calibration.scores.astype("<f8").tobytes()).hexdigest()


def write(kept: Kept, watcher: Fitted, path: Path) -> None:
    """Replace the file. Once this returns, it is on the disk."""
    tree = {"class": STATE_KIND, "fit": _fit_of(watcher), "state": STATE.write(kept.state), "unsent": kept.unsent}
    archive.write(tree, path)


def read(path: Path, watcher: Fitted) -> Kept:
    """Read a state of this monitor, or raise ValueError with the reason that the file is none."""
    advice = "To start again from the end of training, name a new file with --state."
    try:
        tree = archive.read(path)
        with archive.suspecting(path):
            if tree["class"] == STATE_KIND and tree["fit"] == _fit_of(watcher):
                kept = Kept(STATE.read(tree["state"]), list_of(TEXT).read(tree["unsent"]))
                monitor_checks.check_state(kept.state, watcher)
                return kept
    except ValueError as error:
        cause = str(error) if "newer" in str(error) else f"{path} is damaged, or is no monitor's state."
        raise ValueError(f"{cause} {advice}") from None
    held = "the state of another fit" if tree["class"] == STATE_KIND else "a model, and not a state"
    raise ValueError(f"{path} holds {held}. {advice}")
