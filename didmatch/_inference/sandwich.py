"""The middle of a regression's sandwich, for each kind of dependence."""

import itertools
from collections.abc import Sequence

import numpy as np

from didmatch._numerics.groups import combine
from didmatch._numerics.regressors import Regressors
from didmatch._types import Floats, Ints, Rows


def small_sample_factor(rows: int, parameters: int, clusters: int) -> float:
    """fixest's factor on a clustered covariance."""
    return (rows - 1) / (rows - parameters) * clusters / (clusters - 1)


def independent(x: Regressors, residuals: Floats) -> Floats:
    """The sum of squared scores. Here and below, `residuals` include any weights."""
    products = (_product(x, residuals, rows, rows) for rows in x.blocks(len(residuals)))
    return sum(products, np.zeros((len(x), len(x))))


def clustered(x: Regressors, residuals: Floats, clusters: Sequence[tuple[Ints, int]]) -> Floats:
    """One or more ways, by inclusion and exclusion (Cameron, Gelbach and Miller 2011)."""
    meat = np.zeros((len(x), len(x)))
    for ways in range(1, len(clusters) + 1):
        for subset in itertools.combinations(clusters, ways):
            codes, size = combine(subset)
            if size == len(codes):
                meat -= (-1) ** ways * independent(x, residuals)
            else:
                meat -= (-1) ** ways * sum(s @ s.T for s in x.sums(residuals, codes, size))
    return meat


def newey_west(x: Regressors, residuals: Floats, unit: Ints, step: Ints, lags: int) -> Floats:
    """Bartlett-weighted autocovariances within units. `step` is the period on a regular grid."""
    position = unit.astype(np.int64) * (int(step.max()) + lags + 1) + step
    order = np.argsort(position)
    position, meat = position[order], independent(x, residuals)
    for lag in range(1, min(lags, int(np.ptp(step))) + 1):
        at = np.searchsorted(position, position - lag)
        found = position[at] == position - lag
        later, earlier = order[found], order[at[found]]
        for pairs in x.blocks(len(later)):
            product = _product(x, residuals, later[pairs], earlier[pairs])
            meat += (1 - lag / (lags + 1)) * (product + product.T)
    return meat


def driscoll_kraay(
    x: Regressors, residuals: Floats, period: Ints, steps: Ints, lags: int
) -> Floats:
    """Newey-West on the scores summed within each period."""
    totals = Regressors.of(x.totals(residuals, period, len(steps)))
    return newey_west(totals, np.ones(len(steps)), np.zeros(len(steps), dtype=np.intp), steps, lags)


def _product(x: Regressors, residuals: Floats, left: Rows, right: Rows) -> Floats:
    scores = x.at(left) * residuals[left]
    return scores @ (scores if right is left else x.at(right) * residuals[right]).T
