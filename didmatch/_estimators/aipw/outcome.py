"""Models of the untreated change in the outcome.

Each predicts step k by `coefficients[k]` times the columns 1, x and the change in x. An estimate
depends on it through `imbalance`: how far its treated exceed its controls in those columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from didmatch._errors import DidmatchError, count, show
from didmatch._estimators.aipw.columns import Standardised, combine, with_ones
from didmatch._estimators.aipw.regression import Equation, Regression
from didmatch._numerics.linear import independent, reduced_inverse
from didmatch._panel.panel import Panel
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints, Mask


def untreated(layout: Layout) -> Mask:
    """Steps x groups: who may serve as a control. These are the last groups, ever fewer."""
    panel = layout.panel
    found = np.arange(1, len(panel.periods))[:, None] < panel.clean
    if layout.control == "never":
        found[:, :-1] = False
    return found


@dataclass(frozen=True)
class LinearSlopes:
    """The outcome is a period effect plus x_t'(b + c t), and d x time if periods are uneven.

    In differences that is fitted on the untreated rows. In levels, as in the paper, it is fitted
    on all rows, with cohort effects, an effect for each time since adoption, and treatment times x.
    """

    regression: Regression
    maps: Floats
    """Steps x columns x slopes."""

    @classmethod
    def in_differences(cls, changes: Equation, covariates: int, moving: Ints) -> LinearSlopes:
        maps = _change_maps(_trends(changes.panel), covariates, moving)
        return cls(Regression.fit(changes, maps), maps)

    @classmethod
    def in_levels(cls, layout: Layout, x: Standardised, moving: Ints) -> LinearSlopes:
        panel, p, trends = layout.panel, len(x.names), _trends(layout.panel)
        since = np.maximum(np.arange(len(panel.periods))[:, None] - panel.clean + 1, 0)
        when_treated = (x.x + x.drift[:, :, None]) * (since > 0)[:, None, panel.group]
        columns = with_ones(np.broadcast_to(x.x, when_treated.shape), when_treated)
        maps = np.zeros((len(since), 1 + 2 * p, (trends.shape[1] + 1) * p))
        maps[:, 1 : p + 1, : trends.shape[1] * p] = np.kron(trends[:, None], np.eye(p))
        maps[:, p + 1 :, trends.shape[1] * p :] = np.eye(p)
        used = np.tile(untreated(layout)[0] | (layout.control != "never"), (len(since), 1))
        cohorts = np.roll(np.arange(len(panel.clean)), -1)[None]
        equation = Equation(panel, panel.y.T, columns, used, panel.weights)
        change_maps = np.pad(_change_maps(trends, p, moving), [(0, 0), (0, 0), (0, p)])
        return cls(Regression.fit(equation, maps, [cohorts, since]), change_maps)

    @property
    def equation(self) -> Equation:
        return self.regression.equation

    @property
    def is_in_levels(self) -> bool:
        return len(self.regression.maps) > len(self.maps)

    def without(self, group: int) -> LinearSlopes:
        fit = self.regression
        effects = [codes - codes.min() for codes in fit.effects]
        return replace(
            self, regression=Regression.fit(_without(fit.equation, group), fit.maps, effects)
        )

    def unused(self, covariates: int) -> Ints:
        """The covariates that have no slope at all."""
        trends = _trends(self.equation.panel).shape[1]
        redundant = self.regression.redundant[self.regression.slopes][: trends * covariates]
        return np.flatnonzero(redundant.reshape(trends, covariates).all(axis=0))

    @property
    def coefficients(self) -> Floats:
        fit = self.regression
        found = self.maps @ fit.coefficients[fit.slopes]
        found[:, 0] = self._intercepts(fit.coefficients)
        return found

    def _intercepts(self, parameters: Floats) -> Floats:
        periods = parameters[: len(self.regression.maps)]
        return np.diff(periods, axis=0) if self.is_in_levels else periods

    def influence(self, imbalance: Floats, rows: slice) -> Floats:
        """From cohorts x steps x columns to the units' influence on imbalance x coefficients."""
        fit = self.regression
        scores, in_slopes = fit.scores(rows), np.einsum("gkc,kcs->gks", imbalance, self.maps)
        found = in_slopes @ (fit.inverse[fit.slopes] @ scores)
        found += imbalance[:, :, :1] * (self._intercepts(fit.inverse) @ scores)
        return found

    def loadings(self, imbalance: Floats) -> Floats:
        """From steps x columns x estimates: see `Regression.loadings`."""
        fit = self.regression
        gradient = self._intercepts(np.eye(len(fit.inverse))).T @ imbalance[:, 0]
        gradient[fit.slopes] = np.tensordot(self.maps, imbalance, ((0, 1), (0, 1)))
        return fit.loadings(gradient)


def _trends(panel: Panel) -> Floats:
    """Periods x the functions of time that a slope is made of."""
    trends = [np.ones(len(panel.periods)), np.linspace(-1, 1, len(panel.periods))]
    gaps = np.diff(panel.steps)
    if np.ptp(gaps) > 1e-6 * gaps.max():
        # What time adds to the count of periods: the same model, and far from collinear.
        uneven = panel.steps - np.linspace(panel.steps[0], panel.steps[-1], len(panel.steps))
        trends.append(uneven / np.abs(uneven).max())
    return np.column_stack(trends)


