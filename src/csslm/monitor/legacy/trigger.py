"""Which of a series' rows alarm, given its channels and its budget.

An onset is a row in which a channel is high out of calm, or leaps above what it has lately been. It may use more of
the alarm budget than the alarms that follow on. However long a fault lasts, it thus leaves room for the next.

A row is active, and keeps an incident open, while any channel is above a lower level that the budget does not raise.
Each channel is measured from its own running median, so that whatever lasts for long enough is the new usual.
"""

from typing import Any

import numpy as np

from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.signatures import Cube, Matrix, Out
from csslm.monitor.alerting.budget import BURST_BUDGET, LEAP, QUIET_ROWS, Alarms, Budgets, Limits, rise, spent
from csslm.monitor.legacy import settling
from csslm.monitor.legacy.channel_scoring import COLUMNS, SILENCE, Channels

# So many rows count as lately.
_LATELY = 48.0
# Once so many more rows have been fading than not, the detectors no longer keep an incident open.
_SURELY_FADED = 5.0
# Each incident that a bursty column opens by less than the second raises its own threshold by the first, up to the
# second. That wears off at this multiple of α a row.
_ALLOWANCE_STEP, _MOST_ALLOWANCE, _ALLOWANCE_DECAY = 1.0, 2.0, 0.05

#: A channel's memory.
_MARK, _MEDIAN, _ALLOWANCE, _SETTLING, CHANNEL_SIZE = 0, 1, 2, 3, 3 + settling.SIZE
#: The counts. All but the first count down: from the last row that had a high channel, an alarm, a sudden alarm, and a
#: part in a fault.
_FADED, _DISTURBED, _FOLLOWING_ON, _ECHOING, _IN_A_FAULT, COUNTS = range(6)
_rise, _spent = helper(rise), helper(spent)


def pulled(
    channels: Channels,
    starts: Ints,
    bursty: Bools | Ints,
    limits: Limits,
    budgets: Budgets,
    marks: Floats,
    counts: Floats,
) -> Alarms:
    """Judge runs of rows, and carry on the budgets, and each run's memory of its channels and its counts."""
    found = Alarms.empty(len(channels.scores))
    arguments: tuple[Any, ...] = (*channels, starts, bursty, *limits[:5], *budgets, marks, counts, *found)
    _pull(*arguments)
    return found


@compiled
def _pull(
    levels: Matrix[Floats],
    settled: Floats,
    fading: Bools,
    scores: Floats,
    starts: Ints,
    bursty: Matrix[Bools],
    rate: float,
    threshold: float,
    active_level: float,
    usual_level: float,
    is_tracked: bool,
    budgets_used: Out[Floats],
    slots: Ints,
    capacities: Floats,
    every_channels: Out[Cube[Floats]],
    every_counts: Out[Matrix[Floats]],
    flagged: Out[Bools],
    active: Out[Bools],
    thresholds: Out[Floats],
    blamed: Out[Ints],
) -> None:
    run = 0
    for row in range(len(levels)):
        run += row == starts[run + 1]
        channels, counts = every_channels[run], every_counts[run]
        # After a sudden fault the detectors go on rising for a while. That is its echo, and no onset.
        first = SILENCE if is_tracked and counts[_ECHOING] else 0
        best = onset = lasting = sudden = -np.inf
        highest = newest = 0
        for channel in range(len(channels)):
            memory, level = channels[channel], levels[row, channel]
            excess = level - memory[_MEDIAN] if is_tracked else level + settled[row]
            lasting, sudden = (max(lasting, excess), sudden) if channel < SILENCE else (lasting, max(sudden, excess))
            if channel >= first and excess > best:
                best, highest = excess, channel
            is_fresh = not counts[_DISTURBED] or level - usual_level > memory[_MARK] + LEAP
            if channel >= first and is_fresh and excess - memory[_ALLOWANCE] > onset:
                onset, newest = excess - memory[_ALLOWANCE], channel

        budget_used, most, present = budgets_used[slots[run]], capacities[run], sudden if fading[row] else best
        is_onset = onset > threshold + _rise(budget_used, most)
        follows_on = counts[_FOLLOWING_ON] > 0 and present > threshold + _rise(budget_used, BURST_BUDGET)
        flagged[row] = alarm = is_onset or follows_on if is_tracked else most > 0 and scores[row] > threshold
        raised_by = settled[row] + channels[0, _MEDIAN] + _rise(budget_used, most) if is_tracked else 0.0
        thresholds[row], blamed[row] = threshold + raised_by, newest if is_onset else highest
        budgets_used[slots[run]] = _spent(budget_used, alarm, rate, is_tracked) if most else budget_used
        _count_down(counts, _FOLLOWING_ON, alarm)
        _count_down(counts, _ECHOING, alarm and blamed[row] >= SILENCE and (first > 0 or sudden > lasting))
        _count_down(counts, _DISTURBED, alarm or (counts[_DISTURBED] > 0 and max(lasting, sudden) > active_level))

        counts[_FADED] = 0.0 if alarm else min(max(counts[_FADED] + (1.0 if fading[row] else -1.0), 0.0), QUIET_ROWS)
        goes_on = not fading[row] and counts[_FADED] < _SURELY_FADED
        active[row] = max(lasting, sudden) > active_level if goes_on else sudden > threshold
        opens = is_onset and not counts[_IN_A_FAULT]
        _count_down(counts, _IN_A_FAULT, alarm or (counts[_IN_A_FAULT] > 0 and active[row]))
        for channel in range(len(channels)):
            memory = channels[channel]
            if channel >= COLUMNS and bursty[run, channel - COLUMNS]:
                is_slight = opens and 0 < levels[row, channel] - memory[_MEDIAN] - threshold < _MOST_ALLOWANCE
                memory[_ALLOWANCE] = min(
                    max(memory[_ALLOWANCE] + _ALLOWANCE_STEP * is_slight - _ALLOWANCE_DECAY * rate, 0.0),
                    _MOST_ALLOWANCE,
                )
            _follow(memory, levels[row, channel] - usual_level, alarm or channel < first)


@helper
def _count_down(counts: Floats, place: int, starts_again: bool) -> None:
    counts[place] = QUIET_ROWS + 1.0 if starts_again else max(counts[place] - 1.0, 0.0)


@helper
def _follow(memory: Floats, above: float, is_known: bool) -> None:
    """Keep what a channel has lately been, and its running median. That is slow to rise, but falls with the channel."""
    memory[_MARK] += (max(above, 0.0) - memory[_MARK]) / (1.0 if is_known and above > memory[_MARK] else _LATELY)
    memory[_MEDIAN] = max(settling.follow(memory, _SETTLING, above, memory[_MEDIAN]), 0.0)
    if memory[_MEDIAN] > 2.0 * memory[_MARK]:
        memory[_MEDIAN] = 2.0 * memory[_MARK]
        settling.cap(memory, _SETTLING, memory[_MEDIAN])
