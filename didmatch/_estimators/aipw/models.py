"""Fit the models that a design asks for, and record what is wrong with them."""

from __future__ import annotations

import numpy as np

from didmatch._estimators.aipw import learners
from didmatch._estimators.aipw.columns import Standardised
from didmatch._estimators.aipw.design import Choices
from didmatch._estimators.aipw.odds import Odds, poor_overlap
from didmatch._estimators.aipw.outcome import (
    LinearSlopes,
    Outcome,
    PeriodSlopes,
    Variances,
    residuals,
    untreated,
)
from didmatch._estimators.aipw.propensity import Score, fit_logits
from didmatch._estimators.aipw.regression import Equation
from didmatch._estimators.aipw.steps import Steps, cells_with
from didmatch._parallel import progress
from didmatch._staggered.layout import Layout
from didmatch._staggered.plan import Plan
from didmatch._staggered.scores import POOR_OVERLAP, collinearity, logit_problems
from didmatch._types import Ints, Mask


def fit_models(plan: Plan, choices: Choices) -> Steps:
    panel, layout, n_jobs = plan.panel, plan.layout, plan.request.options.n_jobs
    x = Standardised.of(panel, choices.x)
    of_score = x if choices.propensity is choices.x else Standardised.of(panel, choices.propensity)
    columns, moving = x.of_changes()
    target = np.subtract(panel.y.T[1:], panel.y.T[:-1], order="C")
    changes = Equation(panel, target, columns, untreated(layout), panel.weights)
    alike = np.ones(len(panel.clean))
    if choices.learner:
        left, learnt = learners.cross_fit(changes, of_score, choices, n_jobs)
        _flag_overlap(plan, learnt, of_score)
        return Steps(
            layout, changes, left, odds=Odds(layout, learners.floored(panel, learnt), alike)
        )
    if choices.method == "reg":
        return _by_regression(layout, changes, _fit_outcome(plan, choices, changes, x, moving))
    score = _fit_score(plan, choices, of_score)
    if choices.method == "ipw":
        return Steps(layout, changes, target, odds=Odds(layout, score, alike))
    outcome = _fit_outcome(plan, choices, changes, x, moving)
    return doubly_robust(layout, changes, outcome, score, len(x.names), choices.by_variance)


def doubly_robust(
    layout: Layout,
    changes: Equation,
    outcome: Outcome,
    score: Score,
    covariates: int,
    by_variance: bool,
) -> Steps:
    """With one group of controls its variance cancels, and is not fitted."""
    left, variances = residuals(changes, outcome.coefficients), None
    if by_variance and changes.used[0].sum() > 1:
        variances = Variances.fit(changes, left, covariates)
    precision = np.ones(len(layout.panel.clean)) if variances is None else variances.precision
    return Steps(layout, changes, left, outcome, Odds(layout, score, precision), variances)


def _by_regression(layout: Layout, changes: Equation, outcome: Outcome) -> Steps:
    """A cohort's placebos are measured against a fit without it, which would else absorb them."""
    panel, left, fits = layout.panel, residuals(changes, outcome.coefficients), {}
    cohorts = np.flatnonzero(changes.used[0, : len(panel.cohorts)]).tolist()
    for cohort in progress(cohorts, "Placebos", len(cohorts)):
        fits[cohort] = outcome.without(cohort)
        members, early = panel.members(cohort), panel.clean[cohort] - 1
        left[:early, members] = residuals(changes, fits[cohort].coefficients, members)[:early]
    return Steps(layout, changes, left, outcome, placebo_fits=fits)


def _fit_outcome(
    plan: Plan, choices: Choices, changes: Equation, x: Standardised, moving: Ints
) -> Outcome:
    if choices.period_slopes:
        by_period = PeriodSlopes.fit(changes)
        names = ["", *x.names, *(x.names[at] for at in moving)]
        for name, steps in zip(names, by_period.unknown().T, strict=True):
            if steps.any():
                problem = (
                    f"the untreated units do not tell the slope of {name!r}, so it is left out"
                )
                _flag(plan, steps[:, None], problem)
        return by_period
    if choices.levels:
        model = LinearSlopes.in_levels(plan.layout, x, moving)
    else:
        model = LinearSlopes.in_differences(changes, len(x.names), moving)
    for problem in collinearity(x.names, model.unused(len(x.names)), "outcome"):
        plan.flag(range(len(plan.layout)), problem)
    return model


def _fit_score(plan: Plan, choices: Choices, x: Standardised) -> Score:
    score = fit_logits(plan.panel, x, choices.multinomial, plan.request.options.n_jobs)
    problems = [logit_problems(fit, x.names) for fit in score.fits]
    for problem in dict.fromkeys(text for own in problems for text in own):
        _flag(plan, np.array([[problem in own] for own in problems]), problem)
    separated = np.array([[len(fit.separating) > 0] for fit in score.fits])
    _flag_overlap(plan, score, x, separated)
    return score


def _flag_overlap(plan: Plan, score: Score, x: Standardised, told: Mask | None = None) -> None:
    """`told` marks the steps that have a warning of separation already."""
    for name, steps in poor_overlap(plan.layout, score, x).items() if x.x.any() else ():
        problem = f"overlap is poor, chiefly in {name!r}: scores above {POOR_OVERLAP}"
        _flag(plan, steps if told is None else steps & ~told, problem)


def _flag(plan: Plan, steps: Mask, problem: str) -> None:
    plan.flag(cells_with(plan.layout, steps).tolist(), problem)
