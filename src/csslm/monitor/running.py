"""Start judging rows with a monitor of any shape. Unlike `shapes`, this loads none of the code that learns."""

from typing import cast

from csslm.monitor.events.run import EventRun
from csslm.monitor.events.watcher import Events, EventState
from csslm.monitor.fitted import Fitted, Remembered
from csslm.monitor.fleet.run import FleetRun
from csslm.monitor.fleet.watcher import Fleet, FleetState
from csslm.monitor.judging import Judging
from csslm.monitor.limits import Limits
from csslm.monitor.series.run import Run
from csslm.monitor.series.watcher import State, Watcher
from csslm.partitions.workers import Workers


def run_of(fitted: Fitted, state: Remembered, limits: Limits, looks_back: bool, workers: Workers) -> Judging:
    if isinstance(fitted, Events):
        return EventRun(fitted, cast(EventState, state), limits, looks_back, workers)
    if isinstance(fitted, Fleet):
        return FleetRun(fitted, cast(FleetState, state), limits, looks_back, workers)
    return Run(cast(Watcher, fitted), cast(State, state), limits, looks_back, workers.n_jobs)
