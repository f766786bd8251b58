"""Proximal steps, each solved by a semismooth Newton method, for thousands of free rows and a very small tolerance.

The notation is that of `smo`, with q the gradient over its rate. A step from x̄ subtracts ρ‖x − x̄‖²/2 from the
objective. Its own dual is smooth and has no bounds. It is a function of trial multipliers w, a level λ and a margin
t ≥ 0, and is least where

    w = clip(x̄ + e/ρ),    e = q(w) − λ − t·[anomaly]

Newton's method puts the rows that this clips at their bounds, and solves for the others with K + ρ (`banded`). So any
number of rows meet or leave a bound at once, and a line search makes it converge. Rows that have just cut a step short
are given some weight in the Hessian, or they would come in a few at a time. Each time that the method has come near, x̄
moves there and ρ falls.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csslm.kernels.arrays import Bools, Floats, dot
from csslm.kernels.functions import CompiledKernel
from csslm.solvers.exact.banded import LEFT_OUT, Band, BandSolver
from csslm.solvers.exact.working_set import WorkingSet

_MOST_FACTORS = 150
# Multiply-adds in one factor, which bounds the wait for Ctrl-C, and its values, which take 256 MB.
_MOST_WORK, _MOST_VALUES = 1e10, 1 << 25
_RIDGE_FACTOR, _LEAST_RIDGE = 0.4, 30 * LEFT_OUT
# After a step of this length, Newton's method has come near.
_NEAR = 0.35
# A clipped row that cuts a step short, within this length, counts as free by up to a share, which then fades.
_SOON, _MOST_SHARE, _FADING, _LEAST_SHARE = 0.2, 0.25, 0.5, 1e-4


class _Trial(NamedTuple):
    """w, e, t and w's slack, or a change in each."""

    w: Floats
    excess: Floats
    margin: float
    slack: float

    def after(self, step: "_Trial", length: float) -> "_Trial":
        w, excess = self.w + length * step.w, self.excess + length * step.excess
        return _Trial(w, excess, self.margin + length * step.margin, self.slack + length * step.slack)


def epochs_worth(neighbours: float) -> float:
    """Estimate the cost of `solve` in epochs of descent, where each free row has so many free neighbours."""
    return 10 * (neighbours + 300)


def solve(kernel: CompiledKernel, work: WorkingSet, precision: float) -> bool:
    """Bring `work` to `precision` and tell whether that succeeded. If not, it may be better or as it was."""
    problem, least = _ProximalDual(kernel, work), work.violation()
    trial, centre = problem.start(), work.x.copy()
    ridge, shares = max(least / work.typical_pull(), _LEAST_RIDGE), np.zeros(len(centre))
    for _ in range(_MOST_FACTORS):
        wish = centre + trial.excess / ridge
        if (step := problem.newton_step(trial, wish, ridge, shares)) is None:
            return False
        found = problem.feasible(trial.after(step, 1.0))
        if found and (violation := found.violation()) < least:
            work.x, work.gradient, work.slack, least = found.x, found.gradient, found.slack, violation
            if violation <= precision:
                return True
        length, blockers = problem.best_length(trial, step, wish, ridge)
        trial, shares = trial.after(step, length), np.maximum(blockers, _FADING * shares) * (length < 0.5)
        x = np.clip(trial.w, work.lower, work.upper)
        if length > _NEAR and (found or np.ptp(x - centre) * ridge * work.rate > precision):
            centre, ridge = x, max(_RIDGE_FACTOR * ridge, _LEAST_RIDGE)
    return False


