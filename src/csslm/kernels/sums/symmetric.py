"""The product of dense rows with themselves under the RBF or Laplacian kernel. Each value serves both of its rows.

The triangle below the diagonal is cut into bands of equal area. Each band has its own vector of sums, and those are
added in order, so the result does not depend on the threads. A sharp kernel skips tiles (`tile_skipping`).
"""

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import aligned_empty, empty, fill
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, bits_at_most, fma, load, minimum, store, total
from csslm.kernels.machine.threads import in_steps, task_count, thread_count
from csslm.kernels.sums import tile_skipping
from csslm.kernels.sums.dense import accumulate, column_sums, panels_of
from csslm.kernels.sums.formulas import LAPLACIAN, RBF, Formula, kernel_values
from csslm.kernels.sums.kd_tiles import TILE, Tiles, sums_to_boxes

#: With fewer rows, the saving does not pay for setting up.
FEWEST_ROWS = 768
_BANDS_AT_ONCE = 32
_NO_BOXES = np.empty(0)


def product(formula: Formula, Z: Floats, coef: Floats, n_jobs: int | None) -> Floats:
    """Return Σⱼ coefⱼ (k(zᵢ, zⱼ) − 1)."""
    if not tile_skipping.suits(formula, Z):
        return _triangle(formula, Z, coef, (panels_of(Z, TILE), _NO_BOXES, _NO_BOXES), np.inf, n_jobs)
    tiles, out, reach = Tiles.of(Z), np.empty(len(Z)), tile_skipping.reach_of(formula, tile_skipping.UNSEEN)
    out[tiles.order] = _triangle(formula, Z.take(tiles.order, axis=0), coef[tiles.order], tiles[1:4], reach, n_jobs)
    return out - coef.sum()


def _triangle(
    formula: Formula, Z: Floats, coef: Floats, layout: tuple[Floats, Floats, Floats], reach: float, n_jobs: int | None
) -> Floats:
    """Sum k − 1 or, if there are boxes, k itself."""
    tiles, Z = -(-len(Z) // TILE), np.ascontiguousarray(Z)
    bands = task_count(len(Z) ** 2 / 2 * (Z.shape[1] + 16.0), _BANDS_AT_ONCE // 2)
    borders = TILE * np.ceil(tiles * np.sqrt(np.arange(bands + 1) / bands)).astype(np.int64)
    weights, out = np.append(coef, np.zeros(-len(Z) % TILE)), np.zeros(tiles * TILE)
    sums = aligned_empty(min(bands, _BANDS_AT_ONCE) * len(out)).reshape(-1, len(out))

    def task(band: int, _: int) -> None:
        _band(Z, borders[first + band], borders[first + band + 1], *layout, *formula[:2], reach, weights, sums[band])

    for first in range(0, bands, _BANDS_AT_ONCE):
        count = min(bands - first, _BANDS_AT_ONCE)
        in_steps(task, count, 1, thread_count(n_jobs))
        out += sums[:count].sum(axis=0)
    return out[: len(Z)]


@usual(Job.LEARNING)
@compiled
def _band(
    Z: Matrix[Floats],
    start: int,
    stop: int,
    panels: Floats,
    lows: Floats,
    highs: Floats,
    kind: int,
    gamma: float,
    reach: float,
    coef: Floats,
    out: Out[Floats],
) -> None:
    totals, near, shift = empty(TILE * LANES, np.float64), empty(TILE // 4, np.int64), 1.0 if len(lows) else 0.0
    fill(near, -1)
    fill(out, 0.0)
    for top in range(start, stop, TILE):
        fill(totals, 0.0)
        for tile in range(top // TILE + 1):
            if len(lows) and tile % LANES == 0:
                fill(near, 0)
                for row in range(top, min(top + TILE, len(Z))):
                    near[row % TILE // 4] |= bits_at_most(sums_to_boxes(Z, row, lows, highs, tile, kind), reach)
            for left in range(tile * TILE, (tile + 1) * TILE, LANES):
                if kind == RBF:
                    _tile(Z, top, left, panels, near, Formula(RBF, gamma, 0.0, 0), reach, shift, coef, totals, out)
                else:
                    _tile(
                        Z, top, left, panels, near, Formula(LAPLACIAN, gamma, 0.0, 0), reach, shift, coef, totals, out
                    )
        for row in range(TILE):
            out[top + row] = total(load(totals, row * LANES))


@inlined
def _tile(
    Z: Floats,
    top: int,
    left: int,
    panels: Floats,
    near: Ints,
    formula: Formula,
    reach: float,
    shift: float,
    coef: Floats,
    totals: Floats,
    out: Floats,
) -> None:
    """Add a panel to the totals of a tile's rows, and those rows to the panel's place in `out`.

    On the diagonal that counts each value twice, but there the totals then overwrite `out`.
    """
    for row in range(top, min(top + TILE, len(Z)), 4):
        if near[np.uintp(row - top) // np.uintp(4)] >> (left // TILE & LANES - 1) & 1:
            s0, s1, s2, s3 = column_sums(Z, row, len(Z) - 1, panels, left * Z.shape[1], formula.kind)
            if shift == 0 or bits_at_most(minimum(minimum(s0, s1), minimum(s2, s3)), reach):
                s0, s1 = kernel_values(s0, formula) + shift, kernel_values(s1, formula) + shift
                s2, s3 = kernel_values(s2, formula) + shift, kernel_values(s3, formula) + shift
                own, place, weights = np.uintp(row), (row - top) * LANES, load(coef, left)
                sums = fma(s0, coef[own], fma(s1, coef[own + np.uintp(1)], load(out, left)))
                sums = fma(s2, coef[own + np.uintp(2)], fma(s3, coef[own + np.uintp(3)], sums))
                accumulate(totals, place, s0, weights)
                accumulate(totals, place + LANES, s1, weights)
                accumulate(totals, place + 2 * LANES, s2, weights)
                accumulate(totals, place + 3 * LANES, s3, weights)
                store(out, left, sums)
