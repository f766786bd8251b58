"""AutoCSSLM beside its peers, on clean rows and with none, some or all of the anomalies labelled.

The peers' results are read from peer_results.csv, and any that are missing are measured and added. Ours go to
accuracy_by_table.csv, each beside the best peer's.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from joblib import Parallel, delayed

from benchmarks.common import parser, table
from benchmarks.peers import WITHOUT_LABELS, peers
from benchmarks.tasks import HALVES, MOST_ROWS, PROTOCOLS, Table, Task, figures, many_tables, other_tables, tables, task
from csslm import AutoCSSLM

CACHE, BY_TABLE = (Path(__file__).with_name(name) for name in ("peer_results.csv", "accuracy_by_table.csv"))
OURS, NATIVE_CATEGORIES, FOREST = "AutoCSSLM", "CatBoost, own categories", "random forest"
KEY, MEASURES = ["set", "seed", "method", "protocol"], ["auroc", "ap"]


class Suite(NamedTuple):
    tables: Callable[[Path], Iterable[Table]]
    protocols: Sequence[str]
    seeds: Sequence[int]
    is_peer: Callable[[str], bool]
    most_rows: int = MOST_ROWS
    tested: float = 0.3

    def task(self, dataset: Table, protocol: str, seed: int) -> Task:
        return task(dataset, protocol, seed, self.most_rows, self.tested)


def suites(half: str = HALVES[1]) -> dict[str, Suite]:
    small, large = (partial(many_tables, size=size, half=half) for size in ("small", "large"))
    return {
        "many_small": Suite(small, ("clean", "0%", "2%", "10%", "50%"), [0], lambda name: name != NATIVE_CATEGORIES),
        "many_large": Suite(large, ("20%", "100%"), [0], lambda name: name in ("CatBoost", FOREST), 40_000, 0.4),
        "classic": Suite(tables, PROTOCOLS, [0, 1, 2], lambda name: name != FOREST),
        "other": Suite(other_tables, PROTOCOLS, [0, 1, 2], lambda name: name != FOREST),
    }


def peer_results(suite: Suite, sets: Sequence[Table], again: Sequence[str]) -> pd.DataFrame:
    """Return every peer's results, saving after each set those that had to be measured."""
    known = pd.read_csv(CACHE) if CACHE.exists() else pd.DataFrame(columns=KEY + MEASURES)
    known = known[~(known["method"].isin(again) & known["set"].isin([dataset.name for dataset in sets]))]
    for dataset in sets:
        if new := list(_missing(suite, dataset, set(known[KEY].itertuples(index=False, name=None)))):
            known = pd.concat([known, pd.DataFrame(new, columns=KEY + MEASURES)])
            known.sort_values(KEY).to_csv(CACHE, index=False, float_format="%.4f")
    known = known[known["set"].isin([dataset.name for dataset in sets]) & known["seed"].isin(suite.seeds)]
    # Where there are no categories, CatBoost has no other way to read the table.
    plain = known[known["method"] == "CatBoost"].assign(method=NATIVE_CATEGORIES)
    return pd.concat([known, plain]).drop_duplicates(KEY).loc[lambda rows: rows["method"].map(suite.is_peer)]


def _missing(suite: Suite, dataset: Table, known: set[tuple[Any, ...]]) -> Iterator[tuple[Any, ...]]:
    has_categories = dataset.X.select_dtypes(exclude="number").shape[1] > 0
    for name, peer in peers().items():
        protocols = [protocol for protocol in suite.protocols if (protocol not in WITHOUT_LABELS) == peer.takes_labels]
        for key in ((dataset.name, seed, name, protocol) for seed in suite.seeds for protocol in protocols):
            if suite.is_peer(name) and key not in known and (has_categories or name != NATIVE_CATEGORIES):
                data = suite.task(dataset, key[3], key[1])
                model = peer.build(data.X).fit(data.X, data.labels if data.labels.any() else None)
                yield *key, *figures(data, peer.score(model, data.X_test))


