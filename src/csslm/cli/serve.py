"""``csslm serve``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from csslm.cli import console

if TYPE_CHECKING:
    from csslm.service.config import Config


def serve(
    file: Annotated[Path, Argument(metavar="CONFIG.toml", help="What to watch, and whom to tell.")],
    check: Annotated[bool, Option("--check", help="Try the file and each connection, and stop.")] = False,
    backtest: Annotated[
        str | None, Option(metavar="LENGTH", help="Show what would have paged in the last 14d, say, and send nothing.")
    ] = None,
) -> None:
    """Watch Prometheus, a database or pushed rows, with pages for incidents."""
    from csslm.service import config, serving

    given, span = config.read(file), backtest and config.length(backtest, "--backtest")
    if not (check or span):
        serving.serve(given, console.say)
    elif (check and not _check(given)) or (span and not _backtest(given, span)):
        raise Exit(2)


def _check(config: "Config") -> bool:
    from csslm.service import trials

    findings = list(trials.check(config))
    console.facts((name, f"{'ok' if is_sound else 'FAILED':6}  {words}") for name, words, is_sound in findings)
    return all(finding.is_sound for finding in findings)


def _backtest(config: "Config", span: float) -> bool:
    from csslm.service import trials

    have_run = True
    for monitor, words, incidents, has_run in trials.backtest(config, span, console.say):
        print(console.safe(f"{monitor}: {'FAILED. ' * (not has_run)}{words}"))
        if incidents:
            facts = [incident.facts for incident in incidents]
            console.facts((f"  {each['start']} to {each['end'] or 'now'}", each["reason"]) for each in facts)
        have_run &= has_run
    return have_run
