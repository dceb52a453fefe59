"""The middle of a regression's sandwich, for each kind of dependence."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from didmatch._numerics.groups import blocks, combine
from didmatch._types import ALL, Floats, Ints, Rows

Columns: TypeAlias = Sequence[Callable[[Rows], Floats]]
"""Columns that are computed for the rows asked for, so that no matrix need be held."""


def small_sample_factor(rows: int, parameters: int, clusters: int) -> float:
    """fixest's factor on a clustered covariance."""
    return (rows - 1) / (rows - parameters) * clusters / (clusters - 1)


def stack(columns: Columns, rows: Rows) -> Floats:
    """Columns x rows."""
    return np.array([column(rows) for column in columns])


def cross_product(columns: Columns, n: int, weights: Floats | None = None) -> Floats:
    """The sum of w x x' over rows. Of scores, it is the meat of independent rows."""
    total = np.zeros((len(columns), len(columns)))
    for rows in blocks(n, min(1 << 15, (1 << 21) // len(columns))):
        block = stack(columns, rows)
        total += block @ (block if weights is None else block * weights[rows]).T
    return total


def clustered(scores: Columns, clusters: Sequence[tuple[Ints, int]]) -> Floats:
    """One or more ways, by inclusion and exclusion (Cameron, Gelbach and Miller 2011)."""
    meat = np.zeros((len(scores), len(scores)))
    for ways in range(1, len(clusters) + 1):
        for subset in itertools.combinations(clusters, ways):
            codes, size = combine(subset)
            if size == len(codes):
                meat -= (-1) ** ways * cross_product(scores, size)
            else:
                sums = _sums(scores, codes, size)
                meat -= (-1) ** ways * (sums @ sums.T)
    return meat


def newey_west(scores: Columns, unit: Ints, step: Ints, lags: int) -> Floats:
    """Bartlett-weighted autocovariances within each unit. `step` is the period on a regular grid."""
    position = unit.astype(np.int64) * (int(step.max()) + lags + 1) + step
    order = np.argsort(position)
    position, meat = position[order], cross_product(scores, len(unit))
    for lag in range(1, min(lags, int(np.ptp(step))) + 1):
        at = np.searchsorted(position, position - lag)
        found = position[at] == position - lag
        later, earlier = order[found], order[at[found]]
        for pairs in blocks(len(later)):
            product = stack(scores, later[pairs]) @ stack(scores, earlier[pairs]).T
            meat += (1 - lag / (lags + 1)) * (product + product.T)
    return meat


def driscoll_kraay(scores: Columns, period: Ints, steps: Ints, lags: int) -> Floats:
    """Newey-West on the scores summed within each period."""
    totals = [row.__getitem__ for row in _sums(scores, period, len(steps))]
    return newey_west(totals, np.zeros(len(steps), dtype=np.intp), steps, lags)


def _sums(scores: Columns, codes: Ints, size: int) -> Floats:
    sums = np.empty((len(scores), size))
    for row, score in zip(sums, scores, strict=True):
        row[:] = np.bincount(codes, score(ALL), size)
    return sums
