"""Binary, proportional-odds and multinomial logits by Newton's method, reporting what goes wrong.

statsmodels fits all three, but its ordered model differentiates numerically and takes minutes where
this takes a fraction of a second, and its multinomial takes no weights. The tests check each
against it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didmatch._numerics.basis import steady_basis
from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import pseudo_inverse
from didmatch._types import Floats, Ints

MAX_STEPS = 100
_BLOCK = 1 << 13  # units
_TOLERANCE = 1e-11  # on the gain in mean log-likelihood that the last step promised

_Derivatives = tuple[float, Floats, Floats]
"""The log-likelihood, its gradient and the information."""


@dataclass(frozen=True)
class Logit:
    """A fit on the rows of a design whose first row is the intercept.

    Coefficients, and rows of `inverse`, are zero for covariates that were collinear. An ordered
    logit has its thresholds in place of the intercept. A multinomial one has the coefficients of
    each category but the last, end to end.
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


class _Parameters(NamedTuple):
    """Newton's method works on a steady basis of the design. This leads back from it."""

    back: Floats
    """Reported x working parameters."""
    reported: Ints
    working: Ints
    """The row of the design that each parameter of either kind multiplies."""


def fit_logit(design: Floats, event: Floats, weights: Floats) -> Logit:
    """Maximum likelihood for a 0/1 event. `design` is covariates x units."""
    z, parameters = _steadied(design)

    def derivatives(beta: Floats) -> _Derivatives:
        likelihood, gradient, information = 0.0, np.zeros(len(z)), np.zeros((len(z), len(z)))
        for rows in blocks(len(event), _BLOCK):
            p = expit(beta @ z[:, rows])
            gap, w = event[rows] - p, weights[rows]
            likelihood += float(w @ np.log(1 + 1e-15 - np.abs(gap)))
            gradient += z[:, rows] @ (w * gap)
            information += (z[:, rows] * (w * p * (1 - p))) @ z[:, rows].T
        return likelihood, gradient, information

    start, share = np.zeros(len(z)), weights @ event / weights.sum()
    start[0] = np.log(share / (1 - share))
    return _maximise(derivatives, start, weights.sum(), parameters)


def fit_ordered(design: Floats, bounds: Ints, weights: Floats) -> Logit:
    """logit P(category <= j) = a_j + b'x, for units sorted by category; `bounds` delimit them."""
    (z, own), cuts = _steadied(design), len(bounds) - 2
    x, category = z[1:], np.repeat(np.arange(cuts + 1), np.diff(bounds))

    def derivatives(theta: Floats) -> _Derivatives:
        if (np.diff(theta[:cuts]) <= 0).any():
            return -np.inf, np.zeros(0), np.zeros(0)
        found = [
            _ordered(theta, category[rows], x[:, rows], weights[rows])
            for rows in blocks(len(weights), _BLOCK)
        ]
        likelihood, gradient, information = map(sum, zip(*found, strict=True))
        return float(likelihood), np.asarray(gradient), np.asarray(information)

    back = np.zeros((cuts + len(design) - 1, cuts + len(x)))
    back[:cuts, :cuts], back[:cuts, cuts:] = np.eye(cuts), own.back[0, 1:]
    back[cuts:, cuts:] = own.back[1:, 1:]
    reported, working = (np.pad(rows, (cuts - 1, 0)) for rows in (own.reported, own.working))
    below = np.cumsum(np.add.reduceat(weights, bounds[:-1]))[:-1] / weights.sum()
    start = np.concatenate([np.log(below / (1 - below)), np.zeros(len(x))])
    return _maximise(derivatives, start, weights.sum(), _Parameters(back, reported, working))


