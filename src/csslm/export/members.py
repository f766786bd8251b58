"""From features to the members' scores: views, votes, spheres and neighbours."""

from functools import reduce
from operator import mul

import numpy as np
from scipy import sparse

from csslm.detector.scoring import neighbours as measures
from csslm.detector.scoring.imputation import Context, Imputer
from csslm.detector.scoring.isolation import Isolation
from csslm.detector.scoring.members import FeatureMap, Member
from csslm.detector.scoring.neighbours import Neighbours
from csslm.detector.scoring.suggestions import Suggestions
from csslm.export.graph import DOUBLE, INTEGER, Value, require_room, side_by_side
from csslm.export.mirroring import mirrors, unknown
from csslm.features.forests import SLACK, Forests
from csslm.features.trees import Trees
from csslm.features.views import View
from csslm.features.votes import Votes
from csslm.fitting.sphere import Sphere
from csslm.kernels.centre import Centre
from csslm.kernels.choice import KernelChoice
from csslm.solvers.solution import Solution

# Distances that differ only by rounding must tie, with the earlier row first, so a later row is this much farther.
_TIE = 1e-14


@mirrors(Suggestions, "mean whitening owners")
@mirrors(Imputer, "mean places signs slopes context")
@mirrors(Context, "planes trees")
def imputed(imputer: Imputer, matrix: Value) -> Value:
    """Mirror `Imputer.apply`. Multiplying by `spread` puts the directed features in their places among all."""
    mean, places, context = imputer.mean, imputer.places, imputer.context
    if not len(places):
        return matrix
    spread = (places[:, None] == np.arange(len(mean))).astype(float)
    signs, usual = imputer.signs @ spread, matrix.graph.constant(mean)
    if context is not None:
        usual = (matrix @ context.planes.T + _leaf_sums(context.trees, matrix)) @ spread
    harmless = ((matrix - usual) * signs < 0.0).choose(usual, matrix)
    suggested = harmless + (harmless - usual) @ imputer.slopes.T @ spread
    return ((matrix - suggested) * signs < 0.0).choose(suggested, matrix)


@mirrors(Member, "feature_map sphere share floor usual spread", unused="name settings")
@mirrors(FeatureMap, "view votes")
def of_member(member: Member, matrix: Value) -> Value:
    """Mirror `Member.scores`."""
    feature_map = member.feature_map
    d2 = distances(
        member.sphere,
        _viewed(feature_map.view, matrix if feature_map.votes is None else _votes(feature_map.votes, matrix)),
    )
    levels = -((member.farthest - d2).maximum(0.0) + member.floor).log() if member.floor else d2
    return (levels - member.usual) * member.share / member.spread


@mirrors(View, "weights axes stretches")
def _viewed(view: View, rows: Value) -> Value:
    if len(view.axes):
        rows = rows + (rows @ view.axes.T * (view.stretches - 1.0)) @ view.axes
    return rows * view.weights


@mirrors(Votes, "varying plain whitening trees plane")
@mirrors(Forests, "trees floor", unused="choices")
def _votes(votes: Votes | Forests, matrix: Value) -> Value:
    if isinstance(votes, Forests):
        shares = _leaf_sums(votes.trees, matrix)
        return ((shares + votes.floor) / (SLACK - shares)).log()
    varying = matrix.take(votes.varying)
    inputs = side_by_side([varying] * votes.plain + ([_viewed(votes.whitening, varying)] if votes.whitening else []))
    return side_by_side([_leaf_sums(votes.trees, inputs), varying @ votes.plane[:, None]])


@mirrors(Isolation, "trees share usual spread")
def of_isolation(member: Isolation, matrix: Value) -> Value:
    """Mirror `Isolation.scores`."""
    return (_leaf_sums(member.trees, matrix).take(0) - member.usual) * member.share / member.spread


@mirrors(Trees, "features cuts children values roots depths sums")
def _leaf_sums(trees: Trees, rows: Value) -> Value:
    """Send every row down every tree, a level at a time. ONNX's own tree operator would round to single precision."""
    nodes = (rows.take([0]) < -np.inf).integers() + trees.roots
    for _ in range(int(trees.depths.max())):
        asked = rows.op("GatherElements", nodes.looks_up(trees.features), axis=1)
        nodes = nodes.looks_up(trees.children) + (asked > nodes.looks_up(trees.cuts)).integers()
    return nodes.looks_up(trees.values) @ np.eye(trees.width)[trees.sums]


