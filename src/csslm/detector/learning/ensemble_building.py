"""From the drawn rows to an `Ensemble`: the views, the spheres, the neighbours and the guard."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from csslm.detector.guard import learning
from csslm.detector.guard.checks import Guard
from csslm.detector.guard.roles import Roles
from csslm.detector.learning import context_learning, neighbour_building, recipe
from csslm.detector.learning.recipe import Recipe, SpherePlan
from csslm.detector.learning.sampling import Census, Draw
from csslm.detector.learning.sphere_building import Admission, SphereBuilder, extent
from csslm.detector.scoring.ensemble import Ensemble
from csslm.detector.scoring.isolation import Isolation
from csslm.detector.scoring.members import FeatureMap, Member
from csslm.detector.scoring.suggestions import Suggestions
from csslm.detector.settings import DetectorSettings
from csslm.features import forest_learning, relevance, vote_learning
from csslm.features.encoder import Encoder
from csslm.features.views import View
from csslm.kernels.arrays import Floats
from csslm.partitions.parts import Each, Parts
from csslm.tables.schema import Schema

# So many typical rows show each member's scale.
_PROBE_ROWS = 1000
_VOTING_ROWS, _WEIGHING_ROWS = (20_000, 10_000), (5000, 2000)


class EnsembleBuilder:
    """Everything but the spheres themselves is learnt from the drawn sample."""

    def __init__(
        self, settings: DetectorSettings, rules: Recipe, schema: Schema, encoder: Encoder, drawn: Draw, seed: int
    ) -> None:
        self._settings, self._rules, self._encoder, self._drawn, self._seed = settings, rules, encoder, drawn, seed
        self._directions = encoder.sides
        self._given = given_weights(settings, schema, encoder)
        self._features, _, self._cells = encoder.encode(drawn.sample.frame)
        self._anomalies = int(drawn.sample.anomalous.sum())

        self._trim = rules.trimmed_share(self._anomalies > 0, settings.clean)
        if settings.trim != "auto":
            self._trim = float(settings.trim)
        typical = self._features[: drawn.typical]
        self._reach = float(np.quantile(extent(typical), 1 - self._trim, method="higher")) if self._trim else np.inf
        kept = typical[(extent(typical) <= self._reach) | drawn.sample.checked[: drawn.typical]]
        self._kept = kept[:_PROBE_ROWS].copy()
        self._suggestions = Suggestions(kept.mean(axis=0), View.decorrelating(kept), encoder.owners)
        self._usual, probe = context_learning.learn(encoder, typical), typical[:_PROBE_ROWS]
        self._probe = self._usual.apply(probe, settings.n_jobs) if self._usual else probe

    def build(self, parts: Parts, census: Census, report: Callable[[int, int], None]) -> tuple[Ensemble, list[str]]:
        """Return the ensemble, and notes on it. `report` is called with the spheres done and the number in all."""
        settings, n_jobs = self._settings, self._settings.n_jobs
        learnt = None
        if self._anomalies and settings.column_weights == "auto":
            learnt = relevance.learnt_weights(self._features, self._drawn.sample.anomalous, n_jobs)
        spheres = self._sphere_builder(parts, census)
        members = self._members(spheres, learnt, report)
        built = [
            neighbour_building.build(plan, self._drawn, self._features, self._probe, self._given, self._trim, n_jobs)
            for plan in self._rules.neighbours(self._anomalies, settings.clean)
        ]

        isolation, deep = self._isolation(), self._of_forests(spheres)
        total = (
            sum(member.share for member in members)
            + sum(member.share for member in built)
            + getattr(isolation, "share", 0.0)
        )
        total /= 1 - (deep.share if deep else 0.0)
        isolation = isolation and replace(isolation, share=isolation.share / total)
        members = [replace(member, share=member.share / total) for member in members]
        members += filter(None, [deep])
        neighbours = [replace(member, share=member.share / total) for member in built if member.share]
        weights = self._given if learnt is None else learnt
        ensemble = Ensemble(
            members,
            neighbours,
            self._guard(),
            weights,
            self._trim,
            self._suggestions,
            self._directions,
            self._usual,
            isolation,
        )
        return ensemble, spheres.notes

    def _sphere_builder(self, parts: Parts, census: Census) -> SphereBuilder:
        thinning = self._drawn.thinning
        admission = Admission(self._encoder, census, self._reach, thinning.stands_for if thinning else np.ones(3))
        if thinning is None:
            return SphereBuilder(self._settings, parts, self._drawn.places, admission)
        parts, count = thinning.applied(parts), sum(map(len, thinning.places))
        note = (
            f"The spheres are fitted to a random sample of {count:,} rows, weighted to stand for all. "
            "Pin the solver to 'nystroem' to use every row."
        )
        return SphereBuilder(self._settings, parts, Each([np.empty(0, np.int64)] * len(parts)), admission, [note])

    def _members(
        self, spheres: SphereBuilder, learnt: Floats | None, report: Callable[[int, int], None]
    ) -> list[Member]:
        plans, members = self._rules.spheres(self._anomalies, self._settings.clean, self._settings.decorrelate), []
        for done, plan in enumerate(plans):
            report(done, len(plans))
            feature_map = self._votes() if plan.view == "votes" else self._view(plan, learnt)
            if feature_map is not None:
                members.append(spheres.member(plan, feature_map, self._probe, self._kept))
        report(len(plans), len(plans))
        return members

    def _view(self, plan: SpherePlan, learnt: Floats | None) -> FeatureMap:
        whitened = plan.view == "whitened"
        view = self._suggestions.whitening if whitened else View.plain(len(self._given))
        # Whitening has already mixed the columns a little, so their learnt weights count for less there.
        weights = self._given if learnt is None else learnt ** (0.5 if whitened else 1.0)
        return FeatureMap(replace(view, weights=view.weights * weights))

    def _votes(self) -> FeatureMap | None:
        places = self._drawn.first(*_VOTING_ROWS)
        rows, settings = self._drawn.sample.take(places), self._settings
        weights, rng = Census.of(rows).weights(rows), np.random.default_rng(self._seed)
        examples = vote_learning.Examples(self._features[places], rows.anomalous, weights)
        found = vote_learning.learn(examples, self._given, recipe.PANEL, settings.decorrelate, rng, settings.n_jobs)
        return None if found is None else FeatureMap(found.view, found.votes)

    def _of_forests(self, spheres: SphereBuilder) -> Member | None:
        """Its share is one of the whole score. Trees cut across the columns, so they are not for `decorrelate`."""
        trust, sample = self._rules.trust_in_forests(self._anomalies), self._drawn.sample
        if not trust or (self._settings.decorrelate != "auto" and self._settings.decorrelate):
            return None
        examples = vote_learning.Examples(self._cuttable(), sample.anomalous, Census.of(sample).weights(sample))
        if (found := forest_learning.learn(examples, np.random.default_rng(self._seed), self._settings.n_jobs)) is None:
            return None
        places = self._drawn.first(*_WEIGHING_ROWS)
        votes = vote_learning.Examples(found.unseen[places], sample.anomalous[places], examples.weights[places])
        plan = recipe.FORESTS._replace(
            share=trust * float(np.interp(found.sharpness, [0, 1], self._rules.forests_shares))
        )
        typical = min(self._drawn.typical, _WEIGHING_ROWS[0])
        return spheres.member_of_votes(plan, FeatureMap(found.view, found.forests), votes, typical)

    def _isolation(self) -> Isolation | None:
        if self._anomalies or self._settings.clean or not self._rules.isolation_share:
            return None
        features, sample = self._cuttable(), self._drawn.sample
        weights = Census.of(sample).weights(sample) * neighbour_building.discount_for_copies(features)
        rng = np.random.default_rng(self._seed)
        return Isolation.fit(features, weights, self._probe, self._rules.isolation_share, rng)

    def _cuttable(self) -> Floats:
        """Cuts cannot feel a column's weight, but one that is given next to none gets no cuts."""
        counts = self._given >= 0.1 * self._given[:-1].max(initial=0.0)
        return self._features if counts.all() else self._features * counts

    def _guard(self) -> Guard | None:
        if not self._rules.guard_share:
            return None
        sample, settings = self._drawn.sample, self._settings
        normal = np.flatnonzero(~sample.anomalous)
        rows = learning.Normal(
            self._cells[normal], sample.checked[normal] | settings.clean, normal >= self._drawn.typical
        )
        roles, rules = Roles.of(self._encoder.columns), self._rules
        return learning.learn(roles, rows, self._directions, rules.guard_share, settings.n_jobs, rules.entered)


def given_weights(settings: DetectorSettings, schema: Schema, encoder: Encoder) -> Floats:
    """Return each feature's weight as the caller gave it, or 1."""
    given = settings.column_weights if isinstance(settings.column_weights, Mapping) else {}
    named = {schema.name_of(column, "column_weights"): weight for column, weight in given.items()}
    weights = [named.get(column.name, 1.0) for column in encoder.columns]
    return np.append(np.array(weights, float)[encoder.owners], 1.0)
