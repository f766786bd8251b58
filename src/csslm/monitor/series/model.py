"""A monitor that is fitted to one series or to a fleet. Its spheres go on learning, so they lie in the state."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csslm.detector.scoring.calibration import Calibration
from csslm.history.clock import DAY
from csslm.history.entities.keys import EntityKeys
from csslm.kernels.arrays import Floats
from csslm.monitor.alerting import trigger
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.baseline.calendar import Day
from csslm.monitor.baseline.expecting import Baseline, Baselines
from csslm.monitor.baseline.layout import Grid, Term, Trait
from csslm.monitor.columns import Rows
from csslm.monitor.explain import signs
from csslm.monitor.features.windows import Describer, Describers, Frame, WindowTrait
from csslm.monitor.fitted import Fitted
from csslm.monitor.recipe import Recipe
from csslm.monitor.scoring.checks import COLUMNS
from csslm.monitor.scoring.spheres import Gauges, Plan
from csslm.monitor.series.inputs import InputEncoder
from csslm.problem.certificate import Certificate

#: The state's tables. Each stage has a quick memory, and two have a shelf of what they have learnt.
BASELINE, WINDOWS, SPHERES, TRIGGER, SIGNS = MEMORIES = ("baseline", "windows", "spheres", "trigger", "signs")
PROFILES, POOLS = SHELVES = ("profiles", "pools")
# A row keeps an incident open if no more than this share of the held-out rows scored as high.
_ACTIVE = 0.03
# The tail of the held-out severities is this share of them, or so many.
_TAIL, _LEAST_TAIL = 0.01, 10
_DAY_WORDS = {Day.MONTH_EDGE: "monthly", Day.WORKING_MONTH_EDGE: "monthly", Day.HOLIDAY: "holidays"}


class Member(NamedTuple):
    baseline: Baseline
    describer: Describer
    gauges: Gauges


class Design(NamedTuple):
    """What all members share, and what is settled before any is fitted."""

    recipe: Recipe
    grid: Grid
    frame: Frame
    #: Each joint sphere's most rows, the rows in a day, and the weights of the labelled sphere if there is one.
    capacity: int
    day_rows: float
    weights: Floats
    holidays: str | None

    @property
    def plan(self) -> Plan:
        return Plan.of(self.frame, self.capacity, self.day_rows, self.weights)


class Panel(NamedTuple):
    """All members' arrays, stacked."""

    feeder: InputEncoder
    baselines: Baselines
    describers: Describers
    plan: Plan
    gauges: Floats
    means: Floats


