"""Post-matching difference-in-differences (Liu and Vazquez-Bare 2026).

Each cohort is compared with its own matches among the controls, which identifies ATT(g, t) if
trends are parallel given the covariates. The errors account for the matching, and for the
controls that cohorts share.

`cohorts` runs the `search` and hands each `matching` to `effects`. `errors` then chooses between
the default error (`influence`) and the conventional ones (`variance`, `residuals`).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didmatch._backend import Backend, Fitted, Request
from didmatch._estimators.match import pooled, tables
from didmatch._estimators.match.cohorts import match_cohorts
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.errors import matched_cells, past_outcomes
from didmatch._estimators.match.quality import assess
from didmatch._staggered.plan import OPTIONS, Plan
from didmatch._staggered.weighting import Weighed
from didmatch._types import Floats


def _run(request: Request, design: Match) -> Fitted:
    study = match_cohorts(request, design)
    plan, weighed = study.plan, tables.weighed_cohorts(study)
    weights, facts = _both_sides(plan, weighed), {"Matching": design.describe()}
    if design.x or design.exact:
        timing = "as in each cohort's last period before adoption"
        facts["Covariates"] = timing if design.varies(plan.panel) else "constant over time"
    if design.pooled:
        fitted = pooled.estimate(plan, weights, facts)
    else:
        cells, errors = matched_cells(study, np.flatnonzero(weights))
        title = "Matched difference-in-differences"
        fitted = plan.fitted(title, "Matched DiD", cells, facts, errors)
    if past_outcomes(study):
        fitted = replace(fitted, unanchored="matching on past outcomes pulls its placebos to zero")
    weighting = tables.weighting(study, weighed)
    remarks, statistics = assess(study, weighting)
    return replace(
        fitted,
        remarks=remarks,
        statistics={**fitted.statistics, **statistics},
        tables={**weighting.tables(), "matches": tables.matches(study)},
    )


def pooled_weights(request: Request, design: Match) -> tuple[Plan, Floats]:
    """The panel, and each unit's weight in the pooled matched regression."""
    study = match_cohorts(request, replace(design, pooled=True))
    return study.plan, _both_sides(study.plan, tables.weighed_cohorts(study))


def _both_sides(plan: Plan, weighed: list[Weighed]) -> Floats:
    sides = [side for own in weighed for side in (own.treated, own.controls)]
    return tables.total_weights(sides, len(plan.panel.units))


MATCH = Backend(
    _run,
    Match,
    OPTIONS | {"vcov", "bootstrap"},
    {
        "wild": "It resamples a regression's residuals, and would ignore the matching. With few "
        'clusters use the default errors, or inference="adjusted".'
    },
)
