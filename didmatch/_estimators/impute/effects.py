"""Each cell's effect, and each unit's influence on it.

A unit bears on cell c through its own treated row, by a (r - m_c) with a its share of the cell,
and through the fit, by -s'lambda_c with s its sum of w r q and lambda_c = H^- (the cell's mean q~).
"""

from __future__ import annotations

from functools import partial

import numpy as np

from didmatch._errors import count
from didmatch._estimators.impute.untreated import Untreated
from didmatch._inference.influence import Part
from didmatch._numerics.arrays import reciprocal
from didmatch._numerics.groups import count_present
from didmatch._types import Floats, Ints


class Effects:
    """The cells are those with a treated row, by cohort and then period."""

    def __init__(self, model: Untreated, treated: Floats) -> None:
        self.model, self.rows, self.treated = model, model.rows, treated
        rows, self.residuals = model.rows, model.residuals(model.rows.y)
        had = self._by_cohort((rows.weights > model.weights) * 1)
        self.cohort, self.period = at = np.nonzero(had)
        self.counts = self._by_cohort((treated > 0) * 1)[at]
        self.depleted, self.mass = self.counts < had[at], self._by_cohort(treated)[at]
        self.per_mass = reciprocal(self.mass)
        means = self._by_cohort(treated, self.residuals)[at] * self.per_mass
        self.values = np.where(self.mass > 0, means, np.nan)
        self.loadings = model.solve(self._mean_columns()).T
        """Cells x columns: lambda."""
        self.is_imputed = np.einsum("it->i", treated) > 0
        self.takes_part = model.per_total > 0
        self.nobs = int(np.count_nonzero(model.weights) + self.counts.sum())
        missing = int(had.sum() - self.counts.sum())
        lost = f"Not imputed: {missing:,} of {count(had.sum(), 'treated row')}."
        self.lost = lost if missing else ""

    def _by_cohort(self, *factors: Floats) -> Floats:
        """Cohorts x periods: sums of the product of some units x periods."""
        subscripts = ",".join(["it"] * len(factors)) + "->t"
        members = map(self.rows.members, range(len(self.rows.cohorts)))
        return np.array([np.einsum(subscripts, *(f[own] for f in factors)) for own in members])

    def _cells_of(self, cohort: int) -> Ints:
        return np.arange(*np.searchsorted(self.cohort, [cohort, cohort + 1]))

    def _mean_columns(self) -> Floats:
        """Columns x cells: each cell's mean of q~."""
        found = []
        for cohort in range(len(self.rows.cohorts)):
            units, periods = self.rows.members(cohort), self.period[self._cells_of(cohort)]
            own = self.model.columns.by_period(self.treated[units], units)[periods].toarray()
            found.append(own.T - self.model.means[units].T @ self.treated[units][:, periods])
        return np.hstack(found) * self.per_mass

    def parts(self, masses_from: int | None) -> list[Part]:
        """With `masses_from`, Gardner's: the cells' sizes are estimated, in the columns from there.

        Otherwise they are fixed, and a cell is centred as Borusyak, Jaravel and Spiess do.
        """
        rows, at = self.rows, (self.cohort, self.period)
        centres = np.nan_to_num(self.values)
        if masses_from is None:
            squares = self._by_cohort(self.treated, self.treated)[at]
            centres = self._by_cohort(self.treated, self.treated, self.residuals)[at]
            centres /= np.where(squares > 0, squares, 1)
        scores, loadings = self.model.scores(self.residuals, self.loadings)
        through_fit = partial(rows_of, -scores, 0)
        parts = [Part(np.arange(len(centres)), range(len(rows.clean)), through_fit, True, loadings)]
        for cohort in range(len(rows.cohorts)):
            units, cells = rows.members(cohort), self._cells_of(cohort)
            weights, residuals = (
                v[units][:, self.period[cells]] for v in (self.treated, self.residuals)
            )
            own = weights * (residuals - centres[cells]) * self.per_mass[cells]
            if masses_from is not None:
                cells, own = np.append(cells, masses_from + cells), np.hstack([own, weights])
            parts.append(Part(cells, [cohort], partial(rows_of, own, units.start)))
        return parts

    def support(self) -> tuple[Ints, Ints, Ints]:
        """For each cell: its clusters, and the untreated rows and clusters of its period."""
        rows, clusters = self.rows, self.rows.clusters
        controls = count_present(None, self.model.weights)[self.period]
        if clusters is None:
            return self.counts, controls, controls
        cohorts = map(rows.members, range(len(rows.cohorts)))
        own = np.array([count_present(clusters[units], self.treated[units]) for units in cohorts])
        everyone = count_present(clusters, self.model.weights)
        return own[self.cohort, self.period], controls, everyone[self.period]

    def paths(self) -> tuple[Floats, Floats, Floats]:
        """Cohorts x periods: the mean outcome, its prediction, and the weight behind them."""
        weights = self.treated + self.model.weights
        mass = self._by_cohort(weights)
        total = np.where(mass > 0, mass, np.nan)
        outcome, gap = (self._by_cohort(weights, v) / total for v in (self.rows.y, self.residuals))
        return outcome, outcome - gap, mass


def rows_of(values: Floats, start: int, _: int, rows: slice) -> Floats:
    """As `Part.values`, from units x estimates for the units from `start` on."""
    return values[rows.start - start : rows.stop - start].T
