"""The way into the exact solver: find a guide, and by what that shows choose `small` or the general `loop`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Expansion, Rows
from csslm.kernels.centre import Centre
from csslm.kernels.functions import PairedKernel, bounded
from csslm.kernels.machine import ahead
from csslm.kernels.machine.ahead import Job
from csslm.kernels.sums.tile_skipping import share_above
from csslm.problem.regimes import Parameters
from csslm.solvers.exact import small
from csslm.solvers.exact.block_solver import MOST_DIRECT_ROWS, BlockSolver
from csslm.solvers.exact.descent_rounds import NEGLIGIBLE, SMALL
from csslm.solvers.exact.loop import SMALLEST_THINNED, Guide, Run, Start
from csslm.solvers.exact.small_sweep import Problem
from csslm.solvers.solution import Point, Progress, Settings, Solution, conclude
from csslm.solvers.stores.memory_store import MemoryStore
from csslm.solvers.stores.row_store import Listing, RowStore
from csslm.solvers.stores.thinning import THINNING

# How well a thinned problem is solved. It is cheap, and a poor guide is dear.
_GUIDE_GAP, _GUIDE_ROUNDS = 1e-3, 1000
# With fewer neighbours than this above either kernel value, nearly every row is a support vector.
_FEW_NEIGHBOURS = {NEGLIGIBLE: 500, SMALL: 330}
# The centre of so many rows then ranks the others as well as any.
_BLIND_ROWS = 8
# A problem whose guide has more free rows than this is not small.
_MOST_GUIDE_FREE = 200
# With so many free rows, a guide under a sharp kernel cannot tell which rows will be support vectors.
_MANY_FREE = 40


class _Reached(NamedTuple):
    point: Point
    centre: Centre
    rounds: int


def solve(store: RowStore, parameters: Parameters, settings: Settings, start: Start | None = None) -> Solution:
    """Solve to a gap of ``settings.tol``, or as near as the iteration limit and float64 allow."""
    point, centre, rounds = _solved(store, parameters, settings, BlockSolver(store.kernel), start, is_guide=False)
    return conclude(point, centre, np.flatnonzero(point.x != 0), parameters, rounds)


def _solved(
    store: RowStore,
    parameters: Parameters,
    settings: Settings,
    blocks: BlockSolver,
    start: Start | None,
    is_guide: bool,
) -> _Reached:
    """Try a small problem in one call. What that leaves uncertified is a start for the loop."""
    guide = None if start else _guide(store, parameters, blocks)
    most_rounds, rounds = settings.max_iter or 2000 + len(store) // 20, 0
    limits = small.Limits(settings.tol, min(most_rounds, small.MOST_ROUNDS), is_guide)
    if isinstance(store, MemoryStore) and (tried := _in_one_call(store, parameters, limits, guide, start)):
        (point, _, rounds), is_certified = tried
        settings.report(Progress(rounds, len(store), point.assessment.certificate.gap))
        if is_certified or rounds == most_rounds:
            return tried[0]
        guide, start = None, Start(point.listing.ids[point.x != 0], point.x[point.x != 0])
    if guide and guide.support_vectors == len(store) and isinstance(store, MemoryStore):
        kernel = bounded(store.kernel)
        if paired := kernel and PairedKernel.on(kernel, store.sample.rows):
            store, blocks = MemoryStore(store.sample, paired), BlockSolver(paired)
    run = Run(store, parameters, replace(settings, max_iter=most_rounds), blocks, is_guide, rounds)
    if guide:
        run.start_cold(guide)
    elif start:
        run.start_warm(start)
    run.optimise()
    return _Reached(run.tracker.point, run.tracker.centre(), run.rounds)


def _in_one_call(
    store: MemoryStore, parameters: Parameters, limits: small.Limits, guide: Guide | None, start: Start | None
) -> tuple[_Reached, bool] | None:
    """Return where `small` gets to and whether that is certified, or None if the problem is not one for it."""
    ranking, sample = guide.multipliers if guide else start, store.sample
    if ranking is None or (guide and guide.free > _MOST_GUIDE_FREE):
        return None
    # Of a guide's support vectors, one at its bound stands for `THINNING`, and a free one for about two.
    expected = guide.support_vectors - (THINNING - 2) * guide.free if guide else len(ranking.ids)
    if not (formula := small.suits(store.kernel, sample.rows, parameters, expected)):
        return None
    ahead.prepare([Job.SOLVING_SMALL], getattr(store.kernel, "n_jobs", None))
    rows, bounds = np.ascontiguousarray(sample.rows), store.listing.bounds(parameters.b)
    x, distances, is_listed = np.zeros(len(rows)), np.empty(len(rows)), np.empty(len(rows), bool)
    x[ranking.ids] = ranking.x
    problem = Problem(rows, bounds, sample.normal, formula, parameters.prices)
    # A guide's free rows are a start, since they show how the support vectors spread.
    is_warm = guide is None or 2 * guide.free > len(ranking.ids)
    outcome = small.solve(problem, limits, is_warm, x, distances, is_listed)

    ids, support = is_listed.nonzero()[0], (x != 0).nonzero()[0]
    normal, distances = int(np.count_nonzero(is_listed[: sample.normal])), distances[ids]
    listing = Listing(ids, sample.weights[ids], normal, np.zeros(len(ids)), distances - outcome.constant)
    point = Point.of(listing, x[ids], distances, parameters, outcome.dual, limits.tol)
    centre = Centre(rows.take(support, axis=0), x[support] / parameters.net_mass, outcome.constant)
    return _Reached(point, centre, outcome.rounds), outcome.is_certified


def _guide(store: RowStore, parameters: Parameters, blocks: BlockSolver) -> Guide:
    """Solve a thinned copy of the problem roughly, unless the rows are few or each has few neighbours."""
    kernel = bounded(store.kernel)

    def neighbours(rows: Rows, least: float) -> float:
        return share_above(kernel.formula, rows, least) if kernel and isinstance(rows, np.ndarray) else 1.0

    if len(store) <= SMALLEST_THINNED or parameters.regime == "mean":
        mean = store.rough_mean()
        return Guide(
            mean, multipliers=Start(np.arange(len(mean.coef))[: small.MEAN_ROWS], mean.coef[: small.MEAN_ROWS])
        )
    if kernel and len(store) <= MOST_DIRECT_ROWS:
        rows, coef = store.rough_mean()
        if any(neighbours(rows, least) * len(store) < few for least, few in _FEW_NEIGHBOURS.items()):
            mean = Expansion(rows[:_BLIND_ROWS], coef[:_BLIND_ROWS] / coef[:_BLIND_ROWS].sum())
            return Guide(mean, len(store), is_blind=True)
    thinned = store.thinned(parameters.b)
    point, centre, _ = _solved(thinned, parameters, Settings(_GUIDE_GAP, _GUIDE_ROUNDS), blocks, None, is_guide=True)
    free, support = int(np.count_nonzero((point.lower < point.x) & (point.x < point.upper))), point.x != 0
    is_blind = free > max(_MANY_FREE, int(np.count_nonzero(support)) // 3) and neighbours(centre.rows, NEGLIGIBLE) < 0.5
    mass = -float(point.x[point.listing.normal :].sum())
    share = min(point.listing.weights[support].sum() / parameters.total, 1.0)
    guide = Guide(centre, int(share * (len(store) - 1)), free, is_blind, mass)
    if not (isinstance(store, MemoryStore) and isinstance(thinned, MemoryStore)):
        return guide
    ids = np.searchsorted(store.sample.keys, thinned.sample.keys[point.listing.ids[support]])
    return guide._replace(multipliers=Start(ids, point.x[support]))
