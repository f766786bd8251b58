"""Explanations that name the entity, such as "amount = 412 (high for customer c17, usually 20 to 95)"."""

from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.phrases import range_in_words, shown
from csslm.features.coders.texts import Templates
from csslm.history.clock import DAYS, on_the_wall
from csslm.history.entities.feature_extraction import Derived, in_units
from csslm.history.entities.keys import NOBODY, Entity
from csslm.history.entities.layout import RATIO, Fact, Known, Pace, PairFact, Prior, Recent, Tally, Value, Visit
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.events.inputs import About, Subject
from csslm.monitor.events.model import EventModel

_MOST_PHRASES, _LEAST_SHARE, _MOST_CELLS = 3, 0.3, 2_000_000
# A feature is worth a phrase from so many deviations on, and a new value from this surprisal on.
_ODD, _NEW = 2.0, 1.5
# An entity's values are called usual once it has had so many rows.
_KNOWN_ROWS = 3
# An hour is quiet if it has less than this share of the mean hour's rows.
_QUIET = 0.3


class Explanation(NamedTuple):
    """Why a row is unusual, and whose it is. That entity has had so many rows, and an incident of its lasts so long."""

    reason: str
    column: int
    entity: Entity
    rows: float
    lasts: float
    cause: str
    size: float


class _Phrase(NamedTuple):
    """Some words, the key whose entity they name, and the amount whose total they give. Either may be −1."""

    words: str
    key: int = -1
    amount: int = -1


def usual_ends(events: EventModel, facts: Floats, key: int, number: int) -> Floats:
    """Return the low and the high end of what is usual for the entity of one row, or of each."""
    ends = facts[..., len(Fact) + 2 * number :][..., :2].T
    return np.maximum(in_units(ends, events.extractor.keys[key].priors[number, Prior.KNEE]), events.usual[number, 3])


def bands(events: EventModel, rows: Rows, derived: list[Derived], key: int) -> Floats:
    """Return each number, and the ends of what is usual for it in one key's entity, by column and row."""
    ends = np.reshape(
        [usual_ends(events, derived[key].facts, key, number) for number in range(len(rows.numbers))],
        (-1, 2, rows.numbers.shape[1]),
    )
    return np.array([rows.numbers, ends[:, 0], ends[:, 1]])


