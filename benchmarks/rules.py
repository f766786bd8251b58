"""Choose AutoCSSLM's rules in grouped folds over the data sets, and write the choices to chosen_rules.json.

For each fold, the candidate with the best mean of AUROC and average precision on the other folds wins. The splits have
other seeds than the accuracy benchmark's. Related sets share a fold.
"""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd

from benchmarks.common import parser, table
from benchmarks.peers import WITH_LABELS
from benchmarks.tasks import Task, figures, tables, task
from csslm import AutoCSSLM
from csslm.detector.learning import recipe

CHOSEN = Path(__file__).with_name("chosen_rules.json")
SEED, MOST_ROWS = 10, 5000
FOLDS = [
    ["annthyroid", "thyroid", "hypothyroid", "cover", "glass", "magic.gamma", "car_good", "email", "ai4i2020"],
    ["breastw", "WBC", "WPBC", "celeba", "satellite", "Wilt", "ada", "kc1", "fraud_oracle"],
    ["mnist", "optdigits", "pendigits", "letter", "cardio", "abalone17", "credit_data", "lending_club", "splice"],
    ["http", "smtp", "shuttle", "fault", "Ionosphere", "vowels", "mlc_churn", "segment0", "winequality_red4"],
]
#: For each kind of training rows, the changes to the shipped `Recipe` that compete with it.
CANDIDATES: dict[str, list[dict[str, Any]]] = {
    "clean": [{}, {"surface_rows": 10}, {"surface_rows": 40}, {"clean_density_share": 0.3}, {"rank_share": 0.0}],
    "0%": [
        {},
        {"crowd": 0.015},
        {"crowd": 0.125},
        {"trim": 0.0},
        {"trim": 0.25},
        {"density_share": 0.3},
        {"density_share": 1.0},
    ],
    "labelled": [
        {},
        {"votes_share": 1.3},
        {"votes_share": 5.0},
        {"neighbours_share": 0.5},
        {"neighbours_share": 3.0},
        {"rank_share": 0.0},
    ],
}


def measure(data: Task, protocol: str, changes: dict[str, Any]) -> tuple[float, float]:
    """Return AutoCSSLM's AUROC and average precision under a changed recipe."""
    with mock.patch.object(recipe, "DEFAULT", replace(recipe.DEFAULT, **changes)):
        model = AutoCSSLM(clean=protocol == "clean").fit(data.X, data.labels)
    return figures(data, -model.score_samples(data.X_test))


def chosen_without(name: str, protocol: str) -> dict[str, Any]:
    """Return the changes that won on the folds which do not hold this set."""
    fold = next(number for number, names in enumerate(FOLDS) if name in names)
    return json.loads(CHOSEN.read_text())["labelled" if protocol in WITH_LABELS else protocol][fold]


def _merits(folder: Path, kind: str) -> pd.DataFrame:
    """Return each candidate's mean of the two measures, with a row for each set."""
    merits = {}
    for own in tables(folder):
        tasks = {
            protocol: task(own, protocol, SEED, MOST_ROWS)
            for protocol in (WITH_LABELS if kind == "labelled" else [kind])
        }
        merits[own.name] = [
            sum(sum(measure(data, protocol, changes)) for protocol, data in tasks.items()) / (2 * len(tasks))
            for changes in CANDIDATES[kind]
        ]
    return pd.DataFrame(merits).T


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument(
        "--kinds", nargs="+", choices=CANDIDATES, default=CANDIDATES, help="choose again only for these"
    )
    options, chosen = command.parse_args(), json.loads(CHOSEN.read_text())
    for kind in options.kinds:
        candidates = CANDIDATES[kind]
        with warnings.catch_warnings(action="ignore"):
            merits = _merits(options.data_dir, kind)
        winners = [merits.drop(names).mean().idxmax() for names in FOLDS]
        chosen[kind] = [candidates[winner] for winner in winners]
        rows = ([own or "as shipped", f"{merits[k].mean():.4f}", winners.count(k)] for k, own in enumerate(candidates))
        table([f"Change, {kind}", "Mean on all sets", "Folds won"], rows)
    CHOSEN.write_text(json.dumps(chosen, indent=1) + "\n")
