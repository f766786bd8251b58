"""The one state machine for incidents: pending, opened, worsened and ended.

An alarm begins a pending fault, from where its column's departure began. That opens once it is severe enough for the
budget, has lasted long enough, and is not the like of a normal answer. Until then its alarms are withheld. It worsens
when an alarm leaps above what was last announced.

Windows remember a fault after it is over, so its end is told by single rows: it is where the sum of their evidence
peaks, which is the likeliest change point. It closes after `QUIET_ROWS` rows that do not show it, or when it expires.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csslm.history.clock import DAY
from csslm.monitor.alerting import answers, lapses
from csslm.monitor.alerting.book import WORSENED, Book
from csslm.monitor.alerting.budget import LEAP, QUIET_ROWS
from csslm.monitor.alerting.silences import MissedDeadline
from csslm.monitor.explain.signs import PLAIN, SLIGHT, Sign
from csslm.monitor.fitted import Fitted
from csslm.monitor.ingest.arrivals import Arrivals
from csslm.monitor.ingest.clocks import Arrival
from csslm.monitor.scoring.protocol import Blame, Evidence
from csslm.monitor.state import ACCEPTED, ANOMALY, NORMAL, RECOVERED, RETIRED, Incident

# So many of an incident's columns tell its end.
_LEADING = 3
# A fault is far worse than another at this multiple of its severity. It has faded below the second of its own.
_FAR_WORSE, _FADED = 3.0, 0.55
# The like of an answered incident may last so many steps more.
_GRACE_STEPS = 5.0
_LEAST_ACCEPTED = 2 * DAY
# Rows are shown in an incident until there is so much evidence that it is over.
_DECISIVE = 15.0


class _Row(NamedTuple):
    """A row of an entity that has a fault under way. It has signs if it is unusual at all."""

    place: int
    moment: float
    elapsed: float
    step: float
    is_on_the_clock: bool
    severity: float
    signs: list[Sign]
    blame: Blame | None
    alarms: bool


def expire(book: Book, elapsed: float, by_a_row: bool) -> str:
    """Do what time alone calls for. Return a remark on the silences that open."""
    expired = (each for faults in book.faults.values() for each in faults.values() if each.expires < elapsed)
    for incident in sorted(expired, key=lambda each: each[:2]):
        book.end(incident, RECOVERED if book.model.shape == "events" else RETIRED)
    remark = lapses.fall_due(book, elapsed, by_a_row)
    book.soonest = min((incident.expires for incident in book.under_way()), default=np.inf)
    return remark


class Tracker:
    """Takes some rows in order, and puts the incidents and the remarks on silences into their verdicts."""

    def __init__(self, book: Book, evidence: Evidence, model: Fitted | None = None) -> None:
        """The evidence is of the book's model, unless another is given."""
        self._book, self._model, self._policy = book, model or book.model, book.policy
        self._verdicts, self._blames, self._signs = evidence.verdicts, evidence.blames, evidence.signs

    def follow(self, arrivals: Arrivals, found: list[MissedDeadline]) -> None:
        for _ in self.turns(arrivals, found):
            pass

    def turns(self, arrivals: Arrivals, found: list[MissedDeadline], expires: bool = True) -> Iterator[int]:
        """Yield the place of each row that matters, before it is taken."""
        book, verdicts, blames, by_row = self._book, self._verdicts, self._blames, dict[int, list[MissedDeadline]]()
        was_active = verdicts.active.copy()
        for lapse in found:
            by_row.setdefault(lapse.row, []).append(lapse)
        verdicts.active[:] = False
        if not (book.faults or blames or found or book.soonest < arrivals.elapsed[-1]):
            return
        streams, steps = arrivals.streams[arrivals.slots].tolist(), self._model.roster.steps[arrivals.places]
        each_row = zip(streams, arrivals.kinds.tolist(), arrivals.elapsed.tolist(), strict=True)
        for place, (stream, kind, elapsed) in enumerate(each_row):
            if not (place in blames or place in by_row or stream in book.faults or elapsed > book.soonest):
                continue
            yield place
            moment, blame = verdicts.moments.item(place), blames.get(place)
            if kind == Arrival.FOLLOWED:
                self._rewind(stream, moment)
            if place in by_row:
                blame = self._lapse(by_row[place], place, moment, elapsed, blame)
            remark = expire(book, elapsed, True) if expires and elapsed > book.soonest else ""
            owner, is_on_the_clock = blame.entity.id if blame else stream, kind <= Arrival.FOLLOWED
            if blame is not None or (is_on_the_clock and owner in book.faults):
                signs = self._signs_at(place, blame) if blame or was_active[place] else []
                severity = (verdicts.scores if self._signs is None else self._signs.severities).item(place)
                given = float(steps[arrivals.slots[place]]), is_on_the_clock, severity, signs, blame
                self._take(owner, _Row(place, moment, elapsed, *given, bool(verdicts.flagged[place])))
            if remark:
                verdicts.reasons[place] = "; ".join(filter(None, [verdicts.reasons[place], remark]))

    def _lapse(
        self, found: list[MissedDeadline], place: int, moment: float, elapsed: float, blame: Blame | None
    ) -> Blame | None:
        """Return the row's blame. It has none if it alarms only for a silence that is not open."""
        for entity in (self._model.roster.entities[each.place] for each in found if each.since is None):
            is_blamed = blame is not None and blame.entity.id == entity.id
            was_open = lapses.end(self._book, entity.id, moment, is_blamed)
            if is_blamed and not was_open and self._verdicts.blamed[place] < 0 and self._model.shape != "events":
                blame = None
                self._withhold(place)
        lapses.begin(self._book, found, moment, elapsed)
        return blame

    def _rewind(self, stream: int, moment: float) -> None:
        """The clock has jumped, so what lies after it had wrong times."""
        for incident in list(self._book.faults.get(stream, {}).values()):
            if incident.start > moment:
                self._book.end(incident, RECOVERED)
            else:
                self._book.keep(incident._replace(end=min(incident.end, moment)))

    def _signs_at(self, place: int, blame: Blame | None) -> list[Sign]:
        """A scorer that has no signs tells only a column, a cause and a score, which grows as a size's logarithm."""
        if self._signs is not None:
            return self._signs.at(place)
        score, column = self._verdicts.scores.item(place), self._verdicts.blamed[place]
        name, size = self._model.watched.names[column] if column >= 0 else "", math.exp(min(score / 2.0, 100.0))
        size = blame.size if blame and blame.size else size
        return [Sign(name, blame.cause if blame else "", score * bool(blame), size * bool(blame), size)]

    def _withhold(self, place: int) -> None:
        self._verdicts.flagged[place], self._verdicts.blamed[place], self._verdicts.reasons[place] = False, -1, ""

    def _take(self, owner: int, row: _Row) -> None:
        book, reason = self._book, self._verdicts.reasons[row.place]
        home = self._home(owner, row) if row.blame is not None else None
        is_reported = False
        for incident in sorted(book.faults.get(owner, {}).values(), key=lambda each: each.id):
            is_home = home is not None and incident.id == home.id
            if is_home or row.is_on_the_clock:
                is_reported |= self._carry_on(incident, row, is_home, reason)
        if row.alarms and not is_reported:
            self._withhold(row.place)

    def _home(self, owner: int, row: _Row) -> Incident | None:
        """Return the fault that a blamed row belongs to. A plain departure may begin another.

        It does if it is in another column than one that is no longer young, if it comes well after one's end, or if it
        is far worse than one that it does not follow straight on from.
        """
        assert row.blame is not None
        book, lead, entity = self._book, row.signs[0], row.blame.entity
        faults, start = book.faults.get(owner, {}), row.moment - lead.since
        is_plain = self._signs is not None and row.is_on_the_clock and lead.size > PLAIN
        for incident in sorted((each for each in faults.values() if each.id), key=lambda each: -abs(each.id)):
            if not is_plain or start <= incident.start or incident.announced == np.inf:
                return incident
            is_far_worse = row.alarms and row.severity > _FAR_WORSE * incident.severity
            if lead.column in incident.columns:
                if start <= incident.end or incident.idle <= (0 if is_far_worse else QUIET_ROWS):
                    return incident
                book.end(incident, RECOVERED)
            elif incident.id > 0 and incident.rows + incident.idle <= QUIET_ROWS and not is_far_worse:
                return incident
        pending = faults.get(0)
        if row.alarms and (pending is None or (row.severity > pending.severity and start > pending.start + row.step)):
            book.keep(pending := Incident(0, entity.id, entity.label, start, row.moment, size=lead.mean))
        return pending

    def _carry_on(self, incident: Incident, row: _Row, is_home: bool, reason: str) -> bool:
        """Take a row into one fault, and tell whether that is reported and has its alarm."""
        book, verdicts, alarms = self._book, self._verdicts, is_home and row.alarms
        columns = incident.columns if self._signs is not None else []
        is_shown = is_home or (bool(row.signs) and (not columns or any(sign.column in columns for sign in row.signs)))
        size, slack = self._evidence(incident, row, columns, is_home)
        is_part, lasts = is_shown and slack > 0, row.blame.lasts if row.blame else self._model.forgets_after
        # With a budget, what has faded and is too slight to open an incident does not keep one open.
        is_shown &= incident.id <= 0 or row.severity > min(self._policy.bar, _FADED * incident.severity)
        if not is_shown and incident.quiet == QUIET_ROWS:
            book.end(incident, self._ending(incident, row, size))
            return False
        quiet = 0 if is_shown else incident.quiet + 1
        expires = row.elapsed + lasts
        change = None
        if is_part:
            others = (each for each in book.faults[incident.owner].values() if 0 != each.id != incident.id)
            taken = {name for each in others for name in each.columns if name not in columns} if columns else set()
            signs = [sign for sign in row.signs if sign.column not in taken]
            incident = _grown(incident, row._replace(signs=signs), verdicts.scores.item(row.place))
        else:
            incident = incident._replace(idle=incident.idle + 1, slack=slack)
        if alarms and is_part:
            incident, change = self._alarmed(incident, row, reason)
        incident = incident._replace(quiet=quiet, expires=expires)
        if is_part and incident.id < 0 and not answers.lies_within(incident, self._accepted(incident)):
            book.drop(incident)
            start, lead = row.moment - row.signs[0].since, row.signs[0]
            fresh = Incident(0, incident.owner, incident.entity, start, row.moment, size=lead.mean, expires=expires)
            incident = _grown(fresh, row, incident.peak)._replace(reason=reason or incident.reason)
        precedent = self._precedent(incident, row) if is_part and book.answered else ""
        if is_part and not incident.id and self._is_worth_opening(incident, row, precedent):
            incident = book.open(incident._replace(announced=incident.peak), row.elapsed)
            verdicts.flagged[row.place], verdicts.reasons[row.place], alarms = True, reason or incident.reason, True
        else:
            book.keep(incident, change)
        may_go_on = slack > -_DECISIVE and (is_shown or incident.idle <= min(incident.rows, QUIET_ROWS))
        if incident.id > 0 and (is_part or alarms or may_go_on):
            verdicts.incidents[row.place], verdicts.entities[row.place] = incident.id, incident.entity
            verdicts.active[row.place] |= is_part or alarms
        return incident.id > 0 and alarms

    def _accepted(self, remainder: Incident) -> Incident:
        return next((each for each in self._book.answered if each.id == -remainder.id), remainder)

    def _evidence(self, incident: Incident, row: _Row, columns: list[str], is_home: bool) -> tuple[float, float]:
        """Return the row's size, and the sum of evidence since the end, which is positive if the fault reaches here."""
        if self._signs is None:
            return incident.size, 1.0 if row.signs else 0.0
        size = max((self._signs.size(row.place, name) for name in columns[:_LEADING]), default=0.0)
        size = max(size, row.signs[0].size * is_home if row.signs else 0.0)
        # A row speaks for the fault if its size is nearer the fault's than a sound row's, which is about 1.
        slack = incident.slack + min(size, 2.0 * PLAIN) - min((1.0 + max(incident.size, SLIGHT)) / 2.0, PLAIN)
        # A fault that no single row shows, such as a wrong shape, lasts as long as its windows are rare.
        is_rare = self._signs.scores[row.place] > self._policy.limits.threshold
        comes_back = size > min(max(incident.size / _FAR_WORSE, PLAIN), 2.0 * PLAIN)
        comes_back &= incident.id <= 0 or row.severity > self._policy.bar
        is_evident = not incident.rows or (is_rare and (comes_back or incident.size <= SLIGHT))
        return size, 1.0 if is_evident else slack

    def _alarmed(self, incident: Incident, row: _Row, reason: str) -> tuple[Incident, str | None]:
        score, ends_a_silence = self._verdicts.scores.item(row.place), incident.announced == np.inf
        is_worse = self._verdicts.blamed[row.place] >= 0 if ends_a_silence else score > incident.announced + LEAP
        if is_worse or ends_a_silence:
            incident = incident._replace(announced=score)
        if row.severity > incident.worst:
            incident = incident._replace(worst=row.severity, reason=reason)
        return incident, WORSENED if is_worse else None

    def _precedent(self, incident: Incident, row: _Row) -> str:
        """Also move the row's score as the answer says."""
        grace = row.blame.lasts if row.blame and self._model.shape == "events" else _GRACE_STEPS * row.step
        answer = NORMAL if incident.id < 0 else answers.precedent_for(incident, self._book, grace)
        if answer == ANOMALY or (answer == NORMAL and incident.id <= 0):
            score = self._verdicts.scores[row.place : row.place + 1]
            raised = np.maximum(answers.CONFIRMED * score, score)
            score[:] = raised if answer == ANOMALY else np.minimum(score, self._policy.limits.usual)
            if self._model.money is None:
                self._verdicts.p_values[row.place] = self._model.calibration.p_values(score)[0]
        return answer

    def _is_worth_opening(self, incident: Incident, row: _Row, precedent: str) -> bool:
        policy, step = self._policy, row.step * (self._model.shape != "events")
        if precedent == NORMAL or incident.end - incident.start + 1.01 * step < policy.min_duration:
            return False
        severity = incident.severity * (answers.CONFIRMED if precedent else 1.0)
        return not policy.rate or (
            severity > policy.bar and policy.passes(severity, self._book.budget_used(incident.owner, row.elapsed))
        )

    def _ending(self, incident: Incident, row: _Row, size: float) -> str:
        """It was accepted if it is the model that has changed."""
        if self._signs is None:
            return ACCEPTED if row.severity > self._policy.limits.threshold else RECOVERED
        is_dated, first = self._model.watched.clock.kind == "date", (incident.columns or [""])[0]
        has_lasted = row.moment - incident.start >= _LEAST_ACCEPTED if is_dated else incident.rows > QUIET_ROWS
        return ACCEPTED if has_lasted and (size > PLAIN or self._signs.is_settled(row.place, first)) else RECOVERED


def _grown(incident: Incident, row: _Row, score: float) -> Incident:
    """Move a fault's end to a row. A column that was off long before it is not to blame."""
    blame = dict(incident.blame)
    reach = dict(incident.reach)
    rows = incident.rows + 1
    earliest = row.moment - incident.start + QUIET_ROWS * row.step
    for sign in (sign for sign in row.signs if sign.since <= earliest or sign.column in blame):
        blame[sign.column] = blame.get(sign.column, 0.0) + max(sign.blame, 0.0)
        reach[sign.key] = max(reach.get(sign.key, 0.0), sign.size)
    end = row.moment if row.is_on_the_clock else incident.end
    return incident._replace(
        start=min(incident.start, end),
        end=end,
        rows=rows,
        peak=max(incident.peak, score),
        severity=max(incident.severity, row.severity),
        blame=blame,
        reach=reach,
        size=incident.size + (row.signs[0].mean - incident.size) / (rows + 1) if row.signs else incident.size,
        idle=0,
        slack=0.0,
    )
