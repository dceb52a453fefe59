"""A weighted probit by Newton's method.

statsmodels weights a probit only as a GLM, whose import and iterations cost more than all the
rest of kernel matching. The tests check this against it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from didmatch._numerics.linear import pseudo_inverse
from didmatch._numerics.logit import MAX_STEPS, Logit
from didmatch._types import Floats, Mask

_LOGIT_OVER_PROBIT = 1.7  # roughly, the ratio of their coefficients
_TAIL = 8  # an index beyond which the probability is 0 or 1 in double precision
_TOLERANCE = 1e-11  # on the gain in mean log-likelihood that the last step promised


def probit(index: Floats) -> tuple[Floats, Floats]:
    """The probability, and the derivative of its log odds."""
    index = np.clip(index, -_TAIL, _TAIL)
    tail = scipy.special.ndtr(-np.abs(index))
    density = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
    return np.where(index > 0, 1 - tail, tail), density / (tail * (1 - tail))


def fit_probit(design: Floats, event: Mask, weights: Floats, logit: Logit) -> Logit:
    """Starting from the logit of the same data, and on the covariates that it kept."""
    kept = np.setdiff1d(np.arange(len(design)), logit.collinear + 1)
    signed = design[kept] * np.where(event, 1, -1)
    beta, converged = logit.coefficients[kept] / _LOGIT_OVER_PROBIT, False
    likelihood, gradient, curvature = _derivatives(beta, signed, weights)
    for _ in range(MAX_STEPS):
        step = pseudo_inverse(curvature, 1e-15)[0] @ gradient
        if converged := bool(gradient @ step < _TOLERANCE * weights.sum()):
            beta = beta + step
            break
        while (trial := _derivatives(beta + step, signed, weights))[0] < likelihood:
            step /= 2
        beta, (likelihood, gradient, curvature) = beta + step, trial
    coefficients, inverse = np.zeros(len(design)), np.zeros((len(design), len(design)))
    coefficients[kept], inverse[np.ix_(kept, kept)] = beta, pseudo_inverse(curvature, 1e-15)[0]
    return replace(logit, coefficients=coefficients, inverse=inverse, converged=converged)


def _derivatives(beta: Floats, signed: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
    """The log-likelihood, its gradient and the observed information."""
    index = beta @ signed
    logs = scipy.special.log_ndtr(index)
    mills = np.exp(-(index**2) / 2 - logs) / np.sqrt(2 * np.pi)
    weighted = signed * (weights * mills)
    return float(weights @ logs), weighted.sum(axis=1), (weighted * (mills + index)) @ signed.T
