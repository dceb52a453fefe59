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
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from didmatch._estimators.match.effects import Comparison
from didmatch._estimators.match.kernel import Kernel
from didmatch._estimators.match.matching import Matching
from didmatch._estimators.match.neighbourhoods import LocalMeans, Neighbourhoods
from didmatch._estimators.match.regression import PoolRegressions, Residuals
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
        block = np.zeros((self.cells, rows.stop - rows.start))
        for term in self.terms:
            inside = slice(*np.searchsorted(term.units, [rows.start, rows.stop]))
            if inside.start < inside.stop:
                places, values = term.units[inside] - rows.start, term.values(inside).T
                for row, own in zip(block, values * term.factors[inside], strict=True):
                    np.add.at(row, places, own)
        return block


def of_residuals(residuals: Residuals, units: Ints, factors: Floats) -> Scaled:
    return Scaled(units, factors, partial(_residuals_at, residuals, units))


def summed(cells: Ints, groups: tuple[int, ...], *terms: Scaled) -> Part:
    return Part(cells, groups, Sum(len(cells), terms), spans=True)


def of_comparison(
    layout: Layout,
    comparison: Comparison,
    neighbourhoods: Neighbourhoods,
    pools: PoolRegressions,
    clusters: Ints | None,
) -> list[Part]:
    """`clusters` is None unless they lie above the unit."""
    matching, weights, x = comparison.matching, layout.panel.weights, comparison.correction.x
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
    imputed = matching.to_treated(levels)

    # Influence
    if isinstance(matching, Kernel):
        averaged = local.size + matching.effective_matches - 1
        on_own, around = np.zeros(len(controls)), _through_kernel(matching, imputed)
    else:
        averaged, share = local.size, plain * has_level / local.mass
        on_own = share * local.own
        around = Scaled(controls, share, partial(_rows_at, sums, local.row))
    unshrunk = comparison.on_units(np.where(alone, 1, 1 - 1 / averaged), 1)
    leverage = regression.leverage(comparison.units, weights[comparison.units])
    scale = 1 / np.sqrt(unshrunk * (1 - leverage))
    on_own = (comparison.final + comparison.on_units(on_own)) * scale
    on_around = around.factors * scale[np.searchsorted(comparison.units, controls)]
    terms = of_residuals(residuals, comparison.units, on_own), replace(around, factors=on_around)
    parts = [
        _treated(matching, of_treated - imputed),
        summed(matching.cells, matching.pool, *terms),
    ]
    if x.shape[1] == 0:  # a bias correction would cancel it
        parts += _through_score(comparison, local, of_controls - levels)
    return parts


def _through_kernel(matching: Kernel, imputed: Floats) -> Scaled:
    """In place of P_i l_i: the sum over j of t_j W_ji x the level imputed to j.

    A window can be far wider than a neighbourhood, and cancels only the trend's mean within it.
    """
    line = matching.line
    values = (matching.treated[:, None] * imputed)[matching.is_matched] / line.totals[:, None]
    sums = partial(line.over_treated, values, None)
    return Scaled(line.controls, line.weights[line.controls], sums)


def _through_score(comparison: Comparison, local: LocalMeans, deviations: Floats) -> list[Part]:
    """The error of an estimated score (Abadie and Imbens 2016). `deviations` are r_i - l_i."""
    matching = comparison.matching
    if (score := matching.score) is None:
        return []
    design = score.design(matching.controls).T
    design -= local.means(local.sums(score.design(local.units).T), design)
    unshrink = local.size / np.maximum(local.size - 1, 1)
    pull = comparison.usage * score.steepness(matching.controls) * unshrink
    derivative = -(design.T * pull) @ deviations
    through = ThroughScore(score, matching.weights, matching.cohort, derivative)
    return through.parts(matching.cells, matching.pool)


def _treated(matching: Matching, errors: Floats) -> Part:
    errors -= matching.treated @ errors
    errors *= matching.treated[:, None]
    return Part.of_units(matching.cells, (matching.cohort,), matching.members, errors)


def _residuals_at(residuals: Residuals, units: Ints, positions: slice) -> Floats:
    return residuals(units[positions])


def _rows_at(values: Floats, rows: Ints, positions: slice) -> Floats:
    return values.take(rows[positions], axis=0)
