"""Plots in scikit-learn's Display style: build one with ``from_estimator``, and redraw it with ``plot``."""

from typing import Any, Self

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from sklearn.utils.validation import check_is_fitted

from csslm.estimators import measuring
from csslm.estimators.base import SphereModel
from csslm.estimators.inputs import as_rows
from csslm.estimators.state import state_of
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.report.colours import ANOMALY, NORMAL
from csslm.tables.intake.labels import find_anomalies

_SPHERES = (("r", "-"), ("r + t", "--"))


def _sphere_of(estimator: Any) -> Any:
    model = getattr(estimator, "best_estimator_", estimator)
    if not isinstance(model, SphereModel):
        raise ValueError(
            f"This plot needs a CSSLM, SVDD, SSLM, CSSLMClassifier or CSSLMCV, not {type(estimator).__name__}. "
            "For a pipeline, pass its last step and the transformed rows."
        )
    check_is_fitted(model)
    return model


def _anomalies(model: Any, y: Any, rows: int) -> Bools:
    return find_anomalies(y, np.ones(rows), getattr(model, "normal_label_", model.normal_label))[0]


def _levels(radius_squared: float, margin: float) -> list[tuple[float, str, Any]]:
    levels = [(level, *style) for level, style in zip((radius_squared, radius_squared + margin), _SPHERES, strict=True)]
    return levels if margin > 0 else levels[:1]


class _Display:
    """After `plot`, `ax_` and `figure_` hold what was drawn on."""

    def _axes(self, ax: Axes | None) -> Axes:
        self.ax_ = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        self.figure_ = self.ax_.figure
        return self.ax_


class SphereDisplay(_Display):
    """Both spheres as curves over two columns, with the rows and rings round the support vectors."""

    def __init__(
        self,
        *,
        grid: tuple[Floats, Floats],
        distances: Floats,
        radius_squared: float,
        margin: float,
        X: Floats,
        anomalous: Bools,
        support: Ints,
        names: tuple[str, str] = ("x₁", "x₂"),
    ) -> None:
        self.grid, self.distances, self.radius_squared, self.margin = grid, distances, radius_squared, margin
        self.X, self.anomalous, self.support, self.names = X, anomalous, support, names

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any = None, *, grid_resolution: int = 300, ax: Axes | None = None
    ) -> Self:
        """Plot a model fitted on two columns. Those rows of X that are its support vectors are ringed."""
        model, rows = _sphere_of(estimator), as_rows(X)
        if rows.shape[1] != 2 or model.n_features_in_ != 2 or model.kernel == "precomputed":
            raise ValueError("SphereDisplay needs a model and rows with two columns. Use DistanceDisplay instead.")
        rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
        low, width = rows.min(axis=0), np.where(np.ptp(rows, axis=0) > 0, np.ptp(rows, axis=0), 1.0)
        first, second = np.meshgrid(*(low + np.linspace(-0.1, 1.1, grid_resolution)[:, None] * width).T)
        sphere = state_of(model).sphere
        distances = sphere.distances(np.column_stack([first.ravel(), second.ravel()]), 1)
        vectors = {tuple(row) for row in sphere.solution.centre.rows}
        names = getattr(model, "feature_names_in_", ("x₁", "x₂"))
        display = cls(
            grid=(first, second),
            distances=distances.reshape(first.shape),
            radius_squared=model.radius_squared_,
            margin=model.margin_,
            X=rows,
            anomalous=_anomalies(model, y, len(rows)),
            support=np.flatnonzero([tuple(row) in vectors for row in rows]),
            names=(names[0], names[1]),
        )
        return display.plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._axes(ax)
        handles: list[Any] = []
        for chosen, label, colour, marker in (
            (~self.anomalous, "normal", NORMAL, "o"),
            (self.anomalous, "anomaly", ANOMALY, "^"),
        ):
            if chosen.any():
                handles.append(
                    ax.scatter(self.X[chosen, 0], self.X[chosen, 1], s=9, c=colour, marker=marker, lw=0, label=label)
                )
        if len(self.support):
            rings = self.X[self.support].T
            handles.append(ax.scatter(rings[0], rings[1], s=40, fc="none", ec="0.3", lw=0.5, label="support vector"))
        self.contours_ = []
        for level, name, style in _levels(self.radius_squared, self.margin):
            if self.distances.min() < level < self.distances.max():
                self.contours_.append(ax.contour(*self.grid, self.distances, [level], colors="k", linestyles=style))
                handles.append(Line2D([], [], color="k", linestyle=style, label=f"d² = {name}"))
        ax.set(xlabel=self.names[0], ylabel=self.names[1])
        ax.legend(handles=handles, fontsize="small")
        return self


