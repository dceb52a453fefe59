"""One cell of repeated cross-sections: a cohort and its controls, in a period and in its base.

With m1 and m0 a period's regressions among the cohort and among the controls, E the mean over the
cohort's rows of both periods, and C the mean over a period's controls weighted by their odds,

    ATT(g, t) = the change from the base in E[m1 - m0] - C[y - m0].

"ipw" and "reg" take m1 as the plain mean. "ipw" sets m0 = 0, and "reg" leaves out the last term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from didmatch._inference.influence import Part
from didmatch._panel.sections import People
from didmatch._staggered.scores import (
    TRIM,
    Propensity,
    Unidentified,
    regression_inverse,
    through_logit,
    trimmed_odds,
)
from didmatch._types import Floats, Ints


@dataclass(frozen=True)
class Cell:
    """What is compared."""

    people: People
    design: Floats
    """(1, x) x all rows."""
    number: int
    cohort: int
    pool: tuple[int, ...]
    periods: tuple[int, int]
    """The period, and then its base."""

    def slices(self, treated: bool, period: int) -> list[slice]:
        return [self.people.rows(g, period) for g in ((self.cohort,) if treated else self.pool)]

    def gather(self, values: Floats | Ints, treated: bool, period: int) -> Floats:
        return np.concatenate([values[..., rows] for rows in self.slices(treated, period)], axis=-1)


class Quarter(NamedTuple):
    """One side in one period."""

    slopes: Floats
    leverage: Floats
    """A row's covariates times this is its pull on the effect through its regression."""
    scale: float = 0.0
    mean: float = 0.0
    """For controls: their sign over the sum of their odds, and their mean residual under them."""


@dataclass(frozen=True)
class Fit:
    """All that any row's weight and influence are computed from."""

    cell: Cell
    quarters: dict[tuple[bool, int], Quarter]
    value: float
    in_mean: Floats
    """A treated row's covariates times this is its pull on the effect through E."""
    propensity: Propensity | None
    derivative: Floats

    def parts(self) -> Iterator[Part]:
        cell, length = self.cell, self.cell.people.periods
        slots = {g * length + t for g in (cell.cohort, *cell.pool) for t in cell.periods}
        yield Part(np.array([cell.number]), slots, self.influence)

    def weights(self, treated: bool, period: int, rows: slice) -> tuple[Floats, Floats]:
        """These rows' signed weights on their outcomes: through the regression, and by odds."""
        x, w = self.cell.design[:, rows], self.cell.people.weights[rows]
        quarter = self.quarters[treated, period]
        if treated or self.propensity is None:
            return w * (quarter.leverage @ x), 0 * w
        by_odds = w * quarter.scale * trimmed_odds(self.propensity.score(x))
        return w * (quarter.leverage @ x), by_odds

    def influence(self, slot: int, rows: slice) -> Floats:
        cell, (group, period) = self.cell, divmod(slot, self.cell.people.periods)
        x, w, treated = cell.design[:, rows], cell.people.weights[rows], group == cell.cohort
        quarter = self.quarters[treated, period]
        by_regression, by_odds = self.weights(treated, period, rows)
        residuals = cell.people.y[rows] - quarter.slopes @ x
        values = by_regression * residuals
        values += w * (self.in_mean @ x) if treated else by_odds * (residuals - quarter.mean)
        if self.propensity is not None:
            gap = w * (treated - self.propensity.score(x))
            values += through_logit(self.propensity.fit, x, gap, self.derivative[:, None])[0]
        return values[None]


def estimate(method: str, names: list[str], cell: Cell) -> tuple[Fit | None, list[str]]:
    """The fit, or None if the cell is not identified; and what went wrong."""
    problems: list[str] = []
    try:
        return _fit(method if names else "reg", names, cell, problems), problems
    except Unidentified as error:
        return None, list(error.args)


def _fit(method: str, names: list[str], cell: Cell, problems: list[str]) -> Fit:
    keys = [(treated, period) for treated in (True, False) for period in cell.periods]
    x, y, w = (
        {key: cell.gather(values, *key) for key in keys}
        for values in (cell.design, cell.people.y, cell.people.weights)
    )
    for (treated, period), rows in w.items():
        if not len(rows):
            when = "the period" if period == cell.periods[0] else "the base period"
            raise Unidentified(
                f"there is no row of the {'cohort' if treated else 'controls'} in {when}"
            )
    size, total = len(cell.design), sum(w[key].sum() for key in keys[:2])
    centre = sum(x[key] @ w[key] for key in keys[:2]) / total
    propensity = None
    if method != "reg":
        design, weights = (np.concatenate(list(part.values()), axis=-1) for part in (x, w))
        propensity = Propensity.estimate(
            design, sum(len(w[key]) for key in keys[:2]), weights, names
        )
        if propensity.fails:
            raise Unidentified(*propensity.problems)
        problems += propensity.problems

    quarters, gap, derivative, value = {}, np.zeros(size), np.zeros(size), 0.0
    for key in keys:
        treated, weighted = key[0], x[key] * w[key]
        sign, inverse = (
            (1 if treated == (key[1] == cell.periods[0]) else -1),
            np.zeros((size, size)),
        )
        if method == "dr" or (method == "reg" and not treated):
            who = "treated rows in one period" if treated else "controls in one period"
            inverse, said = regression_inverse(weighted @ x[key].T, len(w[key]), centre, names, who)
            problems += [] if treated else said
        elif treated:
            inverse[0, 0] = 1 / w[key].sum()
        slopes = inverse @ (weighted @ y[key])
        quarters[key], gap = Quarter(slopes, sign * inverse @ centre), gap + sign * slopes
        if propensity is None or treated:
            continue
        scores = propensity.score(x[key])
        if not (shares := w[key] * trimmed_odds(scores)).any():
            raise Unidentified(
                f"the controls are too few for the treated: every propensity is above {TRIM}"
            )
        if (scores >= TRIM).any():
            problems.append(f"controls with a propensity above {TRIM} get no weight")
        scale, residuals = sign / shares.sum(), y[key] - slopes @ x[key]
        mean = float(shares @ residuals / shares.sum())
        leverage = quarters[key].leverage - scale * inverse @ (x[key] @ shares)
        quarters[key] = Quarter(slopes, leverage, scale, mean)
        derivative += scale * x[key] @ (shares * (residuals - mean))
        value += sign * mean
    in_mean = gap - np.eye(size)[0] * (gap @ centre)
    return Fit(cell, quarters, value + gap @ centre, in_mean / total, propensity, derivative)
