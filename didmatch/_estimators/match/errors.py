"""From comparisons to cells, with the errors that the sample and the options call for."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._estimators.match import influence, pooled, residuals
from didmatch._estimators.match.cohorts import Study, is_weighted
from didmatch._estimators.match.matching import Nearest
from didmatch._estimators.match.neighbourhoods import IDENTICAL
from didmatch._estimators.match.regression import Regression, large_stratum_means
from didmatch._estimators.match.space import exact_strata
from didmatch._estimators.match.variance import abadie_imbens
from didmatch._inference.cells import Cells
from didmatch._inference.influence import Part
from didmatch._inference.linear import Linear, Profile
from didmatch._inference.spread import MAX_MATRIX, AnySpread, Spread
from didmatch._numerics.basis import steady_columns
from didmatch._panel.panel import Panel
from didmatch._parallel import progress
from didmatch._types import Floats, Ints, Mask

_LEANING = 0.5  # of the weight of all controls
_BESIDE_UP_TO = 500  # cells; the conventional error of more is too dear for a comparison


class _Named(NamedTuple):
    """Errors, with a short name for a table and a long one for the summary."""

    spread: AnySpread
    short: str
    long: str


def matched_cells(study: Study, matched: Ints) -> tuple[Cells, tuple[str, str]]:
    """The cells, and a short and a long name for their errors. `matched` is the matched sample."""
    plan, design, width = study.plan, study.design, len(study.plan.layout)
    values, controls = np.full(width, np.nan), np.zeros(width, dtype=np.intp)
    for comparison in study.comparisons:
        values[comparison.matching.cells] = comparison.values
        controls[comparison.matching.cells] = len(comparison.usage)
    matched_on, zero = _placebos_matched_on(study, values)
    beside: dict[str, AnySpread | None] = {}
    if plan.request.options.vcov == "naive":
        errors = _naive(study, matched)
    elif _wants_conventional(study):
        errors = _conventional(study, zero)
    else:
        errors = _default(study)
        if plan.errors.small is not None and not design.kernel:
            is_cheap = width <= _BESIDE_UP_TO
            beside["conventional"] = _conventional(study, zero).spread if is_cheap else None
        zero = zero | _on_one_control(study)
    if plan.request.options.vcov != "naive":  # after any search: see `UNTHREADED`
        beside["naive"] = _naive(study, matched).spread
    cells = plan.cells(values, errors.spread, controls, beside)
    cells = replace(cells, placebo=cells.placebo & ~matched_on, support=cells.support * ~zero)
    return cells, (errors.short, errors.long)


def past_outcomes(study: Study) -> int:
    """How many of the outcome's values before adoption are matched on, at most."""
    outcome, periods = study.plan.request.columns.outcome, len(study.plan.panel.periods)
    depths = (k or periods for node, k in study.design.histories if node.key == outcome.key)
    return max(depths, default=0)


def _placebos_matched_on(study: Study, values: Floats) -> tuple[Mask, Mask]:
    """The placebo cells whose periods were all matched on, and those that this makes zero."""
    plan, layout, depth = study.plan, study.plan.layout, past_outcomes(study)
    clean, earliest = plan.panel.clean[layout.cohort], np.minimum(layout.period, layout.against)
    matched_on = (layout.period < clean) & (earliest >= clean - depth)
    if not depth:
        return matched_on, matched_on
    corrected = study.design.corrects_bias
    fate = "zero by design: they have no error and" if corrected else "small by design: they"
    plan.request.ledger.warn(
        f"Matching on past outcomes makes their placebos {fate} are left out of the pre-trend "
        "test. It can add bias as well as remove it: see should_match()."
    )
    is_exact = np.abs(values) <= 1e-12 * np.abs(plan.panel.y).max()
    return matched_on, matched_on & (corrected | is_exact)


def _on_one_control(study: Study) -> Mask:
    """The cells that lean on a control alone in its stratum, whose residual shows no noise."""
    plan = study.plan
    leaning = np.zeros(len(plan.layout), dtype=bool)
    for own in study.comparisons:
        matching, heaviest = own.matching, own.usage.argmax()
        if (strata := matching.space.strata) is None or own.usage[heaviest] < _LEANING:
            continue
        stratum = strata[matching.controls[heaviest]]
        if (strata[plan.panel.rows(matching.pool)] == stratum).sum() == 1:
            leaning[matching.cells] = True
            plan.flag(
                matching.cells,
                "one control, alone in its exact cell, has half the weight or more, so they have "
                "no errors and the intervals of their averages are too narrow; coarsen exact=",
            )
    return leaning