def _ordered(theta: Floats, category: Ints, x: Floats, w: Floats) -> _Derivatives:
    """A unit bears on the slopes, and on the thresholds below and above its category."""
    cuts = len(theta) - len(x)
    index, padded = theta[cuts:] @ x, np.concatenate([[-np.inf], theta[:cuts], [np.inf]])
    low, high = expit(padded[category] + index), expit(padded[category + 1] + index)
    in_low, in_high, in_index = ordered_scores(low, high)
    below, above = w * low * (1 - low), w * high * (1 - high)
    present = np.arange(category[0], category[-1] + 1)

    def by_category(values: Floats) -> Floats:
        sums = np.zeros((*values.shape[:-1], cuts + 1))
        sums[..., present] = np.add.reduceat(values, np.searchsorted(category, present), axis=-1)
        return sums

    def by_threshold(as_lower: Floats, as_upper: Floats) -> Floats:
        return by_category(as_lower)[..., 1:] + by_category(as_upper)[..., :-1]

    shared = -w * in_low * in_high
    neighbours = np.diag(by_category(shared)[1:-1], 1)
    thresholds = np.diag(by_threshold(below + shared, above + shared)) - neighbours - neighbours.T
    x_below, x_above = x * below, x * above
    mixed = by_threshold(x_below, x_above)
    return (
        float(w @ np.log(np.maximum(high - low, 1e-100))),
        np.concatenate([by_threshold(w * in_low, w * in_high), x @ (w * in_index)]),
        np.block([[thresholds, mixed.T], [mixed, (x_below + x_above) @ x.T]]),
    )


def ordered_scores(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The gradient of a unit's log-likelihood in its lower threshold, its upper one and its index.

    `low` and `high` are the cumulative probabilities on either side of its category.
    """
    p = np.maximum(high - low, 1e-100)
    return low * (low - 1) / p, high * (1 - high) / p, 1 - low - high


def fit_multinomial(design: Floats, bounds: Ints, weights: Floats) -> Logit:
    """log P(j) / P(last) = b_j'x, for units sorted by category; `bounds` delimit them."""
    (z, own), others = _steadied(design), len(bounds) - 2
    category, size = np.repeat(np.arange(others + 1), np.diff(bounds)), others * len(z)

    def derivatives(theta: Floats) -> _Derivatives:
        likelihood, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
        by_pair, each = information.reshape(others, len(z), others, len(z)), np.arange(others)
        for rows in blocks(len(weights), max(256, 8 * _BLOCK // size)):
            x, w, chosen = z[:, rows], weights[rows], category[rows]
            p = multinomial_probabilities(theta, x)
            likelihood += float(w @ np.log(np.maximum(p[chosen, np.arange(len(w))], 1e-300)))
            gradient += (((each[:, None] == chosen) - p[:-1]) @ (x * w).T).ravel()
            products = p[:-1, None] * x
            by_pair[each, :, each] += products @ (x * w).T
            rooted = products.reshape(size, -1) * np.sqrt(w)
            information -= rooted @ rooted.T
        return likelihood, gradient, information

    start, mass = np.zeros((others, len(z))), np.add.reduceat(weights, bounds[:-1])
    start[:, 0] = np.log(mass[:-1] / mass[-1])
    reported, working = (np.tile(rows, others) for rows in (own.reported, own.working))
    parameters = _Parameters(np.kron(np.eye(others), own.back), reported, working)
    return _maximise(derivatives, start.ravel(), weights.sum(), parameters)


def multinomial_probabilities(coefficients: Floats, design: Floats) -> Floats:
    """Categories x units."""
    index = np.vstack([coefficients.reshape(-1, len(design)) @ design, np.zeros(design.shape[1])])
    odds = np.exp(index - index.max(axis=0))
    return odds / odds.sum(axis=0)


def _steadied(design: Floats) -> tuple[Floats, _Parameters]:
    kept, matrix = steady_basis(design)
    is_steady = np.array_equal(matrix, np.eye(len(design)))
    parameters = _Parameters(matrix.T, np.arange(len(design)), kept)
    return design if is_steady else matrix @ design, parameters


def _maximise(
    derivatives: Callable[[Floats], _Derivatives],
    theta: Floats,
    total: float,
    parameters: _Parameters,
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
    back, reported, working = parameters
    separating = reported[:0]
    if np.abs(step[working > 0]).max(initial=0) > 1e-3:
        drift = np.abs(back @ step) * (reported > 0)
        separating = np.unique(reported[drift > 0.1 * drift.max()]) - 1
    elif converged:
        inverse = pseudo_inverse(derivatives(theta)[2], 1e-15)[0]
    collinear = np.array(sorted(set(reported.tolist()) - set(working.tolist())), dtype=np.intp) - 1
    return Logit(back @ theta, back @ inverse @ back.T, collinear, separating, converged)