class _ProximalDual:
    def __init__(self, kernel: CompiledKernel, work: WorkingSet) -> None:
        self._kernel, self._work, self._solver = kernel, work, BandSolver(kernel.formula)
        self._band, self._anomalous = Band.of(kernel.formula, work.rows), np.arange(len(work.x)) >= work.normal

    def start(self) -> _Trial:
        work, free = self._work, self._work.free()
        q, outer = work.gradient / work.rate, free & self._anomalous
        level = float(np.median(q[free & ~outer if (free & ~outer).any() else free]))
        margin = max(float(np.median(q[outer])) - level, 0.0) if outer.any() and work.slack == 0 else 0.0
        return _Trial(work.x.copy(), q - level - margin * self._anomalous, margin, work.slack)

    def feasible(self, trial: _Trial) -> WorkingSet | None:
        """Return the working set at these multipliers, if they keep their bounds but for rounding."""
        work = self._work
        x, crumb = np.clip(trial.w, work.lower, work.upper), 1e-14 * np.abs(trial.w).max()
        if np.abs(x - trial.w).max() > crumb or trial.slack < -crumb:
            return None
        x = np.where(x - work.lower <= crumb, work.lower, np.where(work.upper - x <= crumb, work.upper, x))
        gradient = work.rate * (trial.excess + trial.margin * self._anomalous)
        return replace(work, x=x, gradient=gradient, slack=trial.slack if trial.slack > crumb else 0.0)

    def newton_step(self, trial: _Trial, wish: Floats, ridge: float, shares: Floats) -> _Trial | None:
        """Return Newton's step, or None if it cannot be had. Clipped rows count as free by their `shares`."""
        work, anomalous = self._work, self._anomalous
        shares = np.maximum((work.lower < wish) & (wish < work.upper), shares)
        band = self._band.among(free := shares > _LEAST_SHARE)
        if not 0 < (widths := band.widths()).sum() < _MOST_VALUES or dot(widths, widths) / 2 > _MOST_WORK:
            return None
        moving, lag = band.order, np.clip(wish, work.lower, work.upper) - trial.w
        change, ridges = lag * ~free, ridge / shares[moving]
        pull = self._product(change)
        residual = ridges * lag[moving] - pull[moving]
        sides = np.array([residual, np.ones(len(moving)), anomalous[moving]][: 2 + bool(anomalous.any())], float)
        if (solved := self._solver.solve(work.rows, band, ridges, sides)) is None:
            return None
        lacking = -float(change.sum()), trial.slack - float(change[anomalous].sum())
        level, margin = _levels(solved, anomalous[moving], trial.margin, *lacking)
        moves = np.zeros(len(change))
        moves[moving] = solved[0] - level * solved[1] - margin * solved[-1] * (len(solved) > 2)
        change += moves
        excess = -pull - self._product(moves) - level - margin * anomalous
        return _Trial(change, excess, margin, -float(change[anomalous].sum()))

    def best_length(self, trial: _Trial, step: _Trial, wish: Floats, ridge: float) -> tuple[float, Floats]:
        """Minimise along a step, up to its end. Return the length, and a share for each row that is soon in the way.

        The slope is piecewise linear, and rises faster for each row while that is not clipped.
        """
        work, speed = self._work, step.excess / ridge
        first = dot(step.excess, np.clip(wish, work.lower, work.upper) - trial.w) + step.margin * trial.slack
        with np.errstate(divide="ignore", invalid="ignore"):
            meetings = (work.lower - wish) / speed, (work.upper - wish) / speed
        enters = np.minimum(*meetings)
        leaves = np.maximum(*meetings)
        gains = step.excess * speed
        shares = np.nan_to_num(np.clip(leaves, 0, _SOON) - np.clip(enters, 0, _SOON)) * (enters > 0)
        rise = step.margin * step.slack - dot(step.excess, step.w) + gains[(enters <= 0) & (leaves > 0)].sum()
        knots, gains = np.append(enters, leaves), np.append(gains, -gains)
        within = np.flatnonzero((knots > 0) & (knots < 1))
        within = within[np.argsort(knots[within])]
        knots, rises = np.concatenate([[0.0], knots[within], [1.0]]), np.cumsum(np.append(rise, gains[within]))
        slopes = np.cumsum(np.append(first, np.maximum(rises, 0.0) * np.diff(knots)))
        return float(np.interp(0.0, slopes, knots)), shares * (_MOST_SHARE / _SOON)

    def _product(self, change: Floats) -> Floats:
        """Multiply by K itself, and not as it is stored."""
        rows, moved = self._work.rows, np.flatnonzero(change != 0)
        return self._kernel.product(rows, rows.take(moved, axis=0), change[moved]) + change.sum()


def _levels(solved: Floats, anomalous: Bools, margin: float, lacking: float, room: float) -> tuple[float, float]:
    """Return the changes in λ and t at which the free rows gain `lacking`, and their anomalies at most `room`."""
    sums, outer = solved.sum(axis=1), solved[:, anomalous].sum(axis=1)
    # For a change τ in t, that in λ is level − τ·tie.
    level, tie = (sums[0] - lacking) / sums[1], sums[-1] / sums[1] * (len(solved) > 2)
    surplus, rate = outer[0] - level * outer[1] - room, outer[-1] - tie * outer[1]
    change = max(surplus / rate, -margin) if 0 < np.count_nonzero(anomalous) < len(anomalous) else 0.0
    return float(level - change * tie), float(change)
