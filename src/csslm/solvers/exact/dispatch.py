"""The way into the exact solver: find a warm start, and by what that shows choose `small` or the general `loop`."""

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
from csslm.solvers.exact.loop import SMALLEST_THINNED, Multipliers, Run, WarmStart
from csslm.solvers.exact.small_sweep import Problem
from csslm.solvers.solution import Point, Progress, Settings, Solution, conclude
from csslm.solvers.stores.memory_store import MemoryStore
from csslm.solvers.stores.row_store import Listing, RowStore
from csslm.solvers.stores.thinning import THINNING

# How well a thinned problem is solved. It is cheap, and a poor warm start is dear.
_WARM_UP_GAP, _WARM_UP_ROUNDS = 1e-3, 1000
# The gap that thinning itself leaves falls as one over the rows, so past so many the gap that is asked for does too.
_WARM_UP_ROWS = 10_000
# With fewer neighbours than this above either kernel value, nearly every row is a support vector.
_FEW_NEIGHBOURS = {NEGLIGIBLE: 500, SMALL: 330}
# The centre of so many rows then ranks the others as well as any.
_BLIND_ROWS = 8
# A problem whose warm start has more free rows than this is not small.
_MOST_SMALL_FREE = 200
# With so many free rows, a warm start under a sharp kernel cannot tell which rows will be support vectors.
_MANY_FREE = 40


class _Reached(NamedTuple):
    point: Point
    centre: Centre
    rounds: int


def solve(store: RowStore, parameters: Parameters, settings: Settings, start: Multipliers | None = None) -> Solution:
    """Solve to a gap of ``settings.tol``, or as near as the iteration limit and float64 allow."""
    point, centre, rounds = _solved(store, parameters, settings, BlockSolver(store.kernel), start, is_warm_up=False)
    return conclude(point, centre, np.flatnonzero(point.x != 0), parameters, rounds)


def _solved(
    store: RowStore,
    parameters: Parameters,
    settings: Settings,
    blocks: BlockSolver,
    start: Multipliers | None,
    is_warm_up: bool,
) -> _Reached:
    """Try a small problem in one call. What that leaves uncertified is a start for the loop."""
    warm_start = None if start else _warm_start(store, parameters, blocks)
    most_rounds, rounds = settings.max_iter or 2000 + len(store) // 20, 0
    limits = small.Limits(settings.tol, min(most_rounds, small.MOST_ROUNDS), is_warm_up)
    if isinstance(store, MemoryStore) and (tried := _in_one_call(store, parameters, limits, warm_start, start)):
        (point, _, rounds), is_certified = tried
        settings.report(Progress(rounds, len(store), point.assessment.certificate.gap))
        if is_certified or rounds == most_rounds:
            return tried[0]
        warm_start, start = None, Multipliers(point.listing.ids[point.x != 0], point.x[point.x != 0])
    if warm_start and warm_start.support_vectors == len(store) and isinstance(store, MemoryStore):
        kernel = bounded(store.kernel)
        if paired := kernel and PairedKernel.on(kernel, store.sample.rows):
            store, blocks = MemoryStore(store.sample, paired), BlockSolver(paired)
    run = Run(store, parameters, replace(settings, max_iter=most_rounds), blocks, is_warm_up, rounds)
    if warm_start:
        run.start_from_centre(warm_start)
    elif start:
        run.start_from_multipliers(start)
    run.optimise()
    return _Reached(run.tracker.point, run.tracker.centre(), run.rounds)


