"""The places within the arrays that describe a key. A change to them needs a migration of the model file."""

from enum import IntEnum

#: Each of a key's three spans is so many times the one before.
RATIO = 6
#: The logarithm of a wait, in spans, is at least the first of these. A new entity gets the second.
LOG_WAITS = -9.0, 5.0
#: An entity's age is its rows so far. So many ranges of it are told apart: 1, 2 to 3, 4 to 7, and so on.
AGES = 8


class Prior(IntEnum):
    """What the entities have in common, for one number. It is measured as knee·asinh(x/knee)."""

    #: The mean of all rows, and the variances between the entities' means and within an entity.
    MEAN, BETWEEN, WITHIN = range(3)
    #: The knee is zero for a number that is taken as it is. The side is the bad one, if there is only one.
    KNEE, SIDE = 3, 4


class Pace(IntEnum):
    """The features of how often an entity's rows come: their excess over two spans, and the wait since the last."""

    SHORT, MIDDLE, WAIT = range(3)


class Value(IntEnum):
    """The features of a number: against the entity's usual, and the recent mean of that over two spans."""

    DEVIATION, SHORT, MIDDLE = range(3)


class Known(IntEnum):
    """The features of the labels that are old enough: the anomalies' share over three spans, and their latest run."""

    SHORT, MIDDLE, LONG, LATEST, AGE = range(5)


class Fact(IntEnum):
    """What else is known of a row's entity just before it. The ends of each number's usual range follow."""

    #: The usual wait is zero until it has had a few.
    ROWS, WAIT, USUAL_WAIT = range(3)
    #: Its rows and the number expected, over the short span and then over the middle one.
    COUNT, EXPECTED, MIDDLE_COUNT, MIDDLE_EXPECTED = range(3, 7)
    #: The known anomalies of its latest run of them, and the time since the first.
    RUN, RUN_AGE = 7, 8
    #: The time since its first row, which fades over the long span.
    AGE = 9


class Recent(IntEnum):
    """The features of an amount's sums, or of the new partners, over two spans. Each is an excess over the expected."""

    SHORT, MIDDLE = range(2)


class Tally(IntEnum):
    """The facts behind those: the sum or the distinct partners, this row included, and what is usual."""

    SHORT, USUAL_SHORT, MIDDLE, USUAL_MIDDLE = range(4)


class Level(IntEnum):
    """How busy an entity is, by logarithms and beside nothing: its rows by span, last wait, and known labels."""

    SHORT, MIDDLE, LONG, WAIT, KNOWN = range(5)


class Visit(IntEnum):
    """The features of a pair: the logarithms of its rows and its last wait, and then the other two for each amount."""

    ROWS, WAIT, TOTAL, REPEAT = range(4)


class PairFact(IntEnum):
    """What else is known of a row's pair. From the total on, there is one for each amount."""

    #: The active time since its last row, which is infinite for a new pair, and the time since its last visit began.
    GAP, SINCE = range(2)
    #: The rows of this visit so far, their total, and the usual total of its earlier visits if it has had any.
    ROWS, TOTAL, USUAL_TOTAL = range(2, 5)
    #: Whether the amount repeats one of that last visit.
    IS_RECENT = 5
