"""The report: one HTML page that needs no script and no other file."""

import base64
import io
import math
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from sklearn.metrics import precision_recall_curve

import csslm
from csslm.detector.scanning.scanner import Scanner
from csslm.jobs import trust
from csslm.jobs.evaluate_file import Evaluation
from csslm.jobs.evaluate_in_time import InTime
from csslm.jobs.scan_file import Overview
from csslm.model_file.contents import Saved, SavedDetector
from csslm.monitor.fitted import Fitted
from csslm.report import description, timeline
from csslm.report.colours import ANOMALY, NORMAL
from csslm.tables.atomic import replacing
from csslm.tables.cells import names, styles
from csslm.tables.source import find_column

_STYLE: Any = {
    "font.size": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "svg.hashsalt": "csslm",
    "legend.frameon": False,
}
_MOST_CELLS, _MOST_BESIDE, _MOST_IDENTIFIERS = 200, 30, 2


def write(found: Evaluation, model: Saved | Scanner | Fitted, path: Path, overview: Overview | None = None) -> None:
    """Write the page, atomically. A scan has an `overview`."""
    spheres: list[dict[str, Any]]
    if isinstance(model, Scanner):
        left_out, facts, spheres = model.encoder.left_out, description.column_facts(model.schema, model.encoder), []
    elif isinstance(model, Fitted):
        left_out, facts, spheres = model.left_out, description.monitor_facts(model), []
    else:
        left_out = model.detector.left_out if isinstance(model, SavedDetector) else {}
        facts, spheres = [*description.facts(model), *description.other_members(model)], description.spheres(model)
    figures, course = found.figures(), found.course if isinstance(found, InTime) else None
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    schema = model.schema if isinstance(model, Scanner | Fitted) else course.fitted.schema if course else None
    schema = model.detector.schema if isinstance(model, SavedDetector) else schema
    environment.filters |= {
        "tidy": styles.tidy,
        "restyled": lambda reason: styles.restyled(reason, schema) if schema else reason,
    }
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    rows = [*found.alarms, *found.missed, *(overview.unusual if overview else [])]
    present, timed = list(rows[0].cells) if rows else [], found if isinstance(found, InTime) else None
    naming = [name for name, why in left_out.items() if why == "identifier" or names.says_code(name)][
        :_MOST_IDENTIFIERS
    ]
    if course is not None:
        naming = [
            *filter(None, [course.fitted.watched.time, course.fitted.watched.other_time]),
            *course.fitted.watched.keys,
            *naming[:1],
        ]
    identifiers = list(dict.fromkeys(filter(None, (find_column(present, name) for name in naming))))
    with matplotlib.rc_context(_STYLE):
        html = template.render(
            found=found,
            overview=overview,
            title=Path(found.name).name,
            figures=figures,
            identifiers=identifiers,
            rates=found.at_rates(),
            course=course,
            timeline=_as_image(timeline.figure(course)) if course and course.trace else None,
            plots=_incident_plots(timed) if timed else {},
            verdict=trust.verdict(figures),
            is_chance=figures.get("auroc") is not None and trust.is_chance(figures),
            base_style=resources.files("csslm").joinpath("web/base.css").read_text("utf-8"),
            histogram=_histogram(found),
            curve=_precision_recall(found, figures) if figures.get("auroc") is not None else None,
            facts=facts,
            spheres=spheres,
            most_cells=_MOST_CELLS,
            most_beside=_MOST_BESIDE,
            version=csslm.__version__,
        )
    with replacing(path) as stream:
        stream.write(html.encode("utf-8", "replace"))


def _incident_plots(found: InTime) -> dict[int, str]:
    """Their text is left to the browser's fonts, which keeps a hundred of them small."""
    drawn = [incident for incident in found.course.incidents if incident.id in found.surroundings]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        return {
            each.id: _as_image(timeline.of_an_incident(found.course, each, found.surroundings[each.id]))
            for each in drawn
        }


def _axes() -> Axes:
    return Figure(figsize=(5.2, 3.4), layout="constrained").subplots()


def _as_image(drawn: Axes | Figure) -> str:
    content = io.BytesIO()
    figure = drawn if isinstance(drawn, Figure) else drawn.get_figure()
    assert isinstance(figure, Figure)
    figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"


def _histogram(found: Evaluation) -> str:
    # One gross error can score so high that all other rows would share a bar.
    bulk = max(float(np.quantile(found.scores, 0.99)), found.threshold if math.isfinite(found.threshold) else -math.inf)
    scores = np.minimum(found.scores, 2 * bulk - found.scores.min())
    ax = _axes()
    edges = np.histogram_bin_edges([*scores[[scores.argmin(), scores.argmax()]], min(found.threshold, bulk)], 40)
    groups = [(np.ones(len(found.scores), bool), "all rows", NORMAL)]
    if found.anomalous is not None:
        groups = [(~found.anomalous, "labelled normal", NORMAL), (found.anomalous, "labelled anomaly", ANOMALY)]
    for chosen, name, colour in groups:
        if chosen.any():
            ax.stairs(np.histogram(scores[chosen], edges)[0], edges, fill=True, color=colour, alpha=0.65, label=name)
    if math.isfinite(found.threshold):
        ax.axvline(found.threshold, color="k", linestyle="--", label="alarm threshold")
    # Among many rows, the few that matter would not show on a linear scale.
    if len(found.scores) > 2000:
        ax.set(yscale="log", ylim=(0.5, None))
    else:
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    beyond = f"\nthe last bar holds scores up to {found.scores.max():.3g}" * bool((scores < found.scores).any())
    ax.set(xlabel=f"score (higher is more anomalous){beyond}", ylabel="rows")
    ax.legend(fontsize=10, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, columnspacing=1.0, handlelength=1.3)
    return _as_image(ax)


def _precision_recall(found: Evaluation, figures: dict[str, Any]) -> str:
    precision, recall, _ = precision_recall_curve(found.anomalous, found.scores, drop_intermediate=True)
    shown = np.unique(np.linspace(0, len(recall) - 1, 1000).astype(int))
    ax = _axes()
    ax.step(recall[shown], precision[shown], where="post", color=NORMAL, linewidth=2)
    ax.axhline(figures["anomalies"] / figures["rows"], color="0.5", linestyle=":", label="chance")
    if figures["flagged"]:
        ax.plot(figures["recall"], figures["precision"], "o", color=ANOMALY, markersize=8, label="the alarms")
    ax.set(xlabel="recall: share of anomalies caught", ylabel="precision", xlim=(-0.02, 1.02), ylim=(0, 1.04))
    ax.legend(fontsize=10, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=2)
    return _as_image(ax)
