"""Printing, and the turning of errors and warnings into plain messages. Nothing printed here is markup."""

import functools
import json
import logging
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TextIO

import typer

from csslm.cli import pipes
from csslm.tables import atomic

_DEBUG = "CSSLM_DEBUG"
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def safe(text: object) -> str:
    """Spell out the characters with which text from a file could steer the terminal."""
    return _CONTROL.sub(lambda found: found.group().encode("unicode_escape").decode(), str(text))


def say(message: object) -> None:
    """Print a message on standard error."""
    print(safe(message), file=sys.stderr)


def notes(messages: Iterable[str]) -> None:
    """Print what the user should know."""
    for message in dict.fromkeys(messages):
        say(f"Note: {message}")


def drift(found: Any) -> None:
    """Print a `Drift`, if there is one and the data has moved or a column has changed."""
    if found is not None and (found.drifted or found.changes):
        say(f"Drift: {found}")


def facts(pairs: Iterable[tuple[str, str]], stream: TextIO | None = None) -> None:
    """Print names and values, aligned, by default on standard output."""
    rows = list(pairs)
    width = max(len(name) for name, _ in rows)
    for name, value in rows:
        print(safe(f"{name:{width}}  {value}".replace("\n", " ")), file=stream)


def as_json(content: Any) -> None:
    """Print strict JSON, in which a number that is not finite becomes null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(strict(content), indent=2))


def check_output(output: Path, *inputs: str | Path) -> None:
    """Refuse, before any work is done, an output that cannot be written or that would overwrite an input."""
    for given in inputs:
        if str(given) == "-":
            same = output.is_file() and not sys.stdin.closed and _is_standard_input(output)
        else:
            source = Path(given)
            inside = (
                source.is_dir()
                and output.suffix.lower() in (".parquet", ".parq", ".pq")
                and source.resolve() in output.resolve().parents
            )
            same = inside or (output.is_file() and source.exists() and output.samefile(source))
        if same:
            raise ValueError(f"The output {output} is also an input, or part of one. Choose another name.")
    if output.is_dir():
        raise ValueError(f"The output {output} is a folder. Give the name of a file to write.")
    if not output.parent.is_dir():
        raise ValueError(f"Cannot write {output}: the folder {output.parent} does not exist. Create it first.")


def check_distinct(output: Path, other: Path | None) -> None:
    """Refuse two outputs that are one file."""
    if other is not None and output.resolve() == other.resolve():
        raise ValueError(f"{output} is named for two outputs. Choose another name for one of them.")


def check_outputs(outputs: Iterable[Path | None], *inputs: str | Path) -> None:
    """Apply both checks to those of some outputs that are wanted."""
    wanted = list(filter(None, outputs))
    for place, output in enumerate(wanted):
        check_output(output, *inputs)
        for other in wanted[:place]:
            check_distinct(other, output)


def wrote(*paths: Path | None) -> str:
    """Name the files that were written, as the end of a message."""
    names = [str(path) for path in paths if path]
    return f" Wrote {', '.join([*names[:-2], ' and '.join(names[-2:])])}" * bool(names)


def _is_standard_input(file: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(sys.stdin.fileno()), file.stat())
    except (OSError, ValueError):
        return False


def _debugging() -> bool:
    return os.environ.get(_DEBUG, "0") not in ("", "0")


def silence_libraries() -> None:
    """Keep the terminal for this package's own messages."""
    if not _debugging():
        logging.disable()


def _show_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
    """Only a UserWarning is meant for users."""
    if issubclass(category, UserWarning) or _debugging():
        notes([str(message)])


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Make a user's mistake a message and exit status 2, and a warning a note."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        atomic.replaced.clear()
        try:
            with warnings.catch_warnings(), pipes.until_the_reader_leaves():
                warnings.showwarning = _show_warning
                command(**arguments)
        except KeyboardInterrupt:
            changed = " and ".join(atomic.replaced)
            say(f"Interrupted. Only {changed} had been written." if changed else "Interrupted. No file was changed.")
            raise typer.Exit(130) from None
        except MemoryError:
            say("Error: out of memory. Use fewer rows or columns, or --solver nystroem.")
            raise typer.Exit(1) from None
        except (ValueError, OSError, ImportError) as error:
            named = isinstance(error, OSError) and error.filename
            say(
                f"Error: {error.filename}: {error.strerror}."
                if named and isinstance(error, OSError)
                else f"Error: {error}"
            )
            raise typer.Exit(2) from None
        except BaseException as error:
            # A panic in a compiled library is no Exception.
            if _debugging() or isinstance(error, SystemExit | typer.Exit):
                raise
            say(f"Error: csslm failed, through no fault of yours. To see where, run it again with {_DEBUG}=1 set.")
            raise typer.Exit(1) from None

    return run
