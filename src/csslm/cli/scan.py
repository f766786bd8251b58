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
    time: flags.Time = None,
    by: flags.By = None,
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
    console.check_outputs([output, report], table)
    if output is not None:
        writing.check_name(output)
    from csslm.detector.scanning.scanner import Scanner
    from csslm.detector.settings import DetectorSettings
    from csslm.jobs import training_table
    from csslm.jobs.evaluate_file import Tally
    from csslm.jobs.scan_in_time import ScanningInTime
    from csslm.jobs.score_file import Scoring
    from csslm.jobs.scorers import ScanScorer
    from csslm.tables.reading import opened

    kinds, sides = flags.kinds(ignore, number, category, date), flags.sides(high, low)
    show_progress = sys.stderr.isatty()
    with opened(table, reading) as source:
        if source.format == "libsvm":
            kinds["ignore"].append(source.names[0])
        request = training_table.Request(None, [], [], kinds, sides, lenient=True, time=time, by=by or [])
        read = training_table.read(source, reading, request, DetectorSettings(n_jobs=jobs), None, show_progress)
        if time:
            scoring: Scoring = ScanningInTime(read, source, reading)
        else:
            scanner = Scanner.fit(read.parts, read.schema, read.settings, read.notes)
            scoring = Scoring(ScanScorer(scanner, read.origin, jobs), source, reading)
        tally, notes = Tally(scoring.scorer), []
        chunks = tally.counted(scoring.chunks(None, show_progress and (output is not None or not as_table)))
        if as_table:
            notes = writing.write(scoring.annotated(chunks), output, scoring.cell_types())
        else:
            deque(chunks, maxlen=0)
    found = tally.evaluation(source.name, None, list(dict.fromkeys(scoring.notes())))
    console.notes([*found.notes, *notes])
    from csslm.report import description

    if isinstance(scoring, ScanningInTime):
        columns = description.watcher_facts(scoring.watcher)
    else:
        columns = description.column_facts(scanner.schema, scanner.encoder)
    console.facts(columns, sys.stderr if as_table and output is None else None)
    if report is not None:
        from csslm.report import page

        if isinstance(scoring, ScanningInTime):
            page.write(timed := scoring.with_its_course(found), timed.course.watcher, report)
        else:
            page.write(found, scanner, report)
    _summarise(found, not as_table, console.wrote(output, report), " --time" * bool(time) + " --by" * bool(by))


def _summarise(found: "Evaluation", with_rows: bool, wrote: str, flag: str) -> None:
    flagged = int(found.flagged.sum())
    if with_rows and found.alarms:
        console.facts((f"Row {alarm.line}", alarm.reason) for alarm in found.alarms)
    more = f" These are the worst {len(found.alarms)}; -o writes them all." * (
        with_rows and flagged > len(found.alarms)
    )
    console.say(f"Flagged {flagged:,} of {len(found.scores):,} rows.{more}{wrote}")
    if not flagged:
        console.say(f"Nothing is grossly wrong. To look into the most unusual rows, run csslm review{flag}.")
