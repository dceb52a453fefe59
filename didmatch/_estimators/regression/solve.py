"""Least squares, after the fixed effects are absorbed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from didmatch._estimators.regression import rounding
from didmatch._estimators.regression.covariance import Sandwich
from didmatch._estimators.regression.model import Model
from didmatch._numerics.absorb import Absorber
from didmatch._numerics.arrays import weigh
from didmatch._numerics.linear import COLLINEAR, inverse, remainders
from didmatch._numerics.regressors import Levels, Regressors
from didmatch._parallel import progress
from didmatch._terms.matrix import Column
from didmatch._types import Floats, Ints, Rows

KEPT_ENTRIES = 1 << 20  # a larger matrix is not held, unless it has only a few columns
_ABSORBED = 1e-14  # share of a column's variance below which the fixed effects explain it
_TABULATED = 1e-9  # the same, and the bar for collinearity, where sums come from tabulations
_NEAR = 1e-8  # share of a column left by the others, below which a Gram matrix loses its digits
_SWEPT = 1e-11  # of a column's length: the most that absorbing the fixed effects gets wrong


@dataclass(frozen=True)
class Solution:
    names: list[str]
    coefficients: Floats
    covariance: Floats
    statistics: dict[str, float]
    within: Within
    kept: Ints
    beta: Floats
    """The coefficients of the `kept` columns, as `within` holds them."""
    residuals: Floats
    remarks: dict[str, str] = field(default_factory=dict)

    @property
    def bread(self) -> Floats:
        """The coefficients are this times the regressors' weighted products with the outcome."""
        return self.reported(self.within.bread(self.kept))

    def reported(self, changes: Floats) -> Floats:
        """How changes in `beta`, one in each column, move the `coefficients`."""
        return self.within.reported(self.kept, changes)


