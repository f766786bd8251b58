"""Replace a centre a by its projection â on the span of a few of its own rows.

For any row, |⟨Φ(x), a − â⟩| ≤ ‖Φ(x)‖·‖a − â‖, and ‖Φ(x)‖ is 1 under the RBF and Laplacian kernels.
"""

import math
from dataclasses import replace

import numpy as np

from csslm.fitting.sphere import Reduction, Sphere
from csslm.kernels.arrays import Floats, Ints, dot
from csslm.kernels.centre import Centre
from csslm.solvers import nystroem


def reduced(sphere: Sphere, most_rows: int, n_jobs: int | None) -> Sphere:
    """Keep at most so many of a dense centre's rows. The radii and the certificate remain those of the fit."""
    solution, choice = sphere.solution, sphere.kernel.unshifted()
    centre, kernel = solution.centre, choice.build(n_jobs)
    if len(centre.coef) <= most_rows:
        return sphere
    candidates = _candidates(centre, nystroem.candidate_count(most_rows))
    span, chosen = nystroem.spanning(centre, centre.rows[candidates], kernel, most_rows, n_jobs)
    coef = span.condense(centre.rows, centre.coef).coef
    squared_norm = dot(coef, span.product(span.landmarks, None, coef))

    # ‖a‖² follows from the d² of any one row, in whichever form the kernel was stored.
    first = centre.rows[:1]
    pull = kernel.product(first, centre.rows, centre.coef) + kernel.offset * centre.coef.sum()
    whole = (sphere.distances(first, n_jobs) - span.diagonal(first) + 2 * pull).item()
    support = solution.support[candidates[chosen]]
    return replace(
        sphere,
        kernel=choice,
        solution=replace(solution, centre=span.true_centre(coef, squared_norm), support=support),
        support=np.sort(support),
        dual_coef=coef[np.argsort(support)],
        reduction=Reduction(len(sphere.support), math.sqrt(max(whole - squared_norm, 0.0))),
    )


def _candidates(centre: Centre, count: int) -> Ints:
    """Draw rows, the heavy ones more surely."""
    return np.argsort(_lots(centre.rows) / np.abs(centre.coef), kind="stable")[:count]


def _lots(rows: Floats) -> Floats:
    """Give each row a number in (0, 1) that is as good as random. Unlike a hash, it hardly feels rounding."""
    along = np.einsum("ij,j", rows, np.random.default_rng(0).normal(size=rows.shape[1]))
    return (97.0 * along + 0.5) % 1.0
