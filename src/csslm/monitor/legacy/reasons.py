"""Explanations in the user's columns and units, such as "cpu = 21 (low, usually 80 to 90 at 06:00)"."""

import numpy as np

from csslm.detector.scoring.phrases import range_in_words, shown
from csslm.history.clock import DAY, DAYS, on_the_wall
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.explain.categories import category_in_words
from csslm.monitor.legacy import judge
from csslm.monitor.legacy.judge import COLUMNS, KNOWN, RARE, SILENCE
from csslm.monitor.legacy.layout import FAR_KNEE, Fact, Trait, View
from csslm.monitor.legacy.tracks import Derived
from csslm.monitor.legacy.watcher import Watcher

_MOST_COLUMNS, _LEAST_SHARE = 3, 0.4
_NORMAL_RANGE = np.array([-1.645, 1.645])
# A level is named first if it is outside its usual range by this share of that range.
_WELL_OUTSIDE = 0.25


def amounts(levels: Floats, usual: Floats, unit: Floats) -> Floats:
    """Turn levels back into the column's units."""
    return usual + unit * FAR_KNEE * np.sinh(np.clip(levels / FAR_KNEE, -30.0, 30.0))


def bands(traits: Floats, facts: Floats) -> Floats:
    """Return each cell's amount, and the ends of what is usual for its time. `traits` are by row, or one for all."""
    low, high, floor = traits[..., [Trait.LOW, Trait.HIGH, Trait.FLOOR]].T
    ends = (np.maximum(amounts(end, facts[Fact.USUAL], facts[Fact.UNIT]), floor) for end in (low, high))
    return np.array([facts[Fact.AMOUNT], *ends])


