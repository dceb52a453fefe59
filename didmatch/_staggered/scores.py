"""Propensity and response models, and the words for what goes wrong with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didmatch._errors import count, listing
from didmatch._numerics.logit import Logit, expit, fit_logit
from didmatch._types import Floats, Ints

POOR_OVERLAP = 0.99
CERTAIN = 1 - 1e-6


def quoted(names: Sequence[str], which: Ints) -> str:
    return listing((repr(names[at]) for at in which), 3)


def collinearity(names: Sequence[str], which: Ints, model: str) -> list[str]:
    """The problem, if there is one, that these covariates were redundant."""
    text = f"{quoted(names, which)} is constant or collinear, and was left out of the {model} model"
    return [text] if len(which) else []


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
    highest: float
    stranded: float
    """The share of the treated whom the model separates from every control."""

    @classmethod
    def estimate(
        cls, design: Floats, treated: int, weights: Floats, names: Sequence[str]
    ) -> Propensity:
        """`design` is covariates x units, with the `treated` units first."""
        fit = fit_logit(design, (np.arange(len(weights)) < treated) * 1.0, weights)
        index = fit.coefficients @ design
        problems, highest = logit_problems(fit, names), float(expit(index[[index.argmax()]])[0])
        stranded = float((expit(index[:treated]) > CERTAIN).mean()) if len(fit.separating) else 0.0
        if highest > POOR_OVERLAP and not len(fit.separating) and len(names):
            extreme = int((expit(index) > POOR_OVERLAP).sum())
            pull = fit.coefficients[1:] * (design[1:, index.argmax()] - design[1:].mean(axis=1))
            problems.append(
                f"overlap is poor, chiefly in {names[pull.argmax()]!r}: {count(extreme, 'unit')} "
                f"with a propensity above {POOR_OVERLAP}"
            )
        return cls(fit, problems, highest, stranded)

    def score(self, design: Floats) -> Floats:
        return expit(self.fit.coefficients @ design)


def through_logit(fit: Logit, design: Floats, gap: Floats, derivative: Floats) -> Floats:
    """Estimates x units: their influence by way of a logit's coefficients.

    `gap` is weight x (event - probability), and `derivative` is coefficients x estimates.
    """
    return (derivative.T @ fit.inverse) @ (design * gap)
