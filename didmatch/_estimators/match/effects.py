"""From matches to effects: the matching weights, the bias correction and the final weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._estimators.match.matching import Matching
from didmatch._estimators.match.neighbourhoods import Neighbourhoods
from didmatch._estimators.match.regression import PoolRegressions, Regression
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints

_CONTROLS_PER_COEFFICIENT = 3


@dataclass(frozen=True)
class Comparison:
    """The cells of one matching, estimated: each is the final weights times the units' changes."""

    matching: Matching
    usage: Floats
    """K_i, the matching weights of the matched controls. They sum to one."""
    units: Ints
    """The controls that have a final weight: the matched, or the whole pool."""
    final: Floats
    """a_i, their final weights. Those of the treated are t_j."""
    correction: Regression
    """Without a bias correction it has no covariates."""
    from_pool: bool
    """Whether too few controls were matched for the correction to be fitted on them alone."""
    values: Floats

    def on_units(self, values: Floats, otherwise: float = 0) -> Floats:
        """A number for each matched control, as one for each of `units`."""
        if not self.from_pool:
            return values
        spread = np.full(len(self.units), otherwise, dtype=values.dtype)
        spread[np.searchsorted(self.units, self.matching.controls)] = values
        return spread


def matching_weights(matching: Matching, neighbourhoods: Neighbourhoods | None) -> Floats:
    """K_i: the plain weight, times the control's sampling weight over that of controls like it.

    Each stratum keeps its total. With no neighbourhoods, the plain weights are final.
    """
    controls, plain, strata = matching.controls, matching.plain, matching.space.strata
    usage = plain
    if neighbourhoods is not None:
        weights = matching.weights[controls]
        usage = plain * weights / neighbourhoods.usual_weights(weights)
    if strata is None:
        return usage / usage.sum()
    own, size = strata[controls], int(strata.max()) + 1
    totals = np.bincount(strata[matching.members], matching.treated, size)
    return usage * totals[own] / np.bincount(own, usage)[own]


def compare(
    layout: Layout, matching: Matching, usage: Floats, bias: bool, pools: PoolRegressions
) -> Comparison:
    """The correction removes what the remaining gap in covariates predicts."""
    panel, space, controls = layout.panel, matching.space, matching.controls
    x = space.x if bias else space.no_covariates
    from_pool = bias and _too_few(matching, pools)
    if from_pool:
        correction, units = pools(x, space.strata, matching.pool), panel.rows(matching.pool)
        fitted_with = panel.weights[units]
    else:
        correction = Regression.fit(x, panel.y, space.strata, controls, usage)
        units, fitted_with = controls, usage
    centred = correction.centred(units)
    matched = np.searchsorted(units, controls) if from_pool else slice(None)
    gap = matching.treated @ correction.centred(matching.members) - usage @ centred[matched]
    final = -fitted_with * (centred @ (correction.inverse @ gap))
    final[matched] -= usage

    # Both sides' weights sum to one, so any common path can go first, which keeps digits.
    common = panel.y[controls[0]]
    path = matching.treated @ (panel.y[panel.members(matching.cohort)] - common)
    path += final @ (panel.y.take(units, axis=0) - common)
    values = path @ layout.contrasts(matching.cells)
    return Comparison(matching, usage, units, final, correction, from_pool, values)


def _too_few(matching: Matching, pools: PoolRegressions) -> bool:
    """Whether the matched controls, less one for each further stratum, cannot bear the slopes."""
    space, free = matching.space, len(matching.controls)
    if space.strata is not None:
        free -= len(np.unique(space.strata[matching.controls])) - 1
    if free >= _CONTROLS_PER_COEFFICIENT * (1 + len(space.names)):
        return False
    return free < _CONTROLS_PER_COEFFICIENT * (1 + pools(space.x, space.strata, matching.pool).rank)
