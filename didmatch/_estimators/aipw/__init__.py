"""Augmented inverse probability and inverse variance weighting (Deng and Kang 2026).

An effect is a sum of one-period steps. With r_k the change into period k less what the outcome
model predicts without treatment, pi the cohort probabilities given that period's covariates, and
C the other cohorts still untreated,

    step(g, k) = sum_i [1{G = g} - 1{G in C} pi_g q_G / sum_{s in C} pi_s q_s] r_k / N_g.

AIPW has all q = 1; AIVW makes q_s the inverse of cohort s's residual variance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import DidmatchError
from didmatch._estimators.aipw.outcome import OutcomeModel
from didmatch._estimators.aipw.steps import Adoption, Steps
from didmatch._formula.terms import Terms
from didmatch._inference.influence import Part
from didmatch._parallel import run
from didmatch._staggered.plan import OPTIONS, Plan
from didmatch._staggered.scores import METHODS
from didmatch._types import Floats, Ints


@dataclass(frozen=True)
class Aivw:
    """`aivw(x, outcome=, propensity=)`."""

    x: Terms = Terms()
    outcome: Literal["differences", "levels"] | None = None
    propensity: Terms | None = None
    """The covariates of the propensity model, if not `x`."""


@dataclass(frozen=True)
class Aipw(Aivw):
    """`aipw(x, outcome=, propensity=, method=)`."""

    method: Literal["dr", "ipw", "reg"] = "dr"


def _run(request: Request, design: Aivw) -> Fitted:
    method = design.method if isinstance(design, Aipw) else "dr"
    if method == "reg" and design.propensity is not None:
        raise DidmatchError('method="reg" has no propensity model: leave out propensity=.')
    if method == "ipw" and (design.outcome or (design.x and design.propensity is not None)):
        raise DidmatchError('method="ipw" has no outcome model: give only its own covariates.')
    chosen = design.x if design.propensity is None else design.propensity
    plan = Plan.read(request, [design.x, chosen], control="notyet")
    panel, layout, n_jobs = plan.panel, plan.layout, request.options.n_jobs
    cohorts, periods = len(panel.cohorts), range(1, len(panel.periods))
    matrix: Floats = np.zeros((len(layout), len(periods), cohorts))
    matrix[np.arange(len(layout)), :, layout.cohort] = layout.increments(np.arange(len(layout))).T
    matrix = matrix.reshape(len(layout), -1)

    model = None
    precision: Floats = np.ones(len(panel.clean))
    if method != "ipw":
        model = OutcomeModel.fit(layout, design.x, design.outcome == "levels")
        for problem in model.problems:
            plan.flag(range(len(layout)), problem)
        precision = precision if isinstance(design, Aipw) else model.precisions()
    logits: list[Adoption] = []
    if method != "reg":
        distinct = periods if panel.varies(chosen) else periods[:1]
        logits = list(run(partial(Adoption.fit, panel, chosen), distinct, n_jobs, "Propensities"))
    changes = np.diff(panel.y.T, axis=0) if model is None else model.residuals
    steps = Steps(layout, changes, logits, precision)
    estimates, problems = steps.estimate()
    for step, problem in problems:
        plan.flag(np.flatnonzero(matrix[:, step].any(axis=1)), problem)

    parts, values = steps.parts(estimates), matrix @ estimates.ravel()
    if method != "dr":  # with one model only, its estimation error is of first order
        more, derivative = steps.nuisance() if model is None else model.nuisance()
        parts += [Part(part.columns + estimates.size, part.groups, part.values) for part in more]
        matrix = np.hstack([matrix, matrix @ derivative])
    spread = plan.combine(plan.plain(parts, matrix.shape[1]), matrix)
    cells = plan.cells(values, spread, _controls(plan, matrix[:, : estimates.size]))

    name = "AIPW" if isinstance(design, Aipw) else "AIVW"
    described = METHODS[method] + ", inverse-variance weights" * (name == "AIVW")
    facts = {"Method": f"{described}, period by period"}
    if method != "ipw":
        facts["Outcome model"] = (
            f"in {design.outcome or 'differences'}, on {design.x.label or 'no covariates'}"
        )
    if method != "reg":
        facts["Propensity"] = f"ordered logit on {chosen.label or 'no covariates'}"
    if panel.varies(design.x) or panel.varies(chosen):
        facts["Covariates"] = "as in each period, so treatment must not affect them"
    short = name if method == "dr" else f"Deng-Kang ({method.upper()})"
    return plan.fitted(
        f"Deng and Kang (2026): {name if method == 'dr' else METHODS[method]}", short, cells, facts
    )


def _controls(plan: Plan, matrix: Floats) -> Ints:
    """The controls of a cell's earliest step, which include those of its later ones."""
    layout, sizes = plan.layout, np.diff(plan.panel.bounds)
    first = (matrix != 0).argmax(axis=1) // len(plan.panel.cohorts) + 1
    return np.array(
        [sizes[list(layout.pool(g, k))].sum() for g, k in zip(layout.cohort, first, strict=True)]
    )


AIPW = Backend(_run, Aipw, OPTIONS | {"bootstrap"})
AIVW = Backend(_run, Aivw, OPTIONS | {"bootstrap"})