@dataclass(frozen=True, kw_only=True)
class SeriesModel(Fitted):
    shape = "series"
    has_baselines = True
    design: Design
    members: list[Member]
    #: The held-out scores with hindsight, the severities, and the certificate with the largest gap in the fit.
    hindsight: Calibration
    severities: Calibration
    worst: Certificate

    @cached_property
    def panel(self) -> Panel:
        baselines, describers, gauges = map(list, zip(*self.members, strict=True))
        stacked, design = Baselines.of(baselines), self.design
        by_day = (stacked.terms[:, Term.SOURCE] >= design.grid.columns).any() or stacked.traits[
            ..., Trait.RESET_EVERY
        ].any()
        feeder = InputEncoder.of(self.watched, design.recipe, design.holidays, bool(by_day))
        spheres, means = np.array([each.spheres for each in gauges]), np.array([each.means for each in gauges])
        return Panel(feeder, stacked, Describers.of(describers), design.plan, spheres, means)

    @cached_property
    def fresh(self) -> dict[str, Floats]:
        """Each table's row for a stream that has had none."""
        (_, grid, frame, *_), plan = self.design, self.panel.plan
        memories = grid.fresh_memory(), frame.fresh_memory(), plan.fresh_memory()
        rows = (
            *memories,
            trigger.fresh_memory(COLUMNS + grid.columns),
            signs.fresh_memory(grid.columns),
            *self.lent_rows,
        )
        return dict(zip((*MEMORIES, *SHELVES), rows, strict=True))

    @property
    def lent_rows(self) -> tuple[Floats, Floats]:
        """The profiles and the pools that a new entity starts with."""
        return self.design.grid.fresh_profiles(), self.panel.plan.fresh_pools()

    @property
    def certificate(self) -> Certificate:
        return self.worst

    def uncertified(self) -> list[str]:
        gap = f"A sphere stopped with a gap of {self.worst.gap:.2g}. The model is usable but not certified."
        return [gap] * (not self.worst.converged)

    def limits(self, rate: float, threshold: str) -> Limits:
        return self.limits_of(self.calibration, rate, threshold == "tracked")

    def limits_of(self, calibration: Calibration, rate: float, is_tracked: bool) -> Limits:
        found = Limits.of(calibration, rate, is_tracked)
        active = min(calibration.threshold(_ACTIVE), found.threshold)
        return found._replace(threshold=found.threshold + is_tracked * self.design.recipe.margin, active=active)

    def incident_threshold(self, rate: float) -> float:
        """Extrapolate the held-out severities' tail as an exponential one."""
        scores, recipe = self.severities.scores, self.design.recipe
        tail = scores[-max(round(_TAIL * len(scores)), _LEAST_TAIL) :]
        rarer = len(tail) / len(scores) / (rate * self.cadence.step)
        found = tail[0] + (tail.mean() - tail[0]) * math.log(max(rarer, 1.0))
        return min(float(found), recipe.gross_severity)

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.watched.names)}

    @property
    def sides(self) -> Floats:
        return self.members[-1].baseline.traits[: len(self.watched.numbers), Trait.SIDE]

    @property
    def titles(self) -> list[str]:
        counts = self.members[-1].baseline.traits[:, Trait.COUNTS].tolist()
        return [name + ", its rise" * bool(counts[place]) for place, name in enumerate(self.watched.numbers)]

    @property
    def patterns(self) -> dict[str, list[str]]:
        """What was found in at least half of the members."""
        members = self.members[: max(len(self.expected), 1)]
        counts = Counter(pair for member in members for pair in _patterns(member, self.watched.names))
        found: dict[str, list[str]] = {name: [] for name in self.watched.names}
        for (name, word), count in counts.items():
            found[name] += [word] * (2 * count >= len(members))
        return {name: words for name, words in found.items() if words}


@dataclass(frozen=True, kw_only=True)
class FleetModel(SeriesModel):
    """Each member has a baseline and spheres of its own. The last of the `members` is what newcomers borrow."""

    shape = "fleet"
    has_members = True
    kept_rows = 128
    lent_profiles: Floats
    lent_pools: Floats
    #: A newcomer that has been idle for longer is forgotten.
    horizon: float

    @property
    def lent_rows(self) -> tuple[Floats, Floats]:
        return np.ascontiguousarray(self.lent_profiles), np.ascontiguousarray(self.lent_pools)

    @property
    def keys(self) -> list[str]:
        return [", ".join(self.watched.keys)]

    @property
    def forgets_after(self) -> float:
        return self.horizon

    def entity_keys(self, rows: Rows) -> EntityKeys:
        return super().entity_keys(rows).together()


def _patterns(member: Member, names: list[str]) -> list[tuple[str, str]]:
    (baseline, describer, _), found = member, []
    for column, (name, trait) in enumerate(zip(names, baseline.traits.tolist(), strict=True)):
        season, period = "", describer.window_traits[column, WindowTrait.PERIOD]
        if baseline.seasons.places[column] >= 0:
            is_weekly = np.ptp(baseline.seasons.by_day(column), axis=0).max() > trait[Trait.SPREAD]
            season = "weekly" if is_weekly or baseline.seasons.slot == DAY else "daily"
        sources = baseline.terms[baseline.terms[:, Term.COLUMN] == column, Term.SOURCE].astype(int).tolist()
        words = [
            "context" * (trait[Trait.UNJUDGED] > -np.inf),
            "counter" * bool(trait[Trait.COUNTS]),
            "regular reset" * bool(trait[Trait.RESET_EVERY]),
            season,
            "trend" if trait[Trait.TREND] else "wanders" * bool(trait[Trait.FOLLOWS]),
            f"period of {period:.4g} rows" * bool(period),
            *(f"moves with {names[k]}" if k < len(names) else _DAY_WORDS[Day(k - len(names))] for k in sources),
            "noise grows with its level" * bool(trait[Trait.POWER]),
        ]
        found += [(name, word) for word in dict.fromkeys(words) if word]
    return found
