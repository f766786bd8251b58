"""From scores to alarms and incidents, under a threshold that tracks.

The threshold θ₀ of the held-out blocks is raised by a debt of alarms: after each row, D ← max(0, D + alarm − α). A row
alarms only if it scores above θ₀ + ηD/(1 − D/C), which is infinite from D = C on. So D stays below C + 1. Summing the
recurrence over any T rows in a row gives, whatever the data does,

    alarms ≤ αT + C + 1.

This is the tracked quantile of Gibbs and Candès (2021), with a step that grows so that scores need no bound.

C is `MOST_DEBT` only for news: a row that opens an incident, or in which a channel leaps above what it has lately
been. The alarms that follow on stop at `BURST_DEBT`. However long a fault lasts, it thus leaves room for the next.

An incident stays open while any channel is above a lower level that the debt does not raise. Each channel is measured
from its own running median, so that whatever lasts for long enough is the new usual, and closes its incident.
"""

from typing import Any, NamedTuple

import numpy as np

from csslm.history import settling
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, helper
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.monitor.limits import BURST_DEBT, LEAP, MOST_DEBT, Limits, rise
from csslm.monitor.series.judge import SILENCE, Channels

#: An incident closes after so many quiet rows.
QUIET_ROWS = 20
# So many rows count as lately.
_LATELY = 48.0
# Once so many more rows have been fading than not, the detectors no longer keep an incident open.
_SURELY_FADED = 5.0
# Each incident that a bursty column opens by less than the second raises its own threshold by the first, up to the
# second. That wears off at this multiple of α a row.
_HABIT_STEP, _MOST_HABIT, _HABIT_FADES = 1.0, 2.0, 0.05

# A channel's memory, and the counts.
_MARK, _MEDIAN, _HABIT, _SETTLING = range(4)
_DEBT, _INCIDENT, _INCIDENTS, _QUIET, _WARM, _FADED = range(6)
# These count down from the last row that had a warm channel, an alarm, or a sudden one.
_DISTURBED, _FOLLOWING_ON, _ECHOING, _COUNTS = range(6, 10)


class Memory(NamedTuple):
    channels: Floats
    counts: Floats

    @classmethod
    def start(cls, channels: int, settled: "Memory | None" = None) -> "Memory":
        """Begin with no debt and no incident, and with the running medians of another memory if one is given."""
        memory = np.zeros((channels, _SETTLING + settling.SIZE)) if settled is None else settled.channels.copy()
        return cls(memory, np.zeros(_COUNTS))

    def copy(self) -> "Memory":
        return Memory(self.channels.copy(), self.counts.copy())

    @property
    def open_incident(self) -> int:
        """Its id, or zero."""
        return int(self.counts[_INCIDENT])

    def number_after(self, other: "Memory") -> None:
        """Give no incident an id that the other has given."""
        self.counts[_INCIDENTS] = max(self.counts[_INCIDENTS], other.counts[_INCIDENTS])


class Alarms(NamedTuple):
    """By row: the alarm, the incident or zero, whether the row kept that open, and the threshold for news."""

    flagged: Bools
    incidents: Ints
    warm: Bools
    thresholds: Floats
    #: The channel that is most to blame.
    blamed: Ints


def raised(channels: Channels, limits: Limits, memory: Memory) -> Alarms:
    """Judge rows in order, and carry the memory on."""
    rows = len(channels.settled)
    found = Alarms._make(np.empty(rows, kind) for kind in (bool, np.int64, bool, np.float64, np.int64))
    arguments: tuple[Any, ...] = (*channels, *limits, *memory, *found)
    _track(*arguments)
    return found


