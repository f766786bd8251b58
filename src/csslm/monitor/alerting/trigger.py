"""Which of a series' rows alarm, given its channels and its budget.

An onset is a row in which a channel is high out of calm, or leaps above what it has lately been. It may use more of
the alarm budget than the alarms that follow on. However long a fault lasts, it thus leaves room for the next.
"""

from typing import Any

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.monitor.alerting.budget import BURST_BUDGET, LEAP, QUIET_ROWS, Alarms, Budgets, Limits, rise, spent

# A series' memory counts down from its last unusual row, and has what each channel has lately been.
_DISTURBED, _MARKS = 0, 1
# So many rows count as lately.
_LATELY = 48.0
_rise, _spent = helper(rise), helper(spent)


def fresh_memory(channels: int) -> Floats:
    return np.zeros(_MARKS + channels)


def restart(memories: Floats) -> None:
    """Let the next unusual row be an onset."""
    memories[:, _DISTURBED] = 0.0


def pulled(channels: Floats, starts: Ints, limits: Limits, budgets: Budgets, memories: Floats) -> Alarms:
    """Judge runs of rows, whose channels are by row. The budgets and each run's memory are carried on."""
    found = Alarms.empty(len(channels))
    arguments: tuple[Any, ...] = (channels, starts, limits, *budgets, memories, *found)
    _pull(*arguments)
    return found


@usual(Job.MONITORING)
@compiled
def _pull(
    channels: Matrix[Floats],
    starts: Ints,
    limits: Limits,
    budgets_used: Out[Floats],
    slots: Ints,
    capacities: Floats,
    memories: Out[Matrix[Floats]],
    flagged: Out[Bools],
    active: Out[Bools],
    thresholds: Out[Floats],
    culprits: Out[Ints],
) -> None:
    run = 0
    for row in range(len(channels)):
        run += row == starts[run + 1]
        memory, budget_used, most = memories[run], budgets_used[slots[run]], capacities[run]
        score = onset = -np.inf
        highest = newest = 0
        for channel in range(channels.shape[1]):
            level, mark = channels[row, channel], memory[_MARKS + channel]
            score, highest = (level, channel) if level > score else (score, highest)
            if level > onset and (not memory[_DISTURBED] or level > mark + LEAP):
                onset, newest = level, channel

        threshold = limits.threshold + _rise(budget_used, most) if limits.is_tracked else limits.threshold
        is_onset = onset > threshold
        follows_on = score > limits.threshold + _rise(budget_used, BURST_BUDGET)
        flagged[row] = alarm = most > 0 and (is_onset or follows_on if limits.is_tracked else score > threshold)
        active[row] = score > limits.active
        thresholds[row] = threshold
        culprits[row] = newest if is_onset else highest
        budgets_used[slots[run]] = _spent(budget_used, alarm, limits.rate, limits.is_tracked) if most else budget_used
        is_disturbed = alarm or (memory[_DISTURBED] > 0 and active[row])
        memory[_DISTURBED] = QUIET_ROWS + 1.0 if is_disturbed else max(memory[_DISTURBED] - 1.0, 0.0)
        for channel in range(channels.shape[1]):
            step = max(channels[row, channel], 0.0) - memory[_MARKS + channel]
            memory[_MARKS + channel] += step if alarm and step > 0 else step / _LATELY
