"""Prometheus' range queries, as rows with a column for each query.

Steps lie on multiples of `every`, so that an answer does not depend on when it was asked for. A series that has gone
stale has no point, which is a blank cell, and an entity with no point at all has no row.
"""

import json
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from csslm.kernels.arrays import Bools, Floats
from csslm.monitor.fleet.learning import MOST_MEMBERS
from csslm.service.calls import Caller, RefusalError, TooLargeError
from csslm.service.config import DATES, MonitorConfig
from csslm.service.limits import MOST_ANSWER_BYTES, MOST_SERIES
from csslm.service.sources.protocol import Batch, Bookmark

# Prometheus refuses a range of more than 11,000 steps. One read is also kept to so many points over all its series.
_MOST_STEPS, _MOST_POINTS = 10_000, 500_000
_SECONDS = 60.0
# Thanos and VictoriaMetrics would otherwise answer in part when a store is down, and the latter move the steps.
_WHOLE_ANSWERS = {"partial_response": "false", "deny_partial_response": "1", "nocache": "1"}


class Prometheus:
    def __init__(self, config: MonitorConfig, bookmark: Bookmark) -> None:
        self._config, self._latest = config, bookmark.latest
        self._position = bookmark.earliest if bookmark.position is None else bookmark.position
        self._caller, self._steps_a_read = Caller(config.headers, _SECONDS, MOST_ANSWER_BYTES), 0
        #: The readings of the step before, and the step before an outage that has not ended.
        self._previous: bytes | None = None
        self._outage_from: float | None = None

    def close(self) -> None:
        self._caller.close()

    def read(self, now: float) -> Iterator[Batch]:
        every = self._config.every
        last = min(now - self._config.delay, self._latest) // every * every
        self._position = max(self._position, last - self._config.history) // every * every
        while (due := int((last - self._position) // every)) > 0:
            if due > 1 and not self._steps_a_read:
                self._steps_a_read = self._steps_for(len(self._window(np.array([last])).entities))
            steps = self._position + every * np.arange(1, min(due, self._steps_a_read or 1) + 1)
            try:
                window = self._window(steps)
            except TooLargeError as error:
                if len(steps) == 1:
                    raise ValueError(f"{error}. Narrow the queries.") from None
                self._steps_a_read = len(steps) // 4 or 1
                continue
            self._steps_a_read = min(self._steps_for(len(window.entities)), 2 * self._steps_a_read)
            is_blind = self._unscraped(window)
            outages = list[tuple[float, float]]()
            since = self._outage_from
            for blind, moments in groupby(zip(is_blind.tolist(), steps.tolist(), strict=True), lambda pair: pair[0]):
                before = next(moments)[1] - every
                outages += [(since + 1.0, before)] if since is not None and not blind else []
                since = (before if since is None else since) if blind else None
            if since is not None and steps[-1] - since > max(5 * every, 120e6):
                window.warnings.append(f"Prometheus has scraped nothing since {DATES.written(since)} UTC.")
            frame = window.frame(self._config, ~is_blind)
            yield Batch(frame, float(steps[-1]), steps[-1] < last, since is None, outages, window.warnings)
            self._position = float(steps[-1])
            self._outage_from = since
            self._previous = window.readings(-1)

    def _steps_for(self, entities: int) -> int:
        return int(np.clip(_MOST_POINTS // (max(entities, 1) * len(self._config.queries)), 1, _MOST_STEPS))

    def _window(self, steps: Floats) -> "_Window":
        answers, warnings = dict[str, list[Any]](), list[str]()
        for name, query in self._config.queries.items():
            answers[name], said = self._ask(f"The query {name!r}", query, steps)
            warnings += [f"Prometheus warns of the query {name!r}: {words}" for words in said]
            if (count := sum(map(len, answers.values()))) > MOST_SERIES:
                raise TooLargeError(f"The queries give {count:,} series or more, and the limit is {MOST_SERIES:,}")
        try:
            return _Window(self._config, steps, answers, warnings)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise OSError("Prometheus' answer has series in a form that its API does not. Check the address.") from None

    def _ask(self, title: str, query: str, steps: Floats | None) -> tuple[list[Any], list[str]]:
        """Return the series and the warnings. Without steps, ask of the present."""
        given = {"query": query, **_WHOLE_ANSWERS}
        if steps is not None:
            seconds = {"start": steps[0], "end": steps[-1], "step": self._config.every}
            given |= {name: f"{moment / 1e6:.3f}".removesuffix(".000") for name, moment in seconds.items()}
        path = "api/v1/query" if steps is None else "api/v1/query_range"
        try:
            answer = json.loads(self._caller.call("GET", self._config.address, path, given))
            found, warnings = list(answer["data"]["result"]), list(answer.get("warnings") or ())
        except TooLargeError:
            raise TooLargeError(f"{title} has an answer of over {MOST_ANSWER_BYTES >> 20} MB") from None
        except OSError as error:
            is_too_much = isinstance(error, RefusalError) and b"too many samples" in error.body
            raise (TooLargeError if is_too_much else OSError)(f"{title} failed at Prometheus: {error}") from None
        except (ValueError, LookupError, TypeError, RecursionError):
            raise OSError("What answers at that address is not Prometheus' query API. Check the address.") from None
        if answer.get("isPartial"):
            raise OSError(f"{title} was answered only in part, so it will be asked again.")
        return found, warnings

    def _unscraped(self, window: "_Window") -> Bools:
        """Mark the steps in which Prometheus scraped nothing, as when it was down. It then repeats its last samples."""
        readings = [window.readings(step) for step in range(len(window.steps))]
        is_repeat = [
            earlier in (later, None) for earlier, later in zip([self._previous, *readings], readings, strict=False)
        ]
        is_suspect = np.array(is_repeat) | ~window.has_row.any(axis=1)
        if not is_suspect.any() or not self._ask("The query of its scrapes", "count(up)", None)[0]:
            return np.zeros(len(readings), bool)
        found, every = self._ask("The query of its scrapes", "max(timestamp(up))", window.steps)[0], self._config.every
        ages = ((1e6 * time, 1e6 * (time - float(newest))) for series in found for time, newest in series["values"])
        scraped = [round((moment - window.steps[0]) / every) for moment, age in ages if age < every]
        return is_suspect & ~np.isin(np.arange(len(readings)), scraped)


class _Window:
    """The answers for some steps, by step, entity and query."""

    def __init__(
        self, config: MonitorConfig, steps: Floats, answers: dict[str, list[Any]], warnings: list[str]
    ) -> None:
        self.steps, self.warnings, by = steps, warnings, config.by
        keys = {
            name: [tuple([series["metric"].get(label, "") for label in by]) for series in found]
            for name, found in answers.items()
        }
        self.entities = sorted({key for of_a_query in keys.values() for key in of_a_query})
        if len(self.entities) > MOST_MEMBERS:
            raise TooLargeError(f"The queries give {len(self.entities):,} entities, and the limit is {MOST_MEMBERS:,}")
        places, shape = {key: place for place, key in enumerate(self.entities)}, (len(steps), len(self.entities))
        self.values, self.has_row = np.full((len(answers), *shape), np.nan), np.zeros(shape, bool)
        for values, (name, found) in zip(self.values, answers.items(), strict=True):
            points = [series.get("values", ()) for series in found]
            entities = np.repeat(np.array([places[key] for key in keys[name]], int), [len(some) for some in points])
            times = np.array([time for some in points for time, _ in some], float)
            readings = np.array([value for some in points for _, value in some], float)
            turns = np.rint((1e6 * times - steps[0]) / config.every).astype(int)
            is_asked = (turns >= 0) & (turns < len(steps))
            cells = (turns * len(self.entities) + entities)[is_asked]
            counts = np.bincount(cells, minlength=values.size).reshape(shape)
            values.flat[cells] = np.where(np.isfinite(readings), readings, np.nan)[is_asked]
            values[counts > 1] = np.nan
            self.has_row |= counts > 0
            if (counts > 1).any():
                twice = self.entities[int((counts > 1).any(axis=0).argmax())]
                alike = [series["metric"] for series, key in zip(found, keys[name], strict=True) if key == twice]
                warnings.append(_of_several_series(name, alike))
            warnings += _of_gaps(name, found, by)

    def readings(self, step: int) -> bytes:
        return self.values[:, step, self.has_row[step]].tobytes()

    def frame(self, config: MonitorConfig, is_kept: Bools) -> pl.DataFrame:
        turns, entities = np.nonzero(self.has_row & is_kept[:, None])
        times = pl.Series(self.steps[turns].astype(np.int64)).cast(pl.Datetime("us", "UTC"))
        keys = {
            label: pl.Series([key[place] or None for key in self.entities], dtype=pl.String).gather(entities)
            for place, label in enumerate(config.by)
        }
        columns = (pl.Series(values[turns, entities], nan_to_null=True) for values in self.values)
        return pl.DataFrame({config.time: times, **keys, **dict(zip(config.queries, columns, strict=True))})


def _of_several_series(name: str, labels: list[dict[str, str]]) -> str:
    differing = sorted(
        {label for some in labels for label in some if any(some[label] != each.get(label) for each in labels)}
    )
    return (
        f"The query {name!r} gives several series for one entity, which differ in {', '.join(map(repr, differing))}. "
        "Those readings count as blank. Add that label to by, or aggregate it away, as with sum without (...)."
    )


def _of_gaps(name: str, found: list[Any], by: list[str]) -> Iterator[str]:
    if not found:
        yield f"The query {name!r} gives no series. Try it in Prometheus."
    for label in (label for label in by if found and not any(label in series["metric"] for series in found)):
        yield f"The query {name!r} gives no series with the label {label!r}. Keep that in the query, or change by."
    if any("histograms" in series for series in found):
        yield f"The query {name!r} gives histograms, which count as blank. Take a number from them, such as a quantile."
