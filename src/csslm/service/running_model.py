"""An engine that is driven by entries of the journal, with what pages and metrics show of its entities."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from csslm.history.entities.keys import FEED, EntityKeys
from csslm.jobs.monitor_file import Monitoring
from csslm.jobs.scorers import MonitorScorer
from csslm.kernels.arrays import Floats, Ints
from csslm.model_file.contents import SavedMonitor
from csslm.monitor.columns import Rows
from csslm.monitor.ingest import intake
from csslm.monitor.outcome import Outcome
from csslm.monitor.state import STREAMS, Incident
from csslm.monitor.verdicts import Verdicts
from csslm.service.limits import MOST_SERIES, LimitError
from csslm.service.store import journal
from csslm.service.store.journal import Entry
from csslm.service.store.plots import Points, latest_of
from csslm.tables.source import Options, Source, find_column


class RunningModel:
    def __init__(self, saved: SavedMonitor) -> None:
        self.model, self.parameters = saved.fitted, saved.parameters
        # Only the engine may hold the first state's tables, which are large.
        self.scorer = MonitorScorer(replace(saved, state=saved.state._replace(tables={})))
        self.engine, self.columns = self.scorer.engine(saved.state), list(saved.fitted.watched.numbers)
        #: The points since the last checkpoint, and what the user should know of the latest rows.
        self.points: list[Points] = []
        self.notes: list[str] = []
        self.unread: list[str] = []
        #: By id, the keys of a fleet's members, and of the other entities that have incidents.
        self.entities: dict[int, dict[str, str]] = {}
        if self.model.has_members:
            self.entities = {each.id: self._parsed(each.label) for each in self.model.roster.entities}
        self._heard: set[int] = set()
        self._latest, self._folded = latest_of(self.columns, []), 0

    @property
    def saved(self) -> SavedMonitor:
        return SavedMonitor(self.parameters, self.model, self.engine.state)

    def rows_in(self, entry: Entry) -> Rows:
        """Read rows as a file of them would be. A column that pushed rows lack is blank, unless it places them."""
        self.notes, model = [], self.model
        if entry.kind == journal.RECORD and (row := self._plain(entry.content)) is not None:
            return row
        frame = entry.frame
        lacking = [name for name in model.needed if not find_column(frame.columns, name)]
        placing = {model.watched.time, *model.watched.keys * model.has_members}
        if entry.kind != journal.READ and placing.isdisjoint(lacking) and 0 < len(lacking) < len(model.needed) - 1:
            frame = frame.hstack([pl.Series(name, [None] * frame.height, pl.String) for name in lacking])
            self.notes.append(f"The rows have no {', '.join(map(repr, lacking))}, which counts as missing.")
        source = Source.whole("parquet", frame, range(1, frame.height + 1))
        source.name = "the rows"
        reader = Monitoring(self.scorer, source, Options())
        rows = reader.rows_in(next(source.chunks()))
        self.notes += reader.interpreter.notes
        return rows

    def _plain(self, record: dict[str, Any]) -> Rows | None:
        label = self.model.origin and self.model.origin.label
        is_labelled = (
            label and self.scorer.keeps_labels and record.get(find_column(list(record), label) or "") is not None
        )
        return None if is_labelled else intake.plain_row(record, self.model)

    def check_room(self, rows: Rows) -> None:
        """Refuse rows that would take a fleet past the limit."""
        if self.model.has_members and (new := set(self.model.streams(rows).tolist()) - self.entities.keys()):
            count = (len(self.entities) + len(new)) * len(self.model.watched.names)
            if count > MOST_SERIES:
                raise LimitError(
                    f"These rows would make {count:,} series, and a monitor's limit is {MOST_SERIES:,}. Check the "
                    "keys, or share the entities among several monitors."
                )

    def apply(self, entry: Entry, rows: Rows | None = None) -> Outcome:
        """Make the call that an entry stands for. Its `rows` may have been read already."""
        engine = self.engine
        if entry.kind in journal.ROWS:
            rows = rows or self.rows_in(entry)
            outcome = engine.step([rows], as_they_came=entry.kind != journal.READ, tracer=self)
            if rows.entity_keys is not None and (self.model.has_members or outcome.incidents):
                self._name(rows, {each.owner for each in outcome.incidents.values()})
            return outcome
        if entry.kind == journal.TICK:
            return engine.tick(entry.content)
        if entry.kind == journal.ANSWER:
            number, answer, fields = entry.content
            return engine.answer(number, answer, fields and Incident(**fields))
        self.notes = engine.mute(*entry.content) if entry.kind == journal.MUTE else []
        if entry.kind == journal.UNMUTE:
            engine.unmute(*entry.content)
        return Outcome(self.model, engine.state)

    def _ids(self, rows: Rows) -> Ints:
        """Return each row's entities, by key."""
        return self.model.entity_keys(rows).ids if self.model.shape == "events" else self.model.streams(rows)[None]

    def observe(self, rows: Rows, verdicts: Verdicts, bands: Floats) -> None:
        self.points.append(Points.of(self.columns, self._ids(rows), verdicts, bands))

    def _name(self, rows: Rows, owners: set[int]) -> None:
        assert rows.entity_keys is not None
        keys, is_a_fleet = self.model.watched.keys, self.model.has_members
        for key, ids in enumerate(self._ids(rows).tolist()):
            wanted = (set(ids) if is_a_fleet else owners.intersection(ids)) - self._heard
            for entity, row in {entity: row for row, entity in enumerate(ids) if entity in wanted}.items():
                cells = dict(zip(keys, (cell or "" for cell in rows.entity_keys.cells_of(row)), strict=True))
                self.entities[entity] = cells if is_a_fleet else {keys[key]: cells[keys[key]]}
            self._heard |= wanted

    def keys_of(self, incident: Incident) -> dict[str, str]:
        return self.entities.get(incident.owner) or self._parsed(incident.entity)

    def _parsed(self, label: str) -> dict[str, str]:
        """An entity whose rows have not been seen is known only by the label that the model has for it."""
        keys = self.model.watched.keys
        if len(keys) < 2 or not label:
            return dict.fromkeys(keys if label else (), label)
        forms = [keys] if self.model.has_members else [[key] for key in sorted(keys, key=len, reverse=True)]
        for some in forms:
            if found := re.fullmatch(", ".join(f"{re.escape(key)} (.*?)" for key in some), label, re.DOTALL):
                return dict(zip(some, found.groups(), strict=True))
        return {}

    def id_of(self, entity: Mapping[str, str]) -> int:
        """A member of a fleet is named by all the keys, and an entity of events by one."""
        keys = self.model.watched.keys
        if not entity.keys() <= set(keys) or len(entity) != (len(keys) if self.model.has_members else bool(keys)):
            joint = " and " if self.model.has_members else " or "
            raise ValueError(f"Name the entity by {joint.join(map(repr, keys))}." if keys else "It has no entities.")
        if not keys:
            return FEED.id
        entity_keys = EntityKeys.of({key: pl.Series([entity[key]]) for key in keys if key in entity}, None)
        return int(entity_keys.together().hashes[0, 0]) ^ (
            0 if self.model.has_members else keys.index(next(iter(entity)))
        )

    def latest(self) -> Points:
        """Return the latest point of a series, or of each member of a fleet."""
        if self.model.shape != "events":
            self._latest = latest_of(self.columns, [self._latest, *self.points[self._folded :]])
        self._folded = len(self.points)
        return self._latest

    def let_go(self, count: int) -> None:
        """Drop the first points, which have been stored, and the entities that the engine has forgotten."""
        state, (columns, points) = self.engine.state, self.latest()
        streams = state.tables[STREAMS].select().keys
        known = {*streams.tolist(), *(each.owner for each in state.incidents)}
        self._latest, self._heard = Points(columns, points[np.isin(points["entity"], streams)]), self._heard & known
        self.entities = {entity: keys for entity, keys in self.entities.items() if entity in known}
        self.points, self._folded = self.points[count:], self._folded - count

    def take_over(self, other: "RunningModel") -> None:
        """Show what another model of the same rows has seen, in place of what this one has."""
        self.points, self._folded = other.points, 0
        if other.model.has_members == self.model.has_members:
            self.entities, self._heard = self.entities | other.entities, set(other.entities)
            self._latest = latest_of(self.columns, [other.latest()])
