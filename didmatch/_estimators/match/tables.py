"""Who was matched to whom, and with what weight."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._estimators.match.cohorts import Study, is_weighted
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.matching import Listing
from didmatch._estimators.match.space import past_values
from didmatch._numerics.groups import renumber
from didmatch._panel.panel import Panel
from didmatch._staggered.balance import Covariates, shown_covariates
from didmatch._staggered.weighting import Side, Weighed, Weighting
from didmatch._types import Floats, Ints

MAX_PAIRS = 20_000_000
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


@dataclass(frozen=True)
class Matches:
    """Call it for the table of pairs. It holds no outcome and no covariate."""

    units: pd.Index
    cohorts: pd.Index
    """Of each listing."""
    through: pd.Index | None
    """With not-yet-treated controls, the last period that each listing serves."""
    listings: list[Listing]
    tilts: list[tuple[Ints, Floats]] | None
    """With sampling weights: each listing's controls, and their K_i / P_i."""

    @classmethod
    def of(cls, study: Study) -> Matches:
        panel, layout = study.plan.panel, study.plan.layout
        matchings = [own.matching for own in study.comparisons]
        last = [layout.period[own.cells].max() for own in matchings]
        tilts = [(c.matching.controls, c.usage / c.matching.plain) for c in study.comparisons]
        return cls(
            panel.units,
            panel.cohorts[[own.cohort for own in matchings]],
            panel.periods[last] if layout.control == "notyet" else None,
            [own.listing for own in matchings],
            tilts if is_weighted(panel) else None,
        )

    def __call__(self) -> pd.DataFrame:
        if (size := sum(listing.size() for listing in self.listings)) > MAX_PAIRS:
            raise DidmatchError(
                f"There are {size:,} matched pairs, beyond the limit of {MAX_PAIRS:,}. "
                "weights() gives each control's total."
            )
        return pd.concat(map(self._frame, range(len(self.listings))), ignore_index=True)

    def _frame(self, at: int) -> pd.DataFrame:
        pairs = self.listings[at].pairs()
        order = np.lexsort((pairs.control, pairs.treated))
        control, weight, same = pairs.control[order], pairs.share[order], np.full(len(order), at)
        if self.tilts is not None:
            controls, tilt = self.tilts[at]
            weight *= tilt[np.searchsorted(controls, control)]
        columns = {
            "cohort": self.cohorts[same],
            "treated": self.units[pairs.treated[order]],
            "control": self.units[control],
            "weight": weight,
            "distance": pairs.distance[order],
        }
        return pd.DataFrame(
            columns | ({} if self.through is None else {"through": self.through[same]})
        )
