"""Models of the probability pi_s of each group, given each step's covariates.

There is one fit for each step, or one for all if the covariates never change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from didmatch._estimators.aipw.columns import Standardised, by_unit, combine, members_among
from didmatch._numerics import logit
from didmatch._numerics.linear import with_intercept
from didmatch._panel.panel import Panel
from didmatch._parallel import run
from didmatch._types import Floats

_EXPONENT = 400  # at most, so that the product of two exponentials stays finite


class Pull(NamedTuple):
    """For each cohort g, a sum over units of `own` d pi_g - `pooled` d sum_s shares_s pi_s."""

    own: Floats
    pooled: Floats
    """Both are cohorts x units."""
    shares: Floats


@dataclass(frozen=True)
class _Logits:
    panel: Panel
    design: Floats
    """Fits x (1, covariates) x units."""
    fits: Sequence[logit.Logit]

    def __len__(self) -> int:
        return len(self.fits)


@dataclass(frozen=True)
class Ordered(_Logits):
    """logit P(G <= j) = a_j + b'x, the never treated being the top category.

    The odds against G <= j are exp(-a_j) exp(-b'x), so each factor is computed only once.
    """

    @cached_property
    def _ends(self) -> Floats:
        """Fits x the ends of the groups: exp(-a), with a from minus to plus infinity."""
        own = np.array([fit.coefficients[: self.panel.never] for fit in self.fits])
        return _against(np.pad(own, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)))

    @cached_property
    def _units(self) -> Floats:
        """Fits x units: exp(-b'x)."""
        slopes = np.array([fit.coefficients[self.panel.never :] for fit in self.fits])
        return _against(combine(slopes, self.design[:, 1:]), _EXPONENT - 100)

    def probabilities(self, fit: int, rows: slice) -> Floats:
        """Groups x units."""
        return np.diff(_below(self._ends[fit, :, None], self._units[fit, rows]), axis=0)

    def of_groups(self, groups: slice, rows: slice) -> Floats:
        """These groups x fits x units."""
        ends = self._ends.T[groups.start : groups.stop + 1, :, None]
        return np.diff(_below(ends, self._units[:, rows]), axis=0)

    def derivative(self, fit: int, rows: slice, pi: Floats, pull: Pull) -> Floats:
        """Cohorts x coefficients."""
        density = pi[:-1].copy()
        for j in range(1, len(density)):
            density[j] += density[j - 1]
        density *= 1 - density
        cohorts, x = np.arange(len(pull.own)), self.design[fit, 1:, rows]
        upper, lower = pull.own * density[: len(cohorts)], pull.own[1:] * density[cohorts[:-1]]
        rise = np.diff(pull.shares)
        in_thresholds = (pull.pooled @ density.T) * rise
        in_thresholds[cohorts, cohorts] += upper.sum(axis=1)
        in_thresholds[cohorts[1:], cohorts[:-1]] -= lower.sum(axis=1)
        upper[1:] -= lower
        upper += pull.pooled * (rise @ density)
        return np.hstack([in_thresholds, upper @ x.T])

    def influence(self, directions: Floats, rows: slice) -> Floats:
        """From cohorts x steps x coefficients to each unit's scores in those directions."""
        panel, units, cuts = self.panel, self._units[:, rows], self.panel.never
        low = _below(by_unit(panel, self._ends[:, :-1], rows), units)
        high = _below(by_unit(panel, self._ends[:, 1:], rows), units)
        in_low, in_high, in_index = logit.ordered_scores(low, high)
        in_slopes = in_index[:, None] * self.design[:, 1:, rows]
        scores = np.concatenate([in_low[:, None], in_high[:, None], in_slopes], axis=1)
        scores *= panel.weights[rows]
        found = np.empty((*directions.shape[:2], units.shape[1]))
        for group in range(panel.group[rows.start], panel.group[rows.stop - 1] + 1):
            # The outer ends are no coefficients, but their scores are zero.
            at = [max(group - 1, 0), min(group, cuts - 1), *range(cuts, directions.shape[2])]
            own = members_among(panel, group, rows)
            found[:, :, own] = combine(directions[:, :, at], scores[:, :, own])
        return found


def _against(index: Floats, limit: float = _EXPONENT) -> Floats:
    return np.exp(-np.clip(index, -limit, limit))


def _below(ends: Floats, units: Floats) -> Floats:
    """The cumulative probabilities."""
    odds = ends * units
    odds += 1
    return np.reciprocal(odds, out=odds)


@dataclass(frozen=True)
class Multinomial(_Logits):
    """log(pi_s / pi_never) = a_s + b_s'x."""

    def probabilities(self, fit: int, rows: slice) -> Floats:
        """Groups x units."""
        design = self.design[fit, :, rows]
        return logit.multinomial_probabilities(self.fits[fit].coefficients, design)

    def of_groups(self, groups: slice, rows: slice) -> Floats:
        """These groups x fits x units."""
        each = [self.probabilities(fit, rows)[groups].copy() for fit in range(len(self))]
        return np.stack(each, axis=1)

    def derivative(self, fit: int, rows: slice, pi: Floats, pull: Pull) -> Floats:
        """Cohorts x coefficients. The common denominator of the pi cancels from the odds."""
        x, cohorts = self.design[fit, :, rows], np.arange(len(pull.own))
        shared = (pi * pull.shares[:, None])[:-1, None] * x
        found = -(pull.pooled @ shared.reshape(-1, x.shape[1]).T).reshape(len(cohorts), -1, len(x))
        found[cohorts, cohorts] += (pull.own * pi[cohorts]) @ x.T
        return found.reshape(len(cohorts), -1)

    def influence(self, directions: Floats, rows: slice) -> Floats:
        """From cohorts x steps x coefficients to each unit's scores in those directions."""
        panel, found = self.panel, []
        chosen = by_unit(panel, np.eye(panel.never, panel.never + 1), rows)
        for fit, own in enumerate(np.split(directions, len(self), axis=1)):
            gap = (chosen - self.probabilities(fit, rows)[:-1]) * panel.weights[rows]
            found.append(own @ (gap[:, None] * self.design[fit, :, rows]).reshape(-1, gap.shape[1]))
        return np.concatenate(found, axis=1)


@dataclass(frozen=True)
class Learnt:
    """Fits x groups x units of probabilities, each unit's from a model that did not see it."""

    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def probabilities(self, fit: int, rows: slice) -> Floats:
        return self.values[fit, :, rows]

    def of_groups(self, groups: slice, rows: slice) -> Floats:
        return self.values[:, groups, rows].swapaxes(0, 1)


Score: TypeAlias = Ordered | Multinomial | Learnt


def fit_logits(
    panel: Panel, x: Standardised, multinomial: bool, n_jobs: int | None
) -> Ordered | Multinomial:
    """On all units, with no penalty and no trimming."""
    design = np.array([with_intercept(own.T) for own in x.at_steps])
    model = logit.fit_multinomial if multinomial else logit.fit_ordered
    task = partial(model, bounds=panel.bounds, weights=panel.weights)
    fits = list(run(task, list(design), n_jobs, "Propensities"))
    return Multinomial(panel, design, fits) if multinomial else Ordered(panel, design, fits)
