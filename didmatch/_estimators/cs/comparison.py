"""One cohort against one pool of controls.

With v the change in outcome, r = v - x'b its residual from a regression on the controls, and p
the propensity score,

    ATT(g, t) = mean of r over the cohort - mean of r over controls, weighted by p / (1 - p).

"ipw" sets b = 0, and "reg" leaves out the second mean. The first is right if the logit is, the
second if the regression is, and "dr" if either is. "improved" is "dr" with odds that balance x
exactly and a regression weighted by them, so that neither model's error matters to first order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from didmatch._inference.influence import runs
from didmatch._numerics.linear import independent, reduced_inverse
from didmatch._numerics.logit import expit
from didmatch._numerics.tilting import tilt
from didmatch._staggered.layout import Layout
from didmatch._staggered.scores import (
    TRIM,
    Propensity,
    Unidentified,
    collinearity,
    quoted,
    through_logit,
    trimmed_odds,
)
from didmatch._types import Floats, Ints


@dataclass(frozen=True)
class Comparison:
    """Cells that share a cohort, controls and covariates, and therefore their two models."""

    layout: Layout
    design: Floats
    """(1, x) x all units."""
    cohort: int
    pool: tuple[int, ...]
    cells: Ints

    @cached_property
    def controls(self) -> list[slice]:
        bounds = self.layout.panel.bounds
        return [slice(int(bounds[first]), int(bounds[after])) for first, after in runs(self.pool)]

    def gather(self, values: Floats) -> Floats:
        """The cohort's entries and then the controls', from an array whose last axis is units."""
        slices = [self.layout.panel.members(self.cohort), *self.controls]
        return np.concatenate([values[..., rows] for rows in slices], axis=-1)


@dataclass(frozen=True)
class Fit:
    """All that any unit's weight and influence are computed from."""

    comparison: Comparison
    slopes: Floats
    """(1, x) x cells."""
    means: tuple[Floats, Floats]
    totals: tuple[float, float]
    """Of the residuals, and of the weights: for the treated and for the controls."""
    leverage: Floats
    """A control's covariates times this is its pull on the effect through the regression."""
    index: Floats | None = None
    """The coefficients of the log odds."""
    propensity: Propensity | None = None
    derivative: Floats | None = None
    """Of the effects in the coefficients of that logit, if its error counts."""

    @property
    def values(self) -> Floats:
        return self.means[0] - self.means[1]

    def scores(self, rows: slice) -> Floats:
        x = self.comparison.design[:, rows]
        return np.zeros(x.shape[1]) if self.index is None else expit(self.index @ x)

    def weights(self, rows: slice, scores: Floats) -> tuple[Floats, Floats]:
        """Of these controls: by their odds, and through the regression."""
        w, x = self.comparison.layout.panel.weights[rows], self.comparison.design[:, rows]
        return w * trimmed_odds(scores) / self.totals[1], w * (self.leverage @ x)

    def influence(self, group: int, rows: slice) -> Floats:
        own = self.comparison
        x, w, scores = own.design[:, rows], own.layout.panel.weights[rows], self.scores(rows)
        residuals = own.layout.changes(own.cells, rows)
        residuals -= self.slopes.T @ x
        if group == own.cohort:
            residuals -= self.means[0][:, None]
            residuals *= w / self.totals[0]
        else:
            by_odds, by_regression = self.weights(rows, scores)
            residuals *= -by_odds - by_regression
            residuals += np.outer(self.means[1], by_odds)
        if self.propensity is not None and self.derivative is not None:
            gap = w * ((group == own.cohort) - scores)
            residuals += through_logit(self.propensity.fit, x, gap, self.derivative)
        return residuals


def estimate(method: str, names: list[str], own: Comparison) -> tuple[Fit | None, list[str]]:
    """The fit, or None if the cells are not identified; and what went wrong."""
    try:
        return _Sides(own, names).fit(method)
    except Unidentified as error:
        return None, list(error.args)


