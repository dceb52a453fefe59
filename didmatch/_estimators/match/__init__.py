"""Post-matching difference-in-differences (Liu and Vazquez-Bare 2026).

Each cohort is compared with its own matches among the controls, which identifies ATT(g, t) if
trends are parallel given the covariates. The errors account for the matching, and for the
controls that cohorts share.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from didmatch._errors import count, listing
from didmatch._estimators import grouptime
from didmatch._estimators.base import Backend, Fitted, Request
from didmatch._estimators.grouptime import Layout, Plan
from didmatch._estimators.match import pooled, residuals
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.effects import Comparison, compare
from didmatch._estimators.match.search import Matched, match_cohort
from didmatch._estimators.match.space import Space
from didmatch._estimators.match.tables import Diagnostics
from didmatch._estimators.match.variance import abadie_imbens
from didmatch._inference.estimates import Spread
from didmatch._parallel import run
from didmatch._types import Floats, Ints, Mask

_FEW_EFFECTIVE = 10  # controls


def _run(request: Request, design: Match) -> Fitted:
    plan, comparisons = _match(request, design)
    diagnostics = Diagnostics.of(plan.layout, design, comparisons)
    weights = diagnostics.total_weights()
    remarks, statistics = diagnostics.remarks()
    facts = {"Matching": design.describe()}
    if design.x or design.exact:
        timing = "as in each cohort's last period before adoption"
        facts["Covariates"] = timing if _varies(plan, design) else "constant over time"
    if design.pooled:
        fitted = _pooled(plan, weights, facts)
    else:
        values, controls = (
            np.full(len(plan.layout), np.nan),
            np.zeros(len(plan.layout), dtype=np.intp),
        )
        for comparison in comparisons:
            values[comparison.matching.cells] = comparison.values
            controls[comparison.matching.cells] = len(comparison.controls)
        by_design = _zero_by_design(plan, design)
        spread, errors = _spread(
            plan, comparisons, np.flatnonzero(weights), np.flatnonzero(by_design)
        )
        cells = plan.cells(values, spread, controls)
        cells = replace(
            cells, placebo=cells.placebo & ~by_design, support=cells.support * ~by_design
        )
        fitted = plan.fitted(
            "Matched difference-in-differences", "Matched DiD", cells, facts, errors
        )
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
    plan, comparisons = _match(request, replace(design, pooled=True))
    return plan, Diagnostics.of(plan.layout, design, comparisons).total_weights()


def _varies(plan: Plan, design: Match) -> bool:
    return any(map(plan.panel.varies, design.needed))


def _match(request: Request, design: Match) -> tuple[Plan, list[Comparison]]:
    """Match every cohort, and report the treated units left without a match."""
    design.check(request.options)
    plan = Plan.read(request, design.needed)
    panel, ledger, n_jobs = plan.panel, request.ledger, request.options.n_jobs
    workers = -1 if n_jobs is None else 1  # threads within one search, if cohorts go in turn
    shared = None if _varies(plan, design) else Space.build(panel, design, 0, True, workers)
    task = partial(_cohort, plan.layout, design, shared, workers)
    comparisons: list[Comparison] = []
    outcomes = run(task, range(len(panel.cohorts)), n_jobs, "Matching")
    for cohort, (matched, estimated) in enumerate(outcomes):
        comparisons += estimated
        for cells, problem, fatal in matched.problems:
            plan.flag(cells, problem, fatal)
        for reason, units in matched.unmatched.items():
            plan.leave_out(units, f"unmatched: {reason}")
        if matched.unmatched and not estimated:
            plan.flag(
                plan.layout.of_cohort(cohort), "no unit of the cohort has a match", fatal=True
            )
    if not comparisons:
        plan.report()
        raise ledger.error("There is no usable comparison: no treated unit has a match.")
    if lost := int((~plan.used).sum()):
        ledger.warn(
            f"Left unmatched: {count(lost, 'treated unit')}, listed in dropped. The estimand has "
            "changed: it is the effect on the treated who have a match."
        )
    if thin := dict.fromkeys(panel.cohorts[c.matching.cohort] for c in comparisons if c.from_pool):
        ledger.note(
            f"Cohort {listing(thin)}: too few controls were matched to fit the bias correction "
            "on them, so it is fitted on all controls."
        )
    return plan, comparisons


def _cohort(
    layout: Layout, design: Match, shared: Space | None, workers: int, cohort: int
) -> tuple[Matched, list[Comparison]]:
    panel, last = layout.panel, int(layout.panel.clean[cohort]) - 1
    if last + 1 < (needed := max((k or 1 for _, k in design.histories), default=1)):
        reason = f"fewer than {needed} periods before adoption"
        return Matched([], {reason: panel.rows([cohort])}), []
    space = shared or Space.build(panel, design, last, False, workers)
    pools = layout.pools(cohort, 0 if shared else last)
    matched = match_cohort(panel, design, space, cohort, pools)
    bias = design.corrects_bias
    return matched, [
        compare(panel, space, m, layout.contrasts(m.cells), bias) for m in matched.matchings
    ]


def _zero_by_design(plan: Plan, design: Match) -> Mask:
    """The placebo cells whose periods were all matched on."""
    outcome, layout = plan.request.columns.outcome, plan.layout
    clean = plan.panel.clean[layout.cohort]
    depths = [
        k or len(plan.panel.periods) for node, k in design.histories if node.key == outcome.key
    ]
    if not depths:
        return np.zeros(len(plan.layout), dtype=bool)
    plan.request.ledger.warn(
        "Matching on past outcomes makes their placebos zero by design: they have no error and "
        "are left out of the pre-trend test. It can add bias as well as remove it: see "
        "should_match()."
    )
    return (layout.period < clean) & (
        np.minimum(layout.period, layout.against) >= clean - max(depths)
    )


def _spread(
    plan: Plan, comparisons: list[Comparison], matched: Ints, silent: Ints
) -> tuple[Spread, tuple[str, str]]:
    """The covariance that the matching and the options call for, and its two names."""
    panel, by = plan.panel, plan.clustered_by
    parts = [part for comparison in comparisons for part in residuals.naive(panel, comparison)]
    naive = plan.spread(parts, len(plan.layout)).covariance * pooled.regression_factor(
        panel, matched
    )
    if plan.request.options.vcov == "naive":
        return Spread(naive), (
            f"naive, {by}",
            f"naive: clustered {by}, ignoring the matching; not valid",
        )
    # A score on which every match is exact only names cells, and its estimation changes nothing.
    scored = any(
        c.matching.propensity and c.matching.edges.distance.max() > 1e-12 for c in comparisons
    )
    grouped = panel.clusters is not None and len(panel.clusters) < len(panel.units)
    if scored or grouped:
        method = residuals.estimated_score if scored else residuals.clustered
        parts = [part for comparison in comparisons for part in method(panel, comparison)]
        covariance = plan.spread(parts, len(plan.layout)).covariance
        long = (
            "corrected for the matching" + " and the estimated score" * scored + f", clustered {by}"
        )
        names = f"matching, {by}", long
    else:
        covariance = abadie_imbens(panel, comparisons, len(plan.layout), silent)
        names = "Abadie-Imbens", "Abadie-Imbens, joint over cohorts and periods"
    return Spread(covariance, naive=naive), names


def _pooled(plan: Plan, weights: Floats, facts: dict[str, str]) -> Fitted:
    panel, by = plan.panel, plan.clustered_by
    rows, clusters = pooled.pooled_regression(plan, weights)
    spare = np.flatnonzero(weights == 0)
    plan.leave_out(
        spare[spare >= panel.bounds[len(panel.cohorts)]], "not matched to any treated unit"
    )
    plan.report()
    plan.request.ledger.note(pooled.WARNING)
    errors = f"naive, {by}", f"naive: clustered {by} ({clusters:,} clusters), ignoring the matching"
    fitted = plan.fitted(
        "Pooled matched two-way fixed effects", "Pooled matched", None, facts, errors
    )
    shown = {name: text for name, text in fitted.facts.items() if name != "Base period"}
    return replace(fitted, rows=rows, facts=shown, is_regression=True)


MATCH = Backend(
    _run,
    Match,
    grouptime.OPTIONS | {"vcov"},
    {"bootstrap": "The bootstrap is not valid for matching (Abadie and Imbens 2008)."},
)
