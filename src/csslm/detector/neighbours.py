"""Members that ignore the labels: how far a row lies from stored normal rows.

"crowd" is the mean distance to the nearest few per cent of them. It is broad, so anomalies that hide among the
normal rows do not vouch for one another.

"surface" is the distance from the point that the nearest few rows zⱼ best make up, Σ wⱼzⱼ with Σ wⱼ = 1 and a ridge on
w, plus a little of the distance to the very nearest. It is small in the gaps along a curve or sheet of normal rows,
and large just off it.
"""

from dataclasses import dataclass, replace

import numpy as np

from csslm.kernels.arrays import Floats, Ints, read_only
from csslm.kernels.dense import DenseColumns
from csslm.kernels.functions import LinearKernel
from csslm.kernels.jit import compiled, compiled_sums
from csslm.kernels.simd import aligned_empty
from csslm.kernels.threads import over_rows

MEASURES = ("crowd", "surface")
_CHUNK_VALUES = 1 << 17
RIDGE, NEAREST = 0.3, 0.3
#: No two encoded rows are farther apart than this.
FARTHEST = 1e150


@dataclass(frozen=True)
class Neighbours:
    """Adds share·(log(floor + distance) − usual)/spread to the score."""

    name: str
    measure: str
    #: The features' weights, the distinct rows with those applied, and the weight of each, which is at least 1.
    scale: Floats
    rows: Floats
    weights: Floats
    #: How many rows are near: by weight for "crowd", and distinct ones for "surface".
    near: int
    share: float = 1.0
    floor: float = 1.0
    usual: float = 0.0
    spread: float = 1.0

    def distances(self, features: Floats, n_jobs: int | None, own: Ints | None = None) -> Floats:
        """Measure rows. `own` gives, for a row that is among the stored ones, its place there, and otherwise −1."""
        rows, out = np.ascontiguousarray(features * self.scale), np.empty(len(features))
        own = np.full(len(rows), -1) if own is None else own
        stored, weights, count = read_only(self.rows), read_only(self.weights), min(self.near, len(self.rows))
        columns, formula = DenseColumns(stored), LinearKernel(1).formula
        step = max(_CHUNK_VALUES // columns.width, 4)

        def task(start: int, stop: int) -> None:
            closeness = aligned_empty(min(step, stop - start) * columns.width)
            for top in range(start, stop, step):
                part = slice(top, min(top + step, stop))
                # The linear kernel is stored as −½‖x − z‖².
                columns.evaluate(rows[part], 0, part.stop - top, formula, np.empty(0), closeness)
                places, squares = _nearest(closeness.reshape(-1, columns.width), count, own[part], weights)
                if self.measure == "crowd":
                    out[part] = _from_crowd(places, squares, own[part], weights, self.near)
                else:
                    out[part] = _from_surface(rows[part], stored, places, squares)

        over_rows(task, len(rows), columns.work_per_row + 64.0 * count * count, n_jobs)
        return out

    def standardised(self, distances: Floats) -> "Neighbours":
        """Put the member on the common scale, given the distances of normal rows."""
        floor = max(0.05 * float(distances.mean()), 1e-3 * float(self.scale.mean()))
        levels = np.log(floor + distances)
        return replace(self, floor=floor, usual=float(levels.mean()), spread=max(float(levels.std()), 0.05))

    def scores_at(self, distances: Floats) -> Floats:
        return self.share * (np.log(self.floor + np.minimum(distances, FARTHEST)) - self.usual) / self.spread

    def scores(self, features: Floats, n_jobs: int | None) -> Floats:
        return self.scores_at(self.distances(features, n_jobs))

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        return float(self.scores_at(np.array(FARTHEST)))


@compiled_sums
def _limit(closeness: Floats, count: int) -> float:
    """Bisect for a closeness that `count` rows reach, and few more. Counting vectorises, and sorting does not."""
    low, high, trial = -np.inf, 0.0, closeness.sum() / len(closeness)
    for _ in range(10):
        reached = 0
        for place in range(len(closeness)):
            reached += closeness[place] >= trial
        if reached < count and low == -np.inf:
            break
        low, high = (trial, high) if reached >= count else (low, trial)
        if count <= reached <= count + count // 3:
            break
        trial = 0.5 * (low + high)
    return low * (1 + 1e-9)


@compiled
def _nearest(closeness: Floats, count: int, own: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Return the places and squared distances of each row's nearest, in order. The place −1 fills up."""
    places, squares = np.full((len(own), count), -1), np.full((len(own), count), np.inf)
    for row in range(len(own)):
        found, least, values = places[row], squares[row], closeness[row, : len(weights)]
        limit = _limit(values, count + 1)
        for other in range(len(values)):
            if values[other] < limit:
                continue
            square = -2.0 * values[other]
            # Distances that differ only by rounding tie, and the earlier row wins.
            bar = square * (1 + 1e-10)
            if bar < least[count - 1] and (other != own[row] or weights[other] > 1):
                slot = count - 1
                while slot and bar < least[slot - 1]:
                    least[slot], found[slot] = least[slot - 1], found[slot - 1]
                    slot -= 1
                least[slot], found[slot] = square, other
    return places, squares


@compiled
def _from_crowd(places: Ints, squares: Floats, own: Ints, weights: Floats, near: int) -> Floats:
    out = np.zeros(len(own))
    for row in range(len(own)):
        taken = total = 0.0
        for slot in range(places.shape[1]):
            other = places[row, slot]
            if other >= 0:
                mass = min(weights[other] - (other == own[row]), near - taken)
                taken, total = taken + mass, total + mass * np.sqrt(squares[row, slot])
        out[row] = total / max(taken, 1.0)
    return out


@compiled_sums
def _from_surface(rows: Floats, stored: Floats, places: Ints, squares: Floats) -> Floats:
    """With G the Gram matrix of the steps to the neighbours, w is proportional to (G + ridge)⁻¹1."""
    out, width = np.zeros(len(rows)), rows.shape[1]
    steps, factor, w = (
        np.empty((places.shape[1], width)),
        np.empty((places.shape[1], places.shape[1])),
        np.empty(places.shape[1]),
    )
    for row in range(len(rows)):
        count, total = 0, 0.0
        while count < places.shape[1] and places[row, count] >= 0:
            for column in range(width):
                steps[count, column] = stored[places[row, count], column] - rows[row, column]
            total += squares[row, count]
            count += 1
        if total < 1e-200:
            continue
        _solve_for_ones(steps, count, RIDGE * total / count, factor, w)
        mass = residual = 0.0
        for k in range(count):
            mass += w[k]
        for column in range(width):
            step = 0.0
            for k in range(count):
                step += w[k] * steps[k, column]
            residual += (step / mass) ** 2
        out[row] = np.sqrt(residual) + NEAREST * np.sqrt(squares[row, 0])
    return out


@compiled_sums
def _solve_for_ones(steps: Floats, count: int, ridge: float, factor: Floats, w: Floats) -> None:
    """Solve (G + ridge) w = 1 by Cholesky's method."""
    for i in range(count):
        for j in range(i + 1):
            entry = ridge if i == j else 0.0
            for column in range(steps.shape[1]):
                entry += steps[i, column] * steps[j, column]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(entry) if i == j else entry / factor[j, j]
        entry = 1.0
        for k in range(i):
            entry -= factor[i, k] * w[k]
        w[i] = entry / factor[i, i]
    for i in range(count - 1, -1, -1):
        w[i] /= factor[i, i]
        for k in range(i):
            w[k] -= factor[i, k] * w[i]
