"""Matching errors that are sums of squared residuals: naive, clustered, and with estimated scores.

Each gives a treated unit its weight times its residual, and a control minus its matching weight
times its residual. They differ in what has been taken out of the residual.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from didmatch._estimators.match.effects import Comparison, regress
from didmatch._estimators.match.search import score_design
from didmatch._inference.influence import Part
from didmatch._numerics.groups import group_sums
from didmatch._numerics.linear import pseudo_inverse
from didmatch._panel.panel import Panel
from didmatch._staggered.scores import through_logit
from didmatch._types import Floats, Ints

_STRATUM_MEAN_FROM = 10  # controls
_LEAST_LEFT = 0.05  # of 1 - leverage, so that a perfect fit cannot divide by zero

_Residual = Callable[[Ints], Floats]
"""From units to units x cells."""


def naive(panel: Panel, comparison: Comparison) -> list[Part]:
    """What the weighted regression reports: nothing is taken out but each side's mean."""
    return _sides(panel, comparison, lambda rows: panel.y[rows] @ comparison.contrasts, None)


def clustered(panel: Panel, comparison: Comparison) -> list[Part]:
    """What the covariates predict is taken out, by a regression on the whole pool."""
    x, pool = comparison.space.x, panel.rows(comparison.matching.pool)
    slopes = regress(x, panel.y, pool, panel.weights[pool]) @ comparison.contrasts

    def residual(rows: Ints) -> Floats:
        return panel.y[rows] @ comparison.contrasts - x[rows] @ slopes

    return _sides(panel, comparison, _within_strata(panel, comparison, residual), 1.0)


def estimated_score(panel: Panel, comparison: Comparison) -> list[Part]:
    """What the score predicts is taken out, and the logit's own error is added.

    This is the adjustment of Abadie and Imbens (2016) written unit by unit, which makes it joint
    over cohorts. Their two terms reduce to one derivative of the effect in the logit's
    coefficients: minus the covariance of covariates and change among controls with a given
    score, averaged over the treated. With bias correction the change is the corrected one.
    """
    matching, x = comparison.matching, comparison.space.x
    propensity = matching.propensity
    assert propensity is not None
    units, design = score_design(panel, comparison.space, matching.cohort, matching.pool)
    treated, weights = len(comparison.treated), panel.weights[units]
    change = panel.y[units] @ comparison.contrasts - x[units] @ comparison.slopes
    basis = _spline(propensity.fit.coefficients @ design, treated)
    both, pool = np.hstack([change, design.T]), np.arange(treated, len(units))
    both -= basis @ regress(basis, both, pool, weights[pool])
    position = np.zeros(len(panel.units), dtype=np.intp)
    position[units] = np.arange(len(units))
    smoothed, cells = (
        _within_strata(panel, comparison, lambda rows: both[position[rows]]),
        change.shape[1],
    )

    matched = smoothed(comparison.controls)
    matched -= comparison.usage @ matched
    derivative = -(matched[:, cells:].T * comparison.usage) @ matched[:, :cells]
    gap = weights * ((np.arange(len(units)) < treated) - propensity.score(design))
    influence = through_logit(propensity.fit, design, gap, derivative)
    # The heaviest controls lie where controls are sparse, and there each fit follows them closely.
    used = position[comparison.controls]
    shrunk = _unexplained(basis[pool], weights[pool])[used - treated]
    shrunk *= _unexplained(design.T[used], comparison.usage)
    sides = _sides(panel, comparison, lambda rows: smoothed(rows)[:, :cells], shrunk)
    return [
        *sides,
        Part.of_groups(matching.cells, [matching.cohort, *matching.pool], panel.bounds, influence),
    ]


def _unexplained(x: Floats, weights: Floats) -> Floats:
    """sqrt(1 - leverage) of each row in the slopes of a weighted regression, as a column."""
    x = (x - weights @ x / weights.sum()) * np.sqrt(weights)[:, None]
    leverage = np.einsum("ij,ij->i", x @ pseudo_inverse(x.T @ x)[0], x)
    return np.sqrt(np.maximum(1 - leverage, _LEAST_LEFT))[:, None]


def _spline(index: Floats, treated: int) -> Floats:
    """Piecewise linear, with more knots as the controls grow."""
    pieces = int(np.clip((len(index) - treated) ** 0.25, 1, 12))
    knots = np.quantile(index[treated:], np.arange(1, pieces) / pieces)
    return np.column_stack([index, np.maximum(index[:, None] - knots, 0)])


def _within_strata(panel: Panel, comparison: Comparison, residual: _Residual) -> _Residual:
    """Also take out the mean of each exact cell that has enough controls to estimate one."""
    strata = comparison.space.strata
    if strata is None:
        return residual
    pool, size = panel.rows(comparison.matching.pool), int(strata.max()) + 1
    weights = panel.weights[pool]
    sums = group_sums(strata[pool], residual(pool) * weights[:, None], size)
    means = np.tile(sums.sum(axis=0) / weights.sum(), (size, 1))
    enough = np.bincount(strata[pool], minlength=size) >= _STRATUM_MEAN_FROM
    means[enough] = sums[enough] / np.bincount(strata[pool], weights, size)[enough, None]
    return lambda rows: residual(rows) - means[strata[rows]]


def _sides(
    panel: Panel, comparison: Comparison, residual: _Residual, shrunk: Floats | float | None
) -> list[Part]:
    """A unit or cluster with a share h of its side's weight pulls that side's mean toward itself.
    Dividing by sqrt(1 - h) undoes that, as the CR2 correction does. `shrunk` is any further
    factor by which fitting has shrunk the controls' residuals; with None, nothing is undone."""
    matching = comparison.matching
    sides = [
        ([matching.cohort], panel.rows([matching.cohort]), comparison.treated, 1),
        (list(matching.pool), comparison.controls, comparison.usage, -1),
    ]
    parts = []
    for groups, units, weights, sign in sides:
        values = residual(units)
        values -= weights @ values
        values *= sign * weights[:, None]
        if shrunk is not None:
            values /= shrunk if sign < 0 else 1
            draw = np.arange(len(units)) if panel.clusters is None else panel.clusters.codes[units]
            values /= np.sqrt(np.maximum(1 - np.bincount(draw, weights)[draw], _LEAST_LEFT))[
                :, None
            ]
        parts.append(Part.of_units(matching.cells, groups, units, values))
    return parts