def _ours(suite: Suite, dataset: Table) -> list[tuple[Any, ...]]:
    found = []
    for protocol, seed in ((protocol, seed) for protocol in suite.protocols for seed in suite.seeds):
        data = suite.task(dataset, protocol, seed)
        with warnings.catch_warnings(action="ignore"):
            model = AutoCSSLM(clean=protocol == "clean", n_jobs=1).fit(data.X, data.labels)
        found.append((dataset.name, seed, OURS, protocol, *figures(data, -model.score_samples(data.X_test))))
    return found


def by_set(suite: Suite, sets: Sequence[Table], again: Sequence[str]) -> pd.DataFrame:
    """Return the mean over seeds, by protocol, set and method."""
    theirs = peer_results(suite, sets, again)
    ours = [row for rows in Parallel(-1)(delayed(_ours)(suite, dataset) for dataset in sets) for row in rows]
    blind = theirs[theirs["protocol"] == "0%"]
    labelled = (blind.assign(protocol=share) for share in suite.protocols if share not in WITHOUT_LABELS)
    results = pd.concat([pd.DataFrame(ours, columns=KEY + MEASURES), theirs, *labelled])
    return results.groupby(["protocol", "set", "method"])[MEASURES].mean()


def report(title: str, protocols: Sequence[str], results: pd.DataFrame) -> None:
    """Print the means. A lead is over the peer with the best mean, with the standard error of the differences."""
    means = results.groupby(["protocol", "method"]).mean()

    def cell(protocol: str, name: str) -> str:
        return (
            " / ".join(f"{mean:.3f}" for mean in means.loc[protocol, name]) if (protocol, name) in means.index else ""
        )

    def lead(protocol: str, measure: str) -> str:
        found = results.loc[protocol, measure].unstack()
        differences = found[OURS] - found[found.drop(columns=OURS).mean().idxmax()]
        return f"**{differences.mean():+.3f}** ± {differences.sem():.3f}"

    names = [name for name in (OURS, *peers()) if name in means.index.get_level_values("method")]
    rows = [[name, *(cell(protocol, name) for protocol in protocols)] for name in names]
    leads = [" / ".join(lead(protocol, measure) for measure in MEASURES) for protocol in protocols]
    table([title, *protocols], [*rows, ["Lead over the best", *leads]])


def list_by_table(results: pd.DataFrame) -> None:
    """Bring the listing up to date for these sets. The best peer is that with the highest sum of the two measures."""
    rows = (
        results.reset_index()
        .assign(total=lambda results: results[MEASURES].sum(axis=1))
        .sort_values(["total", "method"])
    )
    ours, best = rows[rows["method"] == OURS], rows[rows["method"] != OURS].groupby(["set", "protocol"]).tail(1)
    listed = ours.merge(best, on=["set", "protocol"], suffixes=("", "_of_peer")).rename(
        columns={"method_of_peer": "peer"}
    )
    listed = listed[["set", "protocol", *MEASURES, "peer", *(f"{measure}_of_peer" for measure in MEASURES)]]
    earlier = [pd.read_csv(BY_TABLE)] if BY_TABLE.exists() else []
    listed = pd.concat([listed, *earlier]).drop_duplicates(["set", "protocol"])
    listed.sort_values(["set", "protocol"]).to_csv(BY_TABLE, index=False, float_format="%.3f")


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(suites())}; all by default")
    command.add_argument("--half", choices=HALVES, default=HALVES[1], help="of many_small and many_large")
    command.add_argument("--again", nargs="+", default=[], metavar="PEER", help="measure these peers afresh")
    options = command.parse_args()
    for title in options.suites or suites():
        suite = suites(options.half)[title]
        sets = list(suite.tables(options.data_dir))
        with warnings.catch_warnings(action="ignore"):
            results = by_set(suite, sets, options.again)
        report(f"{title}, {len(sets)} tables", suite.protocols, results)
        if options.half == HALVES[1]:
            list_by_table(results)
