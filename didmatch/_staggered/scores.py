"""Propensity, response and outcome models, and the words for what goes wrong with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didmatch._errors import count, listing
from didmatch._numerics.arrays import effective_count
from didmatch._numerics.linear import reduced_inverse
from didmatch._numerics.logit import Logit, expit, fit_logit
from didmatch._types import Floats, Ints

POOR_OVERLAP = 0.99
CERTAIN = 1 - 1e-6
TRIM = 0.995  # as in R's did, a control this likely to be treated gets no weight
FEW_EFFECTIVE = 10  # controls
_BEYOND = 0.05  # the share of a cohort whose scores may lie beyond every control's

METHODS = {
    "dr": "doubly robust",
    "ipw": "inverse probability weighting",
    "reg": "outcome regression",
    "improved": "doubly robust, with odds that balance the covariates exactly",
}


class Unidentified(Exception):
    """Some cells have no estimate. The arguments say why."""


def quoted(names: Sequence[str], which: Ints) -> str:
    return listing((repr(names[at]) for at in which), 3)


def collinearity(names: Sequence[str], which: Ints, model: str) -> list[str]:
    """The problem, if there is one, that these covariates were redundant."""
    text = f"{quoted(names, which)} is constant or collinear, and was left out of the {model} model"
    return [text] if len(which) else []


def regression_inverse(
    gram: Floats, size: int, centre: Floats, names: Sequence[str], who: str
) -> tuple[Floats, list[str]]:
    """For a regression on `size` of `who` that must predict at `centre`; and any problem."""
    inverse, redundant = reduced_inverse(gram)
    if len(gram) > 1 and size <= len(gram) - len(redundant):
        raise Unidentified(f"too few {who} for a regression on {listing(map(repr, names), 3)}")
    unknown = redundant[np.abs(gram @ inverse @ centre - centre)[redundant] > 1e-6]
    if len(unknown):
        problem = f"is constant or collinear among the {who}, but not in the cohort (separation)"
        raise Unidentified(f"{quoted(names, unknown - 1)} {problem}")
    return inverse, collinearity(names, redundant - 1, "outcome")


def logit_problems(fit: Logit, names: Sequence[str], model: str = "propensity") -> list[str]:
    """Collinearity, separation and failure to converge, each naming the covariates."""
    problems = collinearity(names, fit.collinear, model)
    if len(fit.separating) and fit.converged:
        problems.append(
            f"{quoted(names, fit.separating)} predicts some units perfectly in the {model} model "
            "(separation); coarsen or remove it"
        )
    if not fit.converged:
        problems.append(f"the {model} model on {listing(map(repr, names), 3)} did not converge")
    return problems


@dataclass(frozen=True)
class Propensity:
    """A logit of one cohort against its controls."""

    fit: Logit
    problems: list[str]
    stranded: float
    """The share of the treated whom the model separates from every control."""

    @classmethod
    def estimate(
        cls, design: Floats, treated: int, weights: Floats, names: Sequence[str]
    ) -> Propensity:
        """`design` is covariates x units, with the `treated` units first."""
        fit = fit_logit(design, (np.arange(len(weights)) < treated) * 1.0, weights)
        scores, problems = expit(fit.coefficients @ design), logit_problems(fit, names)
        if len(fit.separating):
            return cls(fit, problems, float((scores[:treated] > CERTAIN).mean()))
        if names and (poor := poor_overlap(scores, treated, weights)):
            extreme = design[1:, scores.argmax()] - design[1:].mean(axis=1)
            name = names[(fit.coefficients[1:] * extreme).argmax()]
            problems.append(f"overlap is poor, chiefly in {name!r}: {poor}")
        return cls(fit, problems, 0.0)

    @property
    def fails(self) -> bool:
        """Whether some of the treated have no control like them, so that no weights can serve."""
        return self.stranded > 0

    def score(self, design: Floats) -> Floats:
        return expit(self.fit.coefficients @ design)


def poor_overlap(scores: Floats, treated: int, weights: Floats) -> str:
    """What is wrong with the weights that the controls get, if anything. The treated come first.

    A high score alone is harmless: where most units are treated, all scores are high.
    """
    own, controls = weights[:treated], weights[treated:]
    odds = scores[treated:] / (1 - scores[treated:])
    effective, plain = map(effective_count, (controls * odds, controls))
    if effective < FEW_EFFECTIVE < min(plain / 2, treated / 3):
        return f"the controls count as only {effective:.1f} units"
    high = max(POOR_OVERLAP, 1 - 0.1 * controls.sum() / weights.sum())
    if heavy := int((scores[treated:] > high).sum()):
        return f"{count(heavy, 'control')} with a propensity above {POOR_OVERLAP}"
    beyond = scores[:treated] > max(high, scores[treated:].max())
    if own @ beyond > _BEYOND * own.sum():
        return f"{count(beyond.sum(), 'treated unit')} with a propensity above that of any control"
    return ""


def trimmed_odds(scores: Floats) -> Floats:
    return np.divide(scores, 1 - scores, out=np.zeros(len(scores)), where=scores < TRIM)


def through_logit(fit: Logit, design: Floats, gap: Floats, derivative: Floats) -> Floats:
    """Estimates x units: their influence by way of a logit's coefficients.

    `gap` is weight x (event - probability), and `derivative` is coefficients x estimates.
    """
    return (derivative.T @ fit.inverse) @ (design * gap)
