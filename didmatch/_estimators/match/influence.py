"""The default error: each unit's influence, given the final weights and with the trends taken out.

With r the residuals of the pool's regression, and l_i their mean around control i (the local
level: the trend that the regression misses and the matching cancels),

    treated j:  t_j (e_j - sum of t e),  where e_j = r_j - sum over i of W_ji l_i;
    control i:  (a_i r_i + P_i l_i) / sqrt(s_i (1 - g_i)).

s_i and 1 - g_i undo the control's own pull on its local level and on the slopes. A control's
influence is worked out when it is asked for, since a long panel has too many cells to hold it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import polynomial

from didmatch._estimators.match.effects import Comparison
from didmatch._estimators.match.kernel import Kernel, Line
from didmatch._estimators.match.matching import Matching, Nearest
from didmatch._estimators.match.neighbourhoods import LocalMeans, Neighbourhoods
from didmatch._estimators.match.regression import MOST_LEVERAGE, PoolRegressions, Residuals
from didmatch._estimators.match.score import ThroughScore
from didmatch._inference.influence import Part
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints


@dataclass(frozen=True)
class Scaled:
    """The influence of some units, in order: a multiple of each one's values."""

    units: Ints
    factors: Floats
    values: Callable[[slice], Floats]
    """From positions in `units` to units x cells."""


@dataclass(frozen=True)
class Sum:
    """Terms that add up to the influence of some groups, in the form that a `Part` takes."""

    cells: int
    terms: tuple[Scaled, ...]

    def __call__(self, _: int, rows: slice) -> Floats:
        block = np.zeros((rows.stop - rows.start, self.cells))
        for term in self.terms:
            inside = slice(*np.searchsorted(term.units, [rows.start, rows.stop]))
            if inside.start < inside.stop:
                values = term.factors[inside, None] * term.values(inside)
                block[term.units[inside] - rows.start] += values
        return block.T


def of_residuals(residuals: Residuals, units: Ints, factors: Floats) -> Scaled:
    return Scaled(units, factors, partial(_residuals_at, residuals, units))


def summed(cells: Ints, groups: tuple[int, ...], *terms: Scaled) -> Part:
    return Part(cells, groups, Sum(len(cells), terms), spans=True)


def of_nearest(
    layout: Layout,
    comparison: Comparison,
    neighbourhoods: Neighbourhoods,
    pools: PoolRegressions,
    clusters: Ints | None,
) -> list[Part]:
    """`clusters` is None unless they lie above the unit."""
    matching, weights, x = comparison.matching, layout.panel.weights, comparison.correction.x
    assert isinstance(matching, Nearest)
    controls, plain = matching.controls, matching.plain

    # Residuals
    regression = pools(x, matching.space.strata, matching.pool)
    residuals = regression.residuals(layout, matching.cells)
    of_treated, of_controls = residuals(matching.members), residuals(controls)

    # Local levels. A control with no neighbour takes that of the treated whom it serves.
    local = LocalMeans(neighbourhoods, controls, weights, clusters)
    sums, alone = local.sums(residuals(local.units)), local.size == 1
    if clusters is None and alone.any():
        served = matching.to_controls(matching.treated[:, None] * (of_treated - comparison.values))
        sums[local.row[alone]] = served[alone] * (local.mass / plain)[alone, None]
    has_level = ~alone | (clusters is None)
    levels = local.means(sums, of_controls) * has_level[:, None]

    # Influence
    unshrunk = np.where(alone, 1, 1 - 1 / local.size)
    leverage = regression.leverage(comparison.units, weights[comparison.units])
    scale = 1 / np.sqrt(comparison.on_units(unshrunk, 1) * (1 - leverage))
    on_sums = plain * has_level / local.mass
    on_own = comparison.final + comparison.on_units(on_sums * local.own)
    on_sums *= scale[np.searchsorted(comparison.units, controls)]
    own = of_residuals(residuals, comparison.units, on_own * scale)
    around = Scaled(controls, on_sums, partial(_rows_at, sums, local.row))
    parts = [
        _treated(matching, of_treated - matching.to_treated(levels)),
        summed(matching.cells, matching.pool, own, around),
    ]

    # The score's own error (Abadie and Imbens 2016), which a bias correction would cancel.
    if (score := matching.score) is not None and x.shape[1] == 0:
        design = score.design(controls).T
        design -= local.means(local.sums(score.design(local.units).T), design)
        pull = comparison.usage * score.steepness(controls) * ~alone / unshrunk
        derivative = -(design.T * pull) @ (of_controls - levels)
        through = ThroughScore(score, weights, matching.cohort, derivative)
        parts += through.parts(matching.cells, matching.pool)
    return parts


