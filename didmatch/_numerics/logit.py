"""Binary and proportional-odds logits by Newton's method, reporting what goes wrong.

statsmodels fits both, but its ordered model differentiates numerically and takes minutes where
these take a fraction of a second. The tests check both against it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import independent, pseudo_inverse
from didmatch._types import Floats, Ints

MAX_STEPS = 100
_TOLERANCE = 1e-11  # on the gain in mean log-likelihood that the last step promised

_Derivatives = tuple[float, Floats, Floats]
"""The log-likelihood, its gradient and the information."""


@dataclass(frozen=True)
class Logit:
    """A fit on the rows of a design whose first row is the intercept.

    Coefficients, and rows of `inverse`, are zero for covariates that were collinear. An ordered
    logit has its thresholds in place of the intercept.
    """

    coefficients: Floats
    inverse: Floats
    """The inverse of the information."""
    collinear: Ints
    separating: Ints
    """The covariates whose coefficients run off to infinity."""
    converged: bool


def expit(index: Floats) -> Floats:
    """The logistic function, never exactly 0 or 1."""
    odds = np.exp(-np.minimum(np.maximum(index, -600), 36))
    odds += 1
    return np.reciprocal(odds, out=odds)


def fit_logit(design: Floats, event: Floats, weights: Floats) -> Logit:
    """Maximum likelihood for a 0/1 event. `design` is covariates x units."""
    kept = independent(design @ design.T)
    z = design if len(kept) == len(design) else design[kept]

    def derivatives(beta: Floats) -> _Derivatives:
        likelihood, gradient, information = 0.0, np.zeros(len(z)), np.zeros((len(z), len(z)))
        for rows in blocks(len(event), 1 << 13):
            p = expit(beta @ z[:, rows])
            gap, w = event[rows] - p, weights[rows]
            likelihood += float(w @ np.log(1 + 1e-15 - np.abs(gap)))
            gradient += z[:, rows] @ (w * gap)
            information += (z[:, rows] * (w * p * (1 - p))) @ z[:, rows].T
        return likelihood, gradient, information

    start, share = np.zeros(len(kept)), weights @ event / weights.sum()
    start[0] = np.log(share / (1 - share))
    return _maximise(derivatives, start, weights.sum(), kept, len(design), 1)


def fit_ordered(design: Floats, bounds: Ints, weights: Floats) -> Logit:
    """logit P(category <= j) = a_j + b'x, for units sorted by category; `bounds` delimit them."""
    kept, cuts = independent(design @ design.T), len(bounds) - 2
    x, size = design[kept[1:]], cuts + len(kept) - 1

    def derivatives(theta: Floats) -> _Derivatives:
        likelihood, gradient, information = 0.0, np.zeros(size + 2), np.zeros((size + 2, size + 2))
        if (np.diff(theta[:cuts]) <= 0).any():
            return -np.inf, gradient, information
        for j in range(cuts + 1):
            at = np.r_[j, j + 1, cuts + 2 : size + 2]  # thresholds are padded at both ends
            for rows in blocks(bounds[j + 1] - bounds[j], 1 << 13):
                rows = slice(bounds[j] + rows.start, bounds[j] + rows.stop)
                index, w = theta[cuts:] @ x[:, rows], weights[rows]
                low, high, p = _category(theta[:cuts], j, index)
                score = _score(low, high, p, x[:, rows])
                likelihood += float(w @ np.log(p))
                gradient[at] += score @ w
                information[np.ix_(at, at)] += _curvature(low, high, score, x[:, rows], w)
        real = np.r_[1 : cuts + 1, cuts + 2 : size + 2]
        return likelihood, gradient[real], information[np.ix_(real, real)]

    below = np.cumsum(np.add.reduceat(weights, bounds[:-1]))[:-1] / weights.sum()
    start = np.concatenate([np.log(below / (1 - below)), np.zeros(len(x))])
    places = np.concatenate([np.arange(cuts), cuts - 1 + kept[1:]])
    return _maximise(derivatives, start, weights.sum(), places, cuts + len(design) - 1, cuts)


def ordered_scores(fit: Logit, category: int, design: Floats) -> Floats:
    """Parameters x units: the gradient of the log-likelihood of units in one category."""
    cuts = len(fit.coefficients) - len(design) + 1
    index = fit.coefficients[cuts:] @ design[1:]
    own = _score(*_category(fit.coefficients[:cuts], category, index), design[1:])
    thresholds = np.zeros((cuts + 2, len(index)))
    thresholds[category : category + 2] = own[:2]
    return np.vstack([thresholds[1:-1], own[2:]])


def _category(thresholds: Floats, j: int, index: Floats) -> tuple[Floats, Floats, Floats]:
    """The cumulative probabilities on either side of category j, and its own."""
    low = expit(thresholds[j - 1] + index) if j else np.zeros(len(index))
    high = expit(thresholds[j] + index) if j < len(thresholds) else np.ones(len(index))
    return low, high, np.maximum(high - low, 1e-100)


def _score(low: Floats, high: Floats, p: Floats, x: Floats) -> Floats:
    """In the lower threshold, the upper one and the slopes."""
    return np.vstack([-low * (1 - low) / p, high * (1 - high) / p, x * (1 - low - high)])


def _curvature(low: Floats, high: Floats, score: Floats, x: Floats, w: Floats) -> Floats:
    below, above, shared = w * low * (1 - low), w * high * (1 - high), -(w * score[0]) @ score[1]
    information = np.empty((len(score), len(score)))
    information[:2, :2] = [[below.sum() + shared, -shared], [-shared, above.sum() + shared]]
    information[2:, 0], information[2:, 1] = x @ below, x @ above
    information[:2, 2:] = information[2:, :2].T
    information[2:, 2:] = (x * (below + above)) @ x.T
    return information


def _maximise(
    derivatives: Callable[[Floats], _Derivatives],
    theta: Floats,
    total: float,
    places: Ints,
    size: int,
    intercepts: int,
) -> Logit:
    """Under separation the gain dies out while the steps stay long: that is how we tell."""
    likelihood, gradient, information = derivatives(theta)
    converged = False
    for _ in range(MAX_STEPS):
        inverse = pseudo_inverse(information, 1e-15)[0]
        step = inverse @ gradient
        if converged := bool(gradient @ step < _TOLERANCE * total):
            theta = theta + step
            break
        length = 1.0
        while (trial := derivatives(theta + length * step))[0] < likelihood and length > 1e-10:
            length /= 2
        if trial[0] < likelihood:
            break
        theta, (likelihood, gradient, information) = theta + length * step, trial
    drift = np.abs(step[intercepts:])
    running = (drift > 0.1 * drift.max(initial=0)) & (drift.max(initial=0) > 1e-3)
    if converged and not running.any():
        inverse = pseudo_inverse(derivatives(theta)[2], 1e-15)[0]
    coefficients, full = np.zeros(size), np.zeros((size, size))
    coefficients[places], full[np.ix_(places, places)] = theta, inverse
    slopes = places[intercepts:] - intercepts
    return Logit(
        coefficients,
        full,
        np.setdiff1d(np.arange(size - intercepts), slopes),
        slopes[running],
        converged,
    )
