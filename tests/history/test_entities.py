"""Entities' histories against plain sums over each row's past."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csslm.history import lengths
from csslm.history.clock import DAY, HOUR, Clock
from csslm.history.entities import learning
from csslm.history.entities.feature_extraction import EventBatch
from csslm.history.entities.keys import NOBODY, numbered
from csslm.history.entities.layout import RATIO, Known, Pace, PairFact, Tally, Value, Visit
from csslm.history.table import Table
from csslm.partitions.workers import Workers
from tests.effort import examples

DELAY = 40.0


class InShards(Workers):
    shards = 3


def made_up(seed, rows=400):
    rng = np.random.default_rng(seed)
    hashes = np.array([rng.integers(0, 12, rows), rng.integers(1, 30, rows)]) << 40
    numbers = rng.normal(hashes[0] >> 40, 1.0).round()[None]
    events = EventBatch(
        np.sort(rng.integers(0, 600, rows)) * 1.0,
        numbers,
        rng.integers(3, size=(1, rows)),
        hashes,
        rng.random(rows) < 0.2,
    )
    # As the exposure, the number is summed however many of its values are negative.
    return events, learning.learn(lambda: [events], events.moments, hashes, np.zeros(1, int), DELAY, 1e9, exposure=0)


def features(extractor, rows, memory=None, workers=None):
    given = np.ones(len(rows.moments), bool), rows.moments, workers or Workers(1)
    derived, memory = extractor.advance(memory or extractor.start(), rows, *given)
    return np.hstack([of_key.features for of_key in derived]), memory


@examples(25)
@given(st.integers(0, 2**32))
def test_a_share_of_anomalies_is_the_decayed_sum_over_the_rows_that_are_old_enough(seed):
    rows, extractor = made_up(seed)
    found, _ = features(extractor, rows)
    for key, population in enumerate(extractor.keys):
        ages = rows.moments[:, None] - DELAY - rows.moments
        counts = (ages >= 0) & (rows.hashes[key][:, None] == rows.hashes[key]) & (rows.hashes[key] != 0)
        for span in (Known.SHORT, Known.MIDDLE, Known.LONG):
            weights = counts * np.exp(-np.abs(ages) / (population.span * RATIO**span))
            expected = weights @ rows.anomalous / (weights.sum(axis=1) + 0.5)
            np.testing.assert_allclose(
                found[:, key * extractor.width + extractor.first_known + span], expected, atol=1e-12
            )


def facts_of(extractor, rows):
    return extractor.advance(extractor.start(), rows, np.ones(len(rows.moments), bool), rows.moments, Workers(1))[0]


def earlier_and_alike(*keys):
    """Mark, for each row, itself and the earlier rows that have the same keys, unless one of those is blank."""
    return np.all([np.tril((key[:, None] == key) & (key != NOBODY)) for key in keys], axis=0)


@examples(25)
@given(st.integers(0, 2**32))
def test_sums_and_distinct_partners_are_those_of_the_fading_past(seed):
    rows, extractor = made_up(seed)
    extractor, partners = replace(extractor, lull=1e9), rows.hashes[::-1]
    for key, (population, (_, facts)) in enumerate(zip(extractor.keys, facts_of(extractor, rows), strict=False)):
        named, tallies = rows.hashes[key] != NOBODY, facts[:, extractor.first_tally :]
        for span, place in enumerate((Tally.SHORT, Tally.MIDDLE)):
            ages = np.abs(rows.moments[:, None] - rows.moments)
            weights = earlier_and_alike(rows.hashes[key]) * np.exp(-ages / (population.span * RATIO**span))
            np.testing.assert_allclose(tallies[named, place], (weights @ rows.numbers[0].clip(0))[named], atol=1e-9)
            distinct = sum(weights[:, partners[key] == each].max(axis=1) for each in set(partners[key]) - {NOBODY})
            np.testing.assert_allclose(tallies[named, len(Tally) + place], distinct[named], atol=1e-9)


@examples(25)
@given(st.integers(0, 2**32))
def test_a_visit_has_the_rows_of_its_moment_and_a_repeat_is_among_the_last_three(seed):
    rows, extractor = made_up(seed)
    rows = rows._replace(moments=rows.moments // 100 * 100)
    pairs = [pair._replace(repeats=pair.repeats * 1e-6) for pair in extractor.pairs]
    features, facts = facts_of(replace(extractor, window=50.0, pairs=pairs), rows)[-1]
    of_the_pair, named, (amounts,) = earlier_and_alike(*rows.hashes), rows.hashes.all(axis=0), rows.numbers
    visits = of_the_pair & (rows.moments[:, None] == rows.moments)
    np.testing.assert_array_equal(facts[named, PairFact.ROWS], visits.sum(axis=1)[named])
    np.testing.assert_array_equal(facts[named, PairFact.TOTAL], (visits @ amounts.clip(0))[named])
    latest = [amounts[marks & (amounts != 0)][-4:-1] for marks in of_the_pair]
    is_repeat = np.array([amount != 0 and amount in last for amount, last in zip(amounts, latest, strict=True)])
    np.testing.assert_array_equal(features[:, Visit.REPEAT] > 0, is_repeat)


def test_a_pair_that_always_repeats_its_amount_is_less_and_less_surprising():
    rows, extractor = made_up(0)
    fees = rows._replace(numbers=np.full_like(rows.numbers, 3.62), hashes=np.ones_like(rows.hashes))
    surprisals = facts_of(extractor, fees)[-1].features[:, Visit.REPEAT]
    assert surprisals[1] > 2.5 and surprisals[100:].max() < 1.5


def test_the_pairs_are_bounded_and_when_they_are_dropped_changes_nothing(monkeypatch):
    monkeypatch.setattr(learning, "MOST_PAIRS", 40)
    rows, extractor = made_up(0, 3000)
    found, memory, sizes = [], None, []
    for top in range(0, 3000, 50):
        some, memory = features(extractor, rows.take(slice(top, top + 50)), memory)
        found, sizes = [*found, some], [*sizes, len(memory.pairs[0].select().keys)]
    assert 20 < max(sizes) < 80
    np.testing.assert_array_equal(np.vstack(found), features(extractor, rows)[0])


@examples(25)
@given(st.integers(0, 2**32), st.integers(1, 399))
def test_neither_batches_nor_shards_change_a_view(seed, cut):
    rows, extractor = made_up(seed)
    first, memory = features(extractor, rows.take(slice(cut)), workers=InShards(1))
    np.testing.assert_array_equal(
        np.vstack([first, features(extractor, rows.take(slice(cut, None)), memory)[0]]), features(extractor, rows)[0]
    )


@examples(25)
@given(st.integers(0, 2**32), st.integers(100, 399))
def test_labels_that_are_told_late_and_twice_count_as_if_they_had_come_with_their_rows(seed, cut):
    rows, extractor = made_up(seed)
    past, later = rows.take(slice(cut)), rows.take(slice(cut, None))
    _, memory = features(extractor, past._replace(anomalous=np.zeros(cut, bool)))
    for _ in range(2):
        memory, unseen = extractor.told(memory, past.marked, True)
    np.testing.assert_allclose(features(extractor, later, memory)[0], features(extractor, rows)[0][cut:], atol=1e-12)
    assert not unseen.any()


def test_a_value_against_its_usual_is_about_standard_normal_at_every_age():
    rng, count = np.random.default_rng(0), 40_000
    hashes = rng.integers(1, 2000, count)[None] << 40
    numbers = rng.normal(rng.normal(0, 5, 2000)[hashes[0] >> 40], 1.0)[None]
    rows = EventBatch(np.arange(count) * 1.0, numbers, np.empty((0, count), int), hashes, np.zeros(count, bool))
    found = features(learning.learn(lambda: [rows], rows.moments, hashes, np.zeros(1, int), None, 1e9), rows)[0]
    for stretch in np.split(found, [1000, 5000, 20_000]):
        assert 0.85 < stretch[:, len(Pace) + Value.DEVIATION].std() < 1.1
        assert np.abs(stretch[:, Pace.WAIT]).max() < 5


@examples(50)
@given(st.lists(st.tuples(st.booleans(), st.sets(st.integers(-60, 60), max_size=40)), max_size=16))
def test_a_table_holds_what_a_dict_does_and_tells_what_changed_since_any_earlier_self(batches):
    table, plain, every = Table.empty(2), {}, np.arange(-60, 61)
    selves = [(table, plain)]
    for turn, (deletes, batch) in enumerate(batches):
        keys = np.array(sorted(batch), np.int64)
        if deletes:
            table, plain = table.without(keys), {key: row for key, row in plain.items() if key not in batch}
        else:
            table = table.put(keys, np.column_stack([np.full(len(keys), turn // 3 + 1.0), keys]))
            plain = plain | {key: [turn // 3 + 1, key] for key in batch}
        selves.append((table, plain))
    for earlier, had in selves:
        assert earlier.get(every).tolist() == [had.get(key, [0, 0]) for key in every]
        assert earlier.select().keys.tolist() == sorted(had)
        (keys, rows), gone = table.changes_since(earlier)
        changed = {key: row for key, row in plain.items() if had.get(key) != row}
        assert changed.items() <= dict(zip(keys.tolist(), rows.tolist(), strict=True)).items() <= plain.items()
        assert had.keys() - plain.keys() <= set(gone) and not set(gone) & plain.keys()


def test_lengths_of_time():
    for length in ("7d", "1w", "7 Days", "6d 24h", timedelta(7), np.timedelta64(7, "D")):
        assert lengths.on_a_clock(length, Clock("date")) == 7 * DAY
    assert (lengths.on_a_clock(3600, Clock("date", unit=1e6)), lengths.on_a_clock("2.5", Clock("number"))) == (
        HOUR,
        2.5,
    )
    for length, kind in ((7, "date"), ("-1d", "date"), ("1 moon", "date"), ("7d", "number"), (np.nan, "number")):
        with pytest.raises(ValueError, match="The label delay must be"):
            lengths.on_a_clock(length, Clock(kind))
    assert {lengths.on_a_clock(length, Clock("date")) for length in ("60m", "60Min", "60 MINUTES", "1H")} == {HOUR}
    for length in ("1M", "3 M", "1MS", "1M15d"):
        with pytest.raises(ValueError, match="ambiguous"):
            lengths.on_a_clock(length, Clock("date"))


@pytest.mark.parametrize("kinds", [1, 30, 5000])
def test_entities_are_numbered_as_by_sorting(kinds):
    rng = np.random.default_rng(kinds)
    hashes = rng.choice(np.append(rng.integers(-(2**63), 2**63, kinds), NOBODY), 9000)
    distinct, places = numbered(hashes)
    np.testing.assert_array_equal(distinct, np.unique(hashes[hashes != NOBODY]))
    np.testing.assert_array_equal(np.append(distinct, NOBODY)[places], hashes)