class Within:
    """The regressors and then the outcome, less their fixed effects or their means.

    A column that earlier ones nearly repeat, as year and year^2 do year^3, is held as what they
    leave of it. `raw` and `reported` lead back to the columns as they were written.
    """

    def __init__(self, model: Model, columns: Sequence[Column]) -> None:
        ones = Column("Intercept", ((np.broadcast_to(1.0, model.n), None),))
        columns = [*[ones] * model.intercept, *columns, Column("", ((model.y, None),))]
        self.model, self.names = model, [column.name for column in columns[:-1]]
        self.means, self.variation = np.zeros((2, len(columns)))
        absorber = Absorber(model.effects, model.weights) if model.effects else None
        self.absorber = absorber
        self._effects: dict[int, list[Floats]] = {}
        levels, family = None, _family(columns)
        if absorber and len(family) > 3 and len(family) * model.n > KEPT_ENTRIES:
            levels = _levels(absorber, [columns[at] for at in family])
            self.variation[family] = levels.norms
        plain = [at for at in range(len(columns)) if levels is None or at not in family]
        keep = len(plain) <= 3 or len(plain) * model.n <= KEPT_ENTRIES
        absorbed = [
            self._absorb(absorber, at, columns[at], keep)
            for at in progress(plain, "Absorbing fixed effects", len(plain))
        ]
        self.x = Regressors(absorbed, levels, np.argsort(plain + (family if levels else [])))
        self._family = family if levels else []
        self.gram = self.x.gram(model.n, model.weights)
        self._tolerance = _TABULATED if levels else COLLINEAR
        bar = np.where(np.isin(np.arange(len(columns)), plain), _ABSORBED, _TABULATED)
        gone = np.diag(self.gram) <= bar * self.variation + (1e-14 * self.means) ** 2 * model.n
        gone[-1] = False
        self.gram[gone], self.gram[:, gone] = 0, 0
        self.lengths = np.sqrt(np.abs(np.diag(self.gram)))
        """Of the columns as written, less their fixed effects."""
        self.sizes = np.sqrt(self.variation + self.means**2 * model.n)
        """The same, with nothing removed."""
        self._columns, self._redundant = columns, gone
        self._replaced: dict[int, Floats] = {}
        self._breads: dict[bytes, Floats] = {}
        self._condition([at for at in plain[:-1] if rounding.has_numbers(columns[at])])

    def _condition(self, numeric: list[int]) -> None:
        """Look again, in the rows themselves, at the columns of which little is left."""
        left = None
        for at in numeric:
            if left is None:
                left = self._remainders(np.arange(len(self.names)))
            floor = max(_NEAR * self.gram[at, at], COLLINEAR * self.sizes[at] ** 2)
            if self._redundant[at] or left[at] > floor:
                continue
            is_far = rounding.is_far_from_zero(self._columns[at])
            if is_far or left[at] > 0:
                self._settle(at, is_far)
                left = None

    def _settle(self, at: int, is_far: bool) -> None:
        """Mark a column as redundant if only rounding is left of it, or else hold what is left."""
        model = self.model
        if self.lengths[at] <= self._noise(at):
            self._redundant[at], self.gram[at], self.gram[:, at] = True, 0, 0
            return
        earlier = self.independent(np.delete(np.arange(at), self.endogenous))
        bread = inverse(self.gram[np.ix_(earlier, earlier)])
        slopes = bread @ self.gram[earlier, at]
        weighted = weigh(self.residuals(earlier, slopes, at), model.weights)
        slopes += bread @ self.x.take(earlier).cross(weighted)
        values, combination = self.residuals(earlier, slopes, at), np.zeros(len(self.gram))
        combination[earlier], combination[at] = -slopes, 1
        combination = self.raw(combination)
        used = np.flatnonzero(np.abs(combination) * self.sizes > 1e-3 * self.lengths[at])
        noise = sum(abs(combination[k]) * self._noise(int(k)) for k in used)
        share = self.squares(values) / self.gram[at, at]
        if self.squares(values) <= noise**2 or (share <= self._tolerance and not is_far):
            self._redundant[at] = True
        elif share < _NEAR:
            self.x, self._replaced[at] = self.x.replacing(at, values), combination
            self.gram[at] = self.gram[:, at] = self.x.cross(weigh(values, model.weights))

    def _noise(self, at: int) -> float:
        """The length of the error in a column, from storing it and from absorbing."""
        precision = rounding.precision(self.model, self._columns[at])
        return float(precision * self.sizes[at] + _SWEPT * self.lengths[at])

    def _remainders(self, candidates: Ints) -> Floats:
        gram = self.gram[np.ix_(candidates, candidates)]
        redundant = np.flatnonzero(self._redundant[candidates])
        gram[redundant, redundant] = 0
        return remainders(gram, self._tolerance)

    def raw(self, combinations: Floats) -> Floats:
        """Combinations of the columns as they are held, along the last axis, as written ones."""
        found = combinations.copy()
        found[..., list(self._replaced)] = 0
        for at, own in self._replaced.items():
            found += combinations[..., at, None] * own
        return found

    def reported(self, kept: Ints, changes: Floats) -> Floats:
        """The same for coefficients, along the first axis. An intercept also feels the means."""
        if not (self._replaced or self.model.intercept):
            return changes
        full = np.zeros((*changes.T.shape[:-1], len(self.gram)))
        full[..., kept] = changes.T
        full = self.raw(full)
        if self.model.intercept:
            full[..., 0] -= full @ self.means
        return full[..., kept].T

    def _absorb(
        self, absorber: Absorber | None, at: int, column: Column, keep: bool
    ) -> Callable[[Rows], Floats]:
        model, values = self.model, column.values()
        if (model.intercept and at > 0) or any(effect.intercept for effect in model.effects):
            self.means[at] = (
                values.mean() if model.weights is None else model.weights @ values / model.n
            )
        mean = self.means[at]
        values = values - mean
        self.variation[at] = self.squares(values)
        if absorber is None:
            return values.__getitem__ if keep else lambda rows: column.values(rows) - mean
        effects = self._effects[at] = absorber.coefficients(values)
        if keep:
            return absorber.sweep(values, effects).__getitem__
        return lambda rows: absorber.remove(column.values(rows) - mean, effects, rows)

    def squares(self, values: Floats) -> float:
        return float(values @ weigh(values, self.model.weights))

    def independent(self, candidates: Ints) -> Ints:
        """The candidates that are not collinear with earlier ones."""
        return candidates[self._remainders(candidates) > 0]

    def bread(self, columns: Ints) -> Floats:
        """The inverse of these columns' Gram matrix. It is kept: do not write to it."""
        if (key := columns.tobytes()) not in self._breads:
            self._breads[key] = inverse(self.gram[np.ix_(columns, columns)])
        return self._breads[key]

    @property
    def endogenous(self) -> slice:
        """The instrumented columns. The other terms come before them, and instruments after."""
        start = self.model.intercept + len(self.model.columns)
        return slice(start, start + len(self.model.endogenous))

    def fixed_effects(self, combination: Floats) -> Floats:
        """The absorber's coefficients, end to end, for a combination of columns and outcome."""
        combination = self.raw(combination)
        total = sum(combination[at] * np.concatenate(own) for at, own in self._effects.items())
        if self.x.levels is not None:
            total = total + self.x.levels.effects(combination[self._family])
        return np.asarray(total)

    def usable(self, candidates: Ints) -> Ints:
        """The candidates that are not collinear with earlier ones. The others are reported."""
        kept = self.independent(candidates)
        lost = [self.names[at] for at in np.setdiff1d(candidates, kept)]
        stated = self.model.stated_references if lost else set()
        unexpected = [name for name in lost if name not in stated]
        self.model.request.ledger.drop("term", unexpected, "collinear", warn="")
        return kept

    def residuals(self, kept: Ints, beta: Floats, outcome: int = -1) -> Floats:
        return self.x.take(np.append(kept, outcome)).times(np.append(-beta, 1), self.model.n)

    def finish(self, kept: Ints, beta: Floats, covariance: Floats, residuals: Floats) -> Solution:
        """Undo the centring, which only the intercept feels, and measure the fit."""
        coefficients = self.reported(kept, beta)
        if self.model.intercept:
            coefficients = coefficients + (kept == 0) * self.means[-1]
        covariance = self.reported(kept, self.reported(kept, covariance).T).T
        totals = {"r2": self.variation[-1]} | (
            {"within_r2": self.gram[-1, -1]} if self.model.effects else {}
        )
        left = self.squares(residuals)
        statistics = {
            name: float(1 - left / total) if total > 0 else np.nan for name, total in totals.items()
        }
        names = [self.names[at] for at in kept]
        return Solution(names, coefficients, covariance, statistics, self, kept, beta, residuals)


