"""Whether the fields of a model that was read agree with one another. Compiled code takes that on trust."""

from typing import Any

import numpy as np
from scipy import sparse

from csslm.detector.guard.checks import Guard
from csslm.detector.guard.tails import KNOTS
from csslm.detector.scoring.detector import Detector
from csslm.detector.scoring.imputation import Imputer
from csslm.features.coders.categories import Category
from csslm.features.coders.numbers import Number
from csslm.features.coders.texts import Text
from csslm.features.encoder import Column
from csslm.features.language import patterns
from csslm.features.trees import NEVER, Trees
from csslm.features.votes import Votes
from csslm.fitting.sphere import Sphere
from csslm.kernels import choice
from csslm.kernels.arrays import Floats, Ints
from csslm.model_file.contents import SavedDetector, SavedSearch, Stateless
from csslm.solvers.stream import Stream


def check(saved: Stateless) -> None:
    """Raise ValueError, naming what does not fit."""
    if isinstance(saved, SavedDetector):
        require("false_alarm_rate" in saved.parameters, "the parameters")
        check_detector(saved.detector)
        return
    saved = saved.best if isinstance(saved, SavedSearch) else saved
    width, names = saved.columns
    require({"kernel", "solver"} <= saved.parameters.keys(), "the parameters")
    require(names is None or len(names) == width, "the column names")
    _check_sphere(saved.sphere, width)


def require(consistent: Any, subject: str) -> None:
    if not consistent:
        raise ValueError(f"{subject} do not fit the rest")


def _check_sphere(sphere: Sphere, columns: int) -> None:
    centre, kernel, solution = sphere.solution.centre, sphere.kernel, sphere.solution
    count = len(centre.coef)
    gamma_fits = (kernel.gamma or 0) > 0 if kernel.name in choice.WITH_GAMMA else kernel.gamma is None
    require(kernel.name in choice.NAMES and kernel.degree >= 1 and gamma_fits, "the kernel's settings")
    require(centre.coef.ndim == 1 and sphere.support.shape == sphere.dual_coef.shape, "the coefficients")
    require(np.isfinite([centre.constant, solution.radius_squared, solution.margin]).all(), "the radii")
    if kernel.name == "precomputed":
        inside = centre.rows.dtype.kind == "i" and ((centre.rows >= 0) & (centre.rows < columns)).all()
        require(inside and centre.rows.shape == (count,), "the support vectors")
    else:
        values = centre.rows.data if sparse.issparse(centre.rows) else centre.rows
        finite = values.dtype.kind == "f" and np.isfinite(values).all()
        require(finite and centre.rows.shape == (count, columns), "the support vectors")
    if sphere.stream is not None:
        _check_stream(sphere.stream, count, columns)


def _check_stream(stream: Stream, landmarks: int, columns: int) -> None:
    shapes = [array.shape for array in (stream.whitening, stream.origin, stream.current, stream.average)]
    expected = [(landmarks, landmarks), (landmarks,), (landmarks + 2,), (landmarks + 2,)]
    require(shapes == expected, "the stream's vectors")
    require(all(kept.rows.shape == (len(kept.weights), columns) for kept in stream.kept), "the kept rows")


def within(places: Ints | Floats, count: int) -> bool:
    return places.ndim == 1 and bool(((places >= 0) & (places < count)).all())


def check_detector(detector: Detector) -> None:
    ensemble, columns = detector.ensemble, detector.encoder.columns
    suggestions, features = ensemble.suggestions, sum(column.width for column in columns) + 1
    for column in columns:
        _check_column(column)
    require(suggestions.mean.shape == ensemble.weights.shape == (features,), "the features")
    require(np.array_equal(suggestions.owners, detector.encoder.owners), "the features")
    require(
        np.array_equal(ensemble.directions, detector.encoder.sides) and set(ensemble.directions) <= {-1, 0, 1},
        "the directions",
    )
    require(ensemble.members and all(member.spread > 0 for member in ensemble.members), "the spheres")
    for member in ensemble.members:
        if isinstance(member.feature_map.votes, Votes):
            _check_votes(member.feature_map.votes, features)
        elif member.feature_map.votes is not None:
            _check_trees(member.feature_map.votes.trees, features)
        _check_sphere(member.sphere, features if member.feature_map.votes is None else member.feature_map.votes.width)
    for neighbours in ensemble.neighbours:
        shapes = (
            neighbours.rows.shape == (len(neighbours.weights), features)
            and neighbours.weights.ndim == neighbours.scale.ndim == 1
        )
        require(
            shapes and len(neighbours.rows) and neighbours.near > 0 and neighbours.spread > 0 and neighbours.floor > 0,
            "the neighbours",
        )
        require(neighbours.allowances.shape in ((0,), neighbours.weights.shape), "the neighbours")
    if ensemble.isolation is not None:
        _check_trees(ensemble.isolation.trees, features)
    if ensemble.usual is not None:
        _check_directions(ensemble.usual, features)
    if ensemble.guard is not None:
        categories = [place for place, column in enumerate(columns) if isinstance(column.coder, Category)]
        check_guard(ensemble.guard, len(columns), categories)
        for rule in ensemble.guard.readings.implications:
            require(rule.implied.max() < len(getattr(columns[rule.column].coder, "names", "01")), "the implications")
    if (profiles := detector.profiles) is not None:
        require(len(profiles.columns) == len(columns) and profiles.rows > 0, "the profiles")
        for profile in profiles.columns:
            bins = profile.edges.ndim == 1 and profile.edges.size and profile.shares.shape == (profile.edges.size + 2,)
            require(bins and {profile.usual.shape, profile.residuals.shape} <= {(0,), (2,)}, "the profiles")
    require((np.diff(detector.calibration.scores) >= 0).all(), "the held-out scores")
    require(detector.column_types.keys() <= detector.schema.kinds.keys() & detector.schema.names, "the columns")
    # A blank row takes every array through every step.
    blank = dict.fromkeys(detector.column_types, np.full(1, np.nan))
    require(np.isfinite(detector.scores(blank, n_jobs=1)).all(), "the scales")