@usual(Job.MONITORING)
@compiled
def _track(
    levels: Matrix[Floats],
    settled: Floats,
    fading: Bools,
    scores: Floats,
    rate: float,
    threshold: float,
    warm_level: float,
    usual_level: float,
    tracks: bool,
    bursty: Ints,
    channels: Out[Matrix[Floats]],
    counts: Out[Floats],
    flagged: Out[Bools],
    incidents: Out[Ints],
    warm: Out[Bools],
    thresholds: Out[Floats],
    blamed: Out[Ints],
) -> None:
    for row in range(len(levels)):
        # After a sudden fault the detectors go on rising for a while. That is its echo, and no more news.
        first = SILENCE if tracks and counts[_ECHOING] else 0
        best = news = lasting = sudden = -np.inf
        highest = newest = 0
        for channel in range(len(channels)):
            memory, level = channels[channel], levels[row, channel]
            excess = level - memory[_MEDIAN] if tracks else level + settled[row]
            lasting, sudden = (max(lasting, excess), sudden) if channel < SILENCE else (lasting, max(sudden, excess))
            if channel >= first and excess > best:
                best, highest = excess, channel
            is_fresh = not counts[_DISTURBED] or level - usual_level > memory[_MARK] + LEAP
            if channel >= first and is_fresh and excess - memory[_HABIT] > news:
                news, newest = excess - memory[_HABIT], channel

        debt, present = counts[_DEBT], sudden if fading[row] else best
        is_news = news > threshold + _rise(debt, MOST_DEBT)
        follows_on = counts[_FOLLOWING_ON] > 0 and present > threshold + _rise(debt, BURST_DEBT)
        flagged[row] = alarm = is_news or follows_on if tracks else scores[row] > threshold
        raised_by = settled[row] + channels[0, _MEDIAN] + _rise(debt, MOST_DEBT) if tracks else 0.0
        thresholds[row], blamed[row] = threshold + raised_by, newest if is_news else highest
        counts[_DEBT] = max(debt + alarm - rate, 0.0) if tracks else 0.0
        _count_down(counts, _FOLLOWING_ON, alarm)
        _count_down(counts, _ECHOING, alarm and blamed[row] >= SILENCE and (first > 0 or sudden > lasting))
        _count_down(counts, _DISTURBED, alarm or (counts[_DISTURBED] > 0 and max(lasting, sudden) > warm_level))

        counts[_FADED] = 0.0 if alarm else min(max(counts[_FADED] + (1.0 if fading[row] else -1.0), 0.0), QUIET_ROWS)
        goes_on = not fading[row] and counts[_FADED] < _SURELY_FADED
        is_warm = max(lasting, sudden) > warm_level if goes_on else sudden > threshold
        warm[row], incidents[row] = _incident(alarm, is_warm, counts)
        for channel in bursty:
            memory = channels[channel]
            is_slight = (
                is_news and counts[_WARM] <= 1 and 0 < levels[row, channel] - memory[_MEDIAN] - threshold < _MOST_HABIT
            )
            memory[_HABIT] = min(max(memory[_HABIT] + _HABIT_STEP * is_slight - _HABIT_FADES * rate, 0.0), _MOST_HABIT)
        for channel in range(len(channels)):
            _follow(channels[channel], levels[row, channel] - usual_level, alarm or channel < first)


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


_rise = helper(rise)


@helper
def _incident(alarm: bool, is_warm: bool, counts: Floats) -> tuple[bool, int]:
    """Open, keep or close the incident. A quiet row is shown as part of it only after at least as many warm ones."""
    if alarm and not counts[_INCIDENT]:
        counts[_INCIDENTS] += 1.0
        counts[_INCIDENT], counts[_WARM] = counts[_INCIDENTS], 0.0
    if not counts[_INCIDENT]:
        return False, 0
    if alarm or is_warm:
        counts[_QUIET], counts[_WARM] = 0.0, min(counts[_WARM] + 1.0, QUIET_ROWS)
        return True, int(counts[_INCIDENT])
    counts[_QUIET] += 1.0
    if counts[_QUIET] > QUIET_ROWS:
        counts[_INCIDENT] = 0.0
    return False, int(counts[_INCIDENT]) if counts[_QUIET] <= counts[_WARM] else 0
