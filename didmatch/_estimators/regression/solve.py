"""Least squares and two-stage least squares, after the fixed effects are absorbed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from didmatch._data.matrix import Column
from didmatch._errors import DidmatchError, count
from didmatch._estimators.regression.covariance import Errors
from didmatch._estimators.regression.model import Model
from didmatch._inference.sandwich import cross_product, stack
from didmatch._numerics.absorb import Absorber
from didmatch._numerics.groups import blocks
from didmatch._numerics.linear import independent, inverse
from didmatch._parallel import progress
from didmatch._types import ALL, Floats, Ints, Rows

_ABSORBED = 1e-14  # share of a column's variance below which the fixed effects explain it
_KEPT_ENTRIES = 1 << 20  # more than this, beyond a few columns, are recomputed rather than kept


@dataclass(frozen=True)
class Solution:
    names: list[str]
    coefficients: Floats
    covariance: Floats
    statistics: dict[str, float]
    remarks: dict[str, str] = field(default_factory=dict)


class _Within:
    """The regressors and then the outcome, less their fixed effects or their means."""

    def __init__(self, model: Model, columns: Sequence[Column]) -> None:
        self.model, weights = model, model.weights
        ones = Column("Intercept", ((np.broadcast_to(1.0, model.n), None),))
        columns = [*[ones] * model.intercept, *columns, Column("", ((model.y, None),))]
        self.names = [column.name for column in columns[:-1]]
        self.means, self.variation = np.zeros(len(columns)), np.zeros(len(columns))
        self._absorber = Absorber(model.effects, weights) if model.effects else None
        self._centred = model.intercept or any(effect.intercept for effect in model.effects)
        self._keep = len(columns) <= 3 or len(columns) * model.n <= _KEPT_ENTRIES
        numbered = progress(enumerate(columns), "Absorbing fixed effects", len(columns))
        self.columns = [self._absorb(at, column, column is ones) for at, column in numbered]
        self._absorber = None
        self.gram = cross_product(self.columns, model.n, weights)
        gone = (
            np.diag(self.gram) <= _ABSORBED * self.variation + (1e-14 * self.means) ** 2 * model.n
        )
        gone[-1] = False
        self.gram[gone], self.gram[:, gone] = 0, 0

    def _absorb(self, at: int, column: Column, is_intercept: bool) -> Callable[[Rows], Floats]:
        absorber, weights, values = self._absorber, self.model.weights, column.values()
        if self._centred and not is_intercept:
            self.means[at] = values.mean() if weights is None else weights @ values / len(values)
        mean = self.means[at]
        values = values - mean
        self.variation[at] = values @ (values if weights is None else values * weights)
        if absorber is None:
            return values.__getitem__ if self._keep else lambda rows: column.values(rows) - mean
        effects = absorber.coefficients(values)
        if not self._keep:
            return lambda rows: absorber.remove(column.values(rows) - mean, effects, rows)
        for rows in blocks(len(values)):
            values[rows] = absorber.remove(values[rows], effects, rows)
        return values.__getitem__

    def usable(self, candidates: Ints) -> Ints:
        """The candidates that are not collinear with earlier ones. The others are reported."""
        kept = candidates[independent(self.gram[np.ix_(candidates, candidates)])]
        lost = [self.names[at] for at in np.setdiff1d(candidates, kept)]
        self.model.request.ledger.drop("term", lost, "collinear", warn="")
        return kept

    def finish(self, kept: Ints, beta: Floats, covariance: Floats, residuals: Floats) -> Solution:
        """Undo the centring, which only the intercept feels, and measure the fit."""
        model = self.model
        if model.intercept:
            undo = np.eye(len(kept))
            undo[kept == 0] -= self.means[kept]
            beta, covariance = (
                undo @ beta + (kept == 0) * self.means[-1],
                undo @ covariance @ undo.T,
            )
        squares = residuals @ (residuals if model.weights is None else residuals * model.weights)
        totals = {"r2": self.variation[-1], "within_r2": self.gram[-1, -1]}
        statistics = {
            name: float(1 - squares / total) if total > 0 else np.nan
            for name, total in totals.items()
            if name == "r2" or model.effects
        }
        return Solution([self.names[at] for at in kept], beta, covariance, statistics)


def least_squares(model: Model, errors: Errors) -> Solution:
    """Solve the normal equations of the absorbed columns."""
    within = _Within(model, model.columns)
    kept = within.usable(np.arange(len(within.names)))
    if len(kept) == 0:
        raise model.request.ledger.error(
            "There is nothing to estimate: no term varies once the fixed effects are removed. "
            "A treatment must change within some units, and not at once for all."
        )
    bread = inverse(within.gram[np.ix_(kept, kept)])
    beta = bread @ within.gram[kept, -1]
    regressors, residuals = [within.columns[at] for at in kept], np.empty(model.n)
    for rows in blocks(model.n):
        residuals[rows] = within.columns[-1](rows) - beta @ stack(regressors, rows)
    return within.finish(kept, beta, errors.covariance(bread, regressors, residuals), residuals)


def two_stage(model: Model, errors: Errors) -> Solution:
    """linearmodels estimates; the errors are ours, since it cannot count absorbed effects."""
    from linearmodels.iv import IV2SLS

    within = _Within(model, [*model.columns, *model.endogenous, *model.instruments])
    ends = np.cumsum([model.intercept + len(model.columns), len(model.endogenous)])
    exogenous, endogenous, instruments = np.split(np.arange(len(within.names)), ends)
    first = within.usable(np.concatenate([exogenous, instruments]))
    exogenous, instruments = first[first < ends[0]], first[first >= ends[0]]
    endogenous = within.usable(np.concatenate([exogenous, endogenous]))[len(exogenous) :]
    if not 0 < len(endogenous) <= len(instruments):
        raise model.request.ledger.error(
            f"The model is not identified: it has {count(len(instruments), 'usable instrument')} "
            f"for {count(len(endogenous), 'instrumented column')}."
        )
    scale = np.sqrt(np.where(np.diag(within.gram) > 0, np.diag(within.gram), 1) / model.n)
    data = stack(within.columns, ALL)
    x, d, z = (
        (data[at] / scale[at, None]).T if len(at) else None
        for at in (exogenous, endogenous, instruments)
    )
    first_bread = inverse(within.gram[np.ix_(first, first)])
    kept = np.concatenate([exogenous, endogenous])
    stage = first_bread @ within.gram[np.ix_(first, kept)]
    projected = within.gram[np.ix_(kept, first)] @ stage
    if len(independent(projected)) < len(kept):
        raise DidmatchError("The instruments explain nothing that the other terms do not.")
    estimated = IV2SLS(data[-1], x, d, z, weights=model.weights).fit(cov_type="unadjusted")
    beta = estimated.params.to_numpy() / scale[kept]
    fitted, residuals = stage.T @ data[first], data[-1] - beta @ data[kept]
    covariance = errors.covariance(
        inverse(projected), [row.__getitem__ for row in fitted], residuals
    )
    order = np.roll(np.arange(len(kept)), len(endogenous))
    order = np.concatenate([[0], order[order != 0]]) if model.intercept else order
    solution = within.finish(kept[order], beta[order], covariance[np.ix_(order, order)], residuals)

    tested, free = slice(len(exogenous), None), model.n - len(first) - errors.absorbed
    for at, slopes, left in zip(
        endogenous, stage.T[tested], (data[kept] - fitted)[tested], strict=True
    ):
        squares = left @ (left if model.weights is None else left * model.weights)
        robust = errors.covariance(first_bread, [within.columns[j] for j in first], left)
        plain_f, robust_f = (
            float(slopes[tested] @ np.linalg.pinv(v[tested, tested]) @ slopes[tested])
            / len(instruments)
            for v in (first_bread * squares / free, robust)
        )
        name, suffix = within.names[at], f"[{within.names[at]}]" if len(endogenous) > 1 else ""
        solution.statistics[f"first_stage_f{suffix}"] = plain_f
        solution.statistics[f"first_stage_wald{suffix}"] = robust_f
        solution.remarks[f"First stage{suffix}"] = (
            f"F = {plain_f:,.2f} for {name}; {robust_f:,.2f} with the errors above"
        )
        if robust_f < 10:
            model.request.ledger.warn(
                f"The instruments for {name} are weak (F = {robust_f:.1f}); intervals may mislead."
            )
    return solution
