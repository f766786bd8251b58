"""A table's course in time: the blamed columns in their usual bands, the score, the threshold and the incidents."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from csslm.detector.scoring.phrases import shown
from csslm.jobs.evaluate_in_time import Course
from csslm.jobs.incident_traces import Surroundings
from csslm.kernels.arrays import Floats
from csslm.monitor.state import Incident
from csslm.monitor.tracing import Trace
from csslm.report.colours import ANOMALY, NORMAL
from csslm.tables.cells.styles import Style

_MOST_COLUMNS = 4
_BAND, _INCIDENT, _LABELLED = "#b0d0e6", "#f7cfad", "#3b4350"
# A line is broken at a wait of so many usual ones between points. One time that is far from all others is cut off.
_GAP, _STRAY = 12.0, 2.0


def figure(course: Course) -> Figure:
    """Draw it. A thick line stands for the least and greatest of several rows."""
    assert course.trace is not None
    trace, columns, model = _broken_at_gaps(course.trace), course.blamed[:_MOST_COLUMNS], course.fitted
    drawing = Figure(figsize=(10.4, 1.0 + 1.35 * (len(columns) + 1)), layout="constrained")
    *panels, bottom = drawing.subplots(len(columns) + 1, sharex=True, squeeze=False)[:, 0]
    times, style = _places(course, trace.moments), _style(course)
    for ax, column in zip(panels, columns, strict=True):
        _draw_a_column(ax, course, trace, column, model.titles[column])
    bottom.plot(times, trace.scores, color="0.35", **style)
    bottom.plot(times, np.where(np.isfinite(trace.thresholds), trace.thresholds, np.nan), "k--", linewidth=1)
    moments, scores = (array[:: len(course.alarms[0]) // 3000 + 1] for array in course.alarms)
    bottom.plot(_places(course, moments), scores, ".", color=ANOMALY, markersize=5)
    bottom.set_title("score", loc="left", fontsize=10, pad=3)

    starts, ends = (
        np.array([getattr(incident, name) for incident in course.drawn_incidents]) for name in ("start", "end")
    )
    for ax in (*panels, bottom):
        _shade(ax, course, starts, ends, (0.0, 1.0), _INCIDENT)
    low, high = bottom.get_ylim()
    bottom.set_ylim(low - 0.1 * (high - low) * bool(len(course.spans[0])), high)
    _shade(bottom, course, *course.spans, (0.0, 0.06), _LABELLED)
    _set_the_axis(bottom, course, course.trace.moments)
    drawing.legend(handles=_key(course, bool(columns)), loc="outside upper center", ncols=5, fontsize=10)
    return drawing


def of_an_incident(course: Course, incident: Incident, surroundings: Surroundings) -> Figure:
    """It is narrow enough for a phone."""
    trace, count = _broken_at_gaps(surroundings.trace), len(surroundings.columns)
    drawing = Figure(figsize=(5.6, 0.45 + 1.15 * count))
    margins = {
        "left": 0.11,
        "right": 0.98,
        "top": 1 - 0.22 / drawing.get_figheight(),
        "bottom": 0.45 / drawing.get_figheight(),
    }
    panels = drawing.subplots(count, sharex=True, squeeze=False, gridspec_kw=margins | {"hspace": 0.35})[:, 0]
    for place, (ax, column) in enumerate(zip(panels, surroundings.columns, strict=True)):
        _draw_a_column(ax, course, trace, place, course.fitted.titles[column])
        _shade(ax, course, np.array([incident.start]), np.array([incident.end]), (0.0, 1.0), _INCIDENT)
        ax.tick_params(labelsize=9)
    _set_the_axis(
        panels[-1], course, np.sort([incident.start, incident.end, *surroundings.trace.moments]), stray=np.inf
    )
    panels[-1].xaxis.get_offset_text().set_fontsize(9)
    return drawing


def _style(course: Course) -> Any:
    """Events are single points, with nothing between them."""
    return {"marker": ".", "markersize": 4, "linestyle": ""} if course.fitted.shape == "events" else {"linewidth": 0.7}


def _draw_a_column(ax: Axes, course: Course, trace: Trace, place: int, title: str) -> None:
    times, style = _places(course, trace.moments), Style.of(course.fitted.schema, title)
    ax.fill_between(times, trace.low[place], trace.high[place], color=_BAND, linewidth=0, zorder=1, alpha=0.75)
    both = np.column_stack([trace.least[place], trace.most[place]]).ravel()
    ax.plot(times.repeat(2), np.where(np.isfinite(both), both, np.nan), color=NORMAL, **_style(course))
    ax.set_title(shown(title), loc="left", fontsize=10, pad=3, parse_math=False)
    if style != Style():
        ax.yaxis.set_major_formatter(lambda value, _: style.written(f"{value:.10g}").replace("$", r"\$"))


def _broken_at_gaps(trace: Trace) -> Trace:
    waits = np.diff(trace.moments)
    gaps = np.flatnonzero(waits > _GAP * np.quantile(waits, 0.9)) + 1 if len(waits) else np.empty(0, np.int64)
    others = (np.insert(array, gaps, np.nan, axis=-1) for array in trace[1:])
    return Trace(np.insert(trace.moments, gaps, trace.moments[gaps]), *others)


def _places(course: Course, moments: Floats) -> Floats:
    """Return where moments lie on the axis, which for dates counts the days of the wall clock."""
    clock = course.fitted.watched.clock
    return clock.local(moments) / 86_400e6 if clock.kind == "date" else moments


def _shade(ax: Axes, course: Course, starts: Floats, ends: Floats, heights: tuple[float, float], colour: str) -> None:
    """The edge keeps a stretch of one row in sight."""
    starts, ends = _places(course, starts), _places(course, ends)
    style: Any = {"color": colour, "linewidth": 1.5, "transform": ax.get_xaxis_transform(), "zorder": 0.5}
    if len(starts):
        ax.broken_barh(list(zip(starts, ends - starts, strict=True)), heights, **style)


def _set_the_axis(ax: Axes, course: Course, moments: Floats, stray: float = _STRAY) -> None:
    times, watched = _places(course, moments), course.fitted.watched
    low, high = np.quantile(times, [0.02, 0.98])
    near = times[np.abs(times - (low + high) / 2) <= (stray + 0.5) * (high - low)] if high > low else times
    if len(near) and (span := near[-1] - near[0]):
        ax.set_xlim(near[0] - span / 200, near[-1] + span / 200)
    if watched.clock.kind == "date":
        ax.xaxis.set_major_locator(
            locator := AutoDateLocator(minticks=3, maxticks=round(1.2 * ax.figure.bbox.width / ax.figure.dpi))
        )
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ax.set_xlabel(watched.time or "row", parse_math=False)


def _key(course: Course, has_columns: bool) -> list[Any]:
    return [
        *[Patch(color=_BAND, alpha=0.75, label="usual for it" if course.ranking else "usual for the time")]
        * has_columns,
        Line2D([], [], color="k", linestyle="--", linewidth=1, label="threshold"),
        Line2D([], [], color=ANOMALY, marker=".", linestyle="", markersize=9, label="alarm"),
        *[Patch(color=_INCIDENT, label="incident")] * bool(course.drawn_incidents),
        *[Patch(color=_LABELLED, label="labelled anomaly" if course.fitted.shape == "events" else "labelled event")]
        * bool(len(course.spans[0])),
    ]