def _wants_conventional(study: Study) -> bool:
    """Unasked, only where nothing that it leaves out is present."""
    plan, design = study.plan, study.design
    if design.kernel:
        return False
    if plan.request.options.inference is not None:
        return plan.request.options.inference == "conventional"
    leaves_out = design.corrects_bias or is_weighted(plan.panel) or plan.errors.wants_adjustment
    return not leaves_out and len(plan.layout) <= MAX_MATRIX


def _clusters_above_unit(panel: Panel) -> Ints | None:
    if panel.clusters is None or len(panel.clusters) == len(panel.units):
        return None
    return panel.clusters.codes


def _default(study: Study) -> _Named:
    plan, layout, design = study.plan, study.plan.layout, study.design
    parts: list[Part] = []
    clusters = _clusters_above_unit(plan.panel)
    for at, own in enumerate(progress(study.comparisons, "Influence", len(study.comparisons))):
        around = study.search.neighbourhoods(plan.panel)[at]
        parts += influence.of_comparison(layout, own, around, study.pools, clusters)
    spread = plan.spread(parts, len(layout), partial(_linear, study))
    short, long = plan.errors.names()
    if plan.errors.small is not None or design.kernel:
        return _Named(spread, short, f"local-residual matching errors, {long}")
    by = f"by {plan.errors.by}" + ("" if plan.panel.clusters is None else plan.errors.sizes)
    long = f"local-residual matching errors, clustered {by}"
    otherwise = 'inference="conventional" gives the errors of the papers'
    return _Named(spread, f"local-residual, {short}", f"{long}; {otherwise}")


def _linear(study: Study) -> Linear:
    """The final weights, and the paths from which the small-sample method borrows."""
    plan, panel, profiles = study.plan, study.plan.panel, []
    for own in study.comparisons:
        matching = own.matching
        units = np.concatenate([matching.members, own.units])
        weights = np.concatenate([matching.treated, own.final])
        contrasts = plan.layout.contrasts(matching.cells)
        profiles.append(Profile(units, weights, matching.cells, contrasts))
    period = int(panel.clean[0]) - 1
    x = steady_columns(panel.covariates(study.design.covariates, period))
    strata = exact_strata(panel, study.design, period)
    if strata is None:
        return plan.linear(profiles, len(plan.layout), x)
    never = panel.rows([panel.never])
    paths = panel.y - x @ Regression.fit(x, panel.y, strata, never, panel.weights[never]).slopes
    paths -= large_stratum_means(paths[never], strata, never, panel.weights[never])[strata]
    return Linear.of(profiles, len(plan.layout), paths)


def _naive(study: Study, matched: Ints) -> _Named:
    plan, by = study.plan, f"by {study.plan.errors.by}"
    parts = [part for own in study.comparisons for part in residuals.naive(plan.layout, own)]
    spread = plan.plain(parts, len(plan.layout))
    factor = pooled.regression_factor(plan.panel, matched)
    spread = spread.transform(scipy.sparse.identity(len(spread), format="csr") * factor**0.5)
    return _Named(
        spread, f"naive, {by}", f"naive: clustered {by}, ignoring the matching; not valid"
    )


def _conventional(study: Study, zero: Mask) -> _Named:
    plan, layout, comparisons = study.plan, study.plan.layout, study.comparisons
    if len(layout) > MAX_MATRIX:
        raise DidmatchError(
            f"The conventional error of match() is one matrix for all cells, and {len(layout):,} "
            f"are beyond its limit of {MAX_MATRIX:,}. The default errors have no such limit; or "
            "keep fewer periods with periods=."
        )
    # A score on which every match is exact only names strata, and its estimation changes nothing.
    scored = (own.matching for own in comparisons if own.matching.score is not None)
    if any(isinstance(m, Nearest) and m.sets.edges.distance.max() > IDENTICAL for m in scored):
        method, long = residuals.estimated_score, "corrected for matching on an estimated score"
    elif _clusters_above_unit(plan.panel) is not None:
        method, long = residuals.clustered, "corrected for the matching"
    else:
        spread = Spread(abadie_imbens(layout, comparisons, np.flatnonzero(zero)))
        return _Named(spread, "Abadie-Imbens", "Abadie-Imbens, joint over cohorts and periods")
    parts, by = [part for own in comparisons for part in method(layout, own)], plan.errors.by
    return _Named(
        plan.plain(parts, len(layout)), f"matching, by {by}", f"{long}, clustered by {by}"
    )
