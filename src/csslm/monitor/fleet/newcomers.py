"""An entity that training did not know well enough borrows a typical member's patterns and spheres.

While it warms up, its level, noise and daily pattern follow its own readings, and it is checked only for sudden faults,
stuck values and silences. The spheres would take whatever sets it apart for a slow fault. From then on it is a member
like any other. Readings that are far from those of all its peers are judged against those, as a lasting fault.
"""

from dataclasses import replace

import numpy as np

from csslm.history.cadence import Cadence
from csslm.kernels.arrays import Floats
from csslm.monitor.baseline.layout import DAILY, Grid, Trait
from csslm.monitor.features.windows import INPUTS, WindowTrait
from csslm.monitor.series.learning import Fit
from csslm.monitor.series.model import Member

# A newcomer is far from its peers at so many times their range beyond it, and twice that if they are so few. No range
# is under the last share of its top.
_FAR, _FEW_PEERS, _LEAST_WIDTH = 4.0, 4.0, 0.2


def lent(fits: list[Fit]) -> tuple[Fit, Member, Cadence]:
    """Return the fit with the most ordinary spreads, its member less what may be its alone, and a cadence."""
    every = np.array([fit.member.baseline.traits for fit in fits])
    spreads = np.log(every[:, :, Trait.SPREAD])
    lender = fits[int(np.abs(spreads - np.median(spreads, axis=0)).sum(axis=1).argmin())]
    baseline, describer, gauges = lender.member
    traits = baseline.traits.copy()
    window_traits = describer.window_traits.copy()
    forecasts = describer.forecasts.copy()
    traits[:, [Trait.REPEATS, Trait.BLANKS]] = every[:, :, [Trait.REPEATS, Trait.BLANKS]].max(axis=0)
    traits[:, Trait.FLOOR], traits[:, Trait.TREND] = every[:, :, Trait.FLOOR].min(axis=0), 0.0
    traits[:, Trait.LEAST] = every[..., Trait.LEAST].min(axis=0)
    traits[:, Trait.MOST] = every[..., Trait.MOST].max(axis=0)
    widths = np.maximum(traits[:, Trait.MOST] - traits[:, Trait.LEAST], np.abs(traits[:, Trait.MOST]) * _LEAST_WIDTH)
    traits[:, Trait.REACH] = _FAR * (1.0 + (_FEW_PEERS / len(fits)) ** 2) * widths * (len(fits) > 1)
    # A smooth lender's forecast would find a rougher newcomer's every reading gross, and so would its relations.
    bounds = np.array([fit.member.describer.bounds for fit in fits])
    bounds = np.sign(describer.bounds) * np.quantile(np.abs(bounds), 0.9, axis=0)
    bounds[:, 0, 2] = np.maximum(
        bounds[:, 0, 2], np.abs(bounds[:, 0, :2]).max(axis=1) / forecasts[..., INPUTS].min(axis=1)
    )
    window_traits[:, WindowTrait.SLOPE], window_traits[:, WindowTrait.GROSS_APART] = 0.0, 1e300
    member = Member(
        replace(baseline, traits=traits), replace(describer, window_traits=window_traits, bounds=bounds), gauges
    )
    return lender, member, replace(lender.cadence, allowed=max(fit.cadence.allowed for fit in fits))


def lent_profiles(profiles: Floats, grid: Grid) -> Floats:
    """Keep the patterns, as unsettled, and no level, trend or visit that is under way."""
    grid.values(fresh := grid.fresh_profiles())[DAILY:] = grid.values(profiles)[DAILY:]
    grid.unsettle(fresh)
    return fresh