class Reasons:
    """Puts some of a stretch of rows into words."""

    def __init__(self, watcher: Watcher, rows: Rows, derived: Derived, waits: Floats, n_jobs: int | None) -> None:
        self._watcher, self._rows, self._waits, self._n_jobs = watcher, rows, waits, n_jobs
        self._views, self._facts, self._names = *derived, watcher.watched.names

    def of(self, places: Ints, blamed: Ints, levels: Floats) -> tuple[list[int], list[str]]:
        """Return the first column and the reason of some rows, given every row's channels and the one to blame."""
        chosen = self._views[:, :, places], self._rows.codes[:, places]
        distances, found = self._distances(*chosen), []
        if (known := blamed[places] == KNOWN).any():
            weights = self._watcher.judge.detectors[KNOWN].ensemble.weights[: self._views[..., 0].size]
            distances[known, : len(self._views)] *= weights.reshape(-1, len(View)) ** 2
        for row, by_view in zip(places.tolist(), distances, strict=True):
            columns = self._columns(by_view.sum(axis=1), levels[row, COLUMNS:], blamed[row] - COLUMNS)
            # Past the first, a column of which there is nothing to say is left out.
            first, *others = (self._of_column(column, row, by_view[column]) for column in columns)
            phrases = [first or self._cell(columns[0], row), *filter(None, others)]
            if levels[row, SILENCE] > RARE:
                silence = f"no rows for {self._watcher.watched.clock.length(self._waits[row])}"
                alone = blamed[row] == SILENCE and levels[row, COLUMNS:].max() < RARE
                columns, phrases = ([-1], [silence]) if alone else (columns, [silence, *phrases])
            if levels[row, KNOWN] > max(RARE, levels[row, 0]):
                phrases.append("like the labelled anomalies")
            found.append((columns[0], "; ".join(phrases)))
        return [column for column, _ in found], [words for _, words in found]

    def _distances(self, views: Floats, codes: Floats) -> Floats:
        """Return what each view adds to the squared distance from the nearest usual rows, by row and column."""
        detector = self._watcher.judge.detectors[0]
        (neighbours,), owners = detector.ensemble.neighbours, detector.encoder.owners
        matrix = detector.encoder.encode_read(judge.features(detector, views, codes)).matrix
        nearest, squares = neighbours.search(matrix, self._n_jobs).places, np.zeros(matrix.shape)
        for places in nearest.T:
            squares += (matrix * neighbours.scale - neighbours.rows[places]) ** 2
        found, flat = np.zeros((len(matrix), len(self._names), len(View))), views.shape[0] * len(View)
        found[:, : len(views)] = squares[:, :flat].reshape(len(matrix), len(views), len(View))
        np.add.at(found[:, :, 0].T, owners[flat:] - flat + len(views), squares[:, flat:-1].T)
        return found

    def _columns(self, distances: Floats, levels: Floats, first: int) -> list[int]:
        """Name the columns whose own checks alarm or, failing any, those that are farthest from the usual rows."""
        gross = [column for column in np.argsort(-levels).tolist() if levels[column] > RARE]
        far = [
            column for column in np.argsort(-distances).tolist() if distances[column] >= _LEAST_SHARE * distances.max()
        ]
        columns = [first, *gross] if first >= 0 else [*gross, *far]
        return list(dict.fromkeys(columns))[:_MOST_COLUMNS]

    def _cell(self, column: int, row: int) -> str:
        value = float(self._rows.numbers[column, row])
        return f"{self._names[column]} " + (
            f"= {shown(value)} (unusual with the rest)" if value == value else "is missing"
        )

    def _of_column(self, column: int, row: int, distances: Floats) -> str | None:
        name, count = self._names[column], len(self._views)
        if column >= count:
            place, coder = column - count, self._watcher.watched.categories[name]
            return category_in_words(name, coder, self._rows.codes[place, row], self._rows.words[place, row])
        trait, fact = self._watcher.tracks.traits[column], self._facts[:, column, row]
        value, run = float(self._rows.numbers[column, row]), int(fact[Fact.RUN])
        is_flag = self._watcher.watched.numbers[name] == "boolean"
        cell = "missing" if value != value else shown(bool(value) if is_flag else value)
        if run > trait[Trait.REPEATS if value == value else Trait.BLANKS]:
            return f"{name} has been {cell} for {run + 1:,} readings"
        amount = float(fact[Fact.AMOUNT])
        if is_flag:
            if run >= 4 and abs(fact[Fact.LEVEL]) > 0.5:
                return f"{name} has been {cell} for {run + 1:,} readings"
            if abs(fact[Fact.SURPRISE]) > 2:
                return f"{name} = {cell} (unexpected{self._when(column, row)})"
            mean = amounts(fact[Fact.LONG_MEAN], fact[Fact.USUAL], fact[Fact.UNIT])
            is_odd = np.abs(self._views[column, View.SHORT_MEAN :, row]).max() > 1.5
            return f"{name} has lately been true in {np.clip(mean, 0, 1):.0%} of readings" if is_odd else None
        said = f"{name} rose by {shown(amount)}" if trait[Trait.COUNTS] else f"{name} = {cell}"
        said = said.replace("rose by -", "fell by ") if trait[Trait.COUNTS] else said
        if amount == amount and (remark := self._of_reading(column, row)):
            return f"{said} ({remark})"
        return self._of_recent(column, row, distances)

    def _of_reading(self, column: int, row: int) -> str | None:
        """Say beside what the reading itself is high or low, if it plainly is."""
        trait, fact = self._watcher.tracks.traits[column], self._facts[:, column, row]
        level, forecast, error = fact[[Fact.LEVEL, Fact.FORECAST, Fact.ERROR]]
        expected = forecast + error * np.array([min(trait[Trait.LEAST], -1.0), max(trait[Trait.MOST], 1.0)])
        when = self._when(column, row) + " lately" * bool(
            trait[Trait.FOLLOWS] or fact[Fact.SETTLED] or fact[Fact.GAIN] > 1
        )
        for ends, words, margin in [
            (trait[[Trait.LOW, Trait.HIGH]], f"usually {{}}{when}", _WELL_OUTSIDE),
            *self._beside_others(column, row),
            (
                expected,
                "expected {} at this point in its cycle"
                if trait[Trait.PERIOD]
                else "expected {} after the readings before",
                2 * _WELL_OUTSIDE,
            ),
        ]:
            reach = margin * (ends[1] - ends[0])
            if not ends[0] - reach <= level <= ends[1] + reach and trait[Trait.SIDE] * (level - ends[0]) >= 0:
                usual = self._range(column, row, ends).removeprefix("usually ")
                return f"{'high' if level > ends[1] else 'low'}, {words.format(usual)}"
        return None

    def _beside_others(self, column: int, row: int) -> list[tuple[Floats, str, float]]:
        """Return the levels that are usual in the row's groups and beside its other numbers."""
        scoring = self._watcher.judge
        readings, rows = scoring.guard.readings, slice(row, row + 1)
        cells, found = judge.cells(self._facts[:, :, rows], self._rows.codes[:, rows]), []
        for groups in readings.groups:
            if groups.column == column and (place := groups.places(readings.scaled(cells))[0]) >= 0:
                ends = (groups.centres[place] + _NORMAL_RANGE * groups.scales[place]) * readings.units[column]
                by, count = groups.by, len(self._views)
                cell = self._rows.words[by - count, row] if by >= count else float(self._rows.numbers[by, row])
                where = f"{self._names[by]} = {shown(cell)}".replace("{", "{{").replace("}", "}}")
                found.append((ends, f"usually {{}} for {where}", 2 * _WELL_OUTSIDE))
        if (related := readings.relations) is not None and column in related.columns[related.checked]:
            place = related.columns.tolist().index(column)
            check = len(readings.units) + len(readings.groups) + related.checked.tolist().index(place)
            # The tails of a check begin some two deviations out.
            starts = (
                scoring.guard.tails.places[check, ::-1, 0] * [-1, 1] * related.scales[place] * readings.units[column]
            )
            middle = readings.predictions(cells, scoring.directions, self._n_jobs)[column][0]
            ends = middle + np.abs(starts).min() * np.array([-1.0, 1.0])
            squares = related.slopes[place] ** 2
            other = self._names[related.columns[squares.argmax()]].replace("{", "{{").replace("}", "}}")
            where = f"at this {other}" if squares.max() > 0.7 * squares.sum() else "for the other columns"
            found.append((ends, f"usually {{}} {where}", 2 * _WELL_OUTSIDE))
        return found

    def _of_recent(self, column: int, row: int, distances: Floats) -> str | None:
        """Say what the column has been doing, by its view that is farthest from the usual rows."""
        tracks, name, fact = self._watcher.tracks, self._names[column], self._facts[:, column, row]
        trait, view = tracks.traits[column], View.SHORT_MEAN + int(distances[View.SHORT_MEAN :].argmax())
        if abs(departure := self._views[column, view, row]) < 1.5 * tracks.scales[column, view, 2]:
            return None
        subject = f"the rise in {name}" if trait[Trait.COUNTS] else name
        value = shown(float(fact[Fact.AMOUNT]))
        now = f"now {value}, {self._range(column, row, trait[[Trait.LOW, Trait.HIGH]])}"
        if view == View.LONG_SLOPE and trait[Trait.PERIOD]:
            return f"{subject} has been {'high' if departure > 0 else 'low'} for this point in its cycle (now {value})"
        if view >= View.SHORT_SLOPE:
            return f"{subject} is {'rising' if departure > 0 else 'falling'} unusually fast ({now})"
        if view >= View.SHORT_UNREST:
            ratio = fact[Fact.SHORT_UNREST + view - View.SHORT_UNREST] / max(trait[Trait.UNREST], 0.05)
            if departure < 0:
                return f"{subject} has been unusually steady ({now})"
            return f"{subject} has been jumpy ({f'{ratio:.2g} times as much as usual, ' * bool(1.3 < ratio < 99)}{now})"
        centre, spread = tracks.scales[column, view, :2]
        mean = fact[Fact.SHORT_MEAN + view - View.SHORT_MEAN]
        # The mean is rounded as the start of a range as wide as the usual one.
        about = self._range(column, row, mean + (_NORMAL_RANGE - _NORMAL_RANGE[0]) * spread).split()[1]
        usual = self._range(column, row, centre + _NORMAL_RANGE * spread) + self._when(column, row)
        return f"{subject} has been {'high' if departure > 0 else 'low'} (averaging {about}, {usual})"

    def _range(self, column: int, row: int, levels: Floats) -> str:
        ends = amounts(levels, self._facts[Fact.USUAL, column, row], self._facts[Fact.UNIT, column, row])
        return range_in_words(np.maximum(ends, self._watcher.tracks.traits[column, Trait.FLOOR]))

    def _when(self, column: int, row: int) -> str:
        seasons = self._watcher.tracks.seasons
        if seasons.places[column] < 0:
            return ""
        wall = on_the_wall((local := self._rows.times.local[row : row + 1]).item())
        clock = f" at {wall:%H:%M}" * (seasons.slot < DAY)
        by_day = seasons.by_day(column)[:, round(seasons.positions(local).item()) % round(DAY / seasons.slot)]
        return clock + f" on a {DAYS[wall.weekday()]}" * bool(np.ptp(by_day) > self._facts[Fact.UNIT, column, row])