class _Sides:
    """The cohort's units and then its controls."""

    def __init__(self, own: Comparison, names: list[str]) -> None:
        panel, members = own.layout.panel, own.layout.panel.members(own.cohort)
        self.own, self.names, self.n = own, names, members.stop - members.start
        self.x, self.w = own.gather(own.design), own.gather(panel.weights)
        self.contrasts, self.total = own.layout.contrasts(own.cells), float(self.w[: self.n].sum())
        self.centre = self.x[:, : self.n] @ self.w[: self.n] / self.total
        self.change = self.w[: self.n] @ panel.y[members] @ self.contrasts / self.total

    def moments(self, odds: Floats | float) -> tuple[Floats, Floats]:
        """Sums over the controls of w odds x x', and of w odds x v'."""
        x, slices, y = self.x[:, self.n :], self.own.controls, self.own.layout.panel.y
        weighted = x * (self.w[self.n :] * odds)
        ends = np.cumsum([rows.stop - rows.start for rows in slices])[:-1]
        periods = np.flatnonzero(self.contrasts.any(axis=1))
        used = slice(None) if 4 * len(periods) > y.shape[1] else periods
        paths = sum(
            p @ y[rows][:, used]
            for p, rows in zip(np.split(weighted, ends, 1), slices, strict=True)
        )
        return weighted @ x.T, paths @ self.contrasts[used]

    def fit(self, method: str) -> tuple[Fit, list[str]]:
        size, cells = len(self.x), len(self.own.cells)
        if size == 1:  # without covariates the methods agree, and there is no overlap to need
            method = "reg"
        slopes: Floats = np.zeros((size, cells))
        inverse: Floats = np.zeros((size, size))
        redundant: list[str] = []
        if method != "ipw":
            slopes, inverse, redundant = self.regression(1.0)
        means = self.change - self.centre @ slopes, np.zeros(cells)
        fit = Fit(self.own, slopes, means, (self.total, 1.0), inverse @ self.centre)
        if method == "reg":
            return fit, redundant
        propensity = Propensity.estimate(self.x, self.n, self.w, self.names)
        if propensity.fails:
            raise Unidentified(*propensity.problems)
        index = self.balancing(propensity) if method == "improved" else propensity.fit.coefficients
        scores = expit(index @ self.x[:, self.n :])
        if method == "improved":
            slopes, inverse = self.regression(scores / (1 - scores))[0], 0 * inverse
        gram, cross = self.moments(trimmed_odds(scores))
        if gram[0, 0] == 0:
            raise Unidentified(
                f"the controls are too few for the treated: every propensity is above {TRIM}"
            )
        residuals, centre = (cross - gram @ slopes) / gram[0, 0], gram[0] / gram[0, 0]
        fit = Fit(
            self.own,
            slopes,
            (self.change - self.centre @ slopes, residuals[0]),
            (self.total, float(gram[0, 0])),
            inverse @ (self.centre - centre),
            index,
        )
        if method != "improved":
            derivative = np.outer(centre, residuals[0]) - residuals
            fit = replace(fit, propensity=propensity, derivative=derivative)
        said = []
        if trimmed := int((scores >= TRIM).sum()):
            said = [f"controls with a propensity above {TRIM} get no weight ({trimmed:,})"]
        return fit, propensity.problems + said

    def regression(self, odds: Floats | float) -> tuple[Floats, Floats, list[str]]:
        """The slopes among the controls, the inverse of their Gram matrix, and any problem."""
        gram, cross = self.moments(odds)
        inverse, redundant = reduced_inverse(gram)
        if len(redundant) and len(
            unknown := np.intersect1d(redundant, independent(self.x @ self.x.T))
        ):
            problem = "is constant or collinear among the controls but not the treated (separation)"
            raise Unidentified(f"{quoted(self.names, unknown - 1)} {problem}")
        if 1 < len(self.w) - self.n <= len(self.x) - len(redundant):
            everything = quoted(self.names, np.arange(len(self.names)))
            raise Unidentified(f"too few controls for a regression on {everything}")
        return inverse @ cross, inverse, collinearity(self.names, redundant - 1, "outcome")

    def balancing(self, start: Propensity) -> Floats:
        weights = self.w[self.n :] / self.total
        index = tilt(self.x[:, self.n :], weights, self.centre, start.fit.coefficients)
        if index is None:
            everything = quoted(self.names, np.arange(len(self.names)))
            raise Unidentified(
                f"no weighting of the controls has the cohort's mean of {everything}"
            )
        return index
