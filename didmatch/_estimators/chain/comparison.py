"""The links of one cohort against one pool, which share a propensity score.

With v the change in outcome among the units observed in a link, and r = v - x'b its residual
from a regression on those of the controls,

    link = mean of r over the cohort - mean of r over controls, weighted by p / (1 - p).

"ipw" sets b = 0, and "reg" leaves out the second mean. Under a model of response, each unit's
weight is also divided by its chance of being observed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from didmatch._estimators.chain.response import Attrition, Rates, Response
from didmatch._inference.spread import as_slice
from didmatch._numerics.arrays import reciprocal
from didmatch._numerics.groups import count_present
from didmatch._panel.panel import Panel
from didmatch._staggered.scores import Propensity, Unidentified, regression_inverse, through_logit
from didmatch._types import Floats, Ints, Rows

TREATED, CONTROLS = 0, 1


@dataclass(frozen=True)
class Comparison:
    """Arrays by link have one row for all links where the panel has no holes."""

    panel: Panel
    design: Floats
    """(1, x) x all units."""
    cohort: int
    pool: tuple[int, ...]
    links: Ints
    start: Ints
    end: Ints
    responses: tuple[Response | None, Response | None] = (None, None)

    def groups(self, side: int) -> tuple[int, ...]:
        return self.pool if side else (self.cohort,)

    def units(self, side: int) -> Rows:
        return as_slice(self.panel.rows(self.groups(side)))

    def observed(self, side: int, rows: Rows) -> tuple[Floats, Floats]:
        """Links x units: their changes, and their weights before any odds. Both are 0 in holes."""
        first, weights = self.start.min(), self.panel.weights[None, rows]
        y = np.ascontiguousarray(self.panel.y[rows, first : self.end.max() + 1].T)
        changes = y[self.end - first]
        if self.start[0] < self.end[0]:
            changes -= y[self.start - first]
        if self.panel.nobs < self.panel.y.size:
            holes = np.isnan(changes)
            changes[holes], weights = 0, weights * ~holes
        response = self.responses[side]
        return changes, weights if response is None else weights * response.factors(rows)


@dataclass(frozen=True)
class Fit:
    """All that any unit's weight and influence are computed from. Arrays start with the links."""

    comparison: Comparison
    means: tuple[Floats, Floats]
    scales: tuple[Floats, Floats]
    """For each side, its sign over the sum of its weights; 0 for a link that does not exist."""
    slopes: Floats | None = None
    leverage: Floats | None = None
    """A control's covariates times this is its pull on the link through the regression."""
    propensity: Propensity | None = None
    derivative: Floats | None = None
    """Of the links in the coefficients of that logit."""

    @property
    def values(self) -> Floats:
        return (self.means[TREATED] - self.means[CONTROLS]) * (self.scales[TREATED] != 0)

    def weights(self, side: int, rows: Rows, observed: Floats) -> tuple[Floats, Floats | None]:
        """These units' weights on their changes: in their side's mean, and by the regression."""
        x, in_mean = self.comparison.design[:, rows], observed * self.scales[side][:, None]
        if side == TREATED:
            return in_mean, None
        if self.propensity is not None:
            in_mean *= odds(self.propensity, x)
        return in_mean, None if self.leverage is None else -observed * (self.leverage @ x)

    def direct(self, side: int, rows: Rows) -> tuple[Floats, Floats]:
        """Their influence with the score and the response model held fixed; and their weights."""
        residuals, observed = self.comparison.observed(side, rows)
        if self.slopes is not None:
            residuals -= self.slopes @ self.comparison.design[:, rows]
        in_mean, by_regression = self.weights(side, rows, observed)
        through = None if by_regression is None else residuals * by_regression
        residuals -= self.means[side][:, None]
        residuals *= in_mean
        return residuals if through is None else residuals + through, observed

    def influence(self, group: int, rows: slice) -> Floats:
        own, side = self.comparison, int(group != self.comparison.cohort)
        values, observed = self.direct(side, rows)
        if (response := own.responses[side]) is not None:
            values += response.influence(rows, observed)
        if self.propensity is not None and self.derivative is not None:
            x = own.design[:, rows]
            gap = own.panel.weights[rows] * ((side == TREATED) - self.propensity.score(x))
            values += through_logit(self.propensity.fit, x, gap, self.derivative.T)
        return values


