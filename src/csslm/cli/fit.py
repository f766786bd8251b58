"""``csslm fit``."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from csslm.cli import console, flags


def _pinned(help: str, name: str) -> Any:
    return Option(name, metavar="X", help=help)


def _or_auto(value: float | None) -> float | str:
    return "auto" if value is None else value


def _check_time(time: str | None, threshold: str | None, others: dict[str, Any], test_share: float | None) -> None:
    for flag, given in ({"--threshold": threshold} | others).items():
        if given and not time:
            raise ValueError(f"{flag} is for a monitor. Pass --time too, with the column of times.")
    if threshold not in (None, "tracked", "fixed"):
        raise ValueError(f"--threshold must be 'tracked' or 'fixed', not {threshold!r}.")
    if time and test_share is not None:
        raise ValueError(
            f"Rows in time cannot be set aside at random. In place of --test-share, pass --test-after {time}=WHEN."
        )


@flags.reads_a_table
def fit(
    reading: Any,
    train: Annotated[str, Argument(metavar="TRAIN", help="The table to learn from. '-' is standard input.")],
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    time: flags.Time = None,
    by: flags.By = None,
    metric: Annotated[
        str | None, Option(metavar="COL", help="With --time, for one reading a line: the column that names its metric.")
    ] = None,
    value: Annotated[str | None, Option(metavar="COL", help="With --metric: the column of the reading.")] = None,
    label: flags.Label = None,
    label_delay: Annotated[
        str | None,
        Option(
            metavar="LENGTH",
            help="With --by: how long labels take, such as 7d. Older ones then inform an entity's rows.",
        ),
    ] = None,
    exposure: Annotated[
        str | None,
        Option(metavar="COL", help="With --by: the money at stake. Scores and alarms then favour the larger sums."),
    ] = None,
    context: Annotated[
        list[str] | None,
        Option(metavar="COL", help="With --time: a column that explains the others, and is not judged. Repeatable."),
    ] = None,
    holidays: Annotated[
        str | None, Option(metavar="PLACE", help="With --time: whose public holidays to expect, such as DE or US-CA.")
    ] = None,
    adapt: Annotated[
        bool, Option(help="With --time: go on learning from new rows. --no-adapt freezes the model.")
    ] = True,
    normal: flags.Normal = None,
    anomaly: flags.Anomaly = None,
    checked: Annotated[
        str | None, Option(metavar="COL", help="The column that marks rows whose label a person has confirmed.")
    ] = None,
    answers: Annotated[
        Path | None, Option(metavar="FILE", help="The answers of a review, to use as confirmed labels.")
    ] = None,
    clean: Annotated[bool, Option("--clean", help="The rows marked normal are known to hide no anomalies.")] = False,
    high: flags.High = None,
    low: flags.Low = None,
    ignore: flags.Ignore = None,
    number: flags.Number = None,
    category: flags.Category = None,
    text: flags.Text = None,
    date: flags.Date = None,
    false_alarm_rate: Annotated[
        float | None, Option(metavar="P", help="The share of normal rows to flag: 0.05, or 0.01 with --time.")
    ] = None,
    threshold: flags.Threshold = None,
    false_incidents: flags.FalseIncidents = None,
    min_change: flags.MinChange = None,
    min_duration: flags.MinDuration = None,
    test_share: Annotated[
        float | None, Option(metavar="P", help="Leave this share of the rows out of the fit, and measure it on them.")
    ] = None,
    test_after: Annotated[
        str | None, Option(metavar="COL=VALUE", help="The same, for the rows after a date or number in a column.")
    ] = None,
    kernel: Annotated[str, Option(metavar="NAME", help="laplacian, rbf, poly or linear.")] = "auto",
    solver: Annotated[str, Option(metavar="NAME", help="exact, nystroem or ssgm.")] = "auto",
    nu: Annotated[float | None, _pinned("Pin the paper's nu, the price of volume.", "--nu")] = None,
    mu: Annotated[float | None, _pinned("Pin the paper's mu, the reward for margin.", "--mu")] = None,
    b: Annotated[float | None, _pinned("Pin the paper's b, the weight of an anomaly.", "--b")] = None,
    gamma: Annotated[float | None, _pinned("Pin the kernel's gamma.", "--gamma")] = None,
    degree: Annotated[int, Option(metavar="N", help="The polynomial kernel's degree.")] = 3,
    coef0: Annotated[float, Option(metavar="X", help="The polynomial kernel's constant.")] = 1.0,
    n_components: Annotated[int, Option(metavar="N", help="Landmarks for the nystroem solver.")] = 512,
    tol: Annotated[float, Option(metavar="X", help="The duality gap at which a fit is certified.")] = 1e-7,
    seed: Annotated[int, Option(metavar="N", help="Seeds the choice of held-out rows, and the trees.")] = 0,
    jobs: flags.Jobs = None,
    cluster: flags.Cluster = None,
) -> None:
    """Learn what is normal, with or without labelled anomalies."""
    console.check_output(output, train, *[answers] if answers else [])
    from csslm.detector.settings import DetectorSettings
    from csslm.jobs import evaluate_file, evaluate_in_time, fit_file, set_aside, training_table
    from csslm.jobs.scorers import DetectorScorer, MonitorScorer
    from csslm.model_file import files
    from csslm.model_file.contents import SavedDetector, SavedMonitor
    from csslm.monitor import hints
    from csslm.monitor.fitted import DEFAULT_RATE
    from csslm.report import description
    from csslm.tables.reading import column_named, opened

    settings = DetectorSettings(
        (DEFAULT_RATE if time else 0.05) if false_alarm_rate is None else false_alarm_rate,
        kernel=kernel,
        solver=solver,
        nu=_or_auto(nu),
        mu=_or_auto(mu),
        b=_or_auto(b),
        gamma=_or_auto(gamma),
        degree=degree,
        coef0=coef0,
        n_components=n_components,
        tol=tol,
        n_jobs=jobs,
        random_state=seed,
        clean=clean,
    )
    others = {"--label-delay": label_delay, "--context": context, "--holidays": holidays, "--no-adapt": not adapt}
    paging = flags.paging(false_incidents, min_change, min_duration)
    others |= {"--metric": metric, "--value": value, "--exposure": exposure}
    _check_time(time, threshold, others | flags.as_flags(paging), test_share)
    kinds, sides = flags.kinds(ignore, number, category, text, date), flags.sides(high, low)
    with opened(train, reading) as source, flags.client_for(cluster) as client:
        aside = set_aside.chosen(source, test_share, test_after, seed)
        request = training_table.Request(
            label,
            normal or [],
            anomaly or [],
            kinds,
            sides,
            checked,
            answers,
            aside=aside,
            time=time,
            by=by or [],
            metric=metric,
            value=value,
        )
        table = training_table.read(source, reading, request, settings, client, sys.stderr.isatty())
        labelled = table.origin.label is not None
        tested: evaluate_file.Evaluation | None = None
        saved: SavedDetector | SavedMonitor
        if time:
            context = [name if metric else column_named(source, name, "--context") for name in context or []]
            chosen = {"context": context or None, "holidays": holidays, "adapt": adapt, "label_delay": label_delay}
            chosen |= {"threshold": threshold or "tracked"} | paging
            chosen |= {"exposure": exposure and column_named(source, exposure, "--exposure")}
            saved = fit_file.fit_in_time(table, sys.stderr.isatty(), client, **chosen)
            notes = [*saved.fitted.uncertified(), *saved.fitted.notes, *MonitorScorer(saved).notes()]
            if table.aside is not None:
                tested = evaluate_in_time.evaluate_parts(table.aside, MonitorScorer(saved, jobs), labelled)
        else:
            saved = fit_file.fit(table, sys.stderr.isatty())
            notes = [
                *saved.detector.uncertified(),
                *saved.detector.notes,
                *hints.notes(table.parts, table.schema, True),
            ]
            if table.aside is not None:
                tested = evaluate_file.evaluate_parts(table.aside, DetectorScorer(saved, jobs), labelled)
    files.write(saved, output)
    console.notes(notes)
    console.facts(description.facts(saved))
    if aside is not None and tested is not None:
        print(console.safe(f"\nOn rows that the model has not seen, {aside.title}:"))
        console.facts(tested.facts())
        console.drift(tested.drift)
    console.say(f"Wrote {output}")
