"""The times of the rows that were lately reported as parts of incidents.

A result has no column of times, so that it can be put beside its table. To list its incidents, its rows are found again
here, by their incident and their score. Nothing here bears on a verdict, and none of it is saved.
"""

from collections import deque

import numpy as np
import polars as pl

from csslm.history.clock import Clock
from csslm.kernels.arrays import Floats
from csslm.monitor import incidents
from csslm.monitor.incidents import Verdicts

_MOST_ROWS, _MOST_CALLS = 2_000_000, 20_000
_KEY = ["incident", "score"]


class Ledger:
    def __init__(self) -> None:
        self._calls: deque[Floats] = deque()
        self._rows = 0

    def enter(self, verdicts: Verdicts, still_open: int) -> None:
        """`still_open` is an incident that these rows leave open, and that the monitor's own state will not show."""
        if not len(rows := np.flatnonzero(verdicts.incidents)):
            return
        numbers = verdicts.incidents[rows]
        marks = verdicts.warm[rows], numbers == still_open
        self._calls.append(np.array([numbers, verdicts.scores[rows], verdicts.moments[rows], *marks]))
        self._rows += len(rows)
        while len(self._calls) > 1 and (self._rows > _MOST_ROWS or len(self._calls) > _MOST_CALLS):
            self._rows -= self._calls.popleft().shape[1]

    def listed(self, found: pl.DataFrame, still_open: int, clock: Clock) -> pl.DataFrame:
        """Return the incidents among some verdicts. `still_open` is the one that is open in the monitor's state."""
        entries = np.concatenate([np.empty((5, 0)), *self._calls], axis=1)
        known = pl.DataFrame(dict(zip([*_KEY, "moment", "warm", "open"], entries, strict=True)))
        found = found.cast(dict.fromkeys(_KEY, pl.Float64)).drop_nulls(_KEY).drop_nans(_KEY)
        if (lost := found.join(known, _KEY, "anti")).height:
            raise ValueError(
                f"This monitor does not know when incident {lost['incident'][0]:.0f} was. Pass what its own score or "
                "update lately returned, with the scores unchanged. A loaded monitor knows only what it has since."
            )
        rows = known.unique([*_KEY, "moment"], keep="last").join(found.unique(_KEY), _KEY).sort("moment")
        verdicts = Verdicts.blank(rows.height)._replace(
            moments=rows["moment"].to_numpy(),
            scores=rows["score"].to_numpy(),
            flagged=rows["anomaly"].to_numpy() > 0,
            warm=rows["warm"].to_numpy() > 0,
            incidents=rows["incident"].cast(pl.Int64).to_numpy(),
            reasons=np.array(rows["reason"].fill_null("").to_list(), object),
        )
        listed, last = list(incidents.summaries(verdicts)), dict(rows.select("incident", "open").iter_rows())
        return incidents.table(listed, [own.number == still_open or last[own.number] > 0 for own in listed], clock)
