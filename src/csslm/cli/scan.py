"""``csslm scan``."""

import sys
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

from typer import Option

from csslm.cli import console, flags

if TYPE_CHECKING:
    from csslm.jobs.evaluate_file import Evaluation
    from csslm.jobs.scan_file import Overview

_MOST_FINDINGS, _MOST_ROWS = 20, 10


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
            help="Write every row with its verdict, as score does. A workbook has the blamed cells coloured. "
            "By default a pipe gets CSV.",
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
    text: flags.Text = None,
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
    from csslm.detector.settings import DetectorSettings
    from csslm.jobs import training_table
    from csslm.jobs.evaluate_file import Tally
    from csslm.jobs.scan_file import ScanningRows
    from csslm.jobs.scan_in_time import ScanningInTime
    from csslm.tables.cells import styles
    from csslm.tables.reading import opened

    kinds, sides = flags.kinds(ignore, number, category, text, date), flags.sides(high, low)
    show_progress = sys.stderr.isatty()
    with opened(table, reading) as source:
        if source.format == "libsvm":
            kinds["ignore"].append(source.names[0])
        request = training_table.Request(
            None, [], [], kinds, sides, lenient=True, time=time, by=by or [], keeps_chunks=True
        )
        read = training_table.read(source, reading, request, DetectorSettings(n_jobs=jobs), None, show_progress)
        scoring = ScanningInTime(read, source, reading) if time else ScanningRows(read, source, reading)
        tally, notes = Tally(scoring.scorer), []
        chunks = tally.counted(scoring.chunks(None, show_progress and (output is not None or not as_table)))
        if as_table:
            notes = writing.write(scoring.annotated(chunks), output, scoring.cell_types(), scoring.blamed)
        else:
            deque(chunks, maxlen=0)
    found = tally.evaluation(source.name, None, list(dict.fromkeys(scoring.notes())))
    console.notes([*found.notes, *notes])
    from csslm.report import description

    if isinstance(scoring, ScanningInTime):
        columns = description.monitor_facts(scoring.fitted)
    else:
        columns = description.column_facts(scoring.scanner.schema, scoring.scanner.encoder)
    overview, stream = scoring.overview(), sys.stderr if as_table and output is None else sys.stdout
    console.facts(columns, stream)
    _show(found, overview, partial(styles.restyled, schema=read.schema), stream)
    if report is not None:
        from csslm.report import page

        if isinstance(scoring, ScanningInTime):
            page.write(timed := scoring.with_its_course(found), timed.course.fitted, report, overview)
        else:
            page.write(found, scoring.scanner, report, overview)
    flagged, review = int(found.flagged.sum()), overview.review
    more = " -o writes them all." * (not as_table and flagged > _MOST_ROWS)
    console.say(f"Flagged {flagged:,} of {len(found.scores):,} rows.{more}{console.wrote(output, report)}")
    console.say(f"Only what is listed was checked. To look further into the unusual rows, run {review}.")


def _show(found: "Evaluation", overview: "Overview", restyled: Callable[[str], str], stream: TextIO) -> None:
    listed, rest = overview.findings[:_MOST_FINDINGS], len(overview.findings) - _MOST_FINDINGS
    findings = [
        (
            f"{finding.rows:,} row{'s' * (finding.rows > 1)}",
            f"{finding.title}, as in row {finding.located[0].line}: {restyled(finding.located[0].phrase)}",
        )
        for finding in listed
    ]
    findings += [("", f"and {rest:,} more findings, which --report lists")] * (rest > 0)
    sections = {
        "Checked": overview.checks,
        "Findings": findings,
        "Worst rows": [(overview.named(alarm), restyled(alarm.reason)) for alarm in found.alarms[:_MOST_ROWS]],
        "Most unusual rows that are not flagged": [
            (overview.named(alarm), restyled(alarm.reason))
            for alarm in overview.unusual[: max(_MOST_ROWS - len(found.alarms), 3)]
        ],
    }
    for title, pairs in sections.items():
        if pairs:
            print(f"\n{title}", file=stream)
            console.facts(((f"  {name}", value) for name, value in pairs), stream)
    print(file=stream, flush=True)
