"""How far an evaluation can be believed, and what it comes to in plain words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import bdtrc

from csslm.detector.scoring.detector import Detector
from csslm.jobs import leaks
from csslm.kernels.arrays import Floats

_LEAST_SCORES, _SAME, _MUCH, _LUCK = 15, 2e-8, 0.3, 0.01


def warnings(detector: Detector, scores: Floats) -> Iterator[str]:
    """A row that the fit held out scores exactly as it did then, so those scores show if training's rows are here."""
    held_out, ascending = detector.calibration.scores, np.sort(scores)
    slack = _SAME * (1.0 + np.abs(held_out))
    apart = np.diff(held_out, prepend=-np.inf, append=np.inf)
    # A score that several rows share is that of a common kind of row, which any table has.
    is_single = np.minimum(apart[1:], apart[:-1]) > 2 * slack
    counts = ascending.searchsorted(held_out + slack) - ascending.searchsorted(held_out - slack)
    if is_single.sum() >= _LEAST_SCORES and (share := (counts[is_single] > 0).mean()) >= _MUCH:
        yield (
            f"This table has {f'about {share:.0%} of ' * bool(share < 0.95)}the rows that the model was fitted to, so "
            "these figures flatter it. Evaluate it on other rows, or fit it with --test-share 0.2."
        )
    yield from (note for note in detector.notes if leaks.AWAY in note)


def is_chance(figures: Mapping[str, Any]) -> bool:
    """Tell whether the AUROC is at most two standard errors above a half, and random alarms could catch as many."""
    normal, anomalies = figures["normal_rows"], figures["anomalies"]
    if bdtrc(figures["true_positives"] - 1, figures["flagged"], anomalies / figures["rows"]) < _LUCK:
        return False
    return bool(figures["auroc"] - 0.5 < 2 * math.sqrt((normal + anomalies + 1) / (12 * normal * anomalies)))


def verdict(figures: Mapping[str, Any]) -> tuple[str, str]:
    """Return a headline, and the counts behind it."""
    rows, flagged, rate = figures["rows"], figures["flagged"], figures["false_alarm_rate"]
    if not figures.get("anomalies") or figures["auroc"] is None:
        expected = f" If all were normal, about {rate * rows:,.0f} would be." if rate else ""
        lacking = "Without both labelled anomalies and normal rows, there is no telling how good the alarms are."
        return f"{flagged:,} of {rows:,} rows are flagged.", f"{expected} {lacking}".strip()
    caught, total, what = figures["true_positives"], figures["anomalies"], "anomalies"
    false = f"{figures['false_positives']:,} of its {flagged:,} alarms were false"
    if figures.get("events"):
        caught, total, what = figures["events_caught"], figures["events"], "events"
        false = f"{figures['false_incidents']:,} of its {figures['incidents']:,} incidents were false"
    counts = f"It caught {caught:,} of {total:,} {what} and missed {total - caught:,}, and {false}."
    if is_chance(figures):
        few = ", or there are too few to tell" * (figures["auroc"] > 0.65)
        return f"The model ranks these anomalies no better than chance{few}.", counts
    share = "all" if caught == total else "most" if 2 * caught > total else "some" if caught else "none"
    return f"The model catches {share} of the {what}.", counts
