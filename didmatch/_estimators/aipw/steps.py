"""The one-period comparisons, how they move with the fitted models, and their sums into cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from didmatch._estimators.aipw.columns import sums
from didmatch._estimators.aipw.odds import Block, Odds
from didmatch._estimators.aipw.outcome import Outcome, Variances, untreated
from didmatch._estimators.aipw.propensity import Learnt, Pull
from didmatch._estimators.aipw.regression import Equation
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints, Mask

_MULTIPLIED_UP_TO = 32  # steps; with more, a running sum is quicker than a product


class Sums(NamedTuple):
    """Cohorts x steps of weighted sums over one side of the comparisons."""

    residuals: Floats
    columns: Floats
    """x the outcome model's columns, so that the first is the sum of the weights."""


class Derivatives(NamedTuple):
    """Cohorts x steps x parameters: how the steps move with the controls' weights."""

    score: Floats
    """In the logit's coefficients, times the inverse of its information."""
    precision: Floats
    """In log q."""


@dataclass(frozen=True)
class Steps:
    """The fitted models, and the steps that they give. Arrays are cohorts x steps, unless noted."""

    layout: Layout
    changes: Equation
    residuals: Floats
    """Steps x units."""
    outcome: Outcome | None = None
    """None if no least squares stand behind the residuals. The weights are then normalised."""
    odds: Odds | None = None
    variances: Variances | None = None
    placebo_fits: Mapping[int, Outcome] = field(default_factory=dict)
    """For a cohort that must not fit its own placebos, the outcome model without it."""

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the largest arrays, which can be computed again."""
        return {name: value for name, value in vars(self).items() if name != "derivatives"}

    @cached_property
    def treated(self) -> Sums:
        panel, residuals, columns = self.layout.panel, [], []
        for rows in map(panel.members, range(len(panel.cohorts))):
            residuals.append(self.residuals[:, rows] @ panel.weights[rows])
            weights = np.broadcast_to(panel.weights[rows], self.residuals[:, rows].shape)
            columns.append(sums(weights, self.changes.columns[:, :, rows]))
        return Sums(np.array(residuals), np.array(columns))

    @cached_property
    def controls(self) -> Sums:
        found, columns = Sums(*map(np.zeros_like, self.treated)), self.changes.columns
        for block in self.odds.sweep("Comparisons") if self.odds else ():
            steps, rows = block.stage.steps, block.rows
            found.residuals[:, steps] += block.weights @ self.residuals[steps, rows].T
            own = columns[steps if len(columns) > 1 else slice(None), :, rows]
            found.columns[:, steps] += (own @ block.weights.T).transpose(2, 0, 1)
        return found

    @property
    def mass(self) -> Floats:
        return self.treated.columns[:, :, 0]

    @cached_property
    def divisor(self) -> Floats:
        """What the controls' weights are divided by."""
        if self.outcome is None:
            return np.maximum(self.controls.columns[:, :, 0], 1e-300)
        return self.mass

    @cached_property
    def centre(self) -> Floats:
        """What the controls' residuals vary about: their mean, if their weights are normalised."""
        return self.controls.residuals / self.divisor * (self.outcome is None)

    @cached_property
    def values(self) -> Floats:
        return self.treated.residuals / self.mass - self.controls.residuals / self.divisor

    def imbalance(self, cohorts: slice = slice(None)) -> Floats:
        """Cohorts x steps x columns: a step falls by this times the outcome's coefficients."""
        gap = self.treated.columns[cohorts] - self.controls.columns[cohorts]
        return gap / self.mass[cohorts, :, None]

    def by_model(self, cohorts: slice) -> list[tuple[Outcome, slice, Floats]]:
        """The outcome models behind these cohorts; which of them each serves; their imbalance."""
        if self.outcome is None:
            return []
        common, found = self.imbalance(cohorts), []
        for at, cohort in enumerate(range(cohorts.start, cohorts.stop)):
            if cohort in self.placebo_fits:
                own = common[at : at + 1].copy()
                early = self.layout.panel.clean[cohort] - 1
                own[:, early:] = common[at, :early] = 0
                found.append((self.placebo_fits[cohort], slice(at, at + 1), own))
        return [(self.outcome, slice(None), common), *found]

    @cached_property
    def derivatives(self) -> Derivatives:
        """Each is minus the sum of o r dlog o over the controls."""
        odds = self.odds
        assert odds is not None
        assert not isinstance(odds.score, Learnt)
        score = np.zeros((*self.mass.shape, len(odds.score.fits[0].coefficients)))
        precision = np.zeros((*self.mass.shape, len(odds.precision) * bool(self.variances)))
        for block in odds.sweep("Fitted models"):
            stage, rows, pi = block.stage, block.rows, block.pi
            per_pi = odds.not_own(odds.unit_weights[rows] / block.total**2, rows)
            for step in range(stage.steps.start, stage.steps.stop):
                residuals = self.residuals[step, rows]
                if self.outcome is None:
                    residuals = residuals - self.centre[:, step, None]
                # With C the pool less g, dlog o = (pooled dpi_g / pi_g - dpooled) / total.
                common = per_pi * residuals
                pull = Pull(common * block.pooled, common * pi[: len(common)], odds.shares[step])
                score[:, step] -= odds.score.derivative(stage.fit, rows, pi, pull)
                if self.variances is not None:
                    precision[:, step] -= self._in_precision(block, pull)
        for step in range(score.shape[1]):
            score[:, step] = score[:, step] @ odds.score.fits[step % len(odds.score)].inverse
        score /= self.divisor[:, :, None]
        precision /= self.divisor[:, :, None]
        return Derivatives(score, precision)

    def _in_precision(self, block: Block, pull: Pull) -> Floats:
        """Cohorts x groups: dlog o / dlog q_s = 1{G = s} - pi_s q_s / total, for s in C."""
        group = self.layout.panel.group[block.rows]
        present = np.arange(group[0], group[-1] + 1, dtype=group.dtype)
        found = -(pull.pooled @ block.pi.T) * pull.shares
        terms = pull.pooled * block.total
        found[:, present] += np.add.reduceat(terms, np.searchsorted(group, present), axis=1)
        np.fill_diagonal(found, 0)
        return found


