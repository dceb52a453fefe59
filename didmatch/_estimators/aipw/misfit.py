"""Whether the default models fail together.

If either of them is right, giving each period its own slopes cannot move the overall effect by
more than chance. The test is of that difference, as in Hausman (1978).
"""

from __future__ import annotations

import numpy as np

from didmatch._errors import DidmatchError
from didmatch._estimators.aipw.design import Choices
from didmatch._estimators.aipw.influence import on_sum
from didmatch._estimators.aipw.models import doubly_robust
from didmatch._estimators.aipw.outcome import PeriodSlopes
from didmatch._estimators.aipw.steps import Steps, treated_counts
from didmatch._inference.cells import Cells, aggregate
from didmatch._inference.spread import Deferred, root
from didmatch._staggered.plan import Plan
from didmatch._types import Floats

BEYOND_CHANCE = 3  # standard errors of the difference
MATTERS = 0.5  # standard errors of the estimate
_WORTH_A_REFIT = 0.3  # of the same; lower, since the screen holds q fixed and may use other errors


def check(plan: Plan, steps: Steps, cells: Cells, choices: Choices) -> None:
    """Warn if the difference is beyond chance and large enough to matter."""
    assert steps.outcome is not None
    assert steps.odds is not None
    layout = plan.layout
    try:
        flexible = PeriodSlopes.fit(steps.changes)
    except DidmatchError:
        return
    counts = treated_counts(layout)
    sizes = np.bincount(layout.cohort, layout.is_treated) * steps.mass[:, 0]
    shares = counts * steps.mass / sizes.sum()

    # With the weights held, the difference follows from the coefficients, at no cost.
    moved = flexible.coefficients - steps.outcome.coefficients
    screened = abs(np.einsum("gk,gkc,kc->", shares, steps.imbalance(), moved))
    rounding = 1e-9 * np.abs(steps.changes.target[:, :1000]).max()
    if not screened > max(_WORTH_A_REFIT * _rough_error(plan, steps, cells, shares), rounding):
        return

    covariates = len(plan.panel.names(choices.x))
    refit = doubly_robust(
        layout, steps.changes, flexible, steps.odds.score, covariates, choices.by_variance
    )
    (default, own), (other, others) = (_overall(plan, fit, shares) for fit in (steps, refit))
    chance, error = np.linalg.norm(own - others), np.linalg.norm(own)
    if abs(default - other) > max(BEYOND_CHANCE * chance, MATTERS * error):
        plan.request.ledger.warn(
            f"The default models do not fit: the overall effect is {default:.4g}, but {other:.4g} "
            "with slopes for each period, and the two agree if either model is right. Use "
            'slopes="period", score="multinomial".'
        )


def _rough_error(plan: Plan, steps: Steps, cells: Cells, shares: Floats) -> float:
    """Of the overall effect, in whichever way is cheaper."""
    if isinstance(cells.spread, Deferred):
        return float(np.linalg.norm(_overall(plan, steps, shares)[1]))
    variances = aggregate(cells, "overall")[0].spread.variances
    return float(root(variances.own if variances.plain is None else variances.plain)[0])


def _overall(plan: Plan, steps: Steps, shares: Floats) -> tuple[float, Floats]:
    """The overall effect, which is the sum of `shares` x steps, and each cluster's influence."""
    layout, panel = plan.layout, plan.panel
    by_cohort = (shares * steps.values).sum(axis=1)
    estimate, influence = float(by_cohort.sum()), on_sum(steps, shares)
    cells, mass = np.bincount(layout.cohort, layout.is_treated), steps.mass[:, 0]
    for cohort, in_size in enumerate(by_cohort / mass - estimate * cells / (cells @ mass)):
        influence[panel.members(cohort)] += in_size * panel.weights[panel.members(cohort)]
    if panel.clusters is not None:
        influence = np.bincount(panel.clusters.codes, influence).astype(float)
    return estimate, influence
