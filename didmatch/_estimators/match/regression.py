"""Weighted regressions of outcome paths on the covariates, within exact strata."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from didmatch._numerics.groups import blocks, group_sums
from didmatch._numerics.linear import pseudo_inverse
from didmatch._panel.panel import Panel
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints

MOST_LEVERAGE = 0.95  # so that a perfect fit cannot divide by zero
STRATUM_MEAN_FROM = 10  # controls; with fewer, a stratum's mean residual is mostly their noise


@dataclass(frozen=True)
class Residuals:
    """Any unit's change in some cells, less what its covariates and its stratum predict."""

    layout: Layout
    cells: Ints
    x: Floats
    slopes: Floats
    """Covariates x cells."""
    strata: Ints | None
    intercepts: Floats
    """Strata x cells."""

    def __call__(self, units: Ints) -> Floats:
        """Units x cells."""
        values = self.layout.changes(self.cells, units)
        if len(self.slopes):
            values -= self.slopes.T @ _rows(self.x, units).T
        values -= _by_stratum(self.intercepts, self.strata, units).T
        return values.T


@dataclass(frozen=True)
class Regression:
    """With one intercept for each stratum. Slopes that are not unique are those of least norm.

    The intercepts are outside that norm, and each covariate is measured by its range, so neither
    a common trend nor a covariate's units or origin can move the result.
    """

    x: Floats
    strata: Ints | None
    centres: Floats
    """Strata x covariates: weighted means."""
    inverse: Floats
    """Of H, the weighted sum of squares and products of the centred covariates."""
    rank: int
    slopes: Floats
    """Covariates x outcomes."""
    intercepts: Floats
    """Strata x outcomes."""

    @classmethod
    def fit(
        cls, x: Floats, y: Floats, strata: Ints | None, units: Ints, weights: Floats
    ) -> Regression:
        """Of each column of y, among these units."""
        own = _rows(x, units)
        origin, spread = own[0].copy(), np.ptp(own, axis=0)
        own -= origin
        centres = stratum_means(own, strata, units, weights)
        own -= _by_stratum(centres, strata, units)
        varies = np.abs(own).max(axis=0) > 1e-10 * spread  # and not between strata alone
        scale = np.divide(1, spread, out=np.zeros(len(spread)), where=varies)
        own *= scale
        paths = y.take(units, axis=0)
        means = stratum_means(paths, strata, units, weights)
        gram, moments = np.zeros((len(scale), len(scale))), np.zeros((len(scale), y.shape[1]))
        for part in blocks(len(units)):
            weighted = own[part].T * weights[part]
            gram += weighted @ own[part]
            moments += weighted @ (paths[part] - _by_stratum(means, strata, units[part]))
        inverse, rank = pseudo_inverse(gram, 1e-13)
        slopes, centres = scale[:, None] * (inverse @ moments), centres + origin
        inverse = inverse * np.outer(scale, scale)
        return cls(x, strata, centres, inverse, rank, slopes, means - centres @ slopes)

    def centred(self, units: Ints) -> Floats:
        """Their covariates, less the means of their strata."""
        return _rows(self.x, units) - _by_stratum(self.centres, self.strata, units)

    def leverage(self, units: Ints, weights: Floats) -> Floats:
        """Their pull on the slopes, given the weights that they had in the fit."""
        x = self.centred(units)
        return np.minimum(weights * np.einsum("ij,ij->i", x @ self.inverse, x), MOST_LEVERAGE)

    def residuals(self, layout: Layout, cells: Ints) -> Residuals:
        contrasts = layout.contrasts(cells)
        slopes, intercepts = self.slopes @ contrasts, self.intercepts @ contrasts
        return Residuals(layout, cells, self.x, slopes, self.strata, intercepts)


@dataclass
class PoolRegressions:
    """Each pool's regression with its sampling weights, kept while cohorts share covariates."""

    panel: Panel
    _x: Floats | None = None
    _fits: dict[tuple[int, ...], Regression] = field(default_factory=dict)

    def __call__(self, x: Floats, strata: Ints | None, pool: tuple[int, ...]) -> Regression:
        if x is not self._x:
            self._x, self._fits = x, {}
        if pool not in self._fits:
            panel, units = self.panel, self.panel.rows(pool)
            self._fits[pool] = Regression.fit(x, panel.y, strata, units, panel.weights[units])
        return self._fits[pool]


def stratum_means(values: Floats, strata: Ints | None, units: Ints, weights: Floats) -> Floats:
    """Strata x columns, from these units' values; zero for a stratum that has none of them."""
    if strata is None:
        return (weights @ values / weights.sum())[None]
    codes, size = strata[units], int(strata.max()) + 1
    mass = np.bincount(codes, weights, size)
    return group_sums(codes, values * (weights / mass[codes])[:, None], size)


def large_stratum_means(values: Floats, strata: Ints, units: Ints, weights: Floats) -> Floats:
    """The same, but the mean of all for a stratum with too few units to estimate its own."""
    means = stratum_means(values, strata, units, weights)
    is_small = np.bincount(strata[units], minlength=len(means)) < STRATUM_MEAN_FROM
    means[is_small] = weights @ values / weights.sum()
    return means


def _rows(x: Floats, units: Ints) -> Floats:
    """`x[units]`, quickly for an array that is stored by columns."""
    return x.T.take(units, axis=1).T


def _by_stratum(values: Floats, strata: Ints | None, units: Ints) -> Floats:
    return values if strata is None else values.take(strata[units], axis=0)
