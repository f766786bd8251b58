"""The cells that contradict what other columns imply."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from csslm.detector.guard import implications
from csslm.detector.guard.implications import Implication
from csslm.detector.guard.roles import Roles
from csslm.detector.scanning import cooccurrence, findings
from csslm.detector.scanning.findings import Kind
from csslm.detector.scoring.phrases import cell_in_words
from csslm.detector.scoring.reasons import code_in_words, implied_in_words
from csslm.features.coders.category_lookup import MISSHAPEN
from csslm.features.encoder import Column
from csslm.kernels.arrays import Floats, Ints

_STANDARD = implications.Standard(exceptions=0.1, rows=2, most=4)
_MANY_GROUPS = 10


@dataclass(frozen=True)
class Contradictions:
    columns: Sequence[Column]
    implications: list[Implication]
    #: For each, some columns with the codes that it does not bind, such as groups with values of their own.
    exempt: list[list[tuple[int, Floats]]]

    @classmethod
    def fit(cls, columns: Sequence[Column], cells: Floats) -> "Contradictions":
        """Nothing implies a key, since a new one may come at any time."""
        roles, exempt = Roles.of(columns), list[list[tuple[int, Floats]]]()
        categories, codes = roles.categories.tolist(), cells[:, roles.categories]
        # Rows that lack one cell are no group. The same fault may well have spoilt another.
        codes[codes == [roles.blanks.get(column, -1) for column in categories]] = -1
        subjects = [*(column for column in categories if column not in roles.keys), *roles.flags]
        found = implications.learn(cells, categories, subjects, roles.blanks, _STANDARD)
        for rule in found:
            values, broken = cells[:, rule.column], rule.broken(cells) == 1
            doubted = np.where(broken, np.where(values < 0, len(cells) + np.arange(len(cells)), values), -1)
            skipped = [place for place, column in enumerate(categories) if column in (rule.column, rule.by)]
            counts = cooccurrence.values_of_their_own(codes, doubted.astype(np.int64), skipped) if broken.any() else {}
            groups = (
                (categories[place], np.flatnonzero(per_code >= cooccurrence.SEVERAL).astype(float) - 1)
                for place, per_code in counts.items()
            )
            exempt.append([(column, codes) for column, codes in groups if len(codes)])
            # A few groups may each have rare kinds of their own, so there a value must belong in another.
            if (rule.implied >= 0).sum() < _MANY_GROUPS:
                placed = [*rule.implied[rule.implied >= 0], roles.blanks.get(rule.column, -2)]
                exempt[-1].append((rule.column, np.setdiff1d([-1.0, MISSHAPEN, *np.unique(values)], placed)))
        return cls(columns, found, exempt)

    def find(self, table: dict[str, pl.Series], cells: Floats) -> Iterator[pl.DataFrame]:
        """Blame a cell if more columns deny it than bear it out.

        A wrong cell makes those that it implies seem wrong too, so a column that is itself more in doubt has no say.
        """
        if not self.implications:
            return
        broken = np.array([rule.broken(cells) for rule in self.implications])
        for per_row, groups in zip(broken, self.exempt, strict=True):
            for column, codes in groups:
                per_row[np.isin(cells[:, column], codes)] = np.nan
        rows = np.flatnonzero((broken == 1).any(axis=0))
        broken, cells = broken[:, rows], cells[rows]
        support = np.array([rule.rows[rule.places(cells)] for rule in self.implications]) * (broken == 1)
        subjects, givens = np.array([(rule.column, rule.by) for rule in self.implications]).T
        doubts = np.zeros(cells.T.shape)
        # The rows behind each denial settle a tie between two columns that deny one another.
        np.add.at(
            doubts, subjects, np.nan_to_num(2 * broken - 1) - 0.1 * (broken == 0) + 0.01 * support / (support + 1)
        )
        support *= (doubts[subjects] > 0) & (doubts[subjects] >= doubts[givens])
        for place in np.unique(subjects[support.any(axis=1)]).tolist():
            per_row = support * (subjects == place)[:, None]
            for best in np.unique(per_row.argmax(axis=0)[per_row.any(axis=0)]).tolist():
                chosen = (per_row.argmax(axis=0) == best) & per_row.any(axis=0)
                yield self._described(self.implications[best], table, rows[chosen], cells[chosen])

    def _described(self, rule: Implication, table: dict[str, pl.Series], rows: Ints, cells: Floats) -> pl.DataFrame:
        column, by = self.columns[rule.column], self.columns[rule.by].name
        meant = [code_in_words(column, code) for code in rule.implied[rule.places(cells)].tolist()]
        phrases = [
            cell_in_words(column.name, value, implied_in_words(implied, by, given))
            for value, given, implied in zip(
                table[column.name].gather(rows), table[by].gather(rows), meant, strict=True
            )
        ]
        return findings.of(rows, column.name, Kind.CONTRADICTION, phrases, meant=[word.lower() for word in meant])
