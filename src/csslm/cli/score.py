"""``csslm score``."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from csslm.cli import console, flags


@flags.reads_a_table
def score(
    reading: Any,
    model: flags.Model,
    data: flags.Data,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="OUT",
            help="A .csv, .tsv, .xlsx, .parquet, .jsonl or .json file. The default is CSV on standard output.",
        ),
    ] = None,
    false_alarm_rate: flags.Rate = None,
    strict: flags.Strict = False,
    jobs: flags.Jobs = None,
    cluster: flags.Cluster = None,
) -> None:
    """Add a score, a p-value, an alarm and a reason to each row."""
    from csslm.tables.output import writing

    if output is not None and str(output) == "-":
        output = None
    if output is not None:
        console.check_output(output, model, data)
        writing.check_name(output)
    from csslm.jobs.score_file import Scoring
    from csslm.jobs.scorers import load_scorer
    from csslm.tables.reading import opened

    scorer = load_scorer(model, false_alarm_rate, jobs)
    with opened(data, reading) as source, flags.client_for(cluster) as client:
        scoring = Scoring(scorer, source, reading, strict)
        show_progress = sys.stderr.isatty() and (output is not None or not sys.stdout.isatty())
        notes = writing.write(scoring.annotated(scoring.chunks(client, show_progress)), output, scoring.cell_types())
    console.notes([*scoring.notes(), *notes])
    console.say(f"Flagged {scoring.flagged:,} of {scoring.rows:,} rows." + (f" Wrote {output}" if output else ""))
