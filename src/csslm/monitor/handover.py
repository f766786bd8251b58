"""What a new model takes over from the state of an old one."""

import numpy as np

from csslm.history.entities.keys import FEED
from csslm.history.table import Table
from csslm.kernels.arrays import Ints
from csslm.monitor.alerting import silences
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest import clocks
from csslm.monitor.ingest.clocks import ClockSlot
from csslm.monitor.state import DEADLINES, INCIDENT_BUDGETS, STREAMS, State


def carried_on(model: Fitted, old: State, new: State) -> tuple[State, Ints]:
    """Give the model's own state the old incidents, ids, budgets and mutes, and the old clocks where those are later.

    Also return those streams. Ranks rest on a model's columns, so any row of the time that the old streams saw
    counts as sent before.
    """
    seen = old.tables[STREAMS].select()
    # A refit may change the shape, and with it which streams there are.
    streams, before = seen.take((seen.keys == FEED.id) != model.has_members)
    after = new.tables[STREAMS].get(streams, model.unused_clock)
    is_later, times = before[:, ClockSlot.LAST] > after[:, ClockSlot.LAST], slice(ClockSlot.LAST, ClockSlot.COUNT)
    after[is_later, times] = before[is_later, times]
    after[is_later, ClockSlot.FORGOTTEN] = np.nextafter(before[is_later, ClockSlot.LAST], np.inf)
    after[is_later, ClockSlot.HEARD] = new.elapsed
    after[:, ClockSlot.OFFSET] = np.maximum(after[:, ClockSlot.OFFSET], after[:, ClockSlot.LAST] - new.elapsed)
    after[:, ClockSlot.BLIND_FROM] = np.minimum(before[:, ClockSlot.BLIND_FROM], before[:, ClockSlot.FIRST])
    after[:, ClockSlot.BLIND_TO] = clocks.trusted(before)
    after[:, ClockSlot.BUDGET_USED] = before[:, ClockSlot.BUDGET_USED]

    ids = model.roster.ids
    silent = ids[np.isin(ids, [incident.owner for incident in old.incidents if incident.is_silence])]
    deadlines = new.tables[DEADLINES].put(silent, np.tile(silences.NEVER, (len(silent), 1)))
    incidents = [incident._replace(expires=incident.expires - old.elapsed + new.elapsed) for incident in old.incidents]
    new = new.changed({STREAMS: new.tables[STREAMS].put(streams, after), DEADLINES: deadlines})
    if INCIDENT_BUDGETS in old.tables:
        owners, budgets_used = old.tables[INCIDENT_BUDGETS].select()
        new = new.changed(
            {INCIDENT_BUDGETS: Table.of(owners, budgets_used + np.array([0.0, new.elapsed - old.elapsed]))}
        )
    return new._replace(incidents=incidents, last_id=old.last_id, past=old.past, mutes=old.mutes), streams[is_later]
