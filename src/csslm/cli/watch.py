"""``csslm watch``."""

import sys
from typing import Any

import typer

from csslm.cli import console, flags


@flags.reads_a_table
def watch(
    reading: Any,
    model: flags.Model,
    state: flags.State = None,
    alarms_only: flags.AlarmsOnly = False,
    false_alarm_rate: flags.Rate = None,
    threshold: flags.Threshold = None,
    rename: flags.Rename = None,
    jobs: flags.Jobs = None,
) -> None:
    """Answer CSV or JSON Lines on standard input, each row as it comes."""
    if state is not None:
        console.check_output(state, model, "-")
    from csslm.jobs import monitor_file
    from csslm.jobs.scorers import load_scorer
    from csslm.jobs.watch_stream import Watch

    scorer = load_scorer(model, false_alarm_rate, jobs, threshold, {"--state": state})
    with monitor_file.kept_state(state, scorer) as kept:
        console.notes(monitor_file.unsent_notes(kept))
        if sys.stdin.isatty():
            console.say("Waiting for rows on standard input. Ctrl-C stops.")
        watching, stopped = Watch(scorer, reading, kept, state), False
        try:
            watching.serve(sys.stdin.buffer, sys.stdout.buffer, alarms_only, console.notes)
        except KeyboardInterrupt:
            stopped = True
    where = f" The state is in {state}." if state and state.exists() else ""
    console.say(f"Flagged {watching.flagged:,} of {watching.rows:,} rows.{where}")
    if stopped:
        raise typer.Exit(130)
