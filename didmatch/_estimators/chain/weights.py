"""The weights that links give to units, in the two forms that the shared code takes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from didmatch._estimators.chain.comparison import CONTROLS, TREATED, Fit, odds
from didmatch._formula.terms import Terms
from didmatch._inference.linear import Linear, Profile
from didmatch._inference.spread import as_slice
from didmatch._numerics.linear import reduced_inverse
from didmatch._panel.panel import Panel
from didmatch._staggered.plan import Plan
from didmatch._staggered.weighting import Side, Weighed, Weighting
from didmatch._types import Floats

_MOST_PROFILES = 5_000  # links with weights of their own


def linear(plan: Plan, x: Terms, fits: Sequence[Fit], width: int) -> Linear | str:
    """Each link as a weighted sum of outcomes; or why the small-sample method cannot use that."""
    panel, profiles = plan.panel, list[Profile]()
    if not any(fit.scales[TREATED].any() for fit in fits):
        return "no link exists"
    if fits[0].comparison.start[0] == fits[0].comparison.end[0]:
        return "it borrows the variance of changes, and cross-sections compare levels"
    if panel.nobs < panel.y.size and width > _MOST_PROFILES:
        return f"an unbalanced panel may have {_MOST_PROFILES:,} links, and this has {width:,}"
    periods = np.eye(len(panel.periods))
    for fit in fits:
        own, weights = fit.comparison, []
        for side in (TREATED, CONTROLS):
            rows = own.units(side)
            in_mean, by_regression = fit.weights(side, rows, own.observed(side, rows)[1])
            weights.append(in_mean if by_regression is None else in_mean + by_regression)
        units = panel.rows([own.cohort, *own.pool])
        contrasts = periods[:, own.end] - periods[:, own.start]
        shared = np.array_split(np.arange(len(own.links)), len(weights[0]))
        for at, row in zip(shared, np.hstack(weights), strict=True):
            profiles.append(
                Profile(units[row != 0], row[row != 0], own.links[at], contrasts[:, at])
            )
    return plan.linear(profiles, width, panel.covariates(x, int(panel.clean[0]) - 1))


def weighting(panel: Panel, x: Terms, fits: Sequence[Fit]) -> Weighting:
    """Of whole pools, observed or not, averaged over a cohort's links that end after adoption."""
    counted = [(fit, links) for fit in fits if (links := _treated_links(fit))]
    weighed = []
    for cohort, found in itertools.groupby(counted, lambda pair: pair[0].comparison.cohort):
        own, weights, members = list(found), np.zeros(len(panel.units)), panel.members(cohort)
        for fit, links in own:
            rows = fit.comparison.units(CONTROLS)
            shares = panel.weights[rows] * _tilt(fit)
            weights[rows] += shares * (links / shares.sum())
        pool = as_slice(panel.rows(sorted({g for fit, _ in own for g in fit.comparison.pool})))
        widest, scores = max((fit for fit, _ in own), key=lambda f: len(f.comparison.pool)), None
        if widest.propensity is not None:
            design, rows = widest.comparison.design, widest.comparison.units(CONTROLS)
            first, second = (
                Side(r, widest.propensity.score(design[:, r])) for r in (members, rows)
            )
            scores = first, second
        sides = Side(members, panel.weights[members]), Side(pool, weights[pool].copy())
        weighed.append(Weighed(cohort, *sides, pool, scores))
    return Weighting.at_base(panel, weighed, x)


def _treated_links(fit: Fit) -> int:
    own = fit.comparison
    return int(np.count_nonzero((own.end >= own.panel.onset[own.cohort]) & (fit.scales[0] != 0)))


def _tilt(fit: Fit) -> Floats | float:
    """The odds; or without a score, the weights that a regression on the whole pool implies."""
    own = fit.comparison
    rows, members, w = own.units(CONTROLS), own.units(TREATED), own.panel.weights
    x = own.design[:, rows]
    if fit.propensity is not None:
        return odds(fit.propensity, x)
    if fit.slopes is None:
        return 1.0
    return own.design[:, members] @ w[members] @ reduced_inverse((x * w[rows]) @ x.T)[0] @ x
