"""Answer a stream of rows as they come."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from csslm.detector.scoring.detector import Scored
from csslm.jobs import monitor_file, score_file
from csslm.jobs.monitor_file import Monitoring
from csslm.jobs.score_file import Scoring
from csslm.jobs.scorers import MonitorScorer, Scorer
from csslm.model_file import states
from csslm.model_file.states import Kept
from csslm.tables.output import delimited, json_lines
from csslm.tables.source import Chunk, Options
from csslm.tables.streams import Arrived, Stream

_UNPARSED = "cannot be parsed, so not judged"


class _Flushing:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, content: bytes) -> None:
        self._stream.write(content)
        self._stream.flush()


class Watch:
    """With a file for the state, that reaches the disk before the answers are written.

    So a kill loses no incident that has been reported. Until the answers are out, their alarms are kept with it.
    """

    def __init__(self, scorer: Scorer, options: Options, kept: Kept | None, path: Path | None) -> None:
        self._scorer, self._options, self._path = scorer, options, path
        self._state = kept.state if kept else scorer.saved.state if isinstance(scorer, MonitorScorer) else None
        self.rows = self.flagged = 0
        self._notes: list[str] = []
        self._told: set[str] = set()

    def serve(self, given: Any, out: Any, alarms_only: bool, tell: Callable[[list[str]], None]) -> None:
        """Read and write bytes until the input ends. `tell` is given each kind of note once."""
        scorer = self._scorer
        stream = Stream(given, self._options, scorer.needed, scorer.schema.names)
        if stream.source is None:
            return
        scoring = monitor_file.scoring_for(scorer, stream.source, self._options, False)
        chunks = self._answered(stream, scoring, tell)
        pairs = scoring.annotated(score_file.only_alarms(chunks) if alarms_only else chunks)
        if stream.is_json:
            json_lines.write(pairs, _Flushing(out), scoring.cell_types(), as_array=False)
        else:
            separator, tame = stream.dialect.delimiter, out.isatty()
            delimited.write(pairs, _Flushing(out), self._notes, separator, tame, stream.source.has_header)

    def _answered(
        self, stream: Stream, scoring: Scoring, tell: Callable[[list[str]], None]
    ) -> Iterator[tuple[Chunk, Scored]]:
        for arrived in stream:
            scored, unsent = self._judged(arrived, scoring)
            self._save(unsent)
            self.rows, self.flagged = self.rows + len(scored.scores), self.flagged + int(scored.flagged.sum())
            yield arrived.chunk, scored
            if unsent:
                self._save([])
            # Notes of one kind differ only in the count that they begin with.
            notes = {own.lstrip("0123456789, rows"): own for own in [*scoring.notes(), *self._notes]}
            tell([own for kind, own in notes.items() if kind not in self._told])
            self._told |= {kind for kind in notes if not kind.startswith("Incident")}
            self._notes.clear()

    def _save(self, unsent: list[str]) -> None:
        if self._path is not None and self._state is not None and isinstance(self._scorer, MonitorScorer):
            states.write(Kept(self._state, unsent), self._scorer.saved.watcher, self._path)

    def _judged(self, arrived: Arrived, scoring: Scoring) -> tuple[Scored, list[str]]:
        chunk, count = arrived.chunk, len(arrived.unparsed)
        found = list(self._readable(chunk, np.flatnonzero(~arrived.unparsed.to_numpy()), scoring))
        incidents = np.zeros(count, np.int64) if isinstance(scoring, Monitoring) else None
        reasons = pl.repeat(_UNPARSED, count, eager=True)
        scored = Scored(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool), reasons, incidents)
        if not found:
            return scored, []
        places, pieces = np.concatenate([own for own, _ in found]), [own for _, own in found]
        if isinstance(scoring, Monitoring):
            assert self._state is not None
            run, scorer = scoring.scorer.run(self._state, looks_back=False), scoring.scorer
            verdicts = run.judge(pieces, as_they_came=True)
            own, unsent, self._state = verdicts.as_scored(), monitor_file.alarms_in_words(verdicts, scorer), run.state
            self._notes += run.notes()
        else:
            own, unsent = Scored.joined(pieces), []
        for whole, part in zip(list[Any](scored), own, strict=True):
            if isinstance(whole, np.ndarray):
                whole[places] = part
        return scored._replace(reasons=reasons.scatter(places, own.reasons)), unsent

    def _readable(self, chunk: Chunk, places: Any, scoring: Scoring) -> Iterator[tuple[Any, Any]]:
        """Yield rows' places with what is made of them. One that stops the reading is found by halving."""
        if not len(places):
            return
        rows = chunk if len(places) == len(chunk.lines) else chunk.take(pl.Series(places))
        try:
            made = scoring.rows_in(rows) if isinstance(scoring, Monitoring) else scoring.scored(rows)
        except ValueError as error:
            if len(places) > 1:
                for half in np.array_split(places, 2):
                    yield from self._readable(chunk, half, scoring)
            elif "refused" not in self._told:
                self._told.add("refused")
                self._notes.append(f"{error} Until then, such lines are answered without a score.")
        else:
            yield places, made
