"""Choose the rows that a `Neighbours` member stores, and put it on the common scale."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from csslm.detector.learning import recipe
from csslm.detector.learning.recipe import NeighbourPlan
from csslm.detector.learning.sampling import Census, Draw
from csslm.detector.scoring.neighbours import Neighbours
from csslm.kernels.arrays import Bools, Floats, Ints
from csslm.problem.sample import canonical

_MOST_VALUES = 4_000_000
_MOST_PICKED, _MOST_ANOMALIES = 4096, 500
# Rows are trimmed by their distance from this share of the others, which no cluster of anomalies should reach.
_TRIMMING_CROWD = 1 / 8
# A picked row's allowance is this share of how far it lies beyond the crowd's edge, up to so many usual distances.
_ALLOWED, _MOST_ALLOWED, _PROBE_ROWS = 0.5, 1.2, 1000
# A row is like a picked one if it is at most this share as far from that as from the crowd.
_LIKE = 0.6


def build(
    plan: NeighbourPlan, drawn: Draw, features: Floats, probe: Floats, scale: Floats, trim: float, n_jobs: int | None
) -> Neighbours:
    """`features` are those of the drawn sample, and `probe` its first rows as they would be scored."""
    most = min(plan.most_rows, max(_MOST_VALUES // features.shape[1], 1024))
    places = drawn.first(most, _MOST_PICKED)
    places = places[~drawn.sample.anomalous[places]]
    rows = drawn.sample.take(places)
    typical = places < drawn.typical
    weights = Census.of(rows).weights(rows) * np.where(typical, discount_for_copies(features[places]), 1.0)
    if trim:
        weights *= rows.checked | _untrimmed(plan, features[places], weights * typical, scale, trim, n_jobs)
    near = plan.near * weights[typical].sum() if plan.measure == "crowd" else plan.near
    member, stored_places = _stored(plan, features[places], weights, scale, near)

    if not typical.all():
        member = _with_allowances(member, stored_places, typical, n_jobs)

    probe_places = np.full(len(probe), -1)
    probe_places[: typical.sum()] = stored_places[typical][: len(probe)]
    distances = member.distances(probe, n_jobs, probe_places)
    member = member.standardised(distances)
    if len(anomalies := features[drawn.sample.anomalous][:_MOST_ANOMALIES]):
        standing = _standing(member.distances(anomalies, n_jobs), distances)
        member = replace(member, share=recipe.share_after_labels(plan.share, len(anomalies), standing))
    return member


def _with_allowances(member: Neighbours, places: Ints, typical: Bools, n_jobs: int | None) -> Neighbours:
    """Let a picked row far from the crowd, and its like, stand for a kind that varies as much as typical rows do.

    A picked row at the crowd's edge gets no allowance, since all that lies farther out would share it.
    """

    def crowd(rows: Ints, near: int) -> Neighbours:
        return Neighbours("", "crowd", np.ones(len(member.scale)), member.rows[rows], np.ones(len(rows)), near)

    stored_places = np.unique(places[typical & (places >= 0)])
    if len(some := stored_places[:_PROBE_ROWS]) <= member.near:
        return member
    usual = np.median(crowd(stored_places, member.near).distances(member.rows[some], n_jobs, np.arange(len(some))))
    remoteness = crowd(some, max(round(_TRIMMING_CROWD * len(some)), 1)).distances(member.rows, n_jobs)
    alike = crowd(np.unique(places[~typical]), 1).distances(member.rows, n_jobs) <= _LIKE * remoteness
    beyond = remoteness - np.quantile(remoteness[some], 0.95)
    allowances = np.where(alike, np.clip(_ALLOWED * beyond, 0.0, _MOST_ALLOWED * usual), 0.0)
    return replace(member, allowances=allowances) if allowances.any() else member


def discount_for_copies(features: Floats) -> Floats:
    """Let c copies of a row weigh 1 + log c. A flood repeats itself, and is no more normal for that."""
    _, position = canonical(features, np.zeros(len(features), bool), np.ones(len(features)))
    copies = np.bincount(position)[position]
    return (1 + np.log(copies)) / copies


def _untrimmed(
    plan: NeighbourPlan, features: Floats, weights: Floats, scale: Floats, trim: float, n_jobs: int | None
) -> Bools:
    wide, stored_places = _stored(
        plan._replace(measure="crowd"), features, weights, scale, _TRIMMING_CROWD * weights.sum()
    )
    distances = wide.distances(features, n_jobs, stored_places).round(9)
    return distances <= np.quantile(distances, 1 - trim, method="inverted_cdf", weights=weights)


def _stored(
    plan: NeighbourPlan, features: Floats, weights: Floats, scale: Floats, near: float
) -> tuple[Neighbours, Ints]:
    """Merge equal rows, in the order of their first copies. Also return each given row's place, or −1."""
    sample, position = canonical(features * scale, np.zeros(len(features), bool), weights)
    order = np.argsort(np.unique(position[position >= 0], return_index=True)[1])
    member = Neighbours(
        plan.name, plan.measure, scale, sample.rows[order], sample.weights[order], max(round(near), 3), plan.share
    )
    return member, np.append(np.argsort(order), -1)[position]


def _standing(anomalies: Floats, normal: Floats) -> float:
    """Return the anomalies' mean normal score: 0 if they rank as normal rows do, and about 3 if above them all."""
    ascending, anomalies = np.sort(normal.round(9)), anomalies.round(9)
    ranks = np.searchsorted(ascending, anomalies) + np.searchsorted(ascending, anomalies, side="right")
    return float(ndtri((ranks + 1) / (2 * len(normal) + 2)).mean())
