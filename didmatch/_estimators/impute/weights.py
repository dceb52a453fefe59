"""The weights that imputation puts on the outcomes, for the small-sample method.

Cell c gives a treated row of its own the share a, and an untreated row of unit i the weight
-w (q~'lambda_c + the unit's a / its untreated weight). Units that differ only by a factor on their
weights are one profile.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from didmatch._estimators.impute.columns import Columns
from didmatch._estimators.impute.effects import Effects
from didmatch._estimators.impute.placebos import Placebos
from didmatch._inference.clustered import FORMED_WITH_TERMS
from didmatch._inference.linear import Linear
from didmatch._numerics.groups import distinct_rows
from didmatch._types import Floats, Ints

_MOST_ENTRIES = 200_000_000  # of profiles x periods x estimates formed at once


@dataclass(frozen=True)
class _Weights:
    """Stands for the matrix (profiles x periods) x estimates, which is only ever multiplied."""

    columns: Columns
    untreated: Floats
    treated: Floats
    """Profiles x periods: w, and the share of a row's cell."""
    cell: Ints
    """Of each of those slots, or 0."""
    leads: Floats
    """Groups x periods x placebos, times their bread."""
    group: Ints
    loadings: tuple[Floats, Floats]
    """Cells x columns, and placebos x columns."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.untreated.size, sum(map(len, self.loadings))

    def __matmul__(self, combinations: Any) -> Floats:
        by_row, cells = scipy.sparse.csr_array(combinations), len(self.loadings[0])
        of_cells, of_placebos = by_row[:cells], by_row[cells:].toarray()
        own = of_cells[self.cell.ravel()].toarray().reshape(*self.cell.shape, -1)
        own *= self.treated[:, :, None]
        fit = (self.leads @ of_placebos)[self.group]
        coefficients = of_cells.T @ self.loadings[0] + of_placebos.T @ self.loadings[1]
        fit -= self.columns.times(coefficients.T)
        level = own.sum(axis=1) + np.einsum("mt,mtk->mk", self.untreated, fit)
        fit -= (level / np.maximum(self.untreated.sum(axis=1, keepdims=True), 1e-300))[:, None]
        fit *= self.untreated[:, :, None]
        fit += own
        return fit.reshape(self.untreated.size, -1)


def linear_weights(effects: Effects, placebos: Placebos) -> Linear | str:
    rows, model = effects.rows, effects.model
    used = model.weights + effects.treated
    scale = np.maximum(used.max(axis=1), 1e-300)
    keys = [rows.group, *(used / scale[:, None]).T, *(c for codes in rows.effects for c in codes.T)]
    keys += [own for column in rows.covariates for own in column.values().T]
    profile, first = distinct_rows(keys, len(used))
    widest = max(2 * used.shape[1], min(2 * len(effects.values), FORMED_WITH_TERMS))
    if len(first) * used.shape[1] * widest > _MOST_ENTRIES:
        return "the panel is too large for weights that differ from unit to unit"
    cell = np.zeros(rows.events.shape, dtype=np.intp)
    cell[effects.cohort, effects.period] = np.arange(len(effects.cohort))
    group, per_scale = rows.group[first], 1 / scale[first, None]
    weights = _Weights(
        model.columns.take(first),
        model.weights[first] * per_scale,
        effects.treated[first] * per_scale * effects.per_mass[cell[group]],
        cell[group],
        placebos.leads @ placebos.bread,
        group,
        (effects.loadings, placebos.loadings.T),
    )
    units = scipy.sparse.csr_array((scale, profile, np.arange(len(scale) + 1)))
    return Linear(units, weights, np.where(used > 0, effects.residuals, np.nan))
