"""From comparisons to cells, with the covariance that the kind of matching calls for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from didmatch._estimators.match import pooled, residuals
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.effects import Comparison
from didmatch._estimators.match.variance import abadie_imbens
from didmatch._inference.cells import Cells
from didmatch._inference.influence import Part
from didmatch._inference.spread import Spread
from didmatch._panel.panel import Panel
from didmatch._staggered.plan import Plan
from didmatch._types import Floats, Ints, Mask


def matched_cells(
    plan: Plan, design: Match, comparisons: list[Comparison], matched: Ints
) -> tuple[Cells, tuple[str, str]]:
    """The cells, and a short and a long name for their errors. `matched` is the matched sample."""
    values = np.full(len(plan.layout), np.nan)
    controls = np.zeros(len(plan.layout), dtype=np.intp)
    for comparison in comparisons:
        values[comparison.matching.cells] = comparison.values
        controls[comparison.matching.cells] = len(comparison.controls)
    free = ~_zero_by_design(plan, design)
    spread, naive, names = _spread(plan, comparisons, matched, np.flatnonzero(~free))
    cells = plan.cells(values, spread, controls, {"naive": naive})
    return replace(cells, placebo=cells.placebo & free, support=cells.support * free), names


def _zero_by_design(plan: Plan, design: Match) -> Mask:
    """The placebo cells whose periods were all matched on."""
    outcome, layout, periods = plan.request.columns.outcome, plan.layout, len(plan.panel.periods)
    depths = [k or periods for node, k in design.histories if node.key == outcome.key]
    if not depths:
        return np.zeros(len(layout), dtype=bool)
    plan.request.ledger.warn(
        "Matching on past outcomes makes their placebos zero by design: they have no error and "
        "are left out of the pre-trend test. It can add bias as well as remove it: see "
        "should_match()."
    )
    clean, earliest = plan.panel.clean[layout.cohort], np.minimum(layout.period, layout.against)
    return (layout.period < clean) & (earliest >= clean - max(depths))


def _spread(
    plan: Plan, comparisons: list[Comparison], matched: Ints, silent: Ints
) -> tuple[Spread, Spread | None, tuple[str, str]]:
    panel, by = plan.panel, f"by {plan.errors.by}"

    def summed(method: Callable[[Panel, Comparison], list[Part]]) -> Floats:
        parts = [part for comparison in comparisons for part in method(panel, comparison)]
        return plan.plain(parts, len(plan.layout)).covariance

    naive = summed(residuals.naive) * pooled.regression_factor(panel, matched)
    if plan.request.options.vcov == "naive":
        long = f"naive: clustered {by}, ignoring the matching; not valid"
        return Spread(naive), None, (f"naive, {by}", long)
    # A score on which every match is exact only names cells, and its estimation changes nothing.
    matchings = (comparison.matching for comparison in comparisons)
    if any(m.propensity and m.edges.distance.max() > 1e-12 for m in matchings):
        covariance = summed(residuals.estimated_score)
        names = f"matching, {by}", f"corrected for matching on an estimated score, clustered {by}"
    elif panel.clusters is not None and len(panel.clusters) < len(panel.units):
        covariance = summed(residuals.clustered)
        names = f"matching, {by}", f"corrected for the matching, clustered {by}"
    else:
        covariance = abadie_imbens(panel, comparisons, len(plan.layout), silent)
        names = "Abadie-Imbens", "Abadie-Imbens, joint over cohorts and periods"
    return Spread(covariance), Spread(naive), names