@mirrors(
    Sphere,
    "kernel solution threshold",
    unused="parameters support dual_coef shared_diagonal normal_label stream reduction",
)
@mirrors(
    Solution,
    "centre radius_squared margin boundary_width",
    unused="support certificate optimal_set nu_property iterations",
)
@mirrors(Centre, "rows coef constant")
@mirrors(KernelChoice, "name gamma degree coef0")
def distances(sphere: Sphere, rows: Value) -> Value:
    """Mirror `Sphere.distances`, with the kernels as `kernels/sums/formulas.py` has them."""
    kernel, centre = sphere.kernel, sphere.solution.centre
    if callable(kernel.name) or kernel.name == "precomputed":
        what = "a function" if callable(kernel.name) else "precomputed"
        raise ValueError(f"The kernel is {what}, which ONNX cannot hold. Fit with rbf, laplacian, poly or linear.")
    if kernel.name not in ("rbf", "laplacian", "poly", "linear"):
        raise unknown(f"the kernel {kernel.name!r}")
    require_room(8 * np.prod(centre.rows.shape, dtype=float))
    stored, gamma = centre.rows.toarray() if sparse.issparse(centre.rows) else centre.rows, kernel.gamma or 1.0

    def power(products: Value) -> Value:
        return reduce(mul, [products * gamma + kernel.coef0] * kernel.degree)

    def pull(row: Value) -> list[Value]:
        if kernel.name == "poly":
            return [(power(row @ stored.T) * centre.coef).sum()]
        steps = row - stored
        sums = abs(steps).sum() if kernel.name == "laplacian" else (steps * steps).sum()
        return [((sums * -0.5 if kernel.name == "linear" else _exp_minus_one(sums * -gamma)) * centre.coef).sum()]

    (pulls,) = rows.graph.row_by_row(rows, pull, [DOUBLE], [])
    d2 = centre.constant - pulls * 2.0
    d2 = d2 + power((rows * rows).sum()) if kernel.name == "poly" else d2
    return (d2 < 0.0).choose(0.0, d2)


def _exp_minus_one(exponent: Value) -> Value:
    return (exponent > -1e-5).choose(exponent * (exponent * 0.5 + 1.0), exponent.op("Exp") - 1.0)


@mirrors(Neighbours, "measure scale rows weights near share floor usual spread allowances", unused="name")
def of_neighbours(member: Neighbours, matrix: Value) -> Value:
    """Mirror `Neighbours.scores`."""
    rows, count = matrix * member.scale, min(member.near, len(member.rows))

    def nearest(row: Value) -> list[Value]:
        steps = row - member.rows
        squares = (steps * steps).sum()
        ordered = squares * (1.0 + _TIE * np.arange(len(member.rows)))
        _, places = row.graph.ops("TopK", [ordered, [count]], 2, largest=0)
        return [squares.take(places), places]

    squares, places = rows.graph.row_by_row(rows, nearest, [DOUBLE, INTEGER], [count])
    if member.measure == "crowd":
        weights = places.looks_up(member.weights)
        masses = weights.op("Min", float(member.near) - weights.op("CumSum", 1, exclusive=1)).maximum(0.0)
        found = (masses * squares.sqrt()).sum() / masses.sum().maximum(1.0)
    elif member.measure == "surface":
        found = _from_surface(places.looks_up(member.rows) - rows.expanded(1), squares, count)
    else:
        raise unknown(f"neighbours with the measure {member.measure!r}")
    if len(member.allowances):
        found = (found - places.take(0).looks_up(member.allowances)).maximum(0.0)
    levels = (found.op("Min", measures.FARTHEST) + member.floor).log()
    return (levels - member.usual) * member.share / member.spread


def _from_surface(steps: Value, squares: Value, count: int) -> Value:
    """Solve (G + ridge) w = 1 for every row at once, by Gauss–Jordan elimination."""
    total = squares.sum()
    ridges = (total.maximum(1e-200) * (measures.RIDGE / count)).expanded().expanded()
    gram = steps.op("Einsum", steps, equation="nik,njk->nij") + ridges * np.eye(count)
    system = gram.op("Pad", [0, 0, 0, 0, 0, 1], 1.0)
    for k in range(count):
        row = system.take([k], axis=1)
        system = system - (system.take([k]) - np.eye(count)[:, [k]] * row.take([k])) * (row / row.take([k]))
    diagonal = (system * np.eye(count, count + 1)).sum(keep=True)
    w = system.take([count]) / diagonal
    point = (steps * w).sum(axis=1) / w.sum(axis=1)
    found = (point * point).sum().sqrt() + squares.take(0).sqrt() * measures.NEAREST
    return (total < 1e-200).choose(0.0, found)
