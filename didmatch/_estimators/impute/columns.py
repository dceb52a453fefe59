"""The columns q of the untreated model, apart from the unit effects. They are never formed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from didmatch._estimators.impute.rows import RowsInUse
from didmatch._types import Floats, Ints


@dataclass(frozen=True)
class Columns:
    """The periods' dummies, then `others`: those of the further effects, and the covariates."""

    shape: tuple[int, int]
    others: Any
    """Slots x columns, sparse; None if there are none."""

    @classmethod
    def of(cls, rows: RowsInUse, covariates: Floats) -> Columns:
        """`covariates` is covariates x slots."""
        present, values, places, size = rows.weights.ravel() > 0, [], [], 0
        for codes in rows.effects:
            values.append(present * 1.0)
            places.append(size + np.maximum(codes.ravel(), 0))
            size += int(codes.max()) + 1
        for own in covariates:
            values.append(own)
            places.append(np.full(len(own), size))
            size += 1
        if not values:
            return cls(rows.y.shape, None)
        starts = np.arange(len(present) + 1) * len(values)
        entries = np.column_stack(values).ravel(), np.column_stack(places).ravel(), starts
        return cls(rows.y.shape, scipy.sparse.csr_array(entries, (len(present), size)))

    def __len__(self) -> int:
        return self.shape[1] + (0 if self.others is None else self.others.shape[1])

    def take(self, units: Ints) -> Columns:
        slots = (units[:, None] * self.shape[1] + np.arange(self.shape[1])).ravel()
        return Columns(
            (len(units), self.shape[1]), None if self.others is None else self.others[slots]
        )

    def times(self, coefficients: Floats) -> Floats:
        """q'b for each slot, and each column of b if it has several. It may only broadcast."""
        by_period = coefficients[None, : self.shape[1]]
        if self.others is None:
            return by_period
        others = self.others @ coefficients[self.shape[1] :]
        return others.reshape(*self.shape, *coefficients.shape[1:]) + by_period

    def sums(self, values: Floats) -> Floats:
        """The sum of values x q over all slots."""
        by_period = np.einsum("it->t", values)
        return (
            by_period if self.others is None else np.append(by_period, values.ravel() @ self.others)
        )

    def by_unit(self, values: Floats) -> Any:
        """Units x columns: the same within each unit. It is sparse if there are `others`."""
        if self.others is None:
            return values
        starts = np.arange(self.shape[0] + 1) * self.shape[1]
        summing = scipy.sparse.csr_array((values.ravel(), np.arange(values.size), starts))
        return scipy.sparse.csr_array(scipy.sparse.hstack([values, summing @ self.others]))

    def by_period(self, values: Floats, units: slice) -> Any:
        """Periods x columns, sparse: the same within each period, for the values of some units."""
        length = self.shape[1]
        own = scipy.sparse.diags(np.einsum("it->t", values))
        if self.others is None:
            return scipy.sparse.csr_array(own)
        period = np.tile(np.arange(length), len(values))
        summing = scipy.sparse.csc_array((values.ravel(), period, np.arange(values.size + 1)))
        others = summing.tocsr() @ self.others[units.start * length : units.stop * length]
        return scipy.sparse.csr_array(scipy.sparse.hstack([own, others]))

    def gram(self, weights: Floats) -> Any:
        """The sum of weights x q q', sparse."""
        top = self.by_period(weights, slice(0, self.shape[0]))
        if self.others is None:
            return top
        corner = self.others.T @ (self.others * weights.reshape(-1, 1))
        bottom = scipy.sparse.hstack([top[:, self.shape[1] :].T, corner])
        return scipy.sparse.csr_array(scipy.sparse.vstack([top, bottom]))
