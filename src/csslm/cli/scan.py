"""``csslm scan``."""

import sys
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from csslm.cli import console, flags

if TYPE_CHECKING:
    from csslm.jobs.evaluate_file import Evaluation


@flags.reads_a_table
def scan(
    reading: Any,
    table: flags.Table,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="OUT",
            help="Write every row with its verdict, as score does. By default a terminal gets the worst rows, and "
            "a pipe gets CSV.",
        ),
    ] = None,
    report: flags.Report = None,
    high: flags.High = None,
    low: flags.Low = None,
    ignore: flags.Ignore = None,
    number: flags.Number = None,
    category: flags.Category = None,
    date: flags.Date = None,
    jobs: flags.Jobs = None,
) -> None:
    """Find the rows of one table that are wrong. It needs no model."""
    from csslm.tables.output import writing

    as_table = output is not None or not sys.stdout.isatty()
    output = None if str(output) == "-" else output
    for path in filter(None, (output, report)):
        console.check_output(path, table)
    if output is not None:
        writing.check_name(output)
        console.check_distinct(output, report)
    from csslm.detector.scanning.scanner import Scanner
    from csslm.detector.settings import DetectorSettings
    from csslm.jobs import training_table
    from csslm.jobs.evaluate_file import Tally
    from csslm.jobs.score_file import Scoring
    from csslm.jobs.scorers import ScanScorer
    from csslm.tables.reading import opened

    kinds, sides = flags.kinds(ignore, number, category, date), flags.sides(high, low)
    show_progress = sys.stderr.isatty()
    with opened(table, reading) as source:
        if source.format == "libsvm":
            kinds["ignore"].append(source.names[0])
        request = training_table.Request(None, [], [], kinds, sides, lenient=True)
        read = training_table.read(source, reading, request, DetectorSettings(n_jobs=jobs), None, show_progress)
        scorer = ScanScorer(Scanner.fit(read.parts, read.schema, read.settings, read.notes), read.origin, jobs)
        scoring, tally, notes = Scoring(scorer, source, reading), Tally(scorer), []
        chunks = tally.counted(scoring.chunks(None, show_progress and (output is not None or not as_table)))
        if as_table:
            notes = writing.write(scoring.annotated(chunks), output, scoring.cell_types())
        else:
            deque(chunks, maxlen=0)
    found = tally.evaluation(source.name, None, list(dict.fromkeys(scoring.notes())))
    console.notes([*found.notes, *notes])
    if report is not None:
        from csslm.report import page

        page.write(found, scorer.scanner, report)
    _summarise(found, not as_table, [str(path) for path in (output, report) if path])


def _summarise(found: "Evaluation", with_rows: bool, written: list[str]) -> None:
    flagged = int(found.flagged.sum())
    if with_rows and found.alarms:
        console.facts((f"Row {alarm.line}", alarm.reason) for alarm in found.alarms)
    more = f" These are the worst {len(found.alarms)}; -o writes them all." * (
        with_rows and flagged > len(found.alarms)
    )
    wrote = f" Wrote {' and '.join(written)}" * bool(written)
    console.say(f"Flagged {flagged:,} of {len(found.scores):,} rows.{more}{wrote}")
    if not flagged:
        console.say("Nothing is grossly wrong. To look into the most unusual rows, run csslm review.")
