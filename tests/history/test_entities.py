"""Entities' histories against plain sums over each row's past."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csslm.history import lengths
from csslm.history.clock import DAY, HOUR, Clock
from csslm.history.entities import learning
from csslm.history.entities.habits import Happenings
from csslm.history.entities.labels import Marked
from csslm.history.entities.layout import RATIO, Known, Pace, Value
from csslm.history.entities.store import Sheet, Store
from csslm.history.entities.whose import NOBODY, numbered
from csslm.partitions.workers import Workers
from tests.effort import examples

DELAY = 40.0


class InShards(Workers):
    shards = 3


def made_up(seed, rows=400):
    rng = np.random.default_rng(seed)
    hashes = np.array([rng.integers(0, 12, rows), rng.integers(1, 30, rows)]) << 40
    numbers = rng.normal(hashes[0] >> 40, 1.0)[None]
    own = Happenings(
        np.sort(rng.integers(0, 600, rows)) * 1.0,
        numbers,
        rng.integers(3, size=(1, rows)),
        hashes,
        rng.random(rows) < 0.2,
    )
    return own, learning.learn(lambda: [own], own.moments, hashes, np.zeros(1, int), DELAY, 1e9)


def part(rows, places):
    return Happenings._make(own[..., places] for own in rows)


def views(habits, rows, memory=None, workers=None):
    given = np.ones(len(rows.moments), bool), rows.moments, workers or Workers(1)
    derived, memory = habits.advance(memory or habits.start(), rows, *given)
    return np.hstack([own.views for own in derived]), memory


@examples(25)
@given(st.integers(0, 2**32))
def test_a_share_of_anomalies_is_the_decayed_sum_over_the_rows_that_are_old_enough(seed):
    rows, habits = made_up(seed)
    found, _ = views(habits, rows)
    for key, habit in enumerate(habits.keys):
        ages = rows.moments[:, None] - DELAY - rows.moments
        counts = (ages >= 0) & (rows.hashes[key][:, None] == rows.hashes[key]) & (rows.hashes[key] != 0)
        for span in (Known.SHORT, Known.MIDDLE, Known.LONG):
            weights = counts * np.exp(-np.abs(ages) / (habit.span * RATIO**span))
            expected = weights @ rows.anomalous / (weights.sum(axis=1) + 0.5)
            np.testing.assert_allclose(found[:, key * habits.width + habits.first_known + span], expected, atol=1e-12)


@examples(25)
@given(st.integers(0, 2**32), st.integers(1, 399))
def test_neither_batches_nor_shards_change_a_view(seed, cut):
    rows, habits = made_up(seed)
    first, memory = views(habits, part(rows, slice(cut)), workers=InShards(1))
    np.testing.assert_array_equal(
        np.vstack([first, views(habits, part(rows, slice(cut, None)), memory)[0]]), views(habits, rows)[0]
    )


@examples(25)
@given(st.integers(0, 2**32), st.integers(100, 399))
def test_labels_that_are_told_late_and_twice_count_as_if_they_had_come_with_their_rows(seed, cut):
    rows, habits = made_up(seed)
    past, later = part(rows, slice(cut)), part(rows, slice(cut, None))
    _, memory = views(habits, past._replace(anomalous=np.zeros(cut, bool)))
    for _ in range(2):
        memory, unseen = habits.told(
            memory, Marked(past.moments, past.hashes, past.anomalous * 1.0), past.moments[-1], True
        )
    np.testing.assert_allclose(views(habits, later, memory)[0], views(habits, rows)[0][cut:], atol=1e-12)
    assert not unseen.any()


def test_a_value_against_its_usual_is_about_standard_normal_at_every_age():
    rng, count = np.random.default_rng(0), 40_000
    hashes = rng.integers(1, 2000, count)[None] << 40
    numbers = rng.normal(rng.normal(0, 5, 2000)[hashes[0] >> 40], 1.0)[None]
    rows = Happenings(np.arange(count) * 1.0, numbers, np.empty((0, count), int), hashes, np.zeros(count, bool))
    found = views(learning.learn(lambda: [rows], rows.moments, hashes, np.zeros(1, int), None, 1e9), rows)[0]
    for stretch in np.split(found, [1000, 5000, 20_000]):
        assert 0.85 < stretch[:, len(Pace) + Value.OWN].std() < 1.1
        assert np.abs(stretch[:, Pace.WAIT]).max() < 5


@examples(50)
@given(st.lists(st.sets(st.integers(-300, 300), max_size=200), max_size=12))
def test_a_store_holds_what_a_dict_does_and_leaves_its_earlier_selves_alone(batches):
    store, plain, earlier, every = Store.empty(2), {}, [], np.arange(-300, 301)
    for turn, batch in enumerate(batches):
        hashes = np.array(sorted(batch), np.int64)
        store = store.put(Sheet(hashes, np.column_stack([np.full(len(hashes), turn + 1.0), hashes])), -np.inf)
        plain = plain | {own: [turn + 1, own] for own in batch}
        earlier.append((store, plain))
    for store, plain in earlier:
        assert store.get(every).tolist() == [plain.get(own, [0, 0]) for own in every] and store.entities == len(plain)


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


@pytest.mark.parametrize("kinds", [1, 30, 5000])
def test_entities_are_numbered_as_by_sorting(kinds):
    rng = np.random.default_rng(kinds)
    hashes = rng.choice(np.append(rng.integers(-(2**63), 2**63, kinds), NOBODY), 9000)
    distinct, places = numbered(hashes)
    np.testing.assert_array_equal(distinct, np.unique(hashes[hashes != NOBODY]))
    np.testing.assert_array_equal(np.append(distinct, NOBODY)[places], hashes)
