"""The display for ``verbose``, on standard error: one live line on a terminal, and a log elsewhere."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from csslm.solvers.solution import Progress

_SECONDS_BETWEEN_LINES = 2.0


@contextmanager
def display(name: str, tol: float, verbose: int) -> Iterator[Callable[[Progress], None]]:
    """Yield the function that a solver reports to."""
    if not verbose:
        yield lambda progress: None
    elif sys.stderr.isatty() and verbose == 1:
        with _live(name, tol) as report:
            yield report
    else:
        yield _log(name, every_round=verbose > 1)


@contextmanager
def steps(name: str, verbose: int) -> Iterator[Callable[[int, int | None], None]]:
    """Yield a function that takes the number of steps done, and the number in all if that is known."""
    if not verbose:
        yield lambda done, total: None
    elif sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        count = bars.TextColumn("{task.completed:,.0f}{task.description}")
        columns = (bars.SpinnerColumn(), bars.TextColumn(name), bars.BarColumn(), count, bars.TimeElapsedColumn())
        with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=None)
            yield lambda done, total: bar.update(
                task, completed=done, total=total, description=f" of {total:,}" if total else " rows"
            )
    else:
        yield lambda done, total: print(f"{name}: {done} of {total}", file=sys.stderr, flush=True)


def _describe(progress: Progress) -> str:
    gap = f"{progress.gap:.1e}" if math.isfinite(progress.gap) else "not yet known"
    return f"iteration {progress.iterations}, {progress.working_rows:,} working rows, gap {gap}"


@contextmanager
def _live(name: str, tol: float) -> Iterator[Callable[[Progress], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = (bars.TextColumn(name), bars.BarColumn(20), bars.TextColumn("{task.description}"))
    with bars.Progress(*columns, bars.TimeElapsedColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task("starting", total=None)

        def report(progress: Progress) -> None:
            # The bar fills with the digits of the gap that have been won.
            share = math.log(min(max(progress.gap, tol), 1.0)) / math.log(min(tol, 0.5))
            bar.update(task, description=_describe(progress), total=1.0 if share else None, completed=share)

        yield report


def _log(name: str, *, every_round: bool) -> Callable[[Progress], None]:
    start = time.monotonic()
    last_time, last_gap = -math.inf, math.inf

    def report(progress: Progress) -> None:
        nonlocal last_time, last_gap
        now = time.monotonic()
        if every_round or progress.gap != last_gap or now - last_time > _SECONDS_BETWEEN_LINES:
            print(f"{name}: {_describe(progress)}, {now - start:.2f} s", file=sys.stderr, flush=True)
            last_time, last_gap = now, progress.gap

    return report