def _in_one_call(
    store: MemoryStore,
    parameters: Parameters,
    limits: small.Limits,
    warm_start: WarmStart | None,
    start: Multipliers | None,
) -> tuple[_Reached, bool] | None:
    """Return where `small` gets to and whether that is certified, or None if the problem is not one for it."""
    ranking, sample = warm_start.multipliers if warm_start else start, store.sample
    if ranking is None or (warm_start and warm_start.free > _MOST_SMALL_FREE):
        return None
    # Of a warm start's support vectors, one at its bound stands for `THINNING`, and a free one for about two.
    expected = warm_start.support_vectors - (THINNING - 2) * warm_start.free if warm_start else len(ranking.ids)
    if not (formula := small.suits(store.kernel, sample.rows, parameters, expected)):
        return None
    ahead.prepare([Job.SOLVING_SMALL], getattr(store.kernel, "n_jobs", None))
    rows, bounds = np.ascontiguousarray(sample.rows), store.listing.bounds(parameters.b)
    x = np.zeros(len(rows))
    distances = np.empty(len(rows))
    is_listed = np.empty(len(rows), bool)
    x[ranking.ids] = ranking.x
    problem = Problem(rows, bounds, sample.normal, formula, parameters.prices)
    # A warm start's free rows are a start, since they show how the support vectors spread.
    is_warm = warm_start is None or 2 * warm_start.free > len(ranking.ids)
    outcome = small.solve(problem, limits, is_warm, x, distances, is_listed)

    ids, support = is_listed.nonzero()[0], (x != 0).nonzero()[0]
    normal, distances = int(np.count_nonzero(is_listed[: sample.normal])), distances[ids]
    listing = Listing(ids, sample.weights[ids], normal, np.zeros(len(ids)), distances - outcome.constant)
    point = Point.of(listing, x[ids], distances, parameters, outcome.dual, limits.tol)
    centre = Centre(rows.take(support, axis=0), x[support] / parameters.net_mass, outcome.constant)
    return _Reached(point, centre, outcome.rounds), outcome.is_certified


def _warm_start(store: RowStore, parameters: Parameters, blocks: BlockSolver) -> WarmStart:
    """Solve a thinned copy of the problem roughly, unless the rows are few or each has few neighbours."""
    kernel = bounded(store.kernel)

    def neighbours(rows: Rows, least: float) -> float:
        return share_above(kernel.formula, rows, least) if kernel and isinstance(rows, np.ndarray) else 1.0

    if len(store) <= SMALLEST_THINNED or parameters.regime == "mean":
        mean = store.rough_mean()
        return WarmStart(
            mean, multipliers=Multipliers(np.arange(len(mean.coef))[: small.MEAN_ROWS], mean.coef[: small.MEAN_ROWS])
        )
    if kernel and len(store) <= MOST_DIRECT_ROWS:
        rows, coef = store.rough_mean()
        if any(neighbours(rows, least) * len(store) < few for least, few in _FEW_NEIGHBOURS.items()):
            mean = Expansion(rows[:_BLIND_ROWS], coef[:_BLIND_ROWS] / coef[:_BLIND_ROWS].sum())
            return WarmStart(mean, len(store), is_blind=True)
    thinned = store.thinned(parameters.b)
    settings = Settings(_WARM_UP_GAP * min(_WARM_UP_ROWS / len(thinned), 1.0), _WARM_UP_ROUNDS)
    point, centre, _ = _solved(thinned, parameters, settings, blocks, None, is_warm_up=True)
    free, support = int(np.count_nonzero((point.lower < point.x) & (point.x < point.upper))), point.x != 0
    is_blind = free > max(_MANY_FREE, int(np.count_nonzero(support)) // 3) and neighbours(centre.rows, NEGLIGIBLE) < 0.5
    mass = -float(point.x[point.listing.normal :].sum())
    share = min(point.listing.weights[support].sum() / parameters.total, 1.0)
    warm_start = WarmStart(centre, int(share * (len(store) - 1)), free, is_blind, mass)
    if not (isinstance(store, MemoryStore) and isinstance(thinned, MemoryStore)):
        return warm_start
    ids = np.searchsorted(store.sample.keys, thinned.sample.keys[point.listing.ids[support]])
    return warm_start._replace(multipliers=Multipliers(ids, point.x[support]))