class Estimated(NamedTuple):
    """A link that does not exist has a value and an influence of zero."""

    fit: Fit
    units: Ints
    support: Ints
    """Links x sides: how many units are observed, and in how many clusters."""
    problems: list[tuple[Ints, str, bool]]
    """Links, what is wrong with them, and whether that is why they do not exist."""


def odds(propensity: Propensity, design: Floats) -> Floats:
    scores = propensity.score(design)
    return scores / (1 - scores)


def estimate(
    kind: str, names: list[str], task: tuple[Comparison, Attrition | Rates | None]
) -> Estimated:
    """The propensity model uses every unit of the cohort and the pool, observed or not."""
    own, model = task
    problems: list[tuple[Ints, str, bool]] = []
    if isinstance(model, Attrition):
        stages = [model.of(own.groups(side), own.start, own.end) for side in (TREATED, CONTROLS)]
        problems += [(own.links[[at]], text, False) for s in stages for at, text in s.problems]
        own = replace(own, responses=(stages[0], stages[1]))
    else:
        own = replace(own, responses=(None, model))
    rows = own.units(TREATED), own.units(CONTROLS)
    (v1, w1), (v0, w0) = (own.observed(side, rows[side]) for side in (TREATED, CONTROLS))
    x1, x0 = (own.design[:, side] for side in rows)
    counts = np.array([_count(own.panel, *side) for side in zip(rows, (w1, w0), strict=True)])
    exists, kind = counts[:, 0].min(axis=0) > 0, kind if names else "ipw"

    slopes = inverse = propensity = derivative = None
    centre = w1 @ x1.T * reciprocal(w1.sum(axis=1))[:, None]
    if kind != "ipw":
        inverse, flaws = _inverses(x0, w0, centre, names)
        for at, text, fatal in flaws:
            problems.append((own.links[[at]] if len(w0) > 1 else own.links, text, fatal))
            exists[at] &= not fatal
        slopes = (inverse @ ((w0 * v0) @ x0.T)[..., None])[..., 0]
        v1, v0 = v1 - slopes @ x1, v0 - slopes @ x0
    if names and kind != "reg":
        weights = np.concatenate([own.panel.weights[side] for side in rows])
        propensity = Propensity.estimate(np.hstack([x1, x0]), x1.shape[1], weights, names)
        problems += [(own.links, text, propensity.fails) for text in propensity.problems]
        exists &= not propensity.fails
        w0 = w0 * odds(propensity, x0)
    scale1, scale0 = reciprocal(w1.sum(axis=1)), reciprocal(w0.sum(axis=1)) * (kind != "reg")
    w0 = w0 * (scale0 * exists)[:, None]
    v0 *= w0
    means, centre0 = ((v1 * w1).sum(axis=1) * scale1, v0.sum(axis=1)), w0 @ x0.T
    if propensity is not None:
        derivative = means[CONTROLS][:, None] * centre0 - v0 @ x0.T
    leverage = None
    if inverse is not None:
        leverage = (inverse @ (centre - centre0)[..., None])[..., 0] * exists[:, None]
    scales = scale1 * exists, -scale0 * exists
    fit = Fit(own, means, scales, slopes, leverage, propensity, derivative)
    first, second = (
        response and response.pulled(fit.direct(side, rows[side])[0])
        for side, response in enumerate(own.responses)
    )
    units, support = np.broadcast_to(counts, (2, 2, len(own.links))).transpose(1, 2, 0)
    fit = replace(fit, comparison=replace(own, responses=(first, second)))
    return Estimated(fit, units, support, problems)


def _count(panel: Panel, rows: Rows, weights: Floats) -> tuple[Ints, Ints]:
    clusters = None if panel.clusters is None else panel.clusters.codes[rows]
    return count_present(None, weights.T), count_present(clusters, weights.T)


def _inverses(
    x: Floats, weights: Floats, centres: Floats, names: list[str]
) -> tuple[Floats, list[tuple[int, str, bool]]]:
    """Of each link's Gram matrix among its controls; and what is wrong with which link."""
    inverses, flaws = np.zeros((len(weights), len(x), len(x))), []
    for at, (w, centre) in enumerate(zip(weights, centres, strict=True)):
        if not (w.any() and centre.any()):
            continue
        try:
            inverses[at], said = regression_inverse(
                (x * w) @ x.T, int(np.count_nonzero(w)), centre, names, "controls of a link"
            )
            flaws += [(at, text, False) for text in said]
        except Unidentified as error:
            flaws.append((at, error.args[0], True))
    return inverses, flaws
