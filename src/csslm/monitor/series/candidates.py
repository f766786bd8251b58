"""The stretches of one table that are worth asking a person about."""

from typing import NamedTuple

import numpy as np

from csslm.history.tracks import Derived
from csslm.kernels.arrays import Bools, Floats
from csslm.monitor.incidents import Verdicts
from csslm.monitor.scanning import MOST_CANDIDATES, Candidate
from csslm.monitor.series.alarms import QUIET_ROWS
from csslm.monitor.series.judge import RARE, SILENCE
from csslm.monitor.series.reasons import Reasons
from csslm.monitor.series.run import Seen
from csslm.monitor.series.watcher import Watcher

MOST_LABELLED_ROWS = 500
# A row is unusual from this level on. An answer is about the rows within so much of their stretch's peak.
_UNUSUAL, _CORE = 0.6 * RARE, 1.0


class Stretch(NamedTuple):
    """Some rows, the watcher that judged them, and the verdicts."""

    watcher: Watcher
    seen: Seen
    verdicts: Verdicts


def candidates(stretches: list[Stretch], known: Bools) -> list[Candidate]:
    """Return the highest first. None has a row that is `known` to be an anomaly."""
    levels = np.concatenate([own.seen.channels.levels.max(axis=1) for own in stretches])
    cells = np.concatenate([own.seen.channels.levels[:, SILENCE:].max(axis=1) for own in stretches])
    fading = np.concatenate([own.seen.channels.fading for own in stretches])
    flagged = np.concatenate([own.verdicts.flagged for own in stretches])
    scores = np.concatenate([own.verdicts.scores for own in stretches])
    unusual = np.flatnonzero(flagged | (cells > RARE) | ((levels > _UNUSUAL) & ~fading))
    groups = np.split(unusual, np.flatnonzero(np.diff(unusual) > QUIET_ROWS) + 1)
    groups = sorted((own for own in groups if len(own) and not known[own].any()), key=lambda own: -scores[own].max())
    starts = np.cumsum([0, *(len(own.verdicts.scores) for own in stretches)])
    found = []
    for rows in groups[:MOST_CANDIDATES]:
        peak = int(rows[scores[rows].argmax()])
        core = rows[flagged[rows]] if flagged[peak] else rows[levels[rows] >= levels[peak] - _CORE]
        core = np.union1d(core[:: len(core) // MOST_LABELLED_ROWS + 1], [peak])
        place = int(np.searchsorted(starts, peak, side="right")) - 1
        found.append(Candidate(peak, core, float(scores[peak]), *_described(stretches[place], peak - starts[place])))
    return found


def _described(stretch: Stretch, row: int) -> tuple[str, list[int], Floats]:
    rows, derived, waits, _, (levels, *_) = stretch.seen
    (first,), (reason,) = Reasons(stretch.watcher, rows, derived, waits, None).of(
        np.array([row]), levels.argmax(1), levels
    )
    direction = _direction(derived, row)
    sizes = (direction**2).sum(axis=1)
    far = [own for own in np.argsort(-sizes).tolist() if sizes[own] >= 0.4 * sizes.max()]
    return reason, list(dict.fromkeys([int(first)] * bool(0 <= first < len(sizes)) + far))[:3], direction.ravel()


def _direction(derived: Derived, row: int) -> Floats:
    views = derived.views[:, :, row]
    return views / (np.linalg.norm(views) or 1.0)
