"""Explanations in the user's columns and units, such as "cpu = 21 (low, usually 80 to 90 at 06:00)"."""

import numpy as np

from csslm.detector.scoring.phrases import range_in_words, shown
from csslm.history.clock import DAY, DAYS, on_the_wall
from csslm.kernels.arrays import Floats, Ints
from csslm.monitor.columns import Rows
from csslm.monitor.explain.categories import category_in_words
from csslm.monitor.legacy import channel_scoring
from csslm.monitor.legacy.channel_scoring import COLUMNS, KNOWN, RARE, SILENCE
from csslm.monitor.legacy.feature_extraction import Derived
from csslm.monitor.legacy.layout import FAR_KNEE, Feature, LegacyFact, LegacyTrait
from csslm.monitor.legacy.series import LegacySeries

_MOST_COLUMNS, _LEAST_SHARE = 3, 0.4
_NORMAL_RANGE = np.array([-1.645, 1.645])
# A level is named first if it is outside its usual range by this share of that range.
_WELL_OUTSIDE = 0.25


def amounts(levels: Floats, usual: Floats, unit: Floats) -> Floats:
    """Turn levels back into the column's units."""
    return usual + unit * FAR_KNEE * np.sinh(np.clip(levels / FAR_KNEE, -30.0, 30.0))


def bands(traits: Floats, facts: Floats) -> Floats:
    """Return each cell's amount, and the ends of what is usual for its time. `traits` are by row, or one for all."""
    low, high, floor = traits[..., [LegacyTrait.LOW, LegacyTrait.HIGH, LegacyTrait.FLOOR]].T
    ends = (np.maximum(amounts(end, facts[LegacyFact.USUAL], facts[LegacyFact.UNIT]), floor) for end in (low, high))
    return np.array([facts[LegacyFact.AMOUNT], *ends])


