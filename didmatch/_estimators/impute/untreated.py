"""Least squares on the untreated rows, and which treated rows it can predict.

With q~ the columns less each unit's weighted mean over its untreated rows, the normal equations
have the matrix H = sum of w q~ q~'. It is singular, and any solution will do for the rows that
are identified: those whose q~ is orthogonal to its null space.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from didmatch._errors import count, listing
from didmatch._estimators.impute.columns import Columns
from didmatch._estimators.impute.rows import RowsInUse
from didmatch._input.ledger import Ledger
from didmatch._numerics.arrays import as_array, reciprocal
from didmatch._numerics.basis import steadied
from didmatch._numerics.linear import independent, pseudo_inverse
from didmatch._types import Floats, Ints, Mask

_RIDGE = 1e-11  # a direction with less than this share of its sum of squares counts as null
_REFINEMENTS = 6
_INVERTED_ABOVE = 100  # right-hand sides
_NOT_NULL = 1e-6
_ROUNDING = 1e-13


class Untreated:
    """The projection on unit effects and the columns q, under some rows' weights."""

    def __init__(self, rows: RowsInUse, columns: Columns, weights: Floats) -> None:
        from scipy.sparse.linalg import splu

        self.rows, self.weights, self.columns = rows, weights, columns
        self.per_total = reciprocal(np.einsum("it->i", weights))
        sums, gram = self.columns.by_unit(weights), self.columns.gram(weights)
        self.means = sums * self.per_total[:, None]
        """Units x columns."""
        if not isinstance(self.means, np.ndarray):
            self.means = self.means.tocsr()
        self._normal = scipy.sparse.csc_array(gram - scipy.sparse.csr_array(sums.T @ self.means))
        self._sizes = np.where(gram.diagonal() > 0, gram.diagonal(), 1)
        ridged = scipy.sparse.csc_matrix(self._normal + scipy.sparse.diags(_RIDGE * self._sizes))
        self._factor = splu(ridged, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

    def solve(self, sums: Floats) -> Floats:
        """A solution of H b = sums. Refinement undoes the ridge in all but the null directions."""
        if sums.ndim == 2 and sums.shape[1] > max(len(sums), _INVERTED_ABOVE):
            scale = np.outer(self._sizes, self._sizes) ** -0.5
            inverse = pseudo_inverse(self._normal.toarray() * scale, _RIDGE)[0] * scale
            return (sums.T @ inverse).T
        found, left = np.zeros(sums.shape), sums
        for _ in range(_REFINEMENTS):
            found += self._factor.solve(left)
            left = sums - self._normal @ found
            if (np.abs(left).max(axis=0) <= 1e-14 * np.abs(sums).max(axis=0)).all():
                break
        return found

    def demeaned(self, values: Floats) -> Floats:
        """Less each unit's mean over its untreated rows. `values` may only broadcast."""
        values = np.broadcast_to(values, self.weights.shape)
        return values - (np.einsum("it,it->i", values, self.weights) * self.per_total)[:, None]

    def residuals(self, values: Floats) -> Floats:
        """For every slot, treated or not."""
        values = self.demeaned(values)
        coefficients = self.solve(self.columns.sums(values * self.weights))
        values -= self.columns.times(coefficients)
        values += (self.means @ coefficients)[:, None]
        return values

    def null_directions(self, draws: int) -> Floats:
        """Columns x draws: random coefficients that move no untreated row."""
        coefficients = np.random.default_rng(0).standard_normal((len(self.columns), draws))
        return coefficients - self.solve(self._normal @ coefficients)

    def redundant(self) -> Ints:
        """The covariates that the effects and the earlier covariates explain."""
        k = len(self.rows.covariates)
        null = self.null_directions(k + 2)[len(self.columns) - k :][::-1]
        null = null * (np.abs(null).max(axis=1, keepdims=True) > _NOT_NULL)
        return np.sort(k - 1 - independent(null @ null.T, 1e-9))

    def scores(self, residuals: Floats, loadings: Floats) -> tuple[Any, Floats | None]:
        """Units' sums of w r q', times `loadings`: as two factors, or as one if that is smaller."""
        sums = self.columns.by_unit(residuals * self.weights)
        if len(loadings) <= loadings.shape[1]:
            return sums @ loadings.T, None
        return as_array(sums), loadings


def fit_untreated(rows: RowsInUse) -> Untreated:
    weights = rows.weights.copy()
    for group, clean in enumerate(rows.clean):
        weights[rows.members(group), clean:] = 0
    return Untreated(rows, Columns.of(rows, _covariates(rows)), weights)


def _covariates(rows: RowsInUse) -> Floats:
    """Less unit and period effects, scaled and steadied: their units and origins cannot matter."""
    found, present = np.zeros((len(rows.covariates), rows.y.size)), (rows.weights > 0) * 1.0
    if not rows.covariates:
        return found
    two_way = Untreated(rows, Columns(rows.y.shape, None), present)
    for own, column in zip(found, rows.covariates, strict=True):
        values = column.values()
        left = (two_way.residuals(values) * present).ravel()
        if np.abs(left).max() > _ROUNDING * np.abs(values).max():
            own[:] = left / left.std()
    return steadied(found)


def keep_identified(model: Untreated, ledger: Ledger) -> Floats:
    """The weights of the treated rows that can be imputed. The others are reported."""
    rows = model.rows
    treated = rows.weights - model.weights
    names = [column.name for column in rows.covariates]
    redundant = absorbed = model.redundant() if names else np.zeros(0, dtype=np.intp)
    if len(redundant):
        absorbed = Untreated(rows, model.columns, rows.weights).redundant()
        ledger.drop("term", [names[at] for at in absorbed], "collinear", warn="")
    _drop(treated, (model.per_total == 0)[:, None], "their unit has no untreated row", ledger)
    unseen = model.weights.max(axis=0, keepdims=True) == 0
    _drop(treated, unseen, "no unit is untreated in their period", ledger)
    reason = "no untreated rows identify their fixed effects"
    if varying := [repr(names[at]) for at in np.setdiff1d(redundant, absorbed)]:
        reason = f"{listing(varying)} is constant or collinear among the untreated rows"
    for null in model.null_directions(2).T:
        if model.columns.others is not None or np.ptp(null[~unseen[0]]) > _NOT_NULL:
            _drop(
                treated,
                np.abs(model.demeaned(model.columns.times(null))) > _NOT_NULL,
                reason,
                ledger,
            )
    if not treated.any():
        raise ledger.error("There is no usable comparison: no treated row can be imputed.")
    return treated


def _drop(treated: Floats, where: Mask, reason: str, ledger: Ledger) -> None:
    if where.any() and (rows := int(np.count_nonzero(lost := where & (treated > 0)))):
        treated[lost] = 0
        ledger.drop_rows(rows, reason)
        ledger.warn(
            f"Dropped {count(rows, 'row')}: {reason}. They are treated, and cannot be imputed."
        )
