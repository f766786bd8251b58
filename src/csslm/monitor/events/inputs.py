"""The columns that the detector of events is given, and what each is about."""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from csslm.history.entities.feature_extraction import Derived, EventBatch, FeatureExtractor
from csslm.history.entities.layout import Known, Pace, Prior, Recent, Value, Visit
from csslm.kernels.arrays import Floats
from csslm.monitor.columns import Rows, Watched

# A feature's unit is widened until one row in a hundred is so far out. It counts from the margin on.
_RARE, _MARGIN = 2.6, 1.5
# The weight of the features that speak of an entity's recent rows, beside those of the row itself.
_OF_THE_PAST = 0.5
# A split or a repeat shows in one feature, where a high amount shows in several.
_OF_A_VISIT = 1.5


class About(Enum):
    TIME, NUMBER, CATEGORY, PARTNER, PACE, LABELS, SUM, LEVEL, PAIR, VISIT = (auto() for _ in range(10))


class Subject(NamedTuple):
    """What one phrase of a reason speaks of. `place` is a column's among its kind, or a pair's, or else a key's."""

    about: About
    place: int


class Input(NamedTuple):
    """A key's feature, or with the key −1 a cell as it is. The pairs count as further keys.

    Its name is of places, so no column's can clash with it. Model files hold that name.
    """

    subject: Subject
    key: int = -1
    place: int = 0

    @property
    def name(self) -> str:
        suffix = f", view {self.key}.{self.place}" if self.key >= 0 else ""
        return f"{self.subject.about.name.lower()} {self.subject.place}{suffix}"


def every_input(watched: Watched, extractor: FeatureExtractor) -> Iterator[Input]:
    numbers = [Subject(About.NUMBER, place) for place in range(len(watched.numbers))]
    categories = [Subject(About.CATEGORY, place) for place in range(len(watched.categories))]
    yield from map(Input, [*[Subject(About.TIME, 0)] * (watched.clock.kind == "date"), *numbers, *categories])
    for key, population in enumerate(extractor.keys):
        subjects = [
            *[Subject(About.PACE, key)] * len(Pace),
            *(number for number in numbers for _ in Value),
            *categories,
            *[Subject(About.PARTNER, key)] * (len(extractor.keys) - 1),
            *[Subject(About.LABELS, key)] * (len(Known) * (extractor.delay is not None)),
            *(Subject(About.SUM, place) for place in extractor.amounts.tolist() for _ in Recent),
            *[Subject(About.PARTNER, key)] * (len(Recent) * len(population.poolings)),
            *[Subject(About.LEVEL, key)] * (extractor.width - extractor.first_level),
        ]
        yield from (Input(subject, key, feature) for feature, subject in enumerate(subjects))
    for place, pair in enumerate(extractor.pairs):
        key = len(extractor.keys) + place
        subjects = [
            *[Subject(About.PAIR, place)] * Visit.TOTAL,
            *[Subject(About.VISIT, place)] * (2 * len(pair.priors)),
        ]
        yield from (Input(subject, key, feature) for feature, subject in enumerate(subjects))


def event_batch(rows: Rows) -> EventBatch:
    assert rows.entity_keys is not None
    return EventBatch(
        rows.times.moments,
        rows.numbers,
        rows.codes.astype(np.int64),
        rows.entity_keys.hashes,
        rows.entity_keys.anomalous,
    )


def values(wanted: Input, rows: Rows, derived: list[Derived]) -> Floats:
    """Return one input. A time is in seconds on the wall clock."""
    if wanted.key >= 0:
        return derived[wanted.key].features[:, wanted.place]
    about, place = wanted.subject
    return (
        rows.times.local / 1e6
        if about is About.TIME
        else (rows.numbers if about is About.NUMBER else rows.codes)[place]
    )


def shaped(columns: Iterable[Floats], shapes: Floats) -> Floats:
    """Keep each column between two ends, and then keep only what is beyond a margin, times a weight."""
    values, (low, high, margin, weight) = np.array(list(columns)), shapes.T[:, :, None]
    np.minimum(np.maximum(values, low, out=values), high, out=values)
    sizes = np.abs(values)
    sizes -= margin
    np.maximum(sizes, 0.0, out=sizes)
    sizes *= weight
    return np.add(np.copysign(sizes, values, out=values), 0.0, out=values)


def shape_of(given: Input, values: Floats, extractor: FeatureExtractor, labelled: bool) -> Floats:
    """Learn how to shape an input from its values in normal rows.

    A number on its harmless side counts as a middling one. Without labels to tell which features matter, the ordinary
    noise of a dozen would drown the one that is far out. So each counts only beyond a margin. A long wait or a
    repeat is never gross, since a holiday or a coincidence would explain it.
    """
    (about, place), known = given.subject, values[np.isfinite(values)]
    shape = np.array([-np.inf, np.inf, 0.0, 1.0])
    if given.key < 0 and about is About.NUMBER and len(known) and (side := extractor.keys[0].priors[place, Prior.SIDE]):
        shape[int(side < 0)] = np.median(known)
    elif given.key >= 0 and not labelled:
        unit = max(float(np.quantile(np.abs(known), 0.99)) / _RARE, 1.0) if len(known) else 1.0
        is_past = about is About.PACE or (
            about is About.NUMBER and (given.place - len(Pace)) % len(Value) != Value.DEVIATION
        )
        weight = _OF_THE_PAST if is_past or about is About.SUM else _OF_A_VISIT if about is About.VISIT else 1.0
        weight *= extractor.closeness(place)[given.key] if about is About.NUMBER else 1.0
        shape[2:] = _MARGIN * unit, weight / unit
        is_a_wait, is_a_repeat = about is About.PACE and given.place == Pace.WAIT, given.place % 2 == Visit.REPEAT % 2
        if is_a_wait or (about is About.VISIT and is_a_repeat):
            shape[1] = _RARE * unit
    return shape
