"""Who was matched to whom, and with what weight."""

from __future__ import annotations

import itertools
from functools import lru_cache, partial

import numpy as np

from didmatch._estimators.match.cohorts import Study, is_weighted
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.space import past_values
from didmatch._numerics.groups import renumber
from didmatch._panel.panel import Panel
from didmatch._staggered.balance import Covariates, shown_covariates
from didmatch._staggered.matches import Matches
from didmatch._staggered.weighting import Side, Weighed, Weighting
from didmatch._types import Floats

_MOST_EXACT_LEVELS = 50  # beyond it an exact variable is not shown in the balance table


def weighed_cohorts(study: Study) -> list[Weighed]:
    """Each cohort with its controls' matching weights, averaged over its treated periods."""
    panel, post, weighed = study.plan.panel, study.plan.layout.is_treated, []
    treated = [own for own in study.comparisons if post[own.matching.cells].any()]
    for cohort, found in itertools.groupby(treated, lambda own: own.matching.cohort):
        comparisons = list(found)
        widest = comparisons[0].matching
        matched = widest.members[widest.is_matched]
        controls = np.concatenate([own.matching.controls for own in comparisons])
        codes, units = renumber(controls, len(panel.units))
        shares = [own.usage * post[own.matching.cells].sum() for own in comparisons]
        usage = np.bincount(codes, np.concatenate(shares))
        usage *= panel.weights[matched].sum() / usage.sum()
        members, pool = panel.members(cohort), slice(int(panel.bounds[widest.pool[0]]), None)
        scores = None
        if (score := widest.score) is not None:
            scores = Side(members, score.probability(members)), Side(pool, score.probability(pool))
        sides = Side(matched, panel.weights[matched]), Side(units, usage)
        weighed.append(Weighed(cohort, *sides, pool, scores))
    return weighed


def total_weights(sides: list[Side], units: int) -> Floats:
    """Each unit's weight, summed over these sides."""
    total = np.zeros(units)
    for side in sides:
        total[side.units] += side.weights
    return total


def weighting(study: Study, weighed: list[Weighed]) -> Weighting:
    panel, varies = study.plan.panel, study.design.varies(study.plan.panel)
    shown = lru_cache(1)(partial(_shown, panel, study.design))
    return Weighting.of(panel, weighed, lambda g: shown((int(panel.clean[g]) - 1) * varies))


def _shown(panel: Panel, design: Match, period: int) -> Covariates:
    """For the balance table: the covariates, their past values, and the exact variables."""
    own = shown_covariates(panel, [design.covariates], period)
    if not design.exact and not design.histories:
        return own
    exact = shown_covariates(panel, [design.exact], period, _MOST_EXACT_LEVELS)
    columns = dict(zip(own.names, own.x.T, strict=True)) | past_values(panel, design, period)
    columns |= dict(zip(exact.names, exact.x.T, strict=True))
    return Covariates(list(columns), np.reshape([*columns.values()], (-1, len(panel.units))).T)


def matches(study: Study) -> Matches:
    panel, layout = study.plan.panel, study.plan.layout
    matchings = [own.matching for own in study.comparisons]
    last = [layout.period[own.cells].max() for own in matchings]
    tilts = [(c.matching.controls, c.usage / c.matching.plain) for c in study.comparisons]
    return Matches(
        panel.units,
        panel.cohorts[[own.cohort for own in matchings]],
        [own.listing for own in matchings],
        panel.periods[last] if layout.control == "notyet" else None,
        tilts if is_weighted(panel) else None,
    )
