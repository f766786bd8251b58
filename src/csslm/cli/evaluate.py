"""``csslm evaluate``."""

import sys
from typing import Annotated, Any

from typer import Option

from csslm.cli import console, flags


@flags.reads_a_table
def evaluate(
    reading: Any,
    model: flags.Model,
    data: flags.Data,
    report: flags.Report = None,
    as_json: flags.Json = False,
    label: flags.Label = None,
    normal: flags.Normal = None,
    anomaly: flags.Anomaly = None,
    false_alarm_rate: flags.Rate = None,
    threshold: flags.Threshold = None,
    false_incidents: flags.FalseIncidents = None,
    min_change: flags.MinChange = None,
    min_duration: flags.MinDuration = None,
    top: Annotated[
        int | None,
        Option(
            metavar="K",
            min=1,
            help="With entities: measure the precision among so many a day. The default is up to 100.",
        ),
    ] = None,
    strict: flags.Strict = False,
    rename: flags.Rename = None,
    jobs: flags.Jobs = None,
    cluster: flags.Cluster = None,
) -> None:
    """Count the alarms, measure accuracy, and write a report."""
    if report is not None:
        console.check_output(report, model, data)
    from csslm.jobs import evaluate_file, evaluate_in_time, monitor_file, trust
    from csslm.jobs.scorers import MonitorScorer, load_scorer
    from csslm.tables.reading import opened

    paging = flags.paging(false_incidents, min_change, min_duration)
    scorer = load_scorer(model, false_alarm_rate, jobs, threshold, paging=paging)
    if top is not None and not (isinstance(scorer, MonitorScorer) and scorer.saved.fitted.keys):
        raise ValueError(f"--top ranks entities, and {model} has none. Fit a model with --time and --by.")
    with opened(data, reading) as source, flags.client_for(cluster) as client:
        scoring = monitor_file.scoring_for(scorer, source, reading, strict)
        scoring.is_for_a_report = report is not None
        given = label, normal or [], anomaly or [], client, sys.stderr.isatty()
        if isinstance(scoring, monitor_file.Monitoring):
            found: evaluate_file.Evaluation = evaluate_in_time.evaluate(scoring, *given, top)
        else:
            found = evaluate_file.evaluate(scoring, *given)
    console.notes([*found.warnings, *found.notes])
    console.drift(found.drift)
    if report is not None:
        from csslm.report import page

        page.write(found, scorer.saved, report)
        console.say(f"Wrote {report}")
    if as_json:
        console.as_json(found.as_data())
    else:
        if found.anomalous is not None:
            print(" ".join(trust.verdict(found.figures())), end="\n\n")
        console.facts(found.facts())
        if isinstance(found, evaluate_in_time.InTime) and found.budgets:
            print()
            console.facts(found.trade())
