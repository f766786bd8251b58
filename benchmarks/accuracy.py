"""AutoCSSLM beside its peers, on clean rows and with 0% to 50% of the anomalies labelled.

Each set is scored under the rules that `benchmarks.rules` chose without it. The peers' results are read from
peer_results.csv, and any that are missing are measured and added.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import rules
from benchmarks.common import parser, table
from benchmarks.peers import WITH_LABELS, peers
from benchmarks.tasks import PROTOCOLS, Table, figures, other_tables, tables, task

CACHE = Path(__file__).with_name("peer_results.csv")
OURS, OWN_CATEGORIES = "AutoCSSLM", "CatBoost, own categories"
KEY, MEASURES = ["set", "seed", "method", "protocol"], ["auroc", "ap"]


def peer_results(sets: Sequence[Table], seeds: Sequence[int], again: Sequence[str]) -> pd.DataFrame:
    """Return every peer's results, saving after each set those that had to be measured."""
    known = pd.read_csv(CACHE) if CACHE.exists() else pd.DataFrame(columns=KEY + MEASURES)
    known = known[~known["method"].isin(again)]
    for own in sets:
        if new := list(_missing(own, seeds, set(known[KEY].itertuples(index=False, name=None)))):
            known = pd.concat([known, pd.DataFrame(new, columns=KEY + MEASURES)])
            known.sort_values(KEY).to_csv(CACHE, index=False, float_format="%.4f")
    known = known[known["set"].isin([own.name for own in sets]) & known["seed"].isin(seeds)]
    # Where there are no categories, CatBoost has no other way to read the table.
    plain = known[known["method"] == "CatBoost"].assign(method=OWN_CATEGORIES)
    return pd.concat([known, plain]).drop_duplicates(KEY)


def _missing(own: Table, seeds: Sequence[int], known: set[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    has_categories = own.X.select_dtypes(exclude="number").shape[1] > 0
    for name, peer in peers().items():
        for key in ((own.name, seed, name, protocol) for seed in seeds for protocol in peer.protocols):
            if key not in known and (has_categories or name != OWN_CATEGORIES):
                data = task(own, key[3], key[1])
                model = peer.build(data.X).fit(data.X, data.labels if data.labels.any() else None)
                yield *key, *figures(data, peer.score(model, data.X_test))


def our_results(sets: Iterable[Table], seeds: Sequence[int], shipped: bool) -> pd.DataFrame:
    rows = []
    for own in sets:
        for protocol in PROTOCOLS:
            changes = {} if shipped else rules.chosen_without(own.name, protocol)
            rows += [
                (own.name, seed, OURS, protocol, *rules.measure(task(own, protocol, seed), protocol, changes))
                for seed in seeds
            ]
    return pd.DataFrame(rows, columns=KEY + MEASURES)


def report(results: pd.DataFrame) -> None:
    # A peer that ignores labels has one result for all their shares.
    blind = results[(results["protocol"] == "0%") & (results["method"] != OURS)]
    results = pd.concat([results, *(blind.assign(protocol=share) for share in WITH_LABELS)])
    by_set = results.groupby(["protocol", "set", "method"])[MEASURES].mean()
    means = by_set.groupby(["protocol", "method"]).mean()

    def cell(found: pd.DataFrame, key: Any, sign: str = "") -> str:
        return " / ".join(f"{value:{sign}.3f}" for value in found.loc[key]) if key in found.index else ""

    def lead(protocol: str) -> str:
        own = means.loc[protocol]
        return f"**{cell(own - own.drop(OURS).max(), OURS, '+')}**"

    def detail(name: str, protocol: str) -> str:
        own = by_set.loc[protocol, name]
        totals = own.sum(axis=1)
        best = totals.drop(OURS).sort_index().idxmax()
        mark = "**" * bool(totals[OURS] < totals[best] - 0.02)
        return f"{cell(own, OURS)}<br>{mark}{cell(own, best)} {best}{mark}"

    rows = [[name, *(cell(means, (protocol, name)) for protocol in PROTOCOLS)] for name in (OURS, *peers())]
    table(["Mean AUROC / average precision", *PROTOCOLS], [*rows, ["Lead over the best", *map(lead, PROTOCOLS)]])
    names = sorted(results["set"].unique(), key=str.lower)
    table(
        ["AutoCSSLM, over the best peer", *PROTOCOLS],
        ([name, *(detail(name, own) for own in PROTOCOLS)] for name in names),
    )


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("--other-sets", action="store_true", help="use five sets that played no part in the design")
    command.add_argument("--shipped", action="store_true", help="use the shipped rules for every set")
    command.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    command.add_argument("--again", nargs="+", default=[], metavar="PEER", help="measure these peers afresh")
    options = command.parse_args()
    sets = list((other_tables if options.other_sets else tables)(options.data_dir))
    with warnings.catch_warnings(action="ignore"):
        theirs = peer_results(sets, options.seeds, options.again)
        report(pd.concat([theirs, our_results(sets, options.seeds, options.shipped or options.other_sets)]))