class LegacyReasons:
    """Puts some of a stretch of rows into words."""

    def __init__(self, model: LegacySeries, rows: Rows, derived: Derived, waits: Floats, n_jobs: int | None) -> None:
        self._model, self._rows, self._waits, self._n_jobs = model, rows, waits, n_jobs
        self._features, self._facts, self._names = *derived, model.watched.names

    def of(self, places: Ints, blamed: Ints, levels: Floats) -> tuple[list[int], list[str]]:
        """Return the first column and the reason of some rows, given every row's channels and the one to blame."""
        chosen = self._features[:, :, places], self._rows.codes[:, places]
        distances, found = self._distances(*chosen), []
        if (known := blamed[places] == KNOWN).any():
            weights = self._model.channel_scorer.detectors[KNOWN].ensemble.weights[: self._features[..., 0].size]
            distances[known, : len(self._features)] *= weights.reshape(-1, len(Feature)) ** 2
        for row, by_feature in zip(places.tolist(), distances, strict=True):
            columns = self._columns(by_feature.sum(axis=1), levels[row, COLUMNS:], blamed[row] - COLUMNS)
            # Past the first, a column of which there is nothing to say is left out.
            first, *others = (self._of_column(column, row, by_feature[column]) for column in columns)
            phrases = [first or self._cell(columns[0], row), *filter(None, others)]
            if levels[row, SILENCE] > RARE:
                silence = f"no rows for {self._model.watched.clock.length(self._waits[row])}"
                alone = blamed[row] == SILENCE and levels[row, COLUMNS:].max() < RARE
                columns, phrases = ([-1], [silence]) if alone else (columns, [silence, *phrases])
            if levels[row, KNOWN] > max(RARE, levels[row, 0]):
                phrases.append("like the labelled anomalies")
            found.append((columns[0], "; ".join(phrases)))
        return [column for column, _ in found], [words for _, words in found]

    def _distances(self, features: Floats, codes: Floats) -> Floats:
        """Return what each feature adds to the squared distance from the nearest usual rows, by row and column."""
        detector = self._model.channel_scorer.detectors[0]
        (neighbours,), owners = detector.ensemble.neighbours, detector.encoder.owners
        matrix = detector.encoder.encode_read(channel_scoring.features(detector, features, codes)).matrix
        nearest, squares = neighbours.search(matrix, self._n_jobs).places, np.zeros(matrix.shape)
        for places in nearest.T:
            squares += (matrix * neighbours.scale - neighbours.rows[places]) ** 2
        found, flat = np.zeros((len(matrix), len(self._names), len(Feature))), features.shape[0] * len(Feature)
        found[:, : len(features)] = squares[:, :flat].reshape(len(matrix), len(features), len(Feature))
        np.add.at(found[:, :, 0].T, owners[flat:] - flat + len(features), squares[:, flat:-1].T)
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
        name, count = self._names[column], len(self._features)
        if column >= count:
            place, coder = column - count, self._model.watched.categories[name]
            return category_in_words(name, coder, self._rows.codes[place, row], self._rows.words[place, row])
        trait, fact = self._model.features.traits[column], self._facts[:, column, row]
        value, run = float(self._rows.numbers[column, row]), int(fact[LegacyFact.RUN])
        is_flag = self._model.watched.numbers[name] == "boolean"
        cell = "missing" if value != value else shown(bool(value) if is_flag else value)
        if run > trait[LegacyTrait.REPEATS if value == value else LegacyTrait.BLANKS]:
            return f"{name} has been {cell} for {run + 1:,} readings"
        amount = float(fact[LegacyFact.AMOUNT])
        if is_flag:
            if run >= 4 and abs(fact[LegacyFact.LEVEL]) > 0.5:
                return f"{name} has been {cell} for {run + 1:,} readings"
            if abs(fact[LegacyFact.RESIDUAL]) > 2:
                return f"{name} = {cell} (unexpected{self._when(column, row)})"
            mean = amounts(fact[LegacyFact.LONG_MEAN], fact[LegacyFact.USUAL], fact[LegacyFact.UNIT])
            is_odd = np.abs(self._features[column, Feature.SHORT_MEAN :, row]).max() > 1.5
            return f"{name} has lately been true in {np.clip(mean, 0, 1):.0%} of readings" if is_odd else None
        said = f"{name} rose by {shown(amount)}" if trait[LegacyTrait.COUNTS] else f"{name} = {cell}"
        said = said.replace("rose by -", "fell by ") if trait[LegacyTrait.COUNTS] else said
        if amount == amount and (remark := self._of_reading(column, row)):
            return f"{said} ({remark})"
        return self._of_recent(column, row, distances)

    def _of_reading(self, column: int, row: int) -> str | None:
        """Say beside what the reading itself is high or low, if it plainly is."""
        trait, fact = self._model.features.traits[column], self._facts[:, column, row]
        level, forecast, error = fact[[LegacyFact.LEVEL, LegacyFact.FORECAST, LegacyFact.ERROR]]
        expected = forecast + error * np.array([min(trait[LegacyTrait.LEAST], -1.0), max(trait[LegacyTrait.MOST], 1.0)])
        when = self._when(column, row) + " lately" * bool(
            trait[LegacyTrait.FOLLOWS] or fact[LegacyFact.SETTLED] or fact[LegacyFact.GAIN] > 1
        )
        for ends, words, margin in [
            (trait[[LegacyTrait.LOW, LegacyTrait.HIGH]], f"usually {{}}{when}", _WELL_OUTSIDE),
            *self._beside_others(column, row),
            (
                expected,
                "expected {} at this point in its cycle"
                if trait[LegacyTrait.PERIOD]
                else "expected {} after the readings before",
                2 * _WELL_OUTSIDE,
            ),
        ]:
            reach = margin * (ends[1] - ends[0])
            if not ends[0] - reach <= level <= ends[1] + reach and trait[LegacyTrait.SIDE] * (level - ends[0]) >= 0:
                usual = self._range(column, row, ends).removeprefix("usually ")
                return f"{'high' if level > ends[1] else 'low'}, {words.format(usual)}"
        return None

    def _beside_others(self, column: int, row: int) -> list[tuple[Floats, str, float]]:
        """Return the levels that are usual in the row's groups and beside its other numbers."""
        scoring = self._model.channel_scorer
        readings, rows = scoring.guard.readings, slice(row, row + 1)
        cells, found = channel_scoring.cells(self._facts[:, :, rows], self._rows.codes[:, rows]), []
        for groups in readings.groups:
            if groups.column == column and (place := groups.places(readings.scaled(cells))[0]) >= 0:
                ends = (groups.centres[place] + _NORMAL_RANGE * groups.scales[place]) * readings.units[column]
                by, count = groups.by, len(self._features)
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
        """Say what the column has been doing, by its feature that is farthest from the usual rows."""
        features, name, fact = self._model.features, self._names[column], self._facts[:, column, row]
        trait, feature = features.traits[column], Feature.SHORT_MEAN + int(distances[Feature.SHORT_MEAN :].argmax())
        if abs(departure := self._features[column, feature, row]) < 1.5 * features.scales[column, feature, 2]:
            return None
        subject = f"the rise in {name}" if trait[LegacyTrait.COUNTS] else name
        value = shown(float(fact[LegacyFact.AMOUNT]))
        now = f"now {value}, {self._range(column, row, trait[[LegacyTrait.LOW, LegacyTrait.HIGH]])}"
        if feature == Feature.LONG_SLOPE and trait[LegacyTrait.PERIOD]:
            return f"{subject} has been {'high' if departure > 0 else 'low'} for this point in its cycle (now {value})"
        if feature >= Feature.SHORT_SLOPE:
            return f"{subject} is {'rising' if departure > 0 else 'falling'} unusually fast ({now})"
        if feature >= Feature.SHORT_VOLATILITY:
            ratio = fact[LegacyFact.SHORT_VOLATILITY + feature - Feature.SHORT_VOLATILITY] / max(
                trait[LegacyTrait.VOLATILITY], 0.05
            )
            if departure < 0:
                return f"{subject} has been unusually steady ({now})"
            return f"{subject} has been jumpy ({f'{ratio:.2g} times as much as usual, ' * bool(1.3 < ratio < 99)}{now})"
        centre, spread = features.scales[column, feature, :2]
        mean = fact[LegacyFact.SHORT_MEAN + feature - Feature.SHORT_MEAN]
        # The mean is rounded as the start of a range as wide as the usual one.
        about = self._range(column, row, mean + (_NORMAL_RANGE - _NORMAL_RANGE[0]) * spread).split()[1]
        usual = self._range(column, row, centre + _NORMAL_RANGE * spread) + self._when(column, row)
        return f"{subject} has been {'high' if departure > 0 else 'low'} (averaging {about}, {usual})"

    def _range(self, column: int, row: int, levels: Floats) -> str:
        ends = amounts(levels, self._facts[LegacyFact.USUAL, column, row], self._facts[LegacyFact.UNIT, column, row])
        return range_in_words(np.maximum(ends, self._model.features.traits[column, LegacyTrait.FLOOR]))

    def _when(self, column: int, row: int) -> str:
        seasons = self._model.features.seasons
        if seasons.places[column] < 0:
            return ""
        wall = on_the_wall((local := self._rows.times.local[row : row + 1]).item())
        clock = f" at {wall:%H:%M}" * (seasons.slot < DAY)
        by_day = seasons.by_day(column)[:, round(seasons.positions(local).item()) % round(DAY / seasons.slot)]
        return clock + f" on a {DAYS[wall.weekday()]}" * bool(
            np.ptp(by_day) > self._facts[LegacyFact.UNIT, column, row]
        )
