"""What `weights()`, `scores()`, `balance()` and `paths()` show of each cohort's comparison."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from didmatch._estimators.aipw.design import Choices
from didmatch._estimators.aipw.odds import Odds
from didmatch._estimators.aipw.outcome import PeriodSlopes
from didmatch._estimators.aipw.steps import Steps, treated_counts
from didmatch._staggered.balance import shown_covariates
from didmatch._staggered.weighting import Side, Weighed, Weighting
from didmatch._types import Floats


def weighting(steps: Steps, choices: Choices) -> Weighting:
    """Weights are averaged over a cohort's treated steps, as often as its cells hold each.

    Scores and covariates are those of the first of these steps.
    """
    panel, terms, weighed = steps.layout.panel, [choices.x, choices.propensity], []
    counts = treated_counts(steps.layout)
    counts *= np.arange(1, len(panel.periods)) >= panel.clean[: len(counts), None]
    weights = _mean_weights(steps, counts)
    for cohort in np.flatnonzero(counts.any(axis=1)).tolist():
        step, members = int(panel.clean[cohort]) - 1, panel.members(cohort)
        pool = slice(int(panel.bounds[steps.changes.used[step].argmax()]), len(panel.units))
        scores = None
        if steps.odds is not None:
            score = partial(_scores, steps.odds, cohort, step)
            scores = score(members), score(pool)
        sides = Side(members, panel.weights[members]), Side(pool, weights[cohort, pool])
        weighed.append(Weighed(cohort, *sides, pool, scores))
    shown, varies = cache(partial(shown_covariates, panel, terms)), any(map(panel.varies, terms))
    return Weighting.of(panel, weighed, lambda cohort: shown(int(panel.clean[cohort]) * varies))


def _mean_weights(steps: Steps, counts: Floats) -> Floats:
    """Cohorts x units. A regression for each step implies weights; one for all steps does not."""
    everyone = slice(0, len(steps.layout.panel.units))
    if steps.odds is not None:
        found, shares = np.zeros((len(counts), everyone.stop)), counts / steps.divisor
        for block in steps.odds.sweep("Weights"):
            found[:, block.rows] += (
                block.weights * shares[:, block.stage.steps].sum(axis=1)[:, None]
            )
        return found
    if isinstance(steps.outcome, PeriodSlopes):
        each = zip(counts, steps.imbalance(), strict=True)
        return np.array([held @ steps.outcome.weights(own, everyone) for held, own in each])
    weights = steps.changes.counted(everyone)
    return counts / weights.sum(axis=1) @ weights


def _scores(odds: Odds, cohort: int, step: int, rows: slice) -> Side:
    """The probability of being in the cohort, for a unit that is in it or among its controls."""
    pi = odds.score.probabilities(step % len(odds.score), rows)
    pooled = (odds.shares[step] > 0) @ pi
    return Side(rows, pi[cohort] / np.maximum(pi[cohort] + pooled, 1e-100))
