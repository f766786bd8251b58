"""What is worth an alarm and an incident. All of it can be changed after a fit.

With a budget of r false incidents in a unit of time, the budget D that an entity has used rises by one with each
incident that opens, and falls by r in each unit of time, down to zero. A fault opens an incident only if its severity
is above

    θ(D) = θ₀ + 1.5(exp(D/3.5) − 1).

No severity counts as more than θ₀ + 1000, so none opens from D = 3.5·ln 668 < 23 on. Summing over any time T gives

    incidents ≤ rT + 24

whatever the data does, not counting those that a person confirms. θ₀ is never above the severity of a gross fault, and
one incident raises θ by about a third, so whatever is that much worse than the last one always gets through.
"""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from csslm.detector.settings import checked_rate
from csslm.fitting import arguments
from csslm.history import lengths
from csslm.history.clock import Clock
from csslm.kernels.arrays import Floats
from csslm.monitor.alerting.budget import Limits
from csslm.monitor.fitted import THRESHOLDS, Fitted
from csslm.tables.source import find_column

#: The parameters of a monitor that make its policy.
SETTINGS = ("false_alarm_rate", "threshold", "adapt", "false_incidents", "min_change", "min_duration")
_STEP, _INCIDENTS_AN_E_FOLD, _MOST_SEVERITY = 1.5, 3.5, 1000.0
_CAPACITY = _INCIDENTS_AN_E_FOLD * math.log1p(_MOST_SEVERITY / _STEP)
_NUMBER = r"\d+(?:\.\d*)?(?:e[+-]?\d+)?|\.\d+"


class Policy(NamedTuple):
    limits: Limits
    #: r for each moment, or zero without a budget, and θ₀.
    rate: float = 0.0
    bar: float = -np.inf
    min_duration: float = 0.0
    #: Each watched column's least change that matters: as an amount, and as a share of what is expected.
    min_changes: Floats | None = None

    @classmethod
    def of(cls, model: Fitted, parameters: Mapping[str, Any]) -> "Policy":
        arguments.check_word("threshold", parameters["threshold"], THRESHOLDS)
        arguments.check_flag("adapt", parameters["adapt"])
        limits = model.limits(checked_rate(parameters["false_alarm_rate"]), parameters["threshold"])
        clock, duration = model.watched.clock, parameters["min_duration"]
        return cls(
            limits._replace(adapts=bool(parameters["adapt"])),
            min_duration=0.0 if duration is None else lengths.on_a_clock(duration, clock, "The least duration"),
            min_changes=_least_changes(parameters["min_change"], model),
        ).with_a_budget(parameters["false_incidents"], model)

    def with_a_budget(self, budget: str | None, model: Fitted) -> "Policy":
        if budget is None:
            return self._replace(rate=0.0, bar=-np.inf)
        rate = rate_of(budget, model.watched.clock)
        return self._replace(rate=rate, bar=max(model.incident_threshold(rate), self.limits.threshold))

    def passes(self, severity: float, budget_used: float) -> bool:
        return budget_used < _CAPACITY and severity > self.bar + _STEP * math.expm1(budget_used / _INCIDENTS_AN_E_FOLD)

    def patience(self, usual: float, budget_used: float) -> float:
        """Return how long a silence must last, given how long it would with its whole budget left."""
        to_repay = (budget_used - _CAPACITY) / self.rate if budget_used > _CAPACITY else 0.0
        return max(usual * math.exp(budget_used / _INCIDENTS_AN_E_FOLD) + to_repay, self.min_duration)

    def notes(self, model: Fitted) -> list[str]:
        """Say what the history was too short for."""
        notes = [model.shortfall(self.limits.rate) or ""] * (self.limits.threshold == np.inf)
        seen = (model.training.last - model.training.first + model.cadence.step) * max(len(model.expected), 1)
        if self.rate and self.rate * seen < 0.99 and model.shape != "events":
            length = model.watched.clock.length
            notes.append(
                f"The history is too short to show how rare one false incident in {length(1 / self.rate)} is: it has "
                f"{length(seen)}{' over all entities' * model.has_members}. The threshold is extrapolated, so the "
                "first incidents may come sooner, and each raises it. A longer history or a looser budget avoids that."
            )
        return notes


def rate_of(budget: Any, clock: Clock) -> float:
    """Read a budget such as "1/week" or "3/10d", as incidents for each moment."""
    found = re.fullmatch(rf"\s*({_NUMBER})\s*(?:/|per\s|an?\s)\s*(\S.*)", budget) if isinstance(budget, str) else None
    example = "'1/week', '2/month' or '1/12h'" if clock.kind == "date" else "'1/5000', in the units of the times"
    if found is None or not float(found[1]):
        raise ValueError(f"false_incidents must be a count above zero in a time, such as {example}, not {budget!r}.")
    period = re.sub(r"^(?=[A-Za-z])", "1", found[2])
    if not (length := lengths.on_a_clock(period, clock, f"The time in the budget {budget!r}")):
        raise ValueError(f"The time in the budget {budget!r} must be above zero, as in {example}.")
    return float(found[1]) / length


def _least_changes(given: Any, model: Fitted) -> Floats | None:
    if given is None or (isinstance(given, Mapping) and not given):
        return None
    if not model.has_baselines:
        raise ValueError(
            "min_change needs an expected value for each reading, which events and the monitors of an older csslm "
            "lack. Leave it out, or fit a series or a fleet."
        )
    numbers, found = list(model.watched.numbers), np.zeros((2, len(model.watched.names)))
    for column, change in given.items() if isinstance(given, Mapping) else ((name, given) for name in numbers):
        if (name := find_column(numbers, str(column))) is None:
            if model.watched.left_out.get(str(column)) == "constant":
                continue
            raise ValueError(
                f"min_change names {column!r}, but the watched numbers are {', '.join(map(repr, numbers[:20]))}."
            )
        is_plain = isinstance(change, Real | str) and not isinstance(change, bool)
        if not (parts := re.fullmatch(rf"\s*({_NUMBER})\s*(%?)\s*", str(change) * is_plain)):
            raise ValueError(f"The min_change of {name!r} must be an amount such as 20, or '5%', not {change!r}.")
        found[len(parts[2]), numbers.index(name)] = float(parts[1]) / (100.0 if parts[2] else 1.0)
    return found
