"""The compiled steps for an entity's sums and distinct partners. Both fade as its counts do."""

import math

from csslm.history.entities.layout import LOG_WAITS, Prior, Recent, Tally
from csslm.kernels.arrays import Floats
from csslm.kernels.machine.jit import inlined

#: An amount from here on, such as an infinite one, would blind every sum that it joined.
ABSURD = 1e99
#: For each amount, its sums over two spans.
AMOUNT = 2
# For each other key: the distinct partners over three spans, the new ones and their chances over two, and in the long
# run the new ones and those expected.
_DISTINCT, _FRESH, _CHANCES, _NEW, _EXPECTED, PARTNER = 0, 3, 5, 7, 8, 9
# However many rows an entity has, its rates wander by about so much of themselves.
_WANDER = 0.4
_MOST_ROWS, _MOST_LOG_VARIANCE, _LEAST_EXPECTED = 64.0, 3.0, 0.02


@inlined
def log_wait(wait: float, span: float) -> float:
    return min(math.log(wait / span + math.exp(LOG_WAITS[0])), LOG_WAITS[1])


@inlined
def size_of(value: float, prior: Floats) -> float:
    """Return what a measured value adds to a sum. One of the rarer sign, such as a refund, adds nothing."""
    knee, value = prior[Prior.KNEE], value if prior[Prior.MEAN] >= 0 else -value
    size = knee * math.sinh(value / knee) if knee else value
    return size if 0 < size < ABSURD else 0.0


@inlined
def is_watched(prior: Floats) -> bool:
    """Tell whether a larger sum lies on a bad side."""
    return bool(prior[Prior.SIDE] * prior[Prior.MEAN] >= 0)


@inlined
def of_an_amount(
    size: float,
    mean: float,
    variance: float,
    prior: Floats,
    decays: tuple[float, float, float],
    paces: Floats,
    sums: Floats,
    feature: Floats,
    fact: Floats,
) -> None:
    """Compare the sums with those of the expected rows, at the entity's `mean` and `variance` of measured values.

    A sum of skewed amounts is nearly lognormal (Fenton, 1960). A row shares in its excess only as far as it is an
    ordinary part of it, so a large amount has no echo. `paces` are the rows and those expected, for each span.
    """
    typical, knee = size_of(mean, prior), prior[Prior.KNEE]
    log_variance = min(variance * (1.0 / knee**2 if knee else 0.0) + variance / typical**2, _MOST_LOG_VARIANCE)
    for span in range(2):
        sums[span] = total = sums[span] * decays[span] + size
        rows, expected = paces[2 * span] + 1.0, paces[2 * span + 1] + 1.0
        usual = expected * typical * math.exp(log_variance / 2.0)
        fact[Tally.SHORT + 2 * span], fact[Tally.USUAL_SHORT + 2 * span] = total, usual
        if size and typical and is_watched(prior):
            spread = math.sqrt(math.log(1.0 + math.exp(log_variance) / expected + _WANDER**2))
            excess = max(math.log(total / usual) / spread + spread / 2.0, 0.0)
            feature[Recent.SHORT + span] = excess * min(size * rows / total, 1.0, (total - size) / size)


@inlined
def of_partners(
    returns: tuple[float, float, float],
    is_new: bool,
    usual_chance: float,
    pooling: float,
    expected_rows: tuple[float, float],
    decays: tuple[float, float, float],
    paces: Floats,
    memory: Floats,
    feature: Floats,
    fact: Floats,
    levels: Floats,
) -> None:
    """Count each partner by how lately it last came, and compare the new ones with those of the expected rows.

    `returns` is what is left, over each span, of this partner's last row. The chance of a new one is `usual_chance`,
    times how many more this entity has had than others. In that ratio, the others count as `pooling` new partners.
    """
    chance = min(usual_chance * (memory[_NEW] + pooling) / (memory[_EXPECTED] + pooling), 1.0)
    memory[_NEW] += is_new - memory[_NEW] / _MOST_ROWS
    memory[_EXPECTED] += usual_chance - memory[_EXPECTED] / _MOST_ROWS
    for span in range(3):
        memory[_DISTINCT + span] = max(memory[_DISTINCT + span] * decays[span] + 1.0 - returns[span], 0.0)
        levels[span] = math.log(1.0 + memory[_DISTINCT + span])
    for span in range(2):
        memory[_CHANCES + span] = memory[_CHANCES + span] * decays[span] + chance
        expected = max(memory[_CHANCES + span] / (paces[2 * span] + 1.0) * expected_rows[span], _LEAST_EXPECTED)
        earlier = memory[_FRESH + span] * decays[span]
        memory[_FRESH + span] = earlier + is_new
        distinct = memory[_DISTINCT + span]
        fact[Tally.SHORT + 2 * span] = distinct
        fact[Tally.USUAL_SHORT + 2 * span] = distinct - memory[_FRESH + span] + expected
        if is_new and earlier > expected:
            # The root of Poisson's deviance. A fading count varies half as much as a plain one.
            deviance = 2.0 * max(earlier * math.log(earlier / expected) - earlier + expected, 0.0)
            feature[Recent.SHORT + span] = math.sqrt(deviance / (0.5 + _WANDER**2 * expected))
