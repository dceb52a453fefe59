"""Deng and Kang's models of the untreated outcome and of its variance.

Without treatment the outcome is a period effect plus x_t'(b + c t), where t counts periods. In
differences, the default, that is fitted on the untreated rows. In levels, as in the paper, it is
fitted on all rows, with cohort effects, an effect for each time since adoption, and treatment
times x.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from didmatch._formula.terms import Terms
from didmatch._inference.influence import Part
from didmatch._numerics.linear import reduced_inverse
from didmatch._staggered.layout import Layout
from didmatch._staggered.scores import collinearity
from didmatch._types import Floats, Ints


class _Block(NamedTuple):
    """One group in one period: the parameters it bears on, their regressors, and the target."""

    columns: Ints
    regressors: Floats
    target: Floats
    weights: Floats


@dataclass(frozen=True)
class OutcomeModel:
    """Parameters: the periods, b, c; then in levels the cohorts, event times and treated slopes."""

    layout: Layout
    levels: bool
    x: list[Floats]
    """For each period, covariates x units."""
    coefficients: Floats
    inverse: Floats
    residuals: Floats
    """Steps x units."""
    problems: list[str]

    @classmethod
    def fit(cls, layout: Layout, terms: Terms, levels: bool) -> OutcomeModel:
        panel, nothing = layout.panel, np.zeros(0)
        periods, groups = len(panel.periods), len(panel.clean)
        x = [panel.covariates(terms, t).T for t in range(periods if panel.varies(terms) else 1)]
        centre = x[0].mean(axis=1, keepdims=True)
        for values in x:
            values -= centre
        model, p = (
            cls(layout, levels, x * (periods // len(x)), nothing, nothing, nothing, []),
            len(centre),
        )
        size = periods + 2 * p + (groups + periods + p) * levels
        blocks = (block for g in model._groups for block in model._blocks(g, panel.members(g)))
        coefficients, inverse, redundant = _least_squares(blocks, size)
        residuals = np.diff(panel.y.T, axis=0)
        for k, row in enumerate(residuals, start=1):
            columns, regressors = model._step(k, slice(None))
            row -= coefficients[columns] @ regressors
        unused = np.flatnonzero(
            np.isin(periods + np.arange(2 * p), redundant).reshape(2, p).all(axis=0)
        )
        problems = collinearity(panel.names(terms), unused, "outcome")
        return replace(
            model,
            coefficients=coefficients,
            inverse=inverse,
            residuals=residuals,
            problems=problems,
        )

    @property
    def _groups(self) -> list[int]:
        never = self.layout.panel.never
        return [never] if self.layout.control == "never" else list(range(never + 1))

    def _level(self, t: int, rows: slice) -> Floats:
        x = self.x[t][:, rows]
        return np.vstack([np.ones(x.shape[1]), x, x * (t - len(self.x) / 2)])

    def _step(self, k: int, rows: slice) -> tuple[Ints, Floats]:
        """The parameters and regressors of the untreated change into period k."""
        slopes = len(self.x) + np.arange(2 * len(self.x[0]))
        change = self._level(k, rows) - self._level(k - 1, rows)
        change[0] = 1
        if self.levels:
            return np.r_[k - 1, k, slopes], np.vstack([-change[0], change])
        return np.r_[k, slopes], change

    def _blocks(self, group: int, rows: slice) -> Iterator[_Block]:
        panel, periods, p = self.layout.panel, len(self.x), len(self.x[0])
        w, clean = panel.weights[rows], panel.clean[group]
        for k in range(1, 0 if self.levels else clean):
            yield _Block(*self._step(k, rows), panel.y[rows, k] - panel.y[rows, k - 1], w)
        for t in range(periods if self.levels else 0):
            level, start = self._level(t, rows), periods + 2 * p
            columns, regressors = [t, *range(periods, start)], [level]
            if group != panel.never:
                columns, regressors = [*columns, start + group], [*regressors, level[:1]]
            if t >= clean:
                start += len(panel.clean)
                columns += [start + t - clean, *range(start + periods, start + periods + p)]
                regressors.append(level[: p + 1])
            yield _Block(np.array(columns), np.vstack(regressors), panel.y[rows, t], w)

    def precisions(self) -> Floats:
        """q for each group: from a regression of log r^2 on cohorts, periods and covariates."""
        panel, periods, p = self.layout.panel, len(self.x), len(self.x[0])
        groups, floor = len(panel.clean), 1e-24 * self.residuals.var() + 1e-300

        def block(group: int, k: int) -> _Block:
            rows = panel.members(group)
            regressors = np.vstack([np.ones((2, rows.stop - rows.start)), self.x[k][:, rows]])
            target = np.log(np.maximum(self.residuals[k - 1, rows] ** 2, floor))
            columns = np.r_[group, groups + k, groups + periods + np.arange(p)]
            return _Block(columns, regressors, target, panel.weights[rows])

        blocks = (block(g, k) for g in self._groups for k in range(1, panel.clean[g]))
        effects = _least_squares(blocks, groups + periods + p)[0][:groups]
        return np.exp(np.clip(effects[-1] - effects, -50, 50) * (panel.clean > 1))

    def nuisance(self) -> tuple[list[Part], Floats]:
        """Each unit's scores, and the matrix that takes their sum to the error of each step."""
        panel, size = self.layout.panel, len(self.coefficients)
        derivative = np.zeros((len(self.residuals), len(panel.cohorts), size))
        for step, cohort in np.ndindex(derivative.shape[:2]):
            rows = panel.members(cohort)
            columns, regressors = self._step(step + 1, rows)
            derivative[step, cohort, columns] = (
                -regressors @ panel.weights[rows] / panel.weights[rows].sum()
            )

        def scores(group: int, rows: slice) -> Floats:
            total = np.zeros((size, rows.stop - rows.start))
            for columns, regressors, target, weights in self._blocks(group, rows):
                total[columns] += regressors * (
                    weights * (target - self.coefficients[columns] @ regressors)
                )
            return total

        return [Part(np.arange(size), self._groups, scores)], derivative.reshape(
            -1, size
        ) @ self.inverse


def _least_squares(blocks: Iterable[_Block], size: int) -> tuple[Floats, Floats, Ints]:
    gram, moments = np.zeros((size, size)), np.zeros(size)
    for columns, regressors, target, weights in blocks:
        weighted = regressors * weights
        gram[np.ix_(columns, columns)] += weighted @ regressors.T
        moments[columns] += weighted @ target
    inverse, redundant = reduced_inverse(gram)
    return inverse @ moments, inverse, redundant