def of_kernel(layout: Layout, comparison: Comparison) -> list[Part]:
    """Kernel matching is smooth, so this is its derivative in each unit's weight.

    The local level is the kernel's own mean at each treated unit. A control's weight also moves
    the correction's slopes, which makes its residual count a_i / K_i times over.
    """
    matching, weights, correction = comparison.matching, layout.panel.weights, comparison.correction
    assert isinstance(matching, Kernel) and matching.score is not None
    line, controls, usage = matching.line, matching.controls, comparison.usage
    w, reach = weights[controls], matching.treated[matching.is_matched] / line.totals

    residuals = correction.residuals(layout, matching.cells)
    of_treated, of_controls = residuals(matching.members), residuals(controls)
    if not comparison.from_pool:
        of_controls *= (-comparison.final / usage)[:, None]
    levels = line.over_controls(w[:, None] * of_controls) / line.totals[:, None]
    of_treated[matching.is_matched] -= levels

    squared = polynomial.polypow(line.shape, 2)
    pull = w**2 * line.over_treated(reach / line.totals, squared) / usage
    fitted_with = weights[comparison.units] if comparison.from_pool else usage
    left = 1 - comparison.on_units(np.clip(pull, 0, MOST_LEVERAGE))
    scale = 1 / np.sqrt(left * (1 - correction.leverage(comparison.units, fitted_with)))
    own = of_residuals(residuals, comparison.units, comparison.final * scale)
    on_levels = w * scale[np.searchsorted(comparison.units, controls)]
    around = Scaled(controls, on_levels, partial(line.over_treated, reach[:, None] * levels, None))

    derivative = _through_windows(matching, line, reach, of_controls, levels)
    through = ThroughScore(matching.score, weights, matching.cohort, derivative)
    return [
        _treated(matching, of_treated),
        summed(matching.cells, matching.pool, own, around),
        *through.parts(matching.cells, matching.pool),
    ]


def _through_windows(
    matching: Kernel, line: Line, reach: Floats, residuals: Floats, levels: Floats
) -> Floats:
    """The derivative of the effects in the score's coefficients, which move both ends of a pair."""
    score, slope, w = matching.score, polynomial.polyder(line.shape), line.weights[line.controls]
    assert score is not None
    at_treated = line.over_controls(w[:, None] * residuals, slope)
    at_treated -= levels * line.over_controls(w, slope)[:, None]
    at_controls = residuals * line.over_treated(reach, slope)[:, None]
    at_controls -= line.over_treated(reach[:, None] * levels, slope)
    derivative = np.zeros((len(score.fit.coefficients), levels.shape[1]))
    for units, mass, change in ((line.treated, reach, at_treated), (line.controls, w, at_controls)):
        p = score.probability(units)
        moves = score.design(units) * (mass * p * (1 - p) * score.steepness(units))
        derivative -= moves @ change / line.bandwidth
    return derivative


def _treated(matching: Matching, errors: Floats) -> Part:
    errors -= matching.treated @ errors
    errors *= matching.treated[:, None]
    return Part.of_units(matching.cells, (matching.cohort,), matching.members, errors)


def _residuals_at(residuals: Residuals, units: Ints, positions: slice) -> Floats:
    return residuals(units[positions])


def _rows_at(values: Floats, rows: Ints, positions: slice) -> Floats:
    return values.take(rows[positions], axis=0)