class DistanceDisplay(_Display):
    """Each class's squared distances from the centre, against r and r + t."""

    def __init__(self, *, distances: Floats, anomalous: Bools, radius_squared: float, margin: float) -> None:
        self.distances = distances
        self.anomalous = anomalous
        self.radius_squared = radius_squared
        self.margin = margin

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any = None, *, diagonal: Any = None, ax: Axes | None = None
    ) -> Self:
        """Plot the distances of any rows, with any number of columns."""
        model = _sphere_of(estimator)
        distances = measuring.distances(model, state_of(model).sphere, X, diagonal)
        anomalous = _anomalies(model, y, len(distances))
        display = cls(
            distances=distances, anomalous=anomalous, radius_squared=model.radius_squared_, margin=model.margin_
        )
        return display.plot(ax)

    def plot(self, ax: Axes | None = None, *, bins: int = 50) -> Self:
        """Draw on `ax`, or on a new figure. Each class's bars sum to one, so that few anomalies still show."""
        ax = self._axes(ax)
        edges = list(np.histogram_bin_edges(self.distances, bins))
        for chosen, label, colour in ((~self.anomalous, "normal", NORMAL), (self.anomalous, "anomaly", ANOMALY)):
            if count := int(chosen.sum()):
                shares = np.full(count, 1 / count)
                ax.hist(
                    self.distances[chosen], edges, weights=shares, color=colour, alpha=0.6, label=f"{label} ({count:,})"
                )
        self.lines_ = [
            ax.axvline(level, color="k", linestyle=style, label=name)
            for level, name, style in _levels(self.radius_squared, self.margin)
        ]
        ax.set(xlabel="squared distance from the centre, d²", ylabel="share of the class")
        ax.legend(fontsize="small")
        return self


class RegimeDisplay(_Display):
    """The map of regimes over (ν, μ), for m normal rows, n anomalies and a given b."""

    def __init__(self, *, m: float, n: float, b: float, point: tuple[float, float] | None = None) -> None:
        self.m, self.n, self.b, self.point = m, n, b, point

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Axes | None = None) -> Self:
        """Plot the map for a fitted model's data, with its own (ν, μ) marked."""
        found = state_of(_sphere_of(estimator)).sphere.parameters
        return cls(m=found.m, n=found.n, b=found.b, point=(found.nu, found.mu)).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        ax = self._axes(ax)
        share, limit = self.m / (self.m + self.n), min(self.m, self.b * self.n) / (self.m + self.n)
        right, top = 1.3 * max(share, self.point[0] if self.point else 0), 1.3 * (limit or share)
        ax.fill([0, right, right, 0], [limit, limit, top, top], color="0.85", label="unbounded")
        corner = share - limit
        if limit:
            ax.fill([0, share, corner, 0], [0, 0, limit, limit], color=NORMAL, alpha=0.35, lw=0, label="sphere")
            ax.fill(
                [share, right, right, corner],
                [0, 0, limit, limit],
                color=ANOMALY,
                alpha=0.3,
                lw=0,
                label="point (r = 0)",
            )
        else:
            ax.plot([0, share], [0, 0], color=NORMAL, lw=5, clip_on=False, label="sphere")
        ax.plot(
            [share, right],
            [0, 0],
            color="#009e73",
            lw=5,
            clip_on=False,
            solid_capstyle="butt",
            label="mean (r = t = 0)",
        )
        if np.isclose(limit, share):
            ax.plot([0, right], [share, share], color="#cc79a7", lw=3, label="linear program")
        if self.point:
            ax.plot(*self.point, "k*", markersize=12, clip_on=False, label="this model")
        ax.set(
            xlim=(0, right),
            ylim=(0, top),
            xlabel="ν",
            ylabel="μ",
            title=f"m = {self.m:g}, n = {self.n:g}, b = {self.b:.3g}",
        )
        ax.legend(fontsize="small", loc="upper right", ncols=2)
        return self