def _check_column(column: Column) -> None:
    coder = column.coder
    if isinstance(coder, Category):
        require(coder.rarities.shape == (len(coder.names),), "the categories")
        require(all(coder.spellings.values()) and patterns.is_learnt(coder.pattern), "the categories")
    if isinstance(coder, Text):
        check_text(coder)
    for number in (coder, getattr(coder, "weekend", None)):
        if isinstance(number, Number) and (ranks := number.ranks) is not None:
            ascending = ranks.values.ndim == 1 and ranks.values.size and (np.diff(ranks.values) > 0).all()
            require(ascending and ranks.values.shape == ranks.scores.shape, "the ranks")
    require(column.width == coder.width, "the features")


def check_text(coder: Text) -> None:
    tallies = [*vars(coder.grammar).values(), coder.topics.words]
    if (labelled_terms := coder.labelled_terms) is not None:
        tallies += [labelled_terms.seen, labelled_terms.found, labelled_terms.grams]
        require(
            labelled_terms.expected.shape == labelled_terms.found.keys.shape and (labelled_terms.expected > 0).all(),
            "the words",
        )
    for keys, values in tallies:
        require(keys.shape == values.shape == (keys.size,) and (keys[1:] > keys[:-1]).all(), "the words")
        require((values >= 0).all(), "the words")
    require(coder.topics.axes.ndim == 2 and len(coder.topics.axes) == len(coder.topics.words.keys), "the topics")
    require(coder.usual.shape == (5,) and (coder.usual[2::2] > 0).all() and coder.grammar.cells, "the words")


def _check_directions(usual: Imputer, features: int) -> None:
    assert usual.context is not None
    shapes = usual.slopes.shape == usual.context.planes.shape == (len(usual.places), features)
    require(shapes and usual.mean.shape == (features,) and usual.signs.shape == usual.places.shape, "the directions")
    _check_trees(usual.context.trees, features)
    require(within(usual.places, features) and usual.context.trees.width == len(usual.places), "the directions")


def _check_votes(votes: Votes, features: int) -> None:
    require(within(votes.varying, features) and votes.plane.shape == votes.varying.shape, "the votes")
    require(votes.whitening is None or votes.whitening.weights.shape == votes.varying.shape, "the votes")
    _check_trees(votes.trees, len(votes.varying) * (votes.plain + (votes.whitening is not None)))


def _check_trees(trees: Trees, inputs: int) -> None:
    nodes = len(trees.cuts)
    require(
        {array.shape for array in (trees.features, trees.cuts, trees.children, trees.values)} == {(nodes,)}, "the trees"
    )
    require(trees.roots.shape == trees.depths.shape == trees.sums.shape, "the trees")
    require(within(trees.features, inputs) and within(trees.roots, nodes), "the trees")
    require(within(trees.children, nodes) and within(trees.children + (trees.cuts < NEVER), nodes), "the trees")
    inner = np.flatnonzero(trees.cuts < NEVER)
    reached = np.concatenate([trees.roots, trees.children[inner], trees.children[inner] + 1])
    require((trees.children[inner] > inner).all() and len(np.unique(reached)) == len(reached), "the trees")
    require(within(trees.depths, nodes) and within(trees.sums, len(trees.sums)), "the trees")


def check_guard(guard: Guard, columns: int, categories: list[int]) -> None:
    readings, subjects = guard.readings, guard.readings.subjects()
    require(readings.units.shape == (columns,) and (readings.units > 0).all(), "the guard's units")
    require(readings.categories.tolist() == categories and within(subjects[:, 0], columns), "the checks")
    require(within(readings.dates, columns), "the checks")
    if (related := readings.relations) is not None:
        count = len(related.columns)
        shapes = related.means.shape == related.scales.shape == (count,) and related.slopes.shape == (count, count)
        require(shapes and within(related.columns, columns) and within(related.checked, count), "the relations")
    for groups in readings.groups:
        require(groups.keys.shape == groups.centres.shape == groups.scales.shape == (groups.keys.size,), "the groups")
        require(
            0 <= groups.by < columns and (groups.scales > 0).all() and within(groups.constant, groups.keys.size),
            "the groups",
        )
    for rule in readings.implications:
        shapes = rule.implied.shape == rule.rows.shape == (max(rule.rows.size, 1),)
        require(shapes and rule.by in categories, "the implications")
    if (marks := readings.sentinels) is not None:
        shapes = marks.columns.shape == marks.lows.shape == marks.highs.shape == marks.ranges.shape
        require(shapes and within(marks.columns, columns), "the stand-ins")
    unrelated = columns + len(readings.groups) + len(readings.implications)
    for tails, checks in ((guard.tails, len(subjects)), (guard.sound_tails, unrelated)):
        require(tails.places.shape == tails.surprisals.shape == (checks, 2, KNOTS), "the tails")
