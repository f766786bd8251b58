"""Kernels behind one interface: the diagonal, a block of the matrix, and the matrix times a vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from csslm.kernels.arrays import Expansion, Floats, Ints, Rows, dot
from csslm.kernels.sums import in_float32, tile_skipping
from csslm.kernels.sums.formulas import KINDS, POLY, Formula
from csslm.kernels.sums.near_pairs import NearPairs
from csslm.kernels.sums.prepared import Prepared

_TILE = 1024
_LEAST_ROUGH_VALUES, _USUAL_ROUGH_ERROR = 3e5, 1e-6
_ROUGHLY_NOTHING = 1e-8
_CHUNK_VALUES = 1 << 20


def dot_kernel(n_jobs: int | None) -> "CompiledKernel":
    """Return x·z. It multiplies matrices without BLAS, so a row's result never depends on its neighbours."""
    return CompiledKernel("poly", 1.0, 1, 0.0, n_jobs)


class Kernel(ABC):
    """A kernel, up to terms c(x) + c(z), which no distance depends on (see `formulas`)."""

    #: Whether it is positive semidefinite by construction, so that it needs no check.
    proven = False
    #: Whether distinct rows always have linearly independent features.
    strictly_definite = False
    #: The constant that the kernel has lost. It matters to a centre whose coefficients do not sum to one.
    offset = 0.0
    #: Whether `condense` gives one short vector, so that the results for parts of a centre can be added.
    condenses = False

    @abstractmethod
    def diagonal(self, X: Rows) -> Floats:
        """Return k(xᵢ, xᵢ)."""

    @abstractmethod
    def matrix(self, X: Rows, Z: Rows, buffer: Floats | None = None) -> Floats:
        """Return k(xᵢ, zⱼ), in `buffer` if the kernel can use one. It must hold whole vectors per row."""

    def product(self, X: Rows, Z: Rows, coef: Floats) -> Floats:
        """Return Σⱼ coefⱼ k(xᵢ, zⱼ), in memory that does not grow with the size of the matrix."""
        out = np.zeros(X.shape[0])
        for left in range(0, Z.shape[0], _TILE):
            columns, weights = Z[left : left + _TILE], coef[left : left + _TILE]
            for top in range(0, X.shape[0], _TILE):
                out[top : top + _TILE] += np.einsum("ij,j", self.matrix(X[top : top + _TILE], columns), weights)
        return out

    def product_among(self, X: Rows, Z: Rows, coef: Floats, places: Ints) -> Floats:
        """Return `product`, where Z is known to be the rows of X at these distinct places."""
        return self.product(X, Z, coef)

    def rough_product(self, X: Rows, Z: Rows, coef: Floats) -> tuple[Floats, Floats]:
        """Return `product`, by a quicker and rougher way if there is one, and the most that this adds to each error."""
        return self.product(X, Z, coef), np.zeros(X.shape[0])

    def product_within(self, X: Rows, Z: Rows, coef: Floats, error: float) -> Floats:
        """Return the rough product where it is likely to be within `error`, and otherwise the exact one."""
        if X.shape[0] * len(coef) < _LEAST_ROUGH_VALUES or not _USUAL_ROUGH_ERROR * dot(coef, coef) ** 0.5 < error:
            return self.product(X, Z, coef)
        products, bounds = self.rough_product(X, Z, coef)
        sizes = np.abs(coef)
        # Errors mostly cancel, but not that of one large term.
        if len(unsure := np.flatnonzero(bounds > 32 * error * sizes.sum() / sizes.max())):
            products[unsure] = self.product(X[unsure], Z, coef)
        return products

    def condense(self, Z: Rows, coef: Floats) -> Expansion:
        """Return Σⱼ coefⱼ Φ(zⱼ) in the form that is cheapest to pass to `product`."""
        return Expansion(Z, coef)


class CompiledKernel(Kernel):
    """A built-in kernel, on dense or sparse rows."""

    def __init__(self, name: str, gamma: float, degree: int, coef0: float, n_jobs: int | None) -> None:
        self.formula = Formula(KINDS[name], float(gamma), float(coef0), int(degree))
        self.n_jobs = n_jobs
        self.proven = name != "poly" or coef0 >= 0
        self.strictly_definite = name in ("rbf", "laplacian")
        self.offset = float(self.strictly_definite)

    def diagonal(self, X: Rows) -> Floats:
        if self.formula.kind != POLY:
            return np.zeros(X.shape[0])
        with np.errstate(over="ignore"):
            return (self.formula.gamma * _squared_norms(X) + self.formula.coef0) ** self.formula.degree

    def matrix(self, X: Rows, Z: Rows, buffer: Floats | None = None) -> Floats:
        return Prepared(self.formula, Z).matrix(X, self.n_jobs, buffer)

    def product(self, X: Rows, Z: Rows, coef: Floats) -> Floats:
        return Prepared(self.formula, Z, coef).product(X, self.n_jobs) if len(coef) else np.zeros(X.shape[0])

    def rough_product(self, X: Rows, Z: Rows, coef: Floats) -> tuple[Floats, Floats]:
        if tile_skipping.suits(self.formula, Z, _ROUGHLY_NOTHING, 0.06):
            products = tile_skipping.SharpProduct(self.formula, Z, coef, _ROUGHLY_NOTHING)(X, self.n_jobs)
            return products, np.full(len(X), _ROUGHLY_NOTHING * np.abs(coef).sum())
        if not in_float32.suits(self.formula, Z):
            return super().rough_product(X, Z, coef)
        products, errors = in_float32.product(self.formula.gamma, X, Z, coef, self.n_jobs)
        products -= coef.sum()
        if len(far := np.flatnonzero(np.isinf(errors))):
            products[far], errors[far] = self.product(X[far], Z, coef), 0.0
        return products, errors


