"""The places within the arrays that describe a column. A change to them needs a migration of the model file."""

from enum import IntEnum


class LegacyTrait(IntEnum):
    """What is learnt of a column."""

    #: 1 for a counter that rises with each row, and 2 for one that rises with time. It restarts below RESTART.
    COUNTS, RESTART = 0, 1
    #: The share of a departure that the follower takes up in a row, which is zero unless the column wanders, and
    #: its trend for each step.
    FOLLOWS, DRIFT = 2, 3
    CENTRE, SCALE = 4, 5
    #: The bad side, if there is only one, and how far a level may go on the other.
    SIDE, HARMLESS = 6, 7
    #: The column's own period in steps, or zero, and how many steps are kept for it.
    PERIOD, KEPT = 8, 9
    #: How much of a level lasts for long, and the level beyond which a change can settle.
    PERSISTS, SETTLES = 10, 11
    #: How many repeats of one value, and how many blanks, are allowed in a row. It may REST at one value for ever.
    REPEATS, BLANKS, REST = 12, 13, 14
    #: The mean size of a residual, and the middle 90% of the levels and of the residuals.
    VOLATILITY, LOW, HIGH, LEAST, MOST = range(15, 20)
    #: The mean step from one level to the next, and the multiple of that beyond which more noise can settle.
    JITTER, STIRS = 20, 21
    #: Zero if no amount was ever negative, and otherwise −∞.
    FLOOR = 22


class Feature(IntEnum):
    """The derived columns: means over 8 and 32 rows of the level and of a residual's size, and two slopes.

    In a column with a period, the long slope gives way to the mean departure from the earlier periods.
    """

    LEVEL, RESIDUAL, SHORT_MEAN, LONG_MEAN, SHORT_VOLATILITY, LONG_VOLATILITY, SHORT_SLOPE, LONG_SLOPE = range(8)


class LegacyFact(IntEnum):
    """What else is known of a cell. The amount is USUAL + UNIT·LEVEL, and its forecast is on the level's scale."""

    AMOUNT, USUAL, UNIT, LEVEL, FORECAST, ERROR, RESIDUAL = range(7)
    #: The level that earlier periods call for, how many readings were the same before this, and the settled change.
    CYCLE, RUN, SETTLED = range(7, 10)
    #: The level's means over 2, 8 and 32 rows, and those of a residual's size over 8 and 32.
    QUICK_MEAN, SHORT_MEAN, LONG_MEAN, SHORT_VOLATILITY, LONG_VOLATILITY = range(10, 15)
    #: The settled rise in the noise, as a factor that is part of UNIT.
    GAIN = 15


#: A forecast weighs a constant, two lags, three running means, and the earlier periods' level for three rows.
PLAIN_INPUTS, INPUTS = 6, 9
#: Levels are bent logarithmically beyond the first, and residuals and features beyond the second.
FAR_KNEE, KNEE = 50.0, 6.0
