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
_GRID, _ROUNDS = 501, 4  # each round searches the last step of the one before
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
        branches = self._branches(bound)
        below, above = (_furthest(branches, side) for side in (-1, 1))
        return self._estimate - below, self._estimate + above

    def clearance(self, bound: float) -> float:
        """How far the interval stays from zero, or a floor of that; negative if it covers zero."""
        needed, side = abs(self._estimate), -1 if self._estimate > 0 else 1
        if bound == 0:
            return needed - scipy.special.ndtri((1 + self.level) / 2)
        branches = self._branches(bound)
        floor = needed - max(branch.distance(side, branch.ceiling) for branch in branches)
        return floor if floor > 0 else needed - _furthest(branches, side)

    def _branches(self, bound: float) -> list[_Branch]:
        return [
            self._branch(sign * bound * step, sign * bound * noise)
            for step, noise in zip(self._earlier_steps, self._earlier_noise, strict=True)
            for sign in (1, -1)
        ]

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
    def ceiling(self) -> float:
        """Bonferroni's bound on `critical`. The last two candidates rise and fall together."""
        variances = np.einsum("ij,jk,ik->i", self.loadings, self.covariance, self.loadings)
        return -scipy.special.ndtri(_FIRST_STAGE * self.size / 3) * np.sqrt(variances.max())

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

        return scipy.optimize.brentq(beyond, 0, 1.01 * self.ceiling, xtol=1e-12 * self.ceiling)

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

    def furthest(self, side: int, best: float) -> float:
        """The last accepted distance on one side, if that is beyond `best`; or else `best`.

        What a branch accepts need not be an interval, so a grid comes first.
        """
        start = max(best, -self.distance(-side, self.critical))
        stop = self.distance(side, self.critical)
        for _ in range(_ROUNDS):
            if start >= stop:
                break
            grid = np.linspace(start, stop, _GRID)
            accepted = np.flatnonzero(self.accepts(side * grid))
            if len(accepted) == 0:
                break
            best = start = grid[accepted[-1]]
            stop = grid[min(accepted[-1] + 1, _GRID - 1)]
        return best


def _furthest(branches: list[_Branch], side: int) -> float:
    """The furthest that any branch accepts. Only those that may get further are tried."""
    # A branch whose limit is not negative accepts as far as its statistic is zero.
    best = max(branch.distance(side, 0) for branch in branches)
    for branch in sorted(branches, key=lambda branch: -branch.distance(side, branch.ceiling)):
        if branch.distance(side, branch.ceiling) <= best:
            break
        best = branch.furthest(side, best)
    return best
