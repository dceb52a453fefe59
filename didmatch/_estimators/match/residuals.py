"""The naive error, and the conventional ones for clusters and for an estimated score.

Each gives a treated unit its weight times its residual, and a control minus its matching weight
times its residual. They differ in what has been taken out of the residual.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from didmatch._estimators.match.effects import Comparison
from didmatch._estimators.match.influence import of_residuals, summed
from didmatch._estimators.match.regression import (
    MOST_LEVERAGE,
    Regression,
    Residuals,
    large_stratum_means,
)
from didmatch._estimators.match.score import ThroughScore
from didmatch._inference.influence import Part
from didmatch._numerics.linear import pseudo_inverse
from didmatch._panel.panel import Panel
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints

_Residual = Callable[[Ints], Floats]
"""From units to units x cells."""


def naive(layout: Layout, comparison: Comparison) -> list[Part]:
    """What the weighted regression reports: nothing is taken out but each side's mean."""
    cells, x, parts = comparison.matching.cells, comparison.matching.space.no_covariates, []
    for groups, units, weights, sign in _sides(comparison):
        mean = weights @ layout.panel.y.take(units, axis=0) @ layout.contrasts(cells)
        residuals = Residuals(layout, cells, x, np.zeros((0, len(cells))), None, mean[None])
        parts.append(summed(cells, groups, of_residuals(residuals, units, sign * weights)))
    return parts


def clustered(layout: Layout, comparison: Comparison) -> list[Part]:
    """What the covariates predict is taken out, by a regression on the whole pool."""
    panel, matching = layout.panel, comparison.matching
    pool = panel.rows(matching.pool)
    regression = Regression.fit(matching.space.x, panel.y, None, pool, panel.weights[pool])
    residual = _within_strata(panel, comparison, regression.residuals(layout, matching.cells))
    return _centred(panel, comparison, residual, 1.0)


def estimated_score(layout: Layout, comparison: Comparison) -> list[Part]:
    """What the score predicts is taken out, and its model's own error is added.

    This is the adjustment of Abadie and Imbens (2016) written unit by unit, which makes it joint
    over cohorts. Their two terms reduce to one derivative of the effect in the model's
    coefficients: minus the covariance of covariates and change among controls with a given
    score, averaged over the treated. With bias correction the change is the corrected one.
    """
    panel, matching, usage = layout.panel, comparison.matching, comparison.usage
    score, correction, cells = matching.score, comparison.correction, len(matching.cells)
    assert score is not None
    units = panel.rows([matching.cohort, *matching.pool])
    treated, weights, design = len(matching.members), panel.weights[units], score.design(units)
    change = (panel.y[units] - correction.x[units] @ correction.slopes) @ layout.contrasts(
        matching.cells
    )
    basis = _spline(score.index(units), treated)
    both, pool = np.hstack([change, design.T]), np.arange(treated, len(units))
    both -= basis @ Regression.fit(basis, both, None, pool, weights[pool]).slopes
    position = np.zeros(len(panel.units), dtype=np.intp)
    position[units] = np.arange(len(units))
    smoothed = _within_strata(panel, comparison, lambda rows: both[position[rows]])

    matched = smoothed(matching.controls)
    matched -= usage @ matched
    pull = usage * score.steepness(matching.controls)
    derivative = -(matched[:, cells:].T * pull) @ matched[:, :cells]
    through = ThroughScore(score, panel.weights, matching.cohort, derivative)

    # The heaviest controls lie where controls are sparse, and there each fit follows them closely.
    used = position[matching.controls]
    shrunk = _unexplained(basis[pool], weights[pool])[used - treated]
    shrunk *= _unexplained(design.T[used], usage)
    sides = _centred(panel, comparison, lambda rows: smoothed(rows)[:, :cells], shrunk)
    return [*sides, *through.parts(matching.cells, matching.pool)]


def _unexplained(x: Floats, weights: Floats) -> Floats:
    """sqrt(1 - leverage) of each row in the slopes of a weighted regression."""
    x = (x - weights @ x / weights.sum()) * np.sqrt(weights)[:, None]
    leverage = np.einsum("ij,ij->i", x @ pseudo_inverse(x.T @ x)[0], x)
    return np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE))


def _spline(index: Floats, treated: int) -> Floats:
    """Piecewise linear, with more knots as the controls grow."""
    pieces = int(np.clip((len(index) - treated) ** 0.25, 1, 12))
    knots = np.quantile(index[treated:], np.arange(1, pieces) / pieces)
    return np.column_stack([index, np.maximum(index[:, None] - knots, 0)])


def _within_strata(panel: Panel, comparison: Comparison, residual: _Residual) -> _Residual:
    """Also take out the mean of each exact stratum that has enough controls to estimate one."""
    strata = comparison.matching.space.strata
    if strata is None:
        return residual
    pool = panel.rows(comparison.matching.pool)
    means = large_stratum_means(residual(pool), strata, pool, panel.weights[pool])
    return lambda rows: residual(rows) - means[strata[rows]]


def _sides(comparison: Comparison) -> list[tuple[tuple[int, ...], Ints, Floats, int]]:
    """The groups, units, weights and sign of the treated, and of the matched controls."""
    matching = comparison.matching
    return [
        ((matching.cohort,), matching.members, matching.treated, 1),
        (matching.pool, matching.controls, comparison.usage, -1),
    ]


def _centred(
    panel: Panel, comparison: Comparison, residual: _Residual, shrunk: Floats | float
) -> list[Part]:
    """Each side's residuals about their mean.

    A unit or cluster with a share h of its side's weight pulls that mean toward itself. Dividing
    by sqrt(1 - h) undoes that, as the CR2 correction does. `shrunk` is any further factor by
    which fitting has shrunk the controls' residuals.
    """
    parts = []
    for groups, units, weights, sign in _sides(comparison):
        values = residual(units)
        values -= weights @ values
        draw = np.arange(len(units)) if panel.clusters is None else panel.clusters.codes[units]
        share = np.minimum(np.bincount(draw, weights)[draw], MOST_LEVERAGE)
        values *= (sign * weights / np.sqrt(1 - share) / (shrunk if sign < 0 else 1))[:, None]
        parts.append(Part.of_units(comparison.matching.cells, groups, units, values))
    return parts