def _change_maps(trends: Floats, covariates: int, moving: Ints) -> Floats:
    """The change in f x is (the change in f) x + (the earlier f) (the change in x)."""
    each = np.eye(covariates)
    on_x = np.kron(np.diff(trends, axis=0)[:, None], each)
    on_change = np.kron(trends[:-1, None], each[moving])
    return np.pad(np.concatenate([on_x, on_change], axis=1), [(0, 0), (1, 0), (0, 0)])


@dataclass(frozen=True)
class PeriodSlopes:
    """Each step has a regression of its own, on the units that are untreated in it."""

    equation: Equation
    coefficients: Floats
    inverse: Floats
    """Steps x columns x columns, zero for those that are redundant."""

    @classmethod
    def fit(cls, changes: Equation) -> PeriodSlopes:
        found, panel = changes.moments(), changes.panel
        inverse = np.array([reduced_inverse(gram)[0] for gram in found.gram])
        ranks = np.count_nonzero(np.diagonal(inverse, axis1=1, axis2=2), axis=1)
        units = changes.used @ np.add.reduceat(changes.weights > 0, panel.bounds[:-1], dtype=int)
        for step in np.flatnonzero(units <= ranks)[:1]:
            raise DidmatchError(
                f"The change into {panel.time} {show(panel.periods[step + 1])} has "
                f"{count(units[step], 'untreated unit')} for {count(ranks[step], 'coefficient')} "
                'of its own. Use fewer covariates, or the default slopes="linear".'
            )
        return cls(changes, np.einsum("kcd,kd->kc", inverse, found.products), inverse)

    def without(self, group: int) -> PeriodSlopes:
        return self.fit(_without(self.equation, group))

    def unknown(self) -> Mask:
        """Steps x columns: those that vary, apart from the others, only outside the fit."""
        missing = np.diagonal(self.inverse, axis1=1, axis2=2) == 0
        columns = self.equation.columns
        known = np.zeros(columns.shape[:2], dtype=bool)
        for own, found in zip(columns, known, strict=True) if missing.any() else ():
            found[independent(own @ own.T)] = True
        return missing & known

    def residuals(self, rows: slice) -> Floats:
        return residuals(self.equation, self.coefficients, rows)

    def weights(self, imbalance: Floats, rows: slice) -> Floats:
        """From ... x steps x columns to what each unit's change counts in the prediction."""
        direction = np.einsum("...kc,kcd->...kd", imbalance, self.inverse)
        return combine(direction, self.equation.columns[:, :, rows]) * self.equation.counted(rows)

    def influence(self, imbalance: Floats, rows: slice) -> Floats:
        """From cohorts x steps x columns to the units' influence on imbalance x coefficients."""
        return self.weights(imbalance, rows) * self.residuals(rows)

    def loadings(self, imbalance: Floats) -> Floats:
        """From steps x columns x estimates: see `Regression.loadings`."""
        return (self.inverse @ imbalance)[:, None]


Outcome: TypeAlias = LinearSlopes | PeriodSlopes


def residuals(changes: Equation, coefficients: Floats, rows: slice = slice(None)) -> Floats:
    """Steps x units: the changes less what these coefficients predict."""
    return changes.target[:, rows] - combine(coefficients, changes.columns[:, :, rows])


def _without(equation: Equation, group: int) -> Equation:
    return replace(equation, used=equation.used & (np.arange(equation.used.shape[1]) != group))


@dataclass(frozen=True)
class Variances:
    """A regression of log r^2 on periods, groups and covariates, over the untreated rows."""

    regression: Regression

    @classmethod
    def fit(cls, changes: Equation, residuals: Floats, covariates: int) -> Variances:
        columns = changes.columns[:, : covariates + 1]
        equation = replace(changes, target=log_squares(residuals), columns=columns)
        maps = np.tile(np.eye(covariates + 1)[:, 1:], (len(residuals), 1, 1))
        groups = np.roll(np.arange(changes.used.shape[1]), -1)[None]
        return cls(Regression.fit(equation, maps, [groups]))

    @property
    def precision(self) -> Floats:
        """q for each group, that of the never treated being 1."""
        fit = self.regression
        return np.exp(-np.clip(fit.coefficients[fit.effects[0][0]], -18, 18))

    def influence(self, derivative: Floats, rows: slice) -> Floats:
        """From ... x groups of derivatives in log q to ... x units. It takes r as known."""
        fit = self.regression
        return -derivative @ (fit.inverse[fit.effects[0][0]] @ fit.scores(rows))


def log_squares(residuals: Floats) -> Floats:
    """A residual that is zero but for rounding counts as a very small one."""
    squares = np.square(residuals)
    np.maximum(squares, 1e-24 * squares.mean() + 1e-300, out=squares)
    return np.log(squares, out=squares)
