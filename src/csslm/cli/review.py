"""``csslm review``."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from csslm.cli import console, flags

if TYPE_CHECKING:
    from csslm.jobs.training_table import Request
    from csslm.tables.source import Options, Source

Port = Annotated[
    int, Option(metavar="N", min=0, max=65_535, help="The port on 127.0.0.1. The default is any.", show_default=False)
]
Browser = Annotated[bool, Option(" /--no-browser", help="Print the address, and open nothing.", show_default=False)]


@flags.reads_a_table
def review(
    reading: Any,
    table: flags.Table,
    answers: Annotated[
        Path | None, Option(metavar="FILE", help="Where the answers are kept. The default is TABLE.answers.csv.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="MODEL", help="A model file to keep fitted to the answers.")
    ] = None,
    time: flags.Time = None,
    by: flags.By = None,
    label: flags.Label = None,
    normal: flags.Normal = None,
    anomaly: flags.Anomaly = None,
    high: flags.High = None,
    low: flags.Low = None,
    ignore: flags.Ignore = None,
    number: flags.Number = None,
    category: flags.Category = None,
    text: flags.Text = None,
    date: flags.Date = None,
    port: Port = 0,
    browser: Browser = True,
    jobs: flags.Jobs = None,
) -> None:
    """Judge the most telling rows, or incidents, in the browser, and learn from each answer."""
    answers = answers or _answers_beside(table)
    console.check_output(answers, table)
    if output is not None:
        console.check_output(output, table)
        console.check_distinct(output, answers)
    from csslm.jobs.training_table import Request
    from csslm.tables.reading import opened

    kinds, sides = flags.kinds(ignore, number, category, text, date), flags.sides(high, low)
    with opened(table, reading) as source:
        run(
            source,
            reading,
            Request(label, normal or [], anomaly or [], kinds, sides, time=time, by=by or []),
            jobs,
            answers,
            output,
            port,
            browser,
        )


def _answers_beside(table: str) -> Path:
    path = Path(table)
    if table == "-" or (path.exists() and not (path.is_file() or path.is_dir())):
        raise ValueError("A table from a pipe has no name to keep its answers under. Pass --answers FILE.")
    path = path if path.name not in ("", "..") else path.resolve()
    path = path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path
    return path.with_name(f"{path.name if path.is_dir() else path.stem}.answers.csv")


def run(
    source: "Source",
    options: "Options",
    request: "Request",
    jobs: int | None,
    answers: Path,
    model: Path | None,
    port: int,
    browser: bool,
) -> None:
    """Serve the review of an open table until it is stopped."""
    from csslm.detector.settings import DetectorSettings
    from csslm.jobs import answer_book
    from csslm.jobs.questions import ReviewTable
    from csslm.jobs.review_file import Session
    from csslm.web import hosting, server

    command = _fit_command(source.name if Path(source.name).exists() else "TABLE", request, answers)
    with answer_book.locked(answers), hosting.listening(port) as listener:
        table = ReviewTable.read(
            source, options, request, DetectorSettings(n_jobs=jobs, random_state=0), sys.stderr.isatty()
        )
        session, stopped = Session(table, answers, model, command), False
        try:
            with session:
                console.notes(session.notes)
                if count := len(session.answers):
                    console.say(f"Going on from the {count:,} answer{'s' * (count > 1)} in {answers}.")
                server.serve(session, listener, browser, _announce)
                if model is not None:
                    console.say(f"Bringing {model} up to date.")
        except KeyboardInterrupt:
            stopped = True
    verdicts, what = session.in_the_file()
    console.say(f"{verdicts.count(True):,} anomalies and {verdicts.count(False):,} normal {what}s are in {answers}.")
    if stopped:
        behind = model is not None and not session.model_status()["current"]
        console.say(
            f"Interrupted. {model} may lack the last answers. Start the review again to bring it up to date."
            if behind
            else "Interrupted."
        )
        raise Exit(130)
    if session.model_fault:
        raise ValueError(f"{model} is not up to date. {session.model_fault}")
    if model is None and verdicts:
        console.say(f"To learn from them, run {command}")


def _fit_command(table: str, request: "Request", answers: Path) -> str:
    given: dict[str, Any] = {
        "time": [request.time],
        "by": request.by,
        "label": [request.label],
        "normal": request.normal,
    }
    given |= {"anomaly": request.anomaly, **request.kinds, **request.sides, "answers": [str(answers)]}
    pairs = (word for flag, values in given.items() for value in values if value for word in (f"--{flag}", value))
    return shlex.join(["csslm", "fit", table, *pairs, "-o", "model.csslm"])


def _announce(address: str) -> None:
    print(address, flush=True)
    console.say("Open that address, and keep it to yourself. Ctrl-C stops the review, and every answer is kept.")
