"""The incidents of entities that fall silent. One opens once it has lasted long enough, and in the end it retires."""

import numpy as np

from csslm.history.clock import DAY, Times
from csslm.history.entities.keys import FEED, Entity
from csslm.monitor.alerting import mutes
from csslm.monitor.alerting.book import Book
from csslm.monitor.alerting.silences import MissedDeadline
from csslm.monitor.state import RECOVERED, RETIRED, Incident

#: How a silence begins in the reason of the row that noticed it.
MEANWHILE = "meanwhile, no rows from "
_MOST_NAMED = 3
# A silence has no row to score. It ranks as a gross cell does.
_PEAK = 5.0
# While others go on, an entity is retired after so long, or after so many times the silence that was reported.
_RETIRING, _RETIRING_TIMES = 3 * DAY, 4.0


def begin(book: Book, lapses: list[MissedDeadline], moment: float, elapsed: float) -> None:
    """Note the entities that are found silent. Each is due to be reported at once, or later."""
    model, written = book.model, book.model.watched.clock.written
    for entity, since in ((model.roster.entities[place], since) for _, place, since in lapses if since is not None):
        if entity.id not in book.silences:
            reason = f"no rows {f'from {entity.name} ' * bool(entity.name)}since {written(since)}"
            silence = Incident(0, entity.id, entity.label, since, max(moment, since), 0, _PEAK, reason=reason)
            usual = min(silence.end - since, _usual_patience(book, entity.id, since))
            wait = book.policy.patience(usual, book.budget_used(entity.id, elapsed)) - (silence.end - since)
            due = elapsed + wait if wait > 0 else -np.inf
            book.keep(silence._replace(end=silence.end + max(wait, 0.0), expires=due, is_silence=True, size=usual))


def _usual_patience(book: Book, owner: int, since: float) -> float:
    roster, moments = book.model.roster, np.array([since])
    times = Times(moments, book.model.watched.clock.local(moments))
    return float(roster.patience(roster.places(np.array([owner])), times)[0])


def _entity(book: Book, owner: int) -> Entity:
    return book.model.roster.entities[book.model.roster.places(np.array([owner]))[0]]


def fall_due(book: Book, elapsed: float, may_retire: bool) -> str:
    """Open and retire what is due. Return a remark on those that open."""
    due, written = list[Incident](), book.model.watched.clock.written
    for silence in sorted(
        (each for each in book.silences.values() if each.expires < elapsed), key=lambda each: (each.start, each.owner)
    ):
        if not silence.id:
            due += [silence] if not _is_put_off(book, silence, elapsed) else []
        elif may_retire:
            for incident in (silence, *book.faults.get(silence.owner, {}).values()):
                book.end(incident, RETIRED)
    names = [f"{_entity(book, each.owner).name} since {written(each.start)}".lstrip() for each in due]
    more = f", and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    remark = f"{MEANWHILE}{', '.join(names[:_MOST_NAMED])}{more}" * bool(names)
    for silence in due:
        is_lasting = silence.owner == FEED.id or book.model.watched.clock.kind != "date"
        retires = np.inf if is_lasting else elapsed + max(_RETIRING, _RETIRING_TIMES * silence.size)
        book.open(silence._replace(expires=retires), elapsed, remark)
    return remark


def _is_put_off(book: Book, silence: Incident, elapsed: float) -> bool:
    """A silence that a mute overlaps counts only from that one's end."""
    entity, due = _entity(book, silence.owner), elapsed if silence.expires == -np.inf else silence.expires
    overlapping = (mute for mute in book.start.mutes if mute.start <= silence.end < mute.end + silence.size)
    last = max((mute.end for mute in overlapping if mutes.covers(mute, entity)), default=None)
    if last is None:
        return False
    later = silence._replace(end=last + silence.size, expires=due + last + silence.size - silence.end)
    book.keep(later)
    return later.expires >= elapsed or _is_put_off(book, later, elapsed)


def end(book: Book, owner: int, moment: float, goes_on: bool) -> bool:
    """An entity is heard again. If its row alarms, the incident `goes_on` as a fault. Tell whether one was open."""
    if (silence := book.silences.get(owner)) is None:
        return False
    silence = silence._replace(end=max(moment, silence.start))
    if silence.id and goes_on and not any(number > 0 for number in book.faults.get(owner, ())):
        book.drop(silence)
        book.keep(silence._replace(is_silence=False, announced=np.inf, size=0.0, expires=np.inf))
    else:
        book.end(silence, RECOVERED)
    return bool(silence.id)


def end_unexpected(book: Book) -> None:
    """No row could end the silence of an entity that a new model does not expect."""
    for owner in sorted(book.silences.keys() - set(book.model.roster.ids.tolist())):
        book.end(book.silences[owner], RETIRED)
