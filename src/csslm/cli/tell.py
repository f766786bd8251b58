"""``csslm tell``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from csslm.cli import console, flags


@flags.reads_a_table
def tell(
    reading: Any,
    model: flags.Model,
    labels: Annotated[
        str, Argument(metavar="LABELS", help="A table with the time, the keys and the label of rows that were scored.")
    ],
    state: Annotated[Path, Option(metavar="FILE", help="The history that has those rows, and is to keep the labels.")],
    label: flags.Label = None,
    all_anomalies: Annotated[
        bool, Option("--all-anomalies", help="It has no labels, and lists only anomalies.")
    ] = False,
    rename: flags.Rename = None,
) -> None:
    """Give a monitor labels that came after their rows."""
    console.check_output(state, model, labels)
    from csslm.jobs import monitor_file, tell_file
    from csslm.jobs.scorers import MonitorScorer, load_scorer
    from csslm.model_file import states
    from csslm.tables.reading import opened

    scorer = load_scorer(model, None, None, None, {"csslm tell": True})
    with monitor_file.kept_state(state, scorer) as kept, opened(labels, reading) as source:
        assert isinstance(scorer, MonitorScorer)
        assert kept is not None
        told = tell_file.tell(scorer, kept.state, source, reading, label, all_anomalies)
        states.write(kept._replace(state=told.state), scorer.saved.watcher, state)
    console.notes(told.notes)
    console.say(f"Took {told.labels:,} label{'s' * (told.labels != 1)}.{console.wrote(state)}")
