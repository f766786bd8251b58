"""The ``csslm`` command. Each command imports what it needs only when it runs, so that help is quick."""

import gc
import signal
import sys
from typing import Annotated

import typer

import csslm
from csslm.cli import (
    compile,
    console,
    demo,
    evaluate,
    export,
    fit,
    info,
    review,
    scan,
    score,
    serve,
    steering,
    tell,
    watch,
)

_OBJECTS_BETWEEN_COLLECTIONS = 100_000

app = typer.Typer(
    help="Find anomalies in a table: scan it, review a few rows, fit a model, then score new rows.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (
    demo.demo,
    scan.scan,
    review.review,
    fit.fit,
    score.score,
    watch.watch,
    serve.serve,
    steering.answer,
    steering.mute,
    tell.tell,
    evaluate.evaluate,
    export.export,
    info.info,
    compile.compile,
):
    app.command()(console.guarded(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"csslm {csslm.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Hold the options that come before a command."""


def main() -> None:
    """Run the command line."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    console.silence_libraries()
    # Unwind on a plain kill too, so that drafts and temporary files are removed.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    # Imports make very many objects that live to the end. Searching them for cycles, over and over and once
    # more at exit, would take a quarter of a short command's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(prog_name="csslm")
    finally:
        gc.freeze()
