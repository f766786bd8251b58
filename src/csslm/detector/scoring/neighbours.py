"""Members that ignore the labels: how far a row lies from stored normal rows.

"crowd" is the mean distance to the nearest few per cent of them. It is broad, so anomalies that hide among the
normal rows do not vouch for one another.

"surface" is the distance from the point that the nearest few rows zⱼ best make up, Σ wⱼzⱼ with Σ wⱼ = 1 and a ridge on
w, plus a little of the distance to the very nearest. It is small in the gaps along a curve or sheet of normal rows,
and large just off it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from csslm.kernels.arrays import Floats, Ints
from csslm.kernels.machine.ahead import Job, usual
from csslm.kernels.machine.cached_layouts import KeepsLayouts
from csslm.kernels.machine.jit import compiled, inlined
from csslm.kernels.machine.memory import empty, fill, zeros
from csslm.kernels.machine.signatures import Matrix, Out
from csslm.kernels.machine.simd import LANES, Vector, fma, load, root, splat, store
from csslm.kernels.machine.threads import over_rows
from csslm.kernels.nearest import Nearest, RoundedRows, TiledRows, searchable

MEASURES = ("crowd", "surface")
_CHUNK_ROWS = 1 << 13
RIDGE, NEAREST = 0.3, 0.3
#: No two encoded rows are farther apart than this.
FARTHEST = 1e150


@dataclass(frozen=True)
class Neighbours(KeepsLayouts):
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
    #: For each stored row, the distance that does not count for rows whose nearest it is. Empty if all are zero.
    allowances: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def _stored(self) -> RoundedRows | TiledRows:
        return searchable(self.rows)

    @property
    def count(self) -> int:
        """How many of the stored rows a row is measured by."""
        return min(self.near, len(self.rows))

    def has_rows_of(self, other: "Neighbours") -> bool:
        """Tell whether one search can serve both."""
        return np.array_equal(self.scale, other.scale) and np.array_equal(self.rows, other.rows)

    def search(self, features: Floats, n_jobs: int | None) -> Nearest:
        return self._stored.nearest(features * self.scale, self.count, n_jobs)

    def measured(self, features: Floats, found: Nearest, n_jobs: int | None, self_places: Ints | None = None) -> Floats:
        """Measure rows by their nearest, of which there may be more than are needed."""
        distances = self._plainly(features, found, n_jobs, self_places)
        return np.maximum(distances - self.allowances[found.places[:, 0]], 0.0) if len(self.allowances) else distances

    def _plainly(self, features: Floats, found: Nearest, n_jobs: int | None, self_places: Ints | None) -> Floats:
        if self.measure == "crowd":
            self_places = np.full(len(features), -1) if self_places is None else self_places
            return _from_crowd(*found, self_places, np.ascontiguousarray(self.weights), self.near)
        rows = np.ascontiguousarray(features * self.scale)
        stored = np.ascontiguousarray(self.rows)
        out = np.empty(len(features))

        def task(start: int, stop: int) -> None:
            part = slice(start, stop)
            _from_surface(rows[part], stored, found.places[part], found.squares[part], self.count, out[part])

        over_rows(task, len(rows), float(self.count**2 * rows.shape[1]), n_jobs)
        return out

    def distances(self, features: Floats, n_jobs: int | None, self_places: Ints | None = None) -> Floats:
        """Measure rows. `own` gives, for a row that is among the stored ones, its place there, and otherwise −1."""
        if self_places is not None:
            return self.measured(features, self._others(features, self_places, n_jobs), n_jobs, self_places)
        chunks = np.split(features, range(_CHUNK_ROWS, len(features), _CHUNK_ROWS))
        return np.concatenate([self.measured(chunk, self.search(chunk, n_jobs), n_jobs) for chunk in chunks])

    def _others(self, features: Floats, self_places: Ints, n_jobs: int | None) -> Nearest:
        """A stored row is its own neighbour only if it stands for more than itself."""
        found = self._stored.nearest(features * self.scale, self.count + 1, n_jobs)
        itself = (found.places == self_places[:, None]) & (self.weights[self_places] <= 1)[:, None]
        kept = np.argsort(itself, axis=1, kind="stable")[:, :-1]
        return Nearest(np.take_along_axis(found.places, kept, 1), np.take_along_axis(found.squares, kept, 1))

    def standardised(self, distances: Floats) -> "Neighbours":
        """Put the member on the common scale, given the distances of normal rows."""
        floor = max(0.05 * float(distances.mean()), 1e-3 * float(self.scale.mean()))
        levels = np.log(floor + distances)
        return replace(self, floor=floor, usual=float(levels.mean()), spread=max(float(levels.std()), 0.05))

    def scores(self, features: Floats, n_jobs: int | None) -> Floats:
        return self.scores_at(self.distances(features, n_jobs))

    def scores_at(self, distances: Floats) -> Floats:
        return self.share * (np.log(self.floor + np.minimum(distances, FARTHEST)) - self.usual) / self.spread

    def ceiling(self) -> float:
        """Return a score that no row exceeds."""
        return float(self.scores_at(np.array(FARTHEST)))


@usual(Job.SCORING)
@compiled
def _from_crowd(places: Matrix[Ints], squares: Matrix[Floats], self_places: Ints, weights: Floats, near: int) -> Floats:
    out = zeros(len(self_places), np.float64)
    for row in range(len(self_places)):
        taken = total = 0.0
        for slot in range(places.shape[1]):
            other = places[row, slot]
            if other >= 0:
                mass = min(weights[np.uintp(other)] - (other == self_places[row]), near - taken)
                taken, total = taken + mass, total + mass * np.sqrt(squares[row, slot])
        out[row] = total / max(taken, 1.0)
    return out


@usual(Job.SCORING_WITH_LABELS)
@compiled
def _from_surface(
    rows: Matrix[Floats],
    stored: Matrix[Floats],
    places: Matrix[Ints],
    squares: Matrix[Floats],
    count: int,
    out: Out[Floats],
) -> None:
    """With G the Gram matrix of the steps to the neighbours, w is proportional to (G + ridge)⁻¹1.

    Each lane of a vector holds one row. An absent neighbour has a step of zero and no part in the sum of ones.
    """
    width = rows.shape[1]
    steps, factor = zeros((count, width, LANES), np.float64), empty(count * count * LANES, np.float64)
    w = zeros((count, LANES), np.float64)
    ridges = empty(LANES, np.float64)
    residuals = empty(LANES, np.float64)
    fill(ridges, 1.0)
    for top in range(0, len(rows), LANES):
        lanes = min(LANES, len(rows) - top)
        for lane in range(lanes):
            row, present, total = top + lane, 0, 0.0
            for k in range(count):
                other = places[row, k]
                w[k, lane] = other >= 0
                if other >= 0:
                    present, total = present + 1, total + squares[row, k]
                source = stored[other] if other >= 0 else rows[row]
                for column in range(width):
                    steps[k, column, lane] = source[column] - rows[row, column]
            ridges[lane] = RIDGE * total / present if total >= 1e-200 else np.nan
        _solve(steps, load(ridges, 0), factor, w)
        mass = residual = splat(0.0)
        for k in range(count):
            mass = mass + load(w, k * LANES)
        share = 1.0 / mass
        for column in range(width):
            step = splat(0.0)
            for k in range(count):
                step = fma(load(w, k * LANES) * share, load(steps, (k * width + column) * LANES), step)
            residual = fma(step, step, residual)
        store(residuals, 0, root(residual))
        for lane in range(lanes):
            on_surface = np.isnan(ridges[lane])
            out[top + lane] = 0.0 if on_surface else residuals[lane] + NEAREST * np.sqrt(squares[top + lane, 0])


@inlined
def _dot(steps: Floats, one: int, other: int, length: int) -> Vector:
    """Four sums take turns, so that none waits for its last term."""
    s0 = s1 = s2 = s3 = splat(0.0)
    whole = length - length % (4 * LANES)
    for place in range(0, whole, 4 * LANES):
        a, b = one + place, other + place
        s0, s1 = fma(load(steps, a), load(steps, b), s0), fma(load(steps, a + LANES), load(steps, b + LANES), s1)
        a, b = a + 2 * LANES, b + 2 * LANES
        s2, s3 = fma(load(steps, a), load(steps, b), s2), fma(load(steps, a + LANES), load(steps, b + LANES), s3)
    for place in range(whole, length, LANES):
        s0 = fma(load(steps, one + place), load(steps, other + place), s0)
    return (s0 + s1) + (s2 + s3)


@inlined
def _solve(steps: Floats, ridge: Vector, factor: Floats, w: Floats) -> None:
    """Replace w by (G + ridge)⁻¹w, by Cholesky's method. The factor's diagonal is kept as its reciprocal."""
    count, length = steps.shape[0], steps.shape[1] * LANES
    for i in range(count):
        row_start = i * count * LANES
        for j in range(i + 1):
            other = j * count * LANES
            entry = ridge if i == j else splat(0.0)
            taken = splat(0.0)
            entry = entry + _dot(steps, i * length, j * length, length)
            for k in range(0, j * LANES, LANES):
                taken = fma(load(factor, row_start + k), load(factor, other + k), taken)
            entry = entry - taken
            store(
                factor, row_start + j * LANES, 1.0 / root(entry) if i == j else entry * load(factor, other + j * LANES)
            )
        entry = load(w, i * LANES)
        for k in range(0, i * LANES, LANES):
            entry = entry - load(factor, row_start + k) * load(w, k)
        store(w, i * LANES, entry * load(factor, row_start + i * LANES))
    for i in range(count - 1, -1, -1):
        row_start = i * count * LANES
        entry = load(w, i * LANES) * load(factor, row_start + i * LANES)
        store(w, i * LANES, entry)
        for k in range(0, i * LANES, LANES):
            store(w, k, load(w, k) - load(factor, row_start + k) * entry)
