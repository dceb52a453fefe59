"""The interval when no later step of the gap in trends exceeds M times the largest earlier one.

Any earlier step, with either sign, may be the largest: each is a branch, and the interval spans
what the branches accept. A branch tests its inequalities with the hybrid of Andrews, Roth and
Pakes (2023). Here that test's linear program has four vertices that matter, so its statistic is
the largest of four candidates, each linear in the estimates.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from didmatch._inference.sensitivity.study import Study
from didmatch._types import Floats, Mask

_FIRST_STAGE = 0.1  # the share of the test's size that its least favourable stage uses
_ANGLES = np.linspace(0, 2 * np.pi, 2_000, endpoint=False)
_CIRCLE = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_GRID, _FINER_GRID, _REFINEMENTS = 2_001, 201, 3
_LEAST_SD = 1e-9  # stands in for the zero that a singular covariance can give


class Relative:
    """Intervals for one study and level, in the study's units."""

    def __init__(self, study: Study, level: float) -> None:
        differences, before = study.differences(1), study.before
        self.level, self._estimate = level, study.estimate
        self._noise = study.target @ study.root
        self._earlier_steps = differences[:before] @ study.values
        self._earlier_noise, self._later_noise = np.split(differences @ study.root, [before])
        # The target is the sum of the later steps with these weights, none of them negative.
        self._weights = np.cumsum(study.target[before:][::-1])[::-1]

    def interval(self, bound: float) -> tuple[float, float]:
        if bound == 0:
            half = scipy.special.ndtri((1 + self.level) / 2)
            return self._estimate - half, self._estimate + half
        branches = [
            self._branch(sign * bound * step, sign * bound * noise)
            for step, noise in zip(self._earlier_steps, self._earlier_noise, strict=True)
            for sign in (1, -1)
        ]
        below, above = (_furthest(branches, side) for side in (-1, 1))
        return self._estimate - below, self._estimate + above

    def _branch(self, limit: float, limit_noise: Floats) -> _Branch:
        """The test that no later step exceeds `limit` in size, itself an estimate."""
        sd_up, sd_down = (
            np.maximum(np.linalg.norm(self._later_noise - sign * limit_noise, axis=1), _LEAST_SD)
            for sign in (1, -1)
        )
        total, widths = self._weights.sum(), sd_up + sd_down
        spread_up, spread_down = self._weights @ sd_up, self._weights @ sd_down
        # Each candidate's loadings on the estimate less the hypothesis, and on the limit.
        loadings = np.array(
            [
                np.array([1, -total]) / spread_up,
                np.array([-1, -total]) / spread_down,
                np.array([0, -2]) / widths.min(),
                np.array([0, -2]) / widths.max(),
            ]
        )
        noise = np.array([self._noise, limit_noise])
        return _Branch(loadings, limit, noise @ noise.T, 1 - self.level)


@dataclass(frozen=True)
class _Branch:
    """One branch's test. A hypothesis is given as its distance from the estimate."""

    loadings: Floats
    limit: float
    covariance: Floats
    """Of the estimate and the limit."""
    size: float

    @cached_property
    def critical(self) -> float:
        """The first stage's quantile of the largest candidate, when all have mean zero.

        They depend on two normals, whose squared radius is exponential at every angle.
        """
        values, vectors = np.linalg.eigh(self.covariance)
        reach = (self.loadings @ (vectors * np.sqrt(np.maximum(values, 0))) @ _CIRCLE).max(axis=0)
        reach = reach[reach > 1e-12 * reach.max()]

        def beyond(quantile: float) -> float:
            share = np.exp(-0.5 * (quantile / reach) ** 2).sum() / len(_ANGLES)
            return share - _FIRST_STAGE * self.size

        return scipy.optimize.brentq(beyond, 0, 40 * reach.max(), xtol=1e-13 * reach.max())

    def distance(self, side: int, statistic: float) -> float:
        """How far below (-1) or above (1) the estimate a hypothesis has this statistic."""
        on_gap, on_limit = self.loadings[0 if side < 0 else 1]
        return (statistic - on_limit * self.limit) / abs(on_gap)

    def accepts(self, distances: Floats) -> Mask:
        candidates = self.loadings[:, 1:] * self.limit - self.loadings[:, :1] * distances
        largest, statistic = candidates.argmax(axis=0), candidates.max(axis=0)
        covariance = self.loadings @ self.covariance @ self.loadings.T
        variance = np.diag(covariance)[largest]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # Given which candidate is largest, it is a normal truncated where another overtakes it.
            slope = covariance[:, largest] / variance
            crossing = (candidates - slope * statistic) / (1 - slope)
            low = np.where(slope < 1 - 1e-10, crossing, -np.inf).max(axis=0)
            high = np.where(slope > 1 + 1e-10, crossing, np.inf).min(axis=0)
            ends = np.array([low, statistic, np.minimum(high, self.critical)])
            from_low, from_statistic, from_high = scipy.special.log_ndtr(-ends / np.sqrt(variance))
            p_value = (
                np.exp(from_statistic - from_low)
                * np.expm1(from_high - from_statistic)
                / np.expm1(from_high - from_low)
            )
        first = _FIRST_STAGE * self.size
        passes = (statistic <= self.critical) & (p_value >= (self.size - first) / (1 - first))
        return (statistic <= 0) | passes

    def furthest(self, side: int) -> float:
        """The last accepted distance on one side. What it accepts need not be an interval."""
        start, stop = -self.distance(-side, self.critical), self.distance(side, self.critical)
        found = -np.inf
        for points in (_GRID, *[_FINER_GRID] * _REFINEMENTS):
            grid = np.linspace(start, stop, points)
            accepted = np.flatnonzero(self.accepts(side * grid))
            if len(accepted) == 0:
                break
            found = start = grid[accepted[-1]]
            stop = grid[min(accepted[-1] + 1, points - 1)]
        return found


def _furthest(branches: list[_Branch], side: int) -> float:
    """The furthest that any branch accepts. Those that cannot get further are not searched."""
    # No candidate has a variance above 1, so Bonferroni's quantile is above every critical value.
    ceiling = -scipy.special.ndtri(_FIRST_STAGE * branches[0].size / 4)
    best = -np.inf
    for branch in sorted(branches, key=lambda branch: -branch.distance(side, ceiling)):
        if branch.distance(side, ceiling) <= best:
            break
        if branch.distance(side, branch.critical) > best:
            best = max(best, branch.furthest(side))
    return best
