"""The shortest fixed-length interval when the gap in trends bends by at most M in each period.

With D the second differences of the path, an estimator a'b has bounded bias only if a = D'h. Its
worst bias is then M sum|h|. The target fixes the entries of h from the reference on; the earlier
ones are chosen to trade that bias against variance.
"""

from __future__ import annotations

import numpy as np
import scipy

from didmatch._inference.sensitivity.study import Study
from didmatch._types import Floats

_LEAST_PENALTY = 1e-9  # as a share of the penalty at which no earlier entry is used


class Smoothness:
    """Intervals for one study and level. Bounds and intervals are in the study's units."""

    def __init__(self, study: Study, level: float) -> None:
        bends, free = study.differences(2), study.before - 1
        effects = slice(study.before, None)
        fixed = scipy.linalg.solve_triangular(bends[free:, effects].T, study.target[effects])
        noise, estimates = (bends @ study.root).T, bends @ study.values
        self.level = level
        self.least_bias = float(np.abs(fixed).sum())
        """For each unit of M: that of extending the line through the last two untreated periods."""
        self._estimate, self._free_estimates = estimates[free:] @ fixed, estimates[:free]
        self._noise, self._free_noise = noise[:, free:] @ fixed, noise[:, :free]

    def interval(self, bound: float) -> tuple[float, float]:
        free = self._best(bound)
        centre = self._estimate + self._free_estimates @ free
        sd, bias = self._sd(free), self._bias(free, bound)
        half = bias + sd * _margin(bias, sd, self.level)
        return centre - half, centre + half

    def clearance(self, bound: float) -> float:
        """How far the interval stays from zero; negative if it covers zero."""
        low, high = self.interval(bound)
        return max(low, -high)

    @property
    def is_degenerate(self) -> bool:
        """Whether a singular covariance lets some estimator appear to have no variance."""
        return self._sd(self._best(0)) < 1e-6

    def _sd(self, free: Floats) -> float:
        return float(np.linalg.norm(self._noise + self._free_noise @ free))

    def _bias(self, free: Floats, bound: float) -> float:
        return bound * (self.least_bias + float(np.abs(free).sum()))

    def _best(self, bound: float) -> Floats:
        """The free entries that give the shortest interval.

        The estimators of least variance for their bias form a lasso path. The best lies where the
        lasso's penalty equals the rate at which the interval's length trades bias for variance.
        """
        x, y = self._free_noise, self._noise
        highest = np.abs(x.T @ y).max(initial=0)
        if highest == 0:
            return np.zeros(x.shape[1])
        if bound == 0:
            return -np.linalg.lstsq(x, y, rcond=None)[0]

        def excess(log_penalty: float) -> float:
            penalty = np.exp(log_penalty)
            free = _lasso(x, y, penalty)
            sd = self._sd(free)
            in_bias, in_sd = _slopes(self._bias(free, bound), sd, self.level)
            return in_sd - in_bias * bound * sd / penalty

        low, high = np.log(highest * _LEAST_PENALTY), np.log(highest)
        if excess(high) <= 0:
            return np.zeros(x.shape[1])
        best = low if excess(low) >= 0 else scipy.optimize.brentq(excess, low, high, xtol=1e-10)
        return _lasso(x, y, np.exp(best))


def _lasso(x: Floats, y: Floats, penalty: float) -> Floats:
    """The h that minimises |y + xh|^2 / 2 + penalty * sum|h|, exactly, whatever the rank of x.

    The residual is the point nearest to y at which no |x'residual| exceeds the penalty. Such a
    problem of least distance is one of non-negative least squares, and h holds its multipliers.
    """
    size = np.linalg.norm(y)
    signed = np.hstack([x, -x])
    violation = -(penalty + y @ signed) / size
    system, last = np.vstack([signed, violation]), np.append(np.zeros(len(y)), 1.0)
    solution = scipy.optimize.nnls(system, last, maxiter=30 * system.shape[1])[0]
    up, down = np.split(solution * size / (1 - violation @ solution), 2)
    return up - down


def _margin(bias: float, sd: float, level: float) -> float:
    """The standard deviations to add to the bias, for the quantile of |N(bias, sd^2)|."""
    ndtr, ndtri = scipy.special.ndtr, scipy.special.ndtri
    one_sided, two_sided = ndtri(level), ndtri((1 + level) / 2)
    if bias >= 10 * sd:
        return float(one_sided)

    def uncovered(margin: float) -> float:
        return ndtr(-margin) + ndtr(-margin - 2 * bias / sd) - (1 - level)

    return scipy.optimize.brentq(uncovered, one_sided - 0.01, two_sided + 0.01, xtol=1e-14)


def _slopes(bias: float, sd: float, level: float) -> tuple[float, float]:
    """The derivatives of the interval's half-length in the bias and in the standard deviation."""
    margin = _margin(bias, sd, level)
    if bias >= 10 * sd:
        return 1.0, margin
    ratio = bias / sd
    in_bias = np.tanh((ratio + margin) * ratio)
    return in_bias, margin + ratio * (1 - in_bias)
