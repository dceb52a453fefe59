"""The placebos of imputation: leads of adoption, in a regression on the untreated rows alone."""

from __future__ import annotations

from functools import partial

import numpy as np

from didmatch._estimators.impute.effects import Effects, rows_of
from didmatch._estimators.impute.untreated import Untreated
from didmatch._inference.influence import Part
from didmatch._inference.sandwich import small_sample_factor
from didmatch._input.ledger import Ledger
from didmatch._numerics.groups import is_nested, renumber
from didmatch._numerics.linear import independent, inverse
from didmatch._types import Floats, Ints

_ABSORBED = 1e-8


class Placebos:
    """The leads L are partialled out of the fit, so it is not run again."""

    def __init__(self, model: Untreated, residuals: Floats, wanted: int, ledger: Ledger) -> None:
        self.model, rows = model, model.rows
        seen = np.add.reduceat(model.weights, rows.bounds[:-1]) > 0
        events = np.unique(rows.events[seen & np.isfinite(rows.events)])[::-1][:wanted]
        self.leads = (rows.events[:, :, None] == events) & seen[:, :, None]
        """Groups x periods x leads, the latest first."""
        sums = self._by_unit(model.weights)
        cross = self._column_sums() - model.means.T @ sums
        explained = model.solve(cross) if len(events) else cross
        sizes = np.diag(sums.sum(axis=0))
        gram = sizes - sums.T @ (sums * model.per_total[:, None]) - cross.T @ explained
        usable = independent(gram * (np.diag(gram) > _ABSORBED * np.diag(sizes)), _ABSORBED)
        k = int((usable == np.arange(len(usable))).sum())
        if k < wanted:
            ledger.note(f"The untreated rows identify {k} placebos, not {wanted}.")
        kept = np.arange(k)[::-1]
        self.events, self.leads = events[kept], self.leads[:, :, kept]
        self.bread = inverse(gram[np.ix_(kept, kept)])
        self.loadings = explained[:, kept] @ self.bread
        """Columns x placebos: the weights on the rows are w (L bread - q loadings), demeaned."""
        self.values = self.bread @ self._by_unit(model.weights * residuals).sum(axis=0)
        self._explained, self._has = explained[:, kept] @ self.values, sums[:, kept] > 0
        self.counts = np.count_nonzero(self._has, axis=0)
        self.support: Ints = np.array([rows.independent(own) for own in self._has.T], dtype=np.intp)

    def _by_unit(self, values: Floats) -> Floats:
        """Units x leads: sums of values x L."""
        rows = self.model.rows
        return np.vstack([values[rows.members(g)] @ own for g, own in enumerate(self.leads * 1.0)])

    def _column_sums(self) -> Floats:
        """Columns x leads: sums of w q L."""
        model, found = self.model, np.zeros((len(self.model.columns), self.leads.shape[2]))
        for group in np.flatnonzero(self.leads.any(axis=(1, 2))):
            units = model.rows.members(int(group))
            found += model.columns.by_period(model.weights[units], units).T @ (
                self.leads[group] * 1.0
            )
        return found

    def parts(self, effects: Effects) -> list[Part]:
        """Their influence. They come after the cells."""
        model, rows = self.model, self.model.rows
        if len(self.values) == 0:
            return []
        fitted = (self.leads @ self.values)[rows.group] - model.columns.times(self._explained)
        weighted = (effects.residuals - model.demeaned(fitted)) * model.weights
        scores = (
            self._by_unit(weighted) @ self.bread - model.columns.by_unit(weighted) @ self.loadings
        )
        values = partial(rows_of, scores, 0)
        columns = len(effects.values) + np.arange(len(self.values))
        return [Part(columns, range(len(rows.clean)), values, spans=True)]

    def factor(self) -> float:
        """fixest's, on their conventional covariance."""
        rows, used = self.model.rows, self.model.weights > 0
        periods = np.count_nonzero(used.any(axis=0))
        parameters = len(self.values) + len(rows.covariates) + periods
        parameters -= len(self.model.redundant()) if rows.covariates else 0
        for codes in rows.effects:
            unit = np.nonzero(used)[0]
            levels, present = renumber(codes[used], int(codes.max()) + 1)
            if not is_nested(
                levels, len(present), unit if rows.clusters is None else rows.clusters[unit]
            ):
                parameters += len(present) - 1
        n, clusters = int(np.count_nonzero(used)), rows.independent(self.model.per_total > 0)
        return (
            small_sample_factor(n, int(parameters), clusters)
            if clusters > 1 and n > parameters
            else 1
        )
