"""From matches to effects: each treated unit's change less that of its matches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._estimators.match.search import Matching
from didmatch._estimators.match.space import Space
from didmatch._numerics.groups import blocks, group_sums, renumber
from didmatch._numerics.linear import independent, pseudo_inverse, with_intercept
from didmatch._panel.panel import Panel
from didmatch._types import Floats, Ints, Rows


@dataclass(frozen=True)
class Comparison:
    """The cells of one matching, estimated. Weights on each side sum to one."""

    matching: Matching
    space: Space
    contrasts: Floats
    """Periods x cells."""
    slopes: Floats
    """Covariates x cells of the bias correction; zero without one."""
    from_pool: bool
    """Whether too few controls were matched for the correction to be fitted on them alone."""
    treated: Floats
    """The weight of each of the cohort's units; zero if it has no match."""
    controls: Ints
    usage: Floats
    values: Floats
    deviations: Floats
    """Treated units x cells: weight x (the unit's matched difference - the effect)."""


def compare(
    panel: Panel, space: Space, matching: Matching, contrasts: Floats, bias: bool
) -> Comparison:
    """ATT = the mean over the cohort of v_j - sum_i W_ji v_i, where v is the change in outcome."""
    sites, edges, own = matching.sites, matching.edges, panel.members(matching.cohort)
    site = sites.of_unit[own] - sites.bounds[matching.cohort]
    treated = panel.weights[own] * matching.is_matched[site]
    controls, usage = matching.usage(panel.weights)
    slopes, from_pool = np.zeros((len(space.names), contrasts.shape[1])), False
    if bias:
        from_pool = _too_few(panel, space, matching, len(controls))
        rows = panel.rows(matching.pool) if from_pool else controls
        weights = panel.weights[rows] if from_pool else usage
        slopes = regress(space.x, panel.y, rows, weights) @ contrasts

    def change(rows: Rows) -> Floats:
        return panel.y[rows] @ contrasts - space.x[rows] @ slopes

    codes, used = renumber(edges.column, len(sites.counts))
    weighted = change(controls) * panel.weights[controls, None]
    per_site = group_sums(np.searchsorted(used, sites.of_unit[controls]), weighted, len(used))
    imputed = group_sums(edges.row, per_site[codes] * matching.share[:, None], site.max() + 1)
    differences, total = change(own) - imputed[site], treated.sum()
    values = treated @ differences / total
    deviations = (differences - values) * (treated / total)[:, None]
    return Comparison(
        matching,
        space,
        contrasts,
        slopes,
        from_pool,
        treated / total,
        controls,
        usage / total,
        values,
        deviations,
    )


def regress(x: Floats, y: Floats, rows: Ints, weights: Floats) -> Floats:
    """Weighted slopes of each column of y, with an intercept; of least norm if not unique.

    The intercept is outside the norm, and each covariate is measured by its range, so neither a
    common trend nor a covariate's units or origin can move the result.
    """
    x = x[rows]
    spread = np.ptp(x, axis=0)
    scale = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
    x = (x - weights @ x / weights.sum()) * scale
    gram, moments = np.zeros((x.shape[1], x.shape[1])), np.zeros((x.shape[1], y.shape[1]))
    for part in blocks(len(rows)):
        weighted = x[part].T * weights[part]
        gram += weighted @ x[part]
        moments += weighted @ (y[rows[part]] - y[rows[0]])
    return scale[:, None] * (pseudo_inverse(gram, 1e-13)[0] @ moments)


def _too_few(panel: Panel, space: Space, matching: Matching, matched: int) -> bool:
    """Fewer than three matched controls for each dimension of (1, x)."""
    if matched >= 3 * (len(space.names) + 1):
        return False
    design = with_intercept(space.x[panel.rows(matching.pool)])
    return matched < 3 * len(independent(design @ design.T))
