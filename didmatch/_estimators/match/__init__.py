"""Post-matching difference-in-differences (Liu and Vazquez-Bare 2026).

Each cohort is compared with its own matches among the controls, which identifies ATT(g, t) if
trends are parallel given the covariates. The errors account for the matching, and for the
controls that cohorts share.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didmatch._backend import Backend, Fitted, Request
from didmatch._estimators.match import pooled
from didmatch._estimators.match.cohorts import match_cohorts
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.errors import matched_cells
from didmatch._estimators.match.tables import Diagnostics
from didmatch._staggered.plan import OPTIONS, Plan
from didmatch._types import Floats

_FEW_EFFECTIVE = 10  # controls


def _run(request: Request, design: Match) -> Fitted:
    plan, comparisons = match_cohorts(request, design)
    diagnostics = Diagnostics.of(plan.layout, design, comparisons)
    weights = diagnostics.total_weights()
    remarks, statistics = diagnostics.remarks()
    facts = {"Matching": design.describe()}
    if design.x or design.exact:
        timing = "as in each cohort's last period before adoption"
        facts["Covariates"] = timing if design.varies(plan.panel) else "constant over time"
    if design.pooled:
        fitted = pooled.estimate(plan, weights, facts)
    else:
        cells, errors = matched_cells(plan, design, comparisons, np.flatnonzero(weights))
        title = "Matched difference-in-differences"
        fitted = plan.fitted(title, "Matched DiD", cells, facts, errors)
    if statistics["effective_controls"] < _FEW_EFFECTIVE < fitted.statistics["treated_units"] / 3:
        request.ledger.warn(
            "A handful of controls carry nearly all the weight, so overlap is poor and the "
            "errors are imprecise. See balance() and weights()."
        )
    return replace(
        fitted,
        remarks=remarks,
        statistics={**fitted.statistics, **statistics},
        tables={
            "balance": diagnostics.balance,
            "matches": diagnostics.matches,
            "weights": diagnostics.weights,
        },
    )


def pooled_weights(request: Request, design: Match) -> tuple[Plan, Floats]:
    """The panel, and each unit's weight in the pooled matched regression."""
    plan, comparisons = match_cohorts(request, replace(design, pooled=True))
    return plan, Diagnostics.of(plan.layout, design, comparisons).total_weights()


MATCH = Backend(
    _run,
    Match,
    OPTIONS | {"vcov"},
    {"bootstrap": "The bootstrap is not valid for matching (Abadie and Imbens 2008)."},
)
