"""Augmented inverse probability and inverse variance weighting (Deng and Kang 2026).

An effect is a sum of one-period steps. With r_k the change into period k less what the outcome
model predicts without treatment, pi the cohort probabilities given that period's covariates, and
C the other cohorts still untreated,

    step(g, k) = sum_i [1{G = g} - 1{G in C} pi_g q_G / sum_{s in C} pi_s q_s] r_k / N_g.

AIPW has all q = 1; AIVW makes q_s the inverse of cohort s's residual variance.

Arrays number the steps from 0: step k leads from period k to period k + 1.
"""

from __future__ import annotations

from didmatch._backend import Backend, Fitted, Request
from didmatch._estimators.aipw import linear, misfit
from didmatch._estimators.aipw.design import Aipw, Aivw, Choices
from didmatch._estimators.aipw.influence import parts
from didmatch._estimators.aipw.models import fit_models
from didmatch._estimators.aipw.steps import cell_values, control_counts
from didmatch._estimators.aipw.weighting import weighting
from didmatch._inference.estimates import Beside
from didmatch._staggered.errors import OTHERWISE
from didmatch._staggered.plan import OPTIONS, Plan


def _run(request: Request, design: Aivw) -> Fitted:
    options = request.options
    choices = Choices.of(design, options)
    plan = Plan.read(request, [choices.x, choices.propensity], control="notyet")
    layout, steps = plan.layout, fit_models(plan, choices)

    as_in_paper = choices.is_papers and options.inference == "conventional"
    with_models = choices.learner is None and not as_in_paper
    weights = linear.offer(plan, steps, choices)
    spread = plan.spread(parts(steps, with_models), len(layout), weights)
    if isinstance(weights, str) and plan.errors.wants_adjustment:
        request.ledger.note(
            f"Some groups are small, but small-sample errors are not used: {weights}."
        )
    beside: Beside = {}
    if choices.is_papers and plan.errors.small is not None:
        beside = {"conventional": plan.plain(parts(steps, False), len(layout))}
    cells = plan.cells(cell_values(layout, steps.values), spread, control_counts(layout), beside)
    if choices.is_papers and choices.x and not choices.levels and not request.ledger.quiet:
        misfit.check(plan, steps, cells, choices)

    short, long = plan.errors.names()
    if with_models:
        long = long.replace(f"; {OTHERWISE}", "") + "; with the fitted models"
        long += f"; {OTHERWISE}" * (choices.is_papers or plan.errors.small is not None)
    facts, tables = choices.facts(plan.panel), weighting(steps, choices)
    return plan.fitted(choices.title, choices.name, cells, facts, (short, long), tables)


AIPW = Backend(_run, Aipw, OPTIONS | {"bootstrap"})
AIVW = Backend(_run, Aivw, OPTIONS | {"bootstrap"})
