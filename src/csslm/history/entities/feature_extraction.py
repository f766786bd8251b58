"""Each row beside its entities' own pasts, by recurrences that take a fixed time and memory.

For each key, the features are: how often the entity's rows have lately come, and the wait since its last; each number
against the entity's usual, and the recent mean of that; the surprisal of a category or partner that is new for it; and
its share of the anomalies that are known by then. Then come the sums of its amounts, its new partners, and how busy it
is. An entity with few rows leans on what all have in common. `pairs` has the features of two keys together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from csslm.history.entities import pairs, recurrences
from csslm.history.entities.keys import numbered
from csslm.history.entities.labels import Due, Labels, Marked
from csslm.history.entities.layout import Fact, Known, Level, Pace, PairFact, Prior, Recent, Tally, Value
from csslm.history.entities.pairs import Pair
from csslm.history.table import Sheet, Table
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.partitions.workers import Workers

_HUGE, _ROWS_FOR_THREADS = 1e100, 2000
_LEAST_CLOSENESS = 0.4
# An entity is dropped only once this share of the horizon has passed with rows coming, which no wrong time can fake.
_OF_THE_HORIZON = 1 / 8


class Population(NamedTuple):
    """What the entities of one key have in common."""

    #: The shortest of its three spans, and the mean wait between an entity's rows.
    span: float
    wait: float
    #: A row of `Prior`s for each number, and for each category and then each other key how often it is new, by age.
    priors: Floats
    novelties: Floats
    #: If its values never came twice, no entity is remembered.
    repeats: bool
    #: For each other key, how alike the entities are in meeting new partners. See `totals.of_partners`.
    poolings: Floats


class EventBatch(NamedTuple):
    """Rows in the order in which they came. The arrays with two dimensions have a row for each column or key."""

    moments: Floats
    numbers: Floats
    codes: Ints
    hashes: Ints
    anomalous: Bools

    @property
    def marked(self) -> Marked:
        return Marked(self.moments, self.hashes, self.anomalous.astype(np.float64))

    def take(self, rows: Any) -> "EventBatch":
        return EventBatch._make(np.ascontiguousarray(field[..., rows]) for field in self)

    def then(self, later: "EventBatch") -> "EventBatch":
        return EventBatch._make(np.concatenate(pair, axis=-1) for pair in zip(self, later, strict=True))

    def others(self, key: int) -> Ints:
        """Return the categories, and then the partners, of one key's entities."""
        return np.concatenate([self.codes, self.hashes[:key], self.hashes[key + 1 :]])


class EntityHistories(NamedTuple):
    stores: list[Table]
    pairs: list[Table]
    labels: Labels
    #: Rows that have come, but that a caller has held back from the rest of this.
    held: EventBatch
    #: The latest time, and how much of all the time so far was lulls.
    last: float = -np.inf
    idle: float = 0.0


class Derived(NamedTuple):
    """One key's or one pair's features and facts, by row."""

    features: Floats
    facts: Floats


class _Timing(NamedTuple):
    """Some rows' times less the lulls, which are to be remembered, and the labels that come of age among them."""

    active: Floats
    counted: Bools
    due: Due
    #: By key, the `gaps` of `recurrences.advance`.
    gaps: list[Floats]
    #: Unless it is zero, only so many of the last rows are wanted.
    only_last: int = 0


class _Share(NamedTuple):
    """Some of a key's entities, their memories, and the other arguments of `recurrences.advance`."""

    key: int
    rows: Any
    sheet: Sheet
    given: tuple[Any, ...]
    widths: tuple[int, int]


