"""Single rules that the tests of whole detectors do not notice."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import polars as pl
import pytest

import csslm
from csslm import AutoCSSLM, Review
from csslm.detector.guard import calibration_map
from csslm.detector.learning import neighbour_building, recipe
from csslm.detector.reviewing import evidence
from csslm.detector.scanning.word_checks import WordChecks

X = np.random.default_rng(0).normal(size=(3000, 4))


def test_holding_out_every_normal_row_is_refused():
    with pytest.raises(ValueError, match="leaves none to fit"):
        AutoCSSLM(calibration_rows=100).fit(X[:100])


def test_with_labels_the_neighbours_get_the_share_that_the_recipe_leaves_them():
    rules = replace(recipe.DEFAULT, neighbours_share=0.25)
    assert [plan.share for plan in rules.neighbours(20, clean=False)] == [0.25, 0.25]
    assert [plan.share for plan in rules.neighbours(0, clean=False)] == [1.0]


def test_a_distance_that_rounds_past_the_farthest_has_the_highest_level():
    (member,) = AutoCSSLM().fit(X[:500])._detector.ensemble.members
    assert member.floor and np.ptp(member.levels(member.farthest + np.array([0.0, 2 * member.floor]))) == 0


def test_with_few_held_out_rows_the_guard_asks_only_for_a_place_above_them_all():
    levels = calibration_map.calibration_maps(np.zeros(20)).for_new_rows.levels
    # Both of the top knots ask for that place, so only the slight slope parts them.
    assert levels[-1] - levels[-2] < 0.2


def test_where_many_columns_change_in_one_row_a_constant_that_changes_is_less_surprising():
    def surprisal(changing):
        rare = np.zeros((3000, 200))
        rare[np.arange(changing), np.arange(changing)] = 1.0
        guard = AutoCSSLM().fit(np.hstack([X, rare]))._detector.ensemble.guard
        return guard.worst(1e-3 * np.eye(204)[-1:], np.zeros(204, np.int64), None)[0]

    assert surprisal(180) < surprisal(0) - 0.5


def test_sentinels_do_not_set_the_scale_of_their_column_in_a_scan():
    table = pl.DataFrame({"size": np.where(np.arange(1000) < 200, -9999.0, X[:1000, 0]), "other": X[:1000, 1]})
    with mock.patch.object(WordChecks, "fit", side_effect=WordChecks.fit) as fit:
        csslm.scan(table)
    encoder = fit.call_args.args[0]
    assert encoder.columns[0].coder.scale == pytest.approx(encoder.columns[1].coder.scale, rel=0.3)


def test_a_review_stores_no_more_neighbours_than_the_detector_would():
    with mock.patch.object(neighbour_building, "build", side_effect=neighbour_building.build) as build:
        Review(X).next(1)
    assert len(build.call_args.args[2]) == recipe.NEIGHBOUR_ROWS


def pool_of(cells):
    """One column of numbers. Its last cell is in question, and the others are the background."""
    encoder = SimpleNamespace(columns=[SimpleNamespace(coder=None)])
    return SimpleNamespace(encoder=encoder, cells=np.array(cells)[:, None], background=np.arange(len(cells) - 1))


def test_in_a_column_that_is_nearly_always_blank_the_blanks_are_the_usual_cells():
    assert evidence._is_usual(pool_of([np.nan, np.nan, 7.0]), 0, 2).tolist() == [True, True, False]


def test_a_number_is_not_the_commonest_value_because_blanks_are():
    cells = [np.nan] * 9 + [1.0]
    assert [evidence._is_commonest(pool_of([*cells, cell]), 0, 10) for cell in (np.nan, 7.0)] == [True, False]
