"""From a kernel's name and settings to the kernel itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from csslm.kernels.arrays import Floats, Rows
from csslm.kernels.functions import CallableKernel, CompiledKernel, Kernel, LinearKernel

NAMES = ("rbf", "laplacian", "poly", "linear", "precomputed")
WITH_GAMMA = ("rbf", "laplacian", "poly")
GAMMA_RULES = ("variance", "scale", "auto")


@dataclass(frozen=True)
class KernelChoice:
    """A kernel with every setting resolved. `gamma` is None where it plays no part."""

    name: str | Callable[[Any, Any], Any]
    gamma: float | None
    degree: int
    coef0: float

    @property
    def is_bounded(self) -> bool:
        """Whether it falls to zero with distance."""
        return self.name in ("rbf", "laplacian")

    def unshifted(self) -> "KernelChoice":
        """Return the same kernel in a form that differs from the literal one by its `offset` at most."""
        return KernelChoice("poly", 1.0, 1, 0.0) if self.name == "linear" else self

    def build(self, n_jobs: int | None) -> Kernel:
        """Return the kernel. A precomputed one is a `GramKernel`, which comes with its matrix instead."""
        if callable(self.name):
            return CallableKernel(self.name)
        if self.gamma is None:
            return LinearKernel(n_jobs)
        return CompiledKernel(self.name, self.gamma, self.degree, self.coef0, n_jobs)


class Moments(NamedTuple):
    """Each column's weighted mean and variance."""

    mean: Floats
    variance: Floats


def column_moments(X: Rows, weights: Floats) -> Moments:
    """Measure the columns in two passes, so that a large offset costs no precision."""
    shares = weights / weights.sum()
    with np.errstate(over="ignore", invalid="ignore"):
        if sparse.issparse(X):
            entries = np.repeat(shares, np.diff(X.indptr))
            mean = np.bincount(X.indices, entries * X.data, X.shape[1]).astype(np.float64)
            present = np.bincount(X.indices, entries * (X.data - mean[X.indices]) ** 2, X.shape[1])
            absent = 1.0 - np.bincount(X.indices, entries, X.shape[1])
            absent[np.bincount(X.indices, minlength=X.shape[1]) == X.shape[0]] = 0.0
            return Moments(mean, absent * mean**2 + present.astype(np.float64))
        step = max(1, 65536 // X.shape[1])
        parts = [slice(top, top + step) for top in range(0, len(X), step)]
        mean = X[0] + sum(np.einsum("i,ij", shares[part], X[part] - X[0]) for part in parts)
        squares = (np.einsum("i,ij", shares[part], (X[part] - mean) ** 2) for part in parts)
        return Moments(mean, sum(squares, np.zeros(X.shape[1])))


def gamma_by_rule(rule: str, moments: Moments) -> float:
    """Apply one of `GAMMA_RULES`. Data without any spread gets γ = 1."""
    if rule == "auto":
        return 1.0 / len(moments.mean)
    with np.errstate(over="ignore", invalid="ignore"):
        spread = float(moments.variance.sum())
        if rule == "scale":
            spread += len(moments.mean) * float(moments.mean.var())
    if not math.isfinite(spread) or 0 < spread < 1e-300:
        raise ValueError(
            f"gamma={rule!r} cannot be computed, because the variance of X is out of float64's range. "
            "Rescale the columns."
        )
    return 1.0 / spread if spread else 1.0
