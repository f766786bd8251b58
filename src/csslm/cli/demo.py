"""``csslm demo``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from csslm.cli import console
from csslm.cli import review as reviewing

_LABELLED = 5


def demo(
    report: Annotated[Path, Option(metavar="OUT.html", help="Where to write the report.")] = Path("csslm-demo.html"),
    review: Annotated[bool, Option("--review", help="Review the data in the browser instead, without labels.")] = False,
    series: Annotated[bool, Option("--series", help="Watch a made-up server's readings in time instead.")] = False,
    serve: Annotated[bool, Option("--serve", help="Run the service on a made-up fleet instead.")] = False,
    port: reviewing.Port = 0,
    browser: reviewing.Browser = True,
) -> None:
    """Try it on the Breast Cancer data, beside OneClassSVM, on a series, or as a service."""
    if serve:
        from csslm.service import serving

        console.say("Five made-up hosts. One has a fault within a minute, and others follow. Ctrl-C stops.")
        serving.demo(port, browser, console.say)
        return
    if review:
        (_review_series if series else _review)(port, browser)
        return
    console.check_output(report)
    if series:
        _series(report)
        return
    import numpy as np
    import polars as pl
    from sklearn.datasets import load_breast_cancer
    from sklearn.model_selection import train_test_split
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import OneClassSVM

    from csslm import CSSLM, AutoCSSLM, get_scorer
    from csslm.estimators.state import state_of
    from csslm.jobs import evaluate_file
    from csslm.jobs.score_file import Scoring
    from csslm.jobs.scorers import DetectorScorer
    from csslm.report import page
    from csslm.tables.source import Options, Source

    data = load_breast_cancer()
    table, malignant = pl.DataFrame(data.data, data.feature_names.tolist(), orient="row"), data.target == 0
    pool, test = train_test_split(np.arange(len(table)), test_size=0.4, stratify=malignant, random_state=0)
    train = np.concatenate([pool[~malignant[pool]], pool[malignant[pool]][:_LABELLED]])
    X, y = table[train], malignant[train]
    models = {
        "AutoCSSLM": AutoCSSLM().fit(X, y),
        "CSSLM": make_pipeline(StandardScaler(), CSSLM()).fit(X, y),
        "OneClassSVM": make_pipeline(StandardScaler(), OneClassSVM(nu=0.05)).fit(table[train[~y]]),
    }

    print(f"Breast Cancer Wisconsin: trained on {(~y).sum()} benign rows and {_LABELLED} malignant ones.")
    print(f"Held out: {(~malignant[test]).sum()} benign and {malignant[test].sum()} malignant.\n")
    print(f"{'':12}{'AUROC':>8}{'Avg. precision':>16}{'Caught':>9}{'False alarms':>14}")
    for name, model in models.items():
        scorers = ("roc_auc", "average_precision", "neg_anomaly_error", "neg_normal_error")
        auroc, precision, missed, false = (
            abs(get_scorer(scorer)(model, table[test], malignant[test])) for scorer in scorers
        )
        print(f"{name:12}{auroc:8.3f}{precision:16.3f}{1 - missed:9.1%}{false:14.1%}")
    gap = max(models["AutoCSSLM"].certificate_.gap, models["CSSLM"][-1].certificate_.gap)
    print(f"\nOneClassSVM cannot use the labels. The largest duality gap among the CSSLM fits is {gap:.0e}.")

    held_out = table[test].with_columns(malignant=pl.Series(malignant[test]))
    source = Source.whole("parquet", held_out, (test + 1).tolist())
    source.name = "Breast Cancer Wisconsin, held-out rows"
    saved = state_of(models["AutoCSSLM"])
    scoring = Scoring(DetectorScorer(saved), source, Options())
    scoring.is_for_a_report = True
    page.write(evaluate_file.evaluate(scoring, "malignant", [], [], None, False), saved, report)
    console.say(f"Wrote {report}")


def _series(report: Path) -> None:
    """Fit four weeks, and judge the next two."""
    from csslm import Monitor
    from csslm.estimators.state import state_of
    from csslm.jobs import evaluate_in_time, example_series
    from csslm.jobs.monitor_file import Monitoring
    from csslm.jobs.scorers import MonitorScorer
    from csslm.report import page
    from csslm.tables.source import Options, Source

    table, count = example_series.server(), example_series.TRAINING_ROWS
    saved = state_of(Monitor(time="time").fit(table[:count].drop("fault")))
    source = Source.whole("parquet", table[count:], range(count + 1, table.height + 1))
    source.name = "A made-up server"
    (scoring := Monitoring(MonitorScorer(saved), source, Options())).is_for_a_report = True
    found = evaluate_in_time.evaluate(scoring, "fault", ["none"], [], None, False)
    faults = [fault for fault in table["fault"].unique(maintain_order=True) if fault != "none"]
    print("A made-up server: four ordinary weeks to learn from, then two in which")
    print(f"{', '.join(faults[:-1])} and {faults[-1]}.\n")
    written = saved.fitted.watched.clock.written
    console.facts((written(incident.start), incident.reason) for incident in found.course.incidents)
    print()
    console.facts(found.facts())
    page.write(found, saved, report)
    console.say(f"Wrote {report}")


def _review_series(port: int, browser: bool) -> None:
    from csslm.jobs import example_series
    from csslm.jobs.training_table import Request
    from csslm.tables.source import Options, Source

    table = example_series.server()
    source = Source.whole("parquet", table, range(1, table.height + 1))
    source.name = "A made-up server"
    request = Request(None, [], [], {"ignore": ["fault"]}, {}, time="time")
    reviewing.run(source, Options(), request, None, Path("csslm-demo-series.answers.csv"), None, port, browser)


def _review(port: int, browser: bool) -> None:
    """Review the benign rows with a few malignant ones among them. The true diagnosis is shown, but not learnt from."""
    import numpy as np
    import polars as pl
    from sklearn.datasets import load_breast_cancer

    from csslm.jobs.training_table import Request
    from csslm.tables.source import Options, Source

    data = load_breast_cancer()
    rows = np.sort(np.concatenate([np.flatnonzero(data.target == 1), np.flatnonzero(data.target == 0)[::8]]))
    known = {"sample_id": rows + 1, "true diagnosis": data.target_names[data.target[rows]]}
    table = pl.DataFrame(known).hstack(pl.DataFrame(data.data[rows], data.feature_names.tolist(), orient="row"))
    source = Source.whole("parquet", table, range(1, len(rows) + 1))
    source.name = "Breast Cancer Wisconsin"
    console.say(f"{(data.target[rows] == 0).sum()} of these {len(rows)} samples are malignant. See how many you find.")
    request = Request(None, [], [], {"ignore": ["true diagnosis"]}, {})
    reviewing.run(source, Options(), request, None, Path("csslm-demo.answers.csv"), None, port, browser)
