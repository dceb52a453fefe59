"""Callaway and Sant'Anna (2021), with the estimators of Sant'Anna and Zhao (2020).

With v the change in outcome, r = v - x'b its residual from a regression on the controls, and p
the propensity score,

    ATT(g, t) = mean of r over the cohort - mean of r over controls, weighted by p / (1 - p).

"ipw" sets b = 0, and "reg" leaves out the second mean. The first is right if the logit is, the
second if the regression is, and "dr" if either is.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from didmatch._backend import Backend, Fitted, Request
from didmatch._formula.terms import Terms
from didmatch._inference.influence import Part
from didmatch._numerics.linear import independent, reduced_inverse, with_intercept
from didmatch._panel.panel import Panel
from didmatch._parallel import run
from didmatch._staggered.layout import Layout
from didmatch._staggered.plan import OPTIONS, Plan
from didmatch._staggered.scores import Propensity, collinearity, quoted, through_logit
from didmatch._types import Floats, Ints

# As in R's did: a control this likely to be treated gets no weight, and a cell with any unit
# beyond the second limit gets no estimate.
TRIM, NO_OVERLAP = 0.995, 0.999

METHODS = {
    "dr": "doubly robust",
    "ipw": "inverse probability weighting",
    "reg": "outcome regression",
}


@dataclass(frozen=True)
class Cs:
    """`cs(x, method=)`."""

    x: Terms = Terms()
    method: Literal["dr", "ipw", "reg"] = "dr"


@dataclass(frozen=True)
class _Sample:
    """Cells that share a cohort, controls and covariates, and therefore their two models."""

    cohort: int
    pool: tuple[int, ...]
    period: int
    cells: Ints


@dataclass(frozen=True)
class _Fit:
    """What the influence of any unit on a sample's cells is computed from."""

    contrasts: Floats
    slopes: Floats
    means: tuple[Floats, Floats]
    totals: tuple[float, float]
    """Of the residuals, and of the weights: for the treated and for the controls."""
    leverage: Floats
    """A control's covariates times this is its pull on the effect through the regression."""
    propensity: Propensity | None
    derivative: Floats

    def influence(
        self, panel: Panel, design: Floats, cohort: int, group: int, rows: slice
    ) -> Floats:
        x, w = design[:, rows], panel.weights[rows]
        residuals = self.contrasts.T @ panel.y[rows].T
        residuals -= self.slopes.T @ x
        score = np.zeros(len(w)) if self.propensity is None else self.propensity.score(x)
        if group == cohort:
            residuals -= self.means[0][:, None]
            residuals *= w / self.totals[0]
        else:
            share = w * _odds(score) / self.totals[1]
            residuals *= -share - w * (self.leverage @ x)
            residuals += np.outer(self.means[1], share)
        if self.propensity is not None:
            residuals += through_logit(
                self.propensity.fit, x, w * ((group == cohort) - score), self.derivative
            )
        return residuals


def _run(request: Request, design: Cs) -> Fitted:
    plan = Plan.read(request, [design.x])
    panel, layout = plan.panel, plan.layout
    samples = _samples(layout, panel.varies(design.x))
    names = panel.names(design.x)
    designs = {
        t: with_intercept(panel.covariates(design.x, t)) for t in {s.period for s in samples}
    }
    task = partial(_estimate, layout, design.method, designs, names)
    values, controls, parts = np.full(len(layout), np.nan), np.zeros(len(layout), np.intp), []
    for sample, (fit, problems) in zip(
        samples, run(task, samples, request.options.n_jobs, "Cells"), strict=True
    ):
        for problem in problems:
            plan.flag(sample.cells, problem, fatal=fit is None)
        if fit is not None:
            values[sample.cells] = fit.means[0] - fit.means[1]
            controls[sample.cells] = np.diff(panel.bounds)[list(sample.pool)].sum()
            influence = partial(fit.influence, panel, designs[sample.period], sample.cohort)
            parts.append(Part(sample.cells, {sample.cohort, *sample.pool}, influence))
    cells = plan.cells(values, plan.spread(parts, len(layout)), controls)
    timing = (
        "as in the earlier period of each comparison"
        if panel.varies(design.x)
        else "constant over time"
    )
    facts = {"Method": METHODS[design.method], "Covariates": timing if design.x else "none"}
    return plan.fitted(
        "Callaway and Sant'Anna (2021)", f"CS ({design.method.upper()})", cells, facts
    )