def _family(columns: Sequence[Column]) -> list[int]:
    """The most columns that are levels of one categorical, all times the same variable or none."""
    families: dict[tuple[int, ...], dict[int, int]] = {}
    for at, column in enumerate(columns):
        levels = [level for _, level in column.parts if level is not None]
        if len(levels) == 1 and len(column.parts) <= 2:
            families.setdefault(tuple(id(v) for v, _ in column.parts), {}).setdefault(levels[0], at)
    return list(max(families.values(), key=len, default={}).values())


def _levels(absorber: Absorber, columns: Sequence[Column]) -> Levels:
    (codes,) = (v for v, level in columns[0].parts if level is not None)
    values = next((v for v, level in columns[0].parts if level is None), None)
    number = np.full(int(codes.max()) + 2, len(columns), dtype=np.int16)
    levels = [level for c in columns for _, level in c.parts if level is not None]
    number[levels] = np.arange(len(columns))
    return Levels(absorber, number[codes], len(columns), values)


def least_squares(model: Model, errors: Sandwich) -> Solution:
    """Solve the normal equations of the absorbed columns."""
    within = Within(model, model.columns)
    kept = within.usable(np.arange(len(within.names)))
    if len(kept) == 0 and (model.columns or not model.effects):
        raise model.request.ledger.error(
            "There is nothing to estimate: no term varies once the fixed effects are removed. "
            "A treatment must change within some units, and not at once for all."
        )
    return fit_columns(within, kept, errors)


def fit_columns(within: Within, kept: Ints, errors: Sandwich | None = None) -> Solution:
    """The fit of some independent columns, or of none. Without `errors` it has no covariance."""
    bread = within.bread(kept)
    beta = bread @ within.gram[kept, -1]
    residuals = within.residuals(kept, beta)
    covariance = np.full(bread.shape, np.nan)
    if errors is not None and len(kept):
        covariance = errors.covariance(bread, within.x.take(kept), residuals)
    return within.finish(kept, beta, covariance, residuals)