def to_cells(layout: Layout, cohort: int, steps: Floats) -> Floats:
    """From steps x anything to a cohort's cells x the same."""
    cells = layout.of_cohort(cohort)
    if layout.base == "mean" or len(steps) <= _MULTIPLIED_UP_TO:
        return layout.increments(cells).T @ steps
    path = np.zeros((len(steps) + 1, *steps.shape[1:]))
    np.cumsum(steps, axis=0, out=path[1:])
    return path[layout.period[cells]] - path[layout.against[cells]]


def cell_values(layout: Layout, steps: Floats) -> Floats:
    """From cohorts x steps."""
    return np.concatenate([to_cells(layout, cohort, own) for cohort, own in enumerate(steps)])


def treated_counts(layout: Layout) -> Floats:
    """Cohorts x steps: how much of each step the cohort's treated cells hold between them."""
    cells = map(layout.of_cohort, range(len(layout.panel.cohorts)))
    is_treated = layout.is_treated
    return np.array([layout.increments(own[is_treated[own]]).sum(axis=1) for own in cells])


def _spans(layout: Layout) -> tuple[Ints, Ints]:
    """The first step of each cell, and the one after its last."""
    first = np.minimum(layout.period, layout.against) * (layout.base != "mean")
    return first, np.maximum(layout.period, layout.against)


def cells_with(layout: Layout, marked: Mask) -> Ints:
    """The cells that hold any of the steps marked in steps x cohorts."""
    marked = np.broadcast_to(marked, (len(layout.panel.periods) - 1, len(layout.panel.cohorts)))
    before, (first, after) = np.pad(marked.cumsum(axis=0), [(1, 0), (0, 0)]), _spans(layout)
    return np.flatnonzero(before[after, layout.cohort] > before[first, layout.cohort])


def control_counts(layout: Layout) -> Ints:
    """The controls of a cell's earliest step, which include those of its later ones."""
    pools, first = untreated(layout) * np.diff(layout.panel.bounds), _spans(layout)[0]
    return pools.sum(axis=1)[first] - pools[first, layout.cohort]