class EventReasons:
    """Puts some of a stretch of rows into words."""

    def __init__(
        self, events: EventModel, rows: Rows, derived: list[Derived], columns: list[Floats], n_jobs: int | None
    ) -> None:
        self._events, self._rows, self._columns, self._n_jobs = events, rows, columns, n_jobs
        self._derived, self._pairs = derived[: len(events.keys)], derived[len(events.keys) :]
        self._entity_keys, self._clock = events.entity_keys(rows), events.watched.clock
        self._subjects = list(dict.fromkeys(feature.subject for feature in events.inputs))

    def of(self, rows: Ints) -> list[Explanation]:
        step = max(_MOST_CELLS // (len(self._columns) * len(self._subjects)), 1)
        parts = (part for top in range(0, len(rows), step) for part in self._parts(rows[top : top + step]))
        return [self._blame(row, row_parts) for row, row_parts in zip(rows.tolist(), parts, strict=True)]

    def _parts(self, rows: Ints) -> Floats:
        """Return each subject's part in a score: the mean of what it adds to a usual row, and to the rest of this."""
        events, cells = self._events, np.array([column[rows] for column in self._columns])
        masks = np.array([[feature.subject == subject for subject in self._subjects] for feature in events.inputs])
        masks = np.column_stack([masks, ~masks, np.zeros(len(masks), bool), np.ones(len(masks), bool)])
        tried = np.where(masks[:, None, :], cells[:, :, None], events.middles[:, None, None])
        scores = events.detector.scores_of(tried.reshape(len(cells), -1), self._n_jobs).reshape(len(rows), -1)
        alone, without = np.hsplit(scores[:, :-2], 2)
        return (alone - scores[:, -2:-1] + scores[:, -1:] - without) / 2

    def _blame(self, row: int, parts: Floats) -> Explanation:
        found = list[tuple[Subject, _Phrase, float]]()
        for place in np.argsort(-parts.round(9), kind="stable").tolist():
            if len(found) == _MOST_PHRASES or (found and parts[place] < max(_LEAST_SHARE * found[0][2], 1e-9)):
                break
            if (phrase := self._phrase(self._subjects[place], row)) and all(phrase != said for _, said, _ in found):
                found.append((self._subjects[place], phrase, parts[place]))
        named = np.flatnonzero(self._entity_keys.hashes[:, row] != NOBODY).tolist()
        key = next((reason.key for _, reason, _ in found if reason.key >= 0), named[0] if named else 0)
        entity, (about, place) = self._entity_keys.entity(key, row), found[0][0] if found else (None, -1)
        about = About.NUMBER if about is About.SUM else about
        reason = (
            "; ".join(reason.words for _, reason, _ in found) or f"an unusual mix of ordinary values for {entity.name}"
        )
        rows, lasts = float(self._derived[key].facts[row, Fact.ROWS]), RATIO * self._events.extractor.keys[key].span
        column = {About.NUMBER: place, About.CATEGORY: len(self._rows.numbers) + place}.get(about or About.TIME, -1)
        column, departure = max(column, found[0][1].amount) if found else column, 0.0
        if about is About.NUMBER:
            usual = usual_ends(self._events, self._derived[key].facts[row], key, place).mean()
            departure = float(np.nan_to_num(self._rows.numbers[place, row] - usual))
        cause = "" if about is None else about.name.lower() + " low" * (departure < 0)
        return Explanation(reason, column, entity, rows, lasts, cause, abs(departure))

    def _name(self, key: int, row: int) -> str:
        return self._entity_keys.entity(key, row).name

    def _highest(self, feature: int, row: int, least: float, weights: Floats | float = 1.0) -> tuple[int, float] | None:
        """Return the key in which a feature is farthest out, among the entities that have a past, and its value."""
        values = np.array(
            [derived.features[row, feature] * bool(derived.facts[row, Fact.ROWS]) for derived in self._derived]
        )
        key = int((np.abs(values) * (np.abs(values) >= least) * weights).argmax())
        return (key, float(values[key])) if abs(values[key]) >= least else None

    def _phrase(self, subject: Subject, row: int) -> _Phrase | None:
        say = {
            About.TIME: self._of_time,
            About.NUMBER: self._of_number,
            About.CATEGORY: self._of_category,
            About.PARTNER: self._of_partner,
            About.PACE: self._of_pace,
            About.LABELS: self._of_labels,
            About.SUM: self._of_sum,
            About.VISIT: self._of_visit,
            About.LEVEL: self._of_level,
        }
        return say[subject.about](subject.place, row) if subject.about in say else None

    def _of_time(self, _: int, row: int) -> _Phrase | None:
        wall = on_the_wall(float(self._rows.times.local[row]))
        is_rare = self._events.hours[wall.hour + 24 * (wall.weekday() >= 5)] < _QUIET
        return _Phrase(f"at {wall:%H:%M} on a {DAYS[wall.weekday()]}, when few rows come") if is_rare else None

    def _of_number(self, place: int, row: int) -> _Phrase | None:
        events = self._events
        value = float(self._rows.numbers[place, row])
        first = len(Pace) + len(Value) * place
        name, kind = list(events.watched.numbers.items())[place]
        if value != value:
            return _Phrase(f"{name} is missing")
        said, (low, _, high, _) = f"{name} = {shown(bool(value) if kind == 'boolean' else value)}", events.usual[place]
        if found := self._highest(first + Value.DEVIATION, row, _ODD, events.extractor.closeness(place)):
            key, ends = found[0], usual_ends(events, self._derived[found[0]].facts[row], found[0], place)
            if kind == "boolean":
                return _Phrase(f"{said} (unusual for {self._name(key, row)})", key)
            usual = _range(ends, bool(events.whole[place]))
            usual = (
                usual
                if self._derived[key].facts[row, Fact.ROWS] >= _KNOWN_ROWS
                else usual.replace("usually", "earlier")
            )
            return _Phrase(f"{said} ({'high' if found[1] > 0 else 'low'} for {self._name(key, row)}, {usual})", key)
        if not low <= value <= high and events.sides[place] * (value - low) >= 0:
            remark = f"{'high' if value > high else 'low'}, {range_in_words(np.array([low, high]))}"
            return _Phrase(f"{said} ({'rare' if kind == 'boolean' else remark})")
        if found := self._highest(first + Value.SHORT, row, _ODD) or self._highest(first + Value.MIDDLE, row, _ODD):
            key, side = found[0], "high" if found[1] > 0 else "low"
            usual = _range(usual_ends(events, self._derived[key].facts[row], key, place), bool(events.whole[place]))
            return _Phrase(
                f"{name} has lately been {side} for {self._name(key, row)} (now {shown(value)}, {usual})", key
            )
        return None

    def _of_category(self, place: int, row: int) -> _Phrase | None:
        name, coder = list(self._events.watched.categories.items())[place]
        cell, code = self._rows.words[place, row], int(self._rows.codes[place, row])
        said = f"{name} = {shown(cell)}" if cell else f"{name} is missing"
        if found := self._highest(self._events.extractor.first_novelty + place, row, _NEW):
            remark = coder.remark(cell) if isinstance(coder, Templates) and code < 0 else None
            return _Phrase(f"{said} ({remark or f'new for {self._name(found[0], row)}'})", found[0])
        is_used = any(feature == (Subject(About.CATEGORY, place), -1, 0) for feature in self._events.inputs)
        if not is_used or (code >= 0 and coder.rarities[code] < _NEW):
            return None
        return _Phrase(f"{said} ({coder.remark(cell) if isinstance(coder, Templates) else 'rare'})")

    def _of_partner(self, key: int, row: int) -> _Phrase | None:
        extractor, partners = self._events.extractor, [other for other in range(len(self._derived)) if other != key]
        (features, facts), name = (each[row] for each in self._derived[key]), self._name(key, row)
        excesses = features[extractor.first_recent + len(Recent) * len(extractor.amounts) : extractor.first_level]
        if len(excesses) and excesses.max() >= _ODD:
            partner, span = divmod(int(excesses.argmax()), len(Recent))
            count, usual = self._tally(facts, len(extractor.amounts) + partner, span)
            kind = f"{count:,.0f} different values of {self._entity_keys.titles[partners[partner]]}"
            usually = f" (usually {max(usual, 1):,.0f})"
            length = min(extractor.keys[key].span * RATIO**span, facts[Fact.AGE])
            when = f"in {self._clock.length(length)}" if length else "at once"
            return _Phrase(f"{name} has had about {kind} {when}{usually}", key)
        surprisals = self._derived[key].features[row, extractor.first_known - len(partners) : extractor.first_known]
        if surprisals.max() < _NEW:
            return None
        return _Phrase(f"{self._name(partners[surprisals.argmax()], row)} is new for {self._name(key, row)}", key)

    def _of_pace(self, key: int, row: int) -> _Phrase | None:
        (features, facts) = (array[row] for array in self._derived[key])
        name = self._name(key, row)
        length = self._clock.length
        feature = int(np.abs(features[: len(Pace)]).argmax())
        if abs(features[feature]) < _ODD:
            return None
        if feature == Pace.WAIT:
            wait, usual = facts[[Fact.WAIT, Fact.USUAL_WAIT]].tolist()
            said = (
                f"first row for {name} in {length(wait)}"
                if features[feature] > 0
                else f"{name} again after {length(wait)}"
            )
            return _Phrase(said + f" (its rows usually come every {length(usual)})" * bool(usual), key)
        count, expected = facts[Fact.COUNT + 2 * feature :][:2]
        span = self._span(key, feature)
        return _Phrase(f"{name} has had about {count + 1:,.0f} rows in {span} (usually {max(expected, 1):,.0f})", key)

    def _span(self, key: int, span: int) -> str:
        return self._clock.length(self._events.extractor.keys[key].span * RATIO**span)

    def _tally(self, facts: Floats, place: int, span: int) -> Floats:
        """Return a sum or a count, and what is usual."""
        return facts[self._events.extractor.first_tally + len(Tally) * place + 2 * span :][:2]

    def _of_sum(self, place: int, row: int) -> _Phrase | None:
        extractor = self._events.extractor
        first = extractor.first_recent + len(Recent) * (amount := extractor.amounts.tolist().index(place))
        for span in Recent:
            if found := self._highest(first + span, row, _ODD):
                key, name = found[0], list(self._events.watched.numbers)[place]
                total, usual = (_roughly(each) for each in self._tally(self._derived[key].facts[row], amount, span))
                entity_keys = f"for {self._name(key, row)} in {self._span(key, span)}"
                return _Phrase(f"{name} adds up to about {total} {entity_keys} (usually {usual})", key)
        return None

    def _of_visit(self, place: int, row: int) -> _Phrase | None:
        extractor, (features, facts) = self._events.extractor, (each[row] for each in self._pairs[place])
        amount, keys = int(features[Visit.TOTAL :].argmax()) // 2, extractor.pairs[place].keys
        excess, surprisal = features[Visit.TOTAL + 2 * amount :][:2]
        if not excess and not surprisal:
            return None
        _, since, rows = facts[: PairFact.TOTAL].tolist()
        total, usual, is_recent = facts[PairFact.TOTAL + 3 * amount :][:3].tolist()
        name = list(self._events.watched.numbers)[number := extractor.amounts[amount]]
        entity_keys = " at ".join(self._name(key, row) for key in keys)
        is_a_repeat = surprisal and (rows <= 2 or not excess)
        when = (
            f", {'after' if is_a_repeat else 'within'} {self._clock.length(since)}" if since else ", at the same time"
        )
        if is_a_repeat:
            words = f"= {shown(float(self._rows.numbers[number, row]))} again for {entity_keys}{when * bool(is_recent)}"
        else:
            words = f"adds up to {shown(round(total, 6))} in {rows:,.0f} rows for {entity_keys}{when}"
            words += f" (usually {_roughly(usual)})" * bool(usual)
        return _Phrase(f"{name} {words}", keys[0], int(number))

    def _of_level(self, key: int, row: int) -> _Phrase | None:
        """Only labels make this matter, so it says what they have learnt from: a burst, or how short a past is."""
        rows, name = self._derived[key].facts[row, Fact.ROWS], self._name(key, row)
        if rows >= _KNOWN_ROWS or self._entity_keys.hashes[key, row] == NOBODY:
            return self._of_pace(key, row)
        return _Phrase(f"{name} has had only {rows + 1:.0f} rows" if rows else f"the first row for {name}", key)

    def _of_labels(self, key: int, row: int) -> _Phrase | None:
        features, facts = (array[row] for array in self._derived[key])
        if not (count := round(facts[Fact.RUN])) or not features[self._events.extractor.first_known + Known.LONG]:
            return None
        what = f"{count:,} known anomalies" if count > 1 else "a known anomaly"
        return _Phrase(
            f"{self._name(key, row)} has had {what} in the last {self._clock.length(facts[Fact.RUN_AGE])}", key
        )


def _roughly(value: float) -> str:
    return shown(float(f"{value:.2g}"))


def _range(ends: Floats, is_whole: bool) -> str:
    """Ends that have been through a logarithm and back are not quite what they were."""
    return range_in_words(ends.round() if is_whole else np.array([float(f"{end:.9g}") for end in ends]))
