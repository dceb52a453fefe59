"""The one-period comparisons of Deng and Kang, and the cohort probabilities that weight them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from didmatch._formula.terms import Terms
from didmatch._inference.influence import Part
from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import with_intercept
from didmatch._numerics.logit import Logit, expit, fit_ordered, ordered_scores
from didmatch._panel.panel import Panel
from didmatch._staggered.layout import Layout
from didmatch._staggered.scores import POOR_OVERLAP, logit_problems
from didmatch._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Adoption:
    """A proportional-odds logit of the group on one period's covariates."""

    names: list[str]
    design: Floats
    logit: Logit

    @classmethod
    def fit(cls, panel: Panel, terms: Terms, period: int) -> Adoption:
        design = with_intercept(panel.covariates(terms, period))
        return cls(panel.names(terms), design, fit_ordered(design, panel.bounds, panel.weights))

    @property
    def cuts(self) -> int:
        return len(self.logit.coefficients) - len(self.names)

    def cumulative(self, rows: slice) -> Floats:
        """Thresholds x units."""
        thresholds, slopes = np.split(self.logit.coefficients, [self.cuts])
        return expit(thresholds[:, None] + slopes @ self.design[1:, rows])

    def probabilities(self, rows: slice) -> Floats:
        """Groups x units."""
        return np.diff(self.cumulative(rows), axis=0, prepend=0, append=1)


@dataclass(frozen=True)
class Steps:
    """Steps are numbered period by period, and within a period by cohort."""

    layout: Layout
    changes: Floats
    """Steps x units: residual changes in the outcome."""
    logits: list[Adoption]
    """One per step, or one for all, or none for the regression estimator."""
    precision: Floats

    @cached_property
    def _mass(self) -> Floats:
        panel = self.layout.panel
        return np.add.reduceat(panel.weights, panel.bounds[:-1])[: len(panel.cohorts)]

    def _logit(self, step: int) -> Adoption:
        return self.logits[step % len(self.logits)]

    def _untreated(self, step: int) -> Mask:
        return np.isin(np.arange(len(self.precision)), self.layout.pool(-1, step + 1))

    def _odds(self, step: int, rows: slice) -> tuple[Floats, Floats]:
        """Cohorts x units: pi_g over the sum of pi_s q_s across its controls, and that sum."""
        pi, cohorts = self._logit(step).probabilities(rows), len(self._mass)
        others = self._untreated(step) * self.precision * (1 - np.eye(cohorts, len(pi)))
        total = np.maximum(others @ pi, 1e-100)
        return pi[:cohorts] / total, total

    def _as_controls(self, step: int, group: int, rows: slice) -> Floats:
        """Cohorts x units: the terms of these units as controls."""
        terms = self._odds(step, rows)[0] / self._mass[:, None]
        terms *= -self.precision[group] * self.layout.panel.weights[rows] * self.changes[step, rows]
        terms[group : group + 1] = 0  # never its own control
        return terms

    def _controls(self, step: int) -> Iterator[tuple[int, slice]]:
        for group in np.flatnonzero(self._untreated(step)) if self.logits else ():
            start, stop = self.layout.panel.bounds[group : group + 2]
            for rows in blocks(stop - start, 1 << 13):
                yield int(group), slice(start + rows.start, start + rows.stop)

    def estimate(self) -> tuple[Floats, list[tuple[Ints, str]]]:
        """Steps x cohorts, and the problems of some steps."""
        panel, cohorts = self.layout.panel, len(self._mass)
        members = map(panel.members, range(cohorts))
        values = (
            np.array([self.changes[:, rows] @ panel.weights[rows] for rows in members]).T
            / self._mass
        )
        problems = []
        for step, row in enumerate(values):
            for group, rows in self._controls(step):
                row += self._as_controls(step, group, rows).sum(axis=1)
            problems += [(step * cohorts + at, text) for at, text in self._problems(step)]
        return values, problems

    def _problems(self, step: int) -> Iterator[tuple[Ints, str]]:
        if not self.logits:
            return
        model, cohorts = self._logit(step), np.arange(len(self._mass))
        yield from ((cohorts, text) for text in logit_problems(model.logit, model.names))
        for cohort in cohorts.tolist() if model.names and not len(model.logit.separating) else ():
            rows = self.layout.panel.members(cohort)
            pi = model.probabilities(rows)
            share = pi[cohort] / np.maximum(
                pi[[cohort, *self.layout.pool(cohort, step + 1)]].sum(axis=0), 1e-100
            )
            if share.max() > POOR_OVERLAP:
                pull = (
                    model.logit.coefficients[model.cuts :]
                    * model.design[1:, rows.start + share.argmax()]
                )
                name = model.names[np.abs(pull).argmax()]
                yield (
                    cohorts[[cohort]],
                    f"overlap is poor, chiefly in {name!r}: scores above {POOR_OVERLAP}",
                )

    def parts(self, values: Floats) -> list[Part]:
        """The influence on the steps when the models are taken as known, as in the paper."""
        steps, cohorts = values.shape

        def as_treated(cohort: int, rows: slice) -> Floats:
            centred = self.changes[:, rows] - values[:, [cohort]]
            return centred * (self.layout.panel.weights[rows] / self._mass[cohort])

        parts = [Part(np.arange(steps) * cohorts + g, [g], as_treated) for g in range(cohorts)]
        for step in range(steps if self.logits else 0):
            groups = set(self.layout.pool(-1, step + 1))
            parts.append(
                Part(step * cohorts + np.arange(cohorts), groups, partial(self._as_controls, step))
            )
        return parts

    def nuisance(self) -> tuple[list[Part], Floats]:
        """Each unit's logit scores, and the matrix that takes their sum to each step's error."""
        panel, cohorts, size = (
            self.layout.panel,
            len(self._mass),
            len(self.logits[0].logit.coefficients),
        )
        derivative = np.zeros((len(self.changes), cohorts, len(self.logits), size))
        for step in range(len(self.changes)):
            model = self._logit(step)
            gradient = sum(
                self._gradient(step, group, rows) for group, rows in self._controls(step)
            )
            derivative[step, :, step % len(self.logits)] = gradient @ model.logit.inverse

        def scores(model: Adoption, group: int, rows: slice) -> Floats:
            return ordered_scores(model.logit, group, model.design[:, rows]) * panel.weights[rows]

        groups = range(len(panel.clean))
        parts = [
            Part(at * size + np.arange(size), groups, partial(scores, m))
            for at, m in enumerate(self.logits)
        ]
        return parts, derivative.reshape(len(self.changes) * cohorts, -1)

    def _gradient(self, step: int, group: int, rows: slice) -> Floats:
        """Cohorts x parameters: how these controls' terms move with the logit."""
        model, (odds, total) = self._logit(step), self._odds(step, rows)
        below = model.cumulative(rows)
        density, gradient = (
            below * (1 - below),
            np.zeros((len(odds), len(model.logit.coefficients))),
        )
        weighted = -self.layout.panel.weights[rows] * self.changes[step, rows]
        for cohort in set(range(len(odds))) - {group}:
            in_pi = -np.outer(self._untreated(step), odds[cohort])
            in_pi[cohort] = 1
            in_cuts = (
                -np.diff(in_pi, axis=0) * density * (weighted / total[cohort] / self._mass[cohort])
            )
            gradient[cohort] = np.append(
                in_cuts.sum(axis=1), model.design[1:, rows] @ in_cuts.sum(axis=0)
            )
        return gradient