class PairedKernel(CompiledKernel):
    """The RBF kernel, which knows every value among one matrix of rows that float64 would not round away."""

    def __init__(self, kernel: CompiledKernel, rows: Floats, pairs: NearPairs) -> None:
        super().__init__("rbf", kernel.formula.gamma, 1, 0.0, kernel.n_jobs)
        self.rows, self.pairs = rows, pairs

    @classmethod
    def on(cls, kernel: CompiledKernel, rows: Rows) -> "PairedKernel | None":
        """Give None unless those values are few."""
        if not isinstance(rows, np.ndarray):
            return None
        pairs = NearPairs.of(kernel.formula, rows, tile_skipping.UNSEEN, kernel.n_jobs)
        return cls(kernel, rows, pairs) if pairs else None

    def product_among(self, X: Rows, Z: Rows, coef: Floats, places: Ints) -> Floats:
        if X is not self.rows:
            return super().product_among(X, Z, coef, places)
        every = np.zeros(len(X))
        every[places] = coef
        return self.pairs.product(every) - coef.sum()


class LinearKernel(CompiledKernel):
    """The linear kernel, whose product needs only one weighted sum of the right-hand rows."""

    def __init__(self, n_jobs: int | None) -> None:
        super().__init__("linear", 1.0, 1, 0.0, n_jobs)

    def product(self, X: Rows, Z: Rows, coef: Floats) -> Floats:
        out = np.zeros(X.shape[0])
        if not len(coef):
            return out
        # Rows are measured from a point among Z, or a large offset would cancel. A sparse column can have
        # such an offset only if it is full.
        if sparse.issparse(Z):
            present, counts = np.unique(Z.indices, return_counts=True)
            full = present[counts == Z.shape[0]]
            middle = Z[:, full].toarray().mean(axis=0)
            origin = sparse.csr_array((middle, full, [0, len(full)]), shape=(1, Z.shape[1]))
            step = max(1, _CHUNK_VALUES // max(len(full), 16))
        else:
            origin, step = Z.mean(axis=0), max(1, _CHUNK_VALUES // 16 // Z.shape[1])

        def centred(rows: Rows) -> Rows:
            return rows - (origin[np.zeros(rows.shape[0], int)] if sparse.issparse(rows) else origin)

        Z = centred(Z)
        pull = Z.T @ coef if sparse.issparse(Z) else np.einsum("j,jk", coef, Z)
        with np.errstate(over="ignore", invalid="ignore"):
            mass, constant = coef.sum(), dot(coef, _squared_norms(Z))
            for top in range(0, X.shape[0], step):
                rows = centred(X[top : top + step])
                along = rows @ pull if sparse.issparse(rows) else np.einsum("ik,k", rows, pull)
                out[top : top + step] = along - 0.5 * (mass * _squared_norms(rows) + constant)
        return out


class CallableKernel(Kernel):
    """The caller's ``function(X, Z)``. It is only ever called from the calling thread."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self.function = function

    def diagonal(self, X: Rows) -> Floats:
        blocks = (X[top : top + 64] for top in range(0, X.shape[0], 64))
        return np.concatenate([self.matrix(block, block).diagonal() for block in blocks])

    def matrix(self, X: Rows, Z: Rows, buffer: Floats | None = None) -> Floats:
        values = self.function(X, Z)
        values = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=np.float64)
        if values.shape != (X.shape[0], Z.shape[0]):
            raise ValueError(
                f"The kernel function returned shape {values.shape} for {X.shape[0]} and {Z.shape[0]} rows. "
                "It must take two matrices and return the matrix of k(x, z) for every pair of their rows."
            )
        return values


def bounded(kernel: Kernel) -> CompiledKernel | None:
    """Return the kernel if it is the RBF or the Laplacian, under which every ‖Φ(x)‖ is 1."""
    return kernel if isinstance(kernel, CompiledKernel) and kernel.strictly_definite else None


def _squared_norms(X: Rows) -> Floats:
    if sparse.issparse(X):
        return np.asarray(X.power(2).sum(axis=1)).ravel()
    return np.einsum("ij,ij->i", X, X)
