"""The places within the arrays that describe a key. A change to them needs a migration of the model file."""

from enum import IntEnum

#: Each of a key's three spans is so many times the one before.
RATIO = 6
#: An entity's age is its rows so far. So many ranges of it are told apart: 1, 2 to 3, 4 to 7, and so on.
AGES = 8


class Prior(IntEnum):
    """What the entities have in common, for one number. It is measured as knee·asinh(x/knee)."""

    #: The mean of all rows, and the variances between the entities' means and within an entity.
    MEAN, BETWEEN, WITHIN = range(3)
    #: The knee is zero for a number that is taken as it is. The side is the bad one, if there is only one.
    KNEE, SIDE = 3, 4


class Pace(IntEnum):
    """The views of how often an entity's rows come: their excess over two spans, and the wait since the last."""

    SHORT, MIDDLE, WAIT = range(3)


class Value(IntEnum):
    """The views of a number: against the entity's usual, and the recent mean of that over two spans."""

    OWN, SHORT, MIDDLE = range(3)


class Known(IntEnum):
    """The views of the labels that are old enough: the anomalies' share over three spans, and their latest run."""

    SHORT, MIDDLE, LONG, LATEST, AGE = range(5)


class Fact(IntEnum):
    """What else is known of a row's entity just before it. The ends of each number's usual range follow."""

    #: The usual wait is zero until it has had a few.
    ROWS, WAIT, USUAL_WAIT = range(3)
    #: Its rows and the number expected, over the short span and then over the middle one.
    COUNT, EXPECTED, MIDDLE_COUNT, MIDDLE_EXPECTED = range(3, 7)
    #: The known anomalies of its latest run of them, and the time since the first.
    RUN, RUN_AGE = 7, 8