@dataclass(frozen=True)
class FeatureExtractor:
    keys: list[Population]
    #: How much later a row must be for a label to inform it. None if labels make no features.
    delay: float | None
    #: An entity that has been idle for longer is forgotten.
    horizon: float
    #: When no entity has had a row for so long, time stops for their paces.
    lull: float
    #: The places of the numbers that are summed. A model from before format 10 has none, no pairs, and no window.
    amounts: Ints
    pairs: list[Pair]
    #: How long a pair's visit lasts, and when the history began.
    window: float
    first: float

    @property
    def memory_width(self) -> int:
        """The numbers that are kept for each entity."""
        population = self.keys[0]
        tallies = len(self.amounts), len(population.poolings)
        return recurrences.memory_width(
            len(population.priors), len(population.novelties), self.delay is not None, *tallies
        )

    @property
    def first_novelty(self) -> int:
        """A key's features are the `Pace`s, each number's `Value`s, the novelties, and what is `Known`.

        Then come the `Recent` ones of each amount and each other key, the `Level`s, and three of each other key's.
        """
        return len(Pace) + len(Value) * len(self.keys[0].priors)

    @property
    def first_known(self) -> int:
        return self.first_novelty + len(self.keys[0].novelties)

    @property
    def first_recent(self) -> int:
        return self.first_known + len(Known) * (self.delay is not None)

    @property
    def first_level(self) -> int:
        return self.first_recent + len(Recent) * (len(self.amounts) + len(self.keys[0].poolings))

    @property
    def width(self) -> int:
        return self.first_level + (len(Level) + 3 * len(self.keys[0].poolings)) * bool(self.window)

    @property
    def first_tally(self) -> int:
        """A key's facts are the `Fact`s, the ends of each number's usual, and each amount's and other key's `Tally`."""
        return len(Fact) + 2 * len(self.keys[0].priors)

    def closeness(self, number: int) -> Floats:
        """Return how closely each key's entities keep to their own usual in a number, as a share of the closest's."""
        within = np.array([population.priors[number, Prior.WITHIN] for population in self.keys])
        return np.maximum(within.min() / within, _LEAST_CLOSENESS)

    def start(self) -> EntityHistories:
        keys, priors, novelties = len(self.keys), self.keys[0].priors, self.keys[0].novelties
        codes, hashes = np.empty((len(novelties) + 1 - keys, 0), np.int64), np.empty((keys, 0), np.int64)
        held = EventBatch(np.empty(0), np.empty((len(priors), 0)), codes, hashes, np.empty(0, bool))
        labels = Labels(Table.empty(2 + keys), Table.empty(2))
        stores = [Table.empty(self.memory_width) for _ in self.keys]
        return EntityHistories(stores, [Table.empty(pair.widths[0]) for pair in self.pairs], labels, held)

    def advance(
        self,
        memory: EntityHistories,
        rows: EventBatch,
        counted: Bools,
        clock: Floats,
        workers: Workers,
        only_last: int = 0,
    ) -> tuple[list[Derived], EntityHistories]:
        """Derive rows, each after those that are `counted`. `clock` is the latest time at each, and never falls.

        The keys come first, and then the pairs. If `only_last` rows are wanted, the others may not be derived, and the
        memory is returned as it is.
        """
        labels = memory.labels
        if self.delay is None:
            due = Due(Marked.none(len(self.keys)), np.empty(0, np.int64), 1.0)
        else:
            due = labels.due(rows.marked, counted, clock, self.delay)
        waits = clock - np.concatenate([[memory.last if memory.last > -np.inf else clock[0]], clock[:-1]])
        idle = np.concatenate([[memory.idle], np.maximum(waits - self.lull, 0.0)]).cumsum()[1:]
        active, of_pairs, pair_stores = rows.moments - idle, [], []
        for pair, store in zip(self.pairs, memory.pairs, strict=True):
            derived, changed = self._paired(pair, store, rows, (active, clock - idle, counted), only_last)
            of_pairs.append(derived)
            pair_stores.append(changed)
        timing = _Timing(active, counted, due, self._gaps(rows, of_pairs), only_last)
        found, sheets = self._advanced(memory.stores, rows, timing, workers)
        found += of_pairs
        if only_last:
            return found, memory
        earliest, inactive = clock[-1] - self.horizon, clock[-1] - idle[-1] - _OF_THE_HORIZON * self.horizon
        if self.delay is not None:
            labels = labels.moved_on(rows.marked.take(counted), due.labels, clock[-1], self.delay, earliest)

        def stale(memories: Floats) -> Bools:
            return (memories[:, recurrences.LAST] < earliest) & (memories[:, recurrences.ACTIVE] < inactive)

        stores = _with(memory.stores, sheets, stale)
        return found, EntityHistories(stores, pair_stores, labels, memory.held, float(clock[-1]), float(idle[-1]))

    def _paired(
        self, pair: Pair, store: Table, rows: EventBatch, timing: tuple[Floats, Floats, Bools], only_last: int
    ) -> tuple[Derived, Table]:
        """`timing` is each row's active time, the latest of those, and whether it is counted."""
        members = rows.hashes[pair.keys]
        mine = (members == members[:, -1:]).any(axis=0).nonzero()[0] if only_last == 1 else slice(None)
        hashes, places = numbered(pairs.hashes_of(members[:, mine]))
        memories, (_, *widths) = store.get(hashes), pair.widths
        found = Derived(*(np.zeros((len(places), width)) for width in widths))
        arrays = (np.ascontiguousarray(each[..., mine]) for each in (rows.moments, *timing, rows.numbers[self.amounts]))
        arguments: tuple[Any, ...] = (places, *arrays, self.window, *pair[1:], memories, *found)
        pairs.advance(*arguments)
        found.facts[places < 0, PairFact.GAP] = np.nan
        if only_last == 1:
            whole = Derived(*(np.empty((len(rows.moments), width)) for width in widths))
            whole.features[mine], whole.facts[mine] = found
            found = whole
        if only_last:
            return found, store
        earliest, changed = timing[1][-1] - pair.horizon, Sheet(hashes, memories).take(memories[:, pairs.ROWS] > 0)
        return found, store.put(*changed, lambda kept: kept[:, pairs.ACTIVE] < earliest)

    def _gaps(self, rows: EventBatch, of_pairs: list[Derived]) -> list[Floats]:
        gaps = [np.empty((len(population.poolings), len(rows.moments))) for population in self.keys]
        for pair, derived in zip(self.pairs, of_pairs, strict=False):
            if len(pair.keys) == 2:
                first, second = pair.keys
                gaps[first][second - 1] = gaps[second][first] = derived.facts[:, PairFact.GAP]
        return gaps

    def told(self, memory: EntityHistories, rows: Marked, may_retract: bool) -> tuple[EntityHistories, Bools]:
        """Take labels for rows that came before. Also mark those that cannot have come."""
        assert self.delay is not None
        held, latest_due = memory.held, memory.last - self.delay
        due, labels, anomalies = memory.labels.told(rows, held.marked, latest_due, may_retract)
        by_key = zip(memory.stores, rows.hashes, strict=True)
        is_known = np.any([store.get(hashes)[:, recurrences.ROWS] > 0 for store, hashes in by_key], axis=0)
        none = held.take(slice(0))
        timing = _Timing(none.moments, none.anomalous, due, self._gaps(none, []))
        stores = _with(memory.stores, self._advanced(memory.stores, none, timing, Workers(1))[1])
        told = memory._replace(stores=stores, labels=labels, held=held._replace(anomalous=anomalies > 0))
        return told, ~(labels.has(rows, held.marked) | (is_known & (rows.moments <= latest_due)))

    def _advanced(
        self, stores: list[Table], rows: EventBatch, timing: _Timing, workers: Workers
    ) -> tuple[list[Derived], list[tuple[int, Sheet]]]:
        """No entity's history rests on another's, so they can be shared out in any way."""

        def shares(key: int) -> list[_Share]:
            return list(self._shares(key, stores[key], rows, timing, workers.shards))

        count, here = len(rows.moments), workers._replace(client=None)
        threads = count >= _ROWS_FOR_THREADS
        tasks = [share for some in here.map(shares, range(len(stores)), threads) for share in some]
        results, found = workers.map(_advance, tasks, threads), dict[int, Derived]()
        for share, (_, derived) in zip(tasks, results, strict=True):
            if isinstance(share.rows, slice):
                found[share.key] = derived
                continue
            whole = found.setdefault(share.key, Derived(*(np.empty((count, width)) for width in share.widths)))
            whole.features[share.rows], whole.facts[share.rows] = derived
        return list(found.values()), [(share.key, sheet) for share, (sheet, _) in zip(tasks, results, strict=True)]

    def _shares(self, key: int, store: Table, rows: EventBatch, timing: _Timing, count: int) -> Iterator[_Share]:
        population, others, (active, counted, due, gaps, only_last) = self.keys[key], rows.others(key), timing
        row_hashes, theirs = (hashes[key] * population.repeats for hashes in (rows.hashes, due.labels.hashes))
        numbers = measured(rows.numbers, population.priors[:, Prior.KNEE])
        known = np.column_stack([due.labels.moments, np.full(len(theirs), due.weight), due.labels.anomalies])
        rules = (
            population.span,
            population.wait,
            population.priors,
            population.novelties,
            population.poolings,
            self.amounts,
        )
        times = -1.0 if self.delay is None else self.delay, self.horizon, self.first, self.window
        widths = self.width, self.first_tally + len(Tally) * (len(self.amounts) + len(population.poolings))
        for shard in range(count):
            mine: Any = slice(None)
            labels: Any = slice(None)
            starts = due.rows
            if count > 1 or only_last == 1:
                marks = (
                    hashes == row_hashes[-1] if count == 1 else (hashes >> 40) % count == shard
                    for hashes in (row_hashes, theirs)
                )
                mine, labels = (marked.nonzero()[0] for marked in marks)
                starts = mine.searchsorted(due.rows[labels])
            hashes, places = numbered(np.concatenate([row_hashes[mine], theirs[labels]]))
            places, known_places = places[: (size := len(row_hashes[mine]))], places[size:]
            by_row = rows.moments, active, counted, numbers, others, gaps[key]
            arrays = (np.ascontiguousarray(each[..., mine]) for each in by_row)
            given = places, *arrays, known_places, starts, known[labels], *rules, *times
            yield _Share(key, mine, Sheet(hashes, store.get(hashes)), given, widths)


def _with(
    stores: list[Table], sheets: list[tuple[int, Sheet]], stale: Callable[[Floats], Bools] | None = None
) -> list[Table]:
    stores = list(stores)
    for key, sheet in sheets:
        stores[key] = stores[key].put(*sheet, stale)
    return stores


def _advance(share: _Share) -> tuple[Sheet, Derived]:
    memories = share.sheet.rows.copy()
    found = Derived(*(np.zeros((len(share.given[0]), width)) for width in share.widths))
    arguments: tuple[Any, ...] = (*share.given, memories, *found)
    recurrences.advance(*arguments)
    return Sheet(share.sheet.keys, memories).take(memories[:, recurrences.ROWS] > 0), found


def measured(numbers: Floats, knees: Floats) -> Floats:
    """Put each column on its own scale, which is logarithmic beyond its knee if it has one."""
    found = np.clip(numbers, -_HUGE, _HUGE)
    for values, knee in zip(found, knees.tolist(), strict=True):
        if knee:
            values[:] = knee * np.arcsinh(values / knee)
    return found


def in_units(values: Floats, knee: float) -> Floats:
    """Undo `measured` for one column."""
    return knee * np.sinh(np.clip(values / knee, -300.0, 300.0)) if knee else values
