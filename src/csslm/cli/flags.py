"""The arguments and flags that several commands share."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Model = Annotated[Path, Argument(metavar="MODEL", help="A model file.", show_default=False)]
Data = Annotated[
    str,
    Argument(
        metavar="DATA",
        help="A table: CSV, TSV, a workbook, Parquet, JSON Lines, ARFF or LIBSVM. '-' is standard input.",
        show_default=False,
    ),
]
Table = Annotated[str, Argument(metavar="TABLE", help="A table in any format that fit reads.", show_default=False)]
Report = Annotated[Path | None, Option(metavar="OUT.html", help="Also write a report, as one HTML page.")]
Label = Annotated[
    str | None, Option(metavar="COL", help="The column that marks known anomalies: a name, a number from 1, or 'last'.")
]
Normal = Annotated[
    list[str] | None, Option(metavar="VALUE", help="The label of normal rows; any other is an anomaly. Repeatable.")
]
Anomaly = Annotated[
    list[str] | None, Option(metavar="VALUE", help="The label of anomalies; any other is normal. Repeatable.")
]
Rate = Annotated[float | None, Option(metavar="P", help="The share of normal rows to flag, in place of the model's.")]
Strict = Annotated[bool, Option("--strict", help="Stop at a cell that cannot be read, rather than flag its row.")]
Time = Annotated[
    str | None, Option(metavar="COL", help="The column of times. Each row is then judged with the rows before it.")
]
By = Annotated[
    list[str] | None,
    Option(
        metavar="COL",
        help="With --time: a column that names an entity, which is judged by its own history. Repeatable.",
    ),
]
Threshold = Annotated[
    str | None,
    Option(metavar="KIND", help="For a monitor: tracked, which keeps alarms to the rate whatever comes, or fixed."),
]
FalseIncidents = Annotated[
    str | None,
    Option(metavar="BUDGET", help="For a monitor: how many false incidents each entity may have, such as 1/week."),
]
MinChange = Annotated[
    list[str] | None,
    Option(metavar="COL=SIZE", help="For a monitor: the least change that matters, as in ms=20 or mem=5%. Repeatable."),
]
MinDuration = Annotated[
    str | None, Option(metavar="LENGTH", help="For a monitor: a shorter fault, such as under 5m, opens no incident.")
]
SharedState = Annotated[Path, Option(metavar="FILE", help="The monitor's state, which a running watch may be using.")]
State = Annotated[
    Path | None,
    Option(metavar="FILE", help="For a monitor: carry on from the history in this file, and keep it there."),
]
Rename = Annotated[
    list[str] | None, Option(metavar="COL=NAME", help="A column here, and the model's name for it. Repeatable.")
]
AlarmsOnly = Annotated[bool, Option("--alarms-only", help="Write only the rows that are flagged.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Threads. The default is every core.")]
Cluster = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask scheduler to work on, or 'local' to start one here.")
]


def _columns(help: str) -> Any:
    return Option(metavar="COL", help=f"{help} Repeatable.")


High = Annotated[list[str] | None, _columns("A column in which only high values are bad.")]
Low = Annotated[list[str] | None, _columns("A column in which only low values are bad.")]
Ignore = Annotated[list[str] | None, _columns("A column to leave out.")]
Number = Annotated[list[str] | None, _columns("A column to read as numbers.")]
Category = Annotated[list[str] | None, _columns("A column to read as categories.")]
Text = Annotated[list[str] | None, _columns("A column to read as free text.")]
Date = Annotated[list[str] | None, _columns("A column to read as dates.")]


def kinds(ignore: Ignore, number: Number, category: Category, text: Text, date: Date) -> dict[str, list[str]]:
    """Gather the flags that pin columns."""
    given = {"ignore": ignore, "number": number, "category": category, "text": text, "date": date}
    return {kind: names or [] for kind, names in given.items()}


def sides(high: High, low: Low) -> dict[str, list[str]]:
    """Gather the flags that give columns a bad side."""
    return {"high": high or [], "low": low or []}


def paging(false_incidents: FalseIncidents, min_change: MinChange, min_duration: MinDuration) -> dict[str, Any]:
    """Gather the flags that say what is worth an incident, as parameters. A bare size is for all columns."""
    sizes: Any = dict(pair.rpartition("=")[::2] for pair in min_change or [])
    if "" in sizes and len(sizes) > 1:
        raise ValueError("--min-change takes either one size for all columns, or COL=SIZE for each. Drop one form.")
    given = {"false_incidents": false_incidents, "min_change": sizes.get("", sizes), "min_duration": min_duration}
    return {name: setting for name, setting in given.items() if setting}


def as_flags(parameters: dict[str, Any]) -> dict[str, Any]:
    return {f"--{name.replace('_', '-')}": setting for name, setting in parameters.items()}


def _reading(
    format: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="csv, xlsx, xlsb, xls, ods, parquet, jsonl, arff, libsvm or log. "
            "This and the flags below are detected if left out.",
        ),
    ] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The code page, such as cp1251.")] = None,
    delimiter: Annotated[str | None, Option(metavar="CHAR", help="The character between cells, or 'tab'.")] = None,
    decimal: Annotated[str | None, Option(metavar="CHAR", help="The decimal mark: '.' or ','.")] = None,
    date_order: Annotated[str | None, Option(metavar="ORDER", help="dmy or mdy.")] = None,
    header: Annotated[
        bool | None, Option(help="Whether the table's first row holds the names.", show_default=False)
    ] = None,
    skip_rows: Annotated[int, Option(metavar="N", help="Rows to pass over at the top.", show_default=False)] = 0,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet, by name or number.")] = None,
    missing: Annotated[
        list[str] | None,
        Option(metavar="TEXT", help="Another word for a missing value, or '*' for any word among numbers. Repeatable."),
    ] = None,
) -> None:
    """Declare the flags of `csslm.tables.source.Options`."""


def reads_a_table(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading flags, gathered into its ``reading`` argument with any ``rename`` of its own."""
    signature, shared = inspect.signature(command), inspect.signature(_reading).parameters

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        from csslm.tables.source import Options

        given = {name: arguments.pop(name) for name in shared}
        given["missing"] = given["missing"] or ()
        command(reading=Options(**given, renamed=arguments.get("rename") or ()), **arguments)

    kept = [parameter for name, parameter in signature.parameters.items() if name != "reading"]
    everything = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in (*kept, *shared.values())]
    run.__dict__["__signature__"] = signature.replace(parameters=everything)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in everything}
    return run


@contextmanager
def client_for(address: str | None) -> Iterator[Any]:
    """Yield the Dask client that ``--cluster`` asks for, or None."""
    if address is None:
        yield None
        return
    from csslm.partitions.cluster import connected

    with connected(address) as client:
        yield client
