"""The controls' weights, o = pi_g q_G / sum_{s in C} pi_s q_s, and where they grow too large."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from didmatch._estimators.aipw.columns import Standardised, members_among
from didmatch._estimators.aipw.outcome import untreated
from didmatch._estimators.aipw.propensity import Score
from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import pseudo_inverse
from didmatch._parallel import progress
from didmatch._staggered.layout import Layout
from didmatch._staggered.scores import POOR_OVERLAP
from didmatch._types import Floats, Mask

_BLOCK_ENTRIES = 1 << 15
_LEAST = 1e-30  # stands for a probability that was rounded to zero


class Stage(NamedTuple):
    """Steps that share one propensity model and one pool of controls, and so their weights."""

    steps: slice
    fit: int
    first: int
    """The pool is this group and all later ones."""


class Block(NamedTuple):
    """Some of a stage's controls. The arrays are cohorts x units, unless noted."""

    stage: Stage
    rows: slice
    pi: Floats
    """Groups x units."""
    pooled: Floats
    """Units: the sum of pi_s q_s over the whole pool."""
    total: Floats
    """The same without the cohort itself."""
    weights: Floats
    """o times the sampling weight."""


def stages(pools: Mask, vary: bool) -> list[Stage]:
    """From steps x groups. If the covariates `vary`, each step stands alone."""
    first = pools.argmax(axis=1)
    starts = np.flatnonzero(np.diff(first, prepend=-1) + vary).tolist()
    ends = [*starts[1:], len(pools)]
    return [Stage(slice(k, e), k * vary, int(first[k])) for k, e in zip(starts, ends, strict=True)]


@dataclass(frozen=True)
class Odds:
    """They are computed a block at a time, since cohorts x steps x units would fill memory."""

    layout: Layout
    score: Score
    precision: Floats

    @cached_property
    def stages(self) -> list[Stage]:
        return stages(untreated(self.layout), len(self.score) > 1)

    @cached_property
    def shares(self) -> Floats:
        """Steps x groups: q for those in the pool."""
        return untreated(self.layout) * self.precision

    @cached_property
    def unit_weights(self) -> Floats:
        return self.layout.panel.weights * self.precision[self.layout.panel.group]

    def sweep(self, label: str) -> Iterator[Block]:
        """Every control of every stage, once."""
        panel, cohorts = self.layout.panel, len(self.layout.panel.cohorts)
        for stage, units, pi in _probabilities(self.layout, self.score, label):
            skipped = max(int(panel.bounds[stage.first]) - units.start, 0)
            if skipped >= pi.shape[1]:
                continue
            rows, pi = slice(units.start + skipped, units.stop), pi[:, skipped:]
            shares = self.shares[stage.steps.start]
            pooled = shares @ pi
            total = _less(pooled, shares[:cohorts, None] * pi[:cohorts])
            weights = pi[:cohorts] * self.unit_weights[rows]
            weights /= total
            yield Block(stage, rows, pi, pooled, total, self.not_own(weights, rows))

    def not_own(self, values: Floats, rows: slice) -> Floats:
        """Set to zero, in cohorts x units, each cohort's own units: they are not its controls."""
        group = self.layout.panel.group[rows]
        own = np.arange(np.searchsorted(group, len(values)))
        values[group[own], own] = 0
        return values

    @cached_property
    def _pooled(self) -> Floats:
        """Steps x units. Infinite for those who are not controls, which gives them no weight."""
        panel = self.layout.panel
        found = np.empty((len(self.shares), len(panel.units)))
        for stage, rows, pi in _probabilities(self.layout, self.score, "Weights"):
            found[stage.steps, rows] = np.maximum(self.shares[stage.steps.start] @ pi, _LEAST)
        for stage in self.stages:
            found[stage.steps, : panel.bounds[stage.first]] = np.inf
        return found

    def of_cohorts(self, cohorts: slice, rows: slice) -> Iterator[Floats]:
        """For each, steps x units of o times the sampling weight."""
        pooled = self._pooled[:, rows]
        for cohort, pi in enumerate(self.score.of_groups(cohorts, rows), cohorts.start):
            weights, early = pooled.copy(), np.count_nonzero(self.shares[:, cohort])
            weights[:early] = _less(pooled[:early], self.precision[cohort] * pi[:early])
            np.divide(pi * self.unit_weights[rows], weights, out=weights)
            weights[:, members_among(self.layout.panel, cohort, rows)] = 0
            yield weights


def _less(pooled: Floats, own: Floats) -> Floats:
    """The difference, which rounding must not bring to zero."""
    return np.maximum(pooled - own, 1e-16 * pooled + _LEAST)


def _probabilities(
    layout: Layout, score: Score, label: str
) -> Iterator[tuple[Stage, slice, Floats]]:
    """Each stage with each block of units, and their groups x units of pi."""
    panel, found = layout.panel, stages(untreated(layout), len(score) > 1)
    size = max(512, _BLOCK_ENTRIES // len(panel.clean))
    work = [(fit, rows) for fit in range(len(score)) for rows in blocks(len(panel.units), size)]
    for fit, rows in progress(work, label, len(work)):
        pi = score.probabilities(fit, rows)
        for stage in found if len(score) == 1 else [found[fit]]:
            yield stage, rows, pi


def poor_overlap(layout: Layout, score: Score, x: Standardised) -> dict[str, Mask]:
    """The steps x cohorts in which a member or a control is all but certain to be of the cohort.

    They are listed under the covariate that is most to blame.
    """
    panel, cohorts = layout.panel, len(layout.panel.cohorts)
    is_poor = np.zeros((len(panel.periods) - 1, cohorts), dtype=bool)
    blamed: dict[int, str] = {}
    for stage, rows, pi in _probabilities(layout, score, "Overlap"):
        # A score is too high if pi_g exceeds this multiple of the pool, which may include it.
        limit = np.where(np.arange(cohorts) < stage.first, 1 / (1 - POOR_OVERLAP), 1) * POOR_OVERLAP
        pooled, group = pi[stage.first :].sum(axis=0), panel.group[rows]
        if (pi[:cohorts].max(axis=1) <= limit * pooled.min()).all():
            continue
        is_high = pi[:cohorts] > limit[:, None] * pooled
        is_high &= (group >= stage.first) | (group == np.arange(cohorts)[:, None])
        for cohort in np.flatnonzero(is_high.any(axis=1)).tolist():
            is_poor[stage.steps, cohort] = True
            if cohort not in blamed:
                ratio = is_high[cohort] * pi[cohort] / np.maximum(pooled, 1e-100)
                blamed[cohort] = _blame(layout, x, stage, cohort, rows.start + int(ratio.argmax()))
    names = np.array([blamed.get(cohort, "") for cohort in range(cohorts)])
    return {name: is_poor & (names == name) for name in blamed.values()}


def _blame(layout: Layout, x: Standardised, stage: Stage, cohort: int, unit: int) -> str:
    """The covariate that adds most to this unit's linear discriminant of cohort from controls."""
    panel, own = layout.panel, x.at_steps[stage.fit]
    controls = own[:, (panel.group >= stage.first) & (panel.group != cohort)].mean(axis=1)
    gap = own[:, panel.members(cohort)].mean(axis=1) - controls
    slopes = pseudo_inverse(own @ own.T)[0] @ gap
    return x.names[int(np.abs(slopes * (own[:, unit] - controls)).argmax())]
