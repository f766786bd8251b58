"""A monitor's model and state as of some entry of the journal. That is a model file, which the store names."""

import hashlib
import json
import re
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from csslm.model_file import files
from csslm.model_file.contents import SavedMonitor
from csslm.service.store.database import Database


def monitor_in(path: Path) -> SavedMonitor:
    if not path.is_file():
        raise ValueError(
            f"There is no model {path}. Check the name, which starts from the folder of the service's file."
        )
    if not isinstance(saved := files.read(path), SavedMonitor):
        raise ValueError(f"{path} judges each row by itself, and the service needs a monitor. Fit one with --time.")
    return saved


class Checkpoints:
    def __init__(self, database: Database, monitor: str) -> None:
        self._database, self._monitor = database, monitor
        plain = re.sub(r"[^a-z0-9]+", "-", monitor.lower()).strip("-")[:40]
        self._stem = f"{plain}-{hashlib.sha256(monitor.encode()).hexdigest()[:8]}"
        stored = database.rows("SELECT facts FROM monitors WHERE name = ?", monitor)
        self.facts: dict[str, Any] = json.loads(stored[0][0]) if stored else {}

    def new_path(self) -> Path:
        return self._database.folder / f"{self._stem}.{secrets.token_hex(4)}.csslm"

    def read(self) -> SavedMonitor | None:
        """Also remove the files that a kill has left."""
        for path in self._database.folder.glob(f"*{self._stem}.*"):
            if path.name != self.facts.get("file"):
                path.unlink()
        if "file" not in self.facts:
            return None
        if not (path := self._database.folder / self.facts["file"]).exists():
            raise ValueError(
                f"The checkpoint {path} is missing. Put that folder back beside {self._database.path.name}, or name a "
                "new state to start again."
            )
        return monitor_in(path)

    def write(self, saved: SavedMonitor, facts: Mapping[str, Any]) -> None:
        old, path = self.facts.get("file"), self.new_path()
        files.write(saved, path, compresses=False)
        try:
            self.note({**facts, "file": path.name})
        except OSError:
            path.unlink()
            raise
        if old:
            (self._database.folder / old).unlink(missing_ok=True)

    def note(self, facts: Mapping[str, Any]) -> None:
        text = json.dumps(self.facts | dict(facts))
        with self._database.transaction() as connection:
            connection.execute("INSERT OR REPLACE INTO monitors VALUES (?, ?)", (self._monitor, text))
        self.facts = json.loads(text)

    def remove(self) -> None:
        with self._database.transaction() as connection:
            connection.execute("DELETE FROM monitors WHERE name = ?", (self._monitor,))
        self.facts = {}
        self.read()
