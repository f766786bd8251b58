"""What every experiment is given: where the data is, where results go, and whether to hurry."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Run:
    name: str
    data: Path
    out: Path
    quick: bool

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print a Markdown table as its rows arrive, and add it to this experiment's file."""
        with (self.out / f"{self.name}.md").open("a", encoding="utf-8") as page:

            def emit(line: str) -> None:
                print(line, flush=True)
                print(line, file=page, flush=True)

            emit(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
            for row in rows:
                emit(f"| {' | '.join(map(str, row))} |")

    def figure(self, figure: Any, name: str) -> None:
        """Save a Matplotlib figure."""
        figure.savefig(self.out / f"{name}.png", dpi=110)
        print(f"\nWrote {self.out / f'{name}.png'}")