def _samples(layout: Layout, varying: bool) -> list[_Sample]:
    read_in = np.minimum(layout.period, layout.against) * varying
    return [
        _Sample(cohort, pool, int(period), cells[read_in[cells] == period])
        for cohort in range(len(layout.panel.cohorts))
        for pool, cells in layout.pools(cohort).items()
        for period in np.unique(read_in[cells])
    ]


def _odds(score: Floats) -> Floats:
    return np.divide(score, 1 - score, out=np.zeros(len(score)), where=score < TRIM)


def _estimate(
    layout: Layout, method: str, designs: dict[int, Floats], names: list[str], sample: _Sample
) -> tuple[_Fit | None, list[str]]:
    """The fit, or None if the cells are not identified; and what went wrong."""
    panel, groups = layout.panel, [sample.cohort, *sample.pool]
    x, w = panel.gather(designs[sample.period], groups), panel.gather(panel.weights, groups)
    contrasts, own = layout.contrasts(sample.cells), panel.members(sample.cohort)
    n, problems = own.stop - own.start, []

    def moments(weights: Floats) -> tuple[Floats, Floats]:
        """Sums over the controls of weight x x', and of weight x v'."""
        weighted = x[:, n:] * weights
        pieces = np.split(
            weighted, np.cumsum(np.diff(panel.bounds)[list(sample.pool)])[:-1], axis=1
        )
        paths = sum(
            piece @ panel.y[panel.members(g)] for g, piece in zip(sample.pool, pieces, strict=True)
        )
        return weighted @ x[:, n:].T, paths @ contrasts

    slopes: Floats
    inverse: Floats
    slopes, inverse = np.zeros((len(x), len(sample.cells))), np.zeros((len(x), len(x)))
    if method != "ipw":
        gram, cross = moments(w[n:])
        inverse, redundant = reduced_inverse(gram)
        slopes = inverse @ cross
        if len(redundant):
            if len(unknown := np.intersect1d(redundant, independent(x @ x.T))):
                problem = (
                    "is constant or collinear among the controls but not the treated (separation)"
                )
                return None, [f"{quoted(names, unknown - 1)} {problem}"]
            if method == "reg":
                problems = collinearity(names, redundant - 1, "outcome")
        if 1 < len(w) - n <= len(x) - len(redundant):
            return None, [
                f"too few controls for a regression on {quoted(names, np.arange(len(names)))}"
            ]
    gap, total = x[:, :n] @ w[:n] / w[:n].sum(), float(w[:n].sum())
    treated_mean = w[:n] @ panel.y[own] @ contrasts / total - gap @ slopes
    if method == "reg":
        means = treated_mean, np.zeros(len(treated_mean))
        return _Fit(contrasts, slopes, means, (total, 1.0), inverse @ gap, None, slopes), problems

    propensity = Propensity.estimate(x, n, w, names)
    if propensity.highest >= NO_OVERLAP and names:
        return None, propensity.problems
    score = propensity.score(x[:, n:])
    gram, cross = moments(w[n:] * _odds(score))
    if gram[0, 0] == 0:
        return None, [f"the controls are too few for the treated: every propensity is above {TRIM}"]
    if trimmed := int((score >= TRIM).sum()):
        problems.append(f"controls with a propensity above {TRIM} get no weight ({trimmed:,})")
    residuals = (cross - gram @ slopes) / gram[0, 0]
    centre = gram[0] / gram[0, 0]
    derivative = np.outer(centre, residuals[0]) - residuals
    means, totals = (treated_mean, residuals[0]), (total, float(gram[0, 0]))
    fit = _Fit(contrasts, slopes, means, totals, inverse @ (gap - centre), propensity, derivative)
    return fit, propensity.problems + problems


CS = Backend(_run, Cs, OPTIONS | {"bootstrap"})
