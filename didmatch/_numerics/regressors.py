"""Regressors without their fixed effects, used a block at a time so that no matrix is held."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from didmatch._numerics.absorb import Absorber
from didmatch._numerics.absorb_basis import Component
from didmatch._numerics.arrays import as_array, weigh
from didmatch._numerics.groups import blocks
from didmatch._types import ALL, Floats, Ints, Rows


class Levels:
    """The indicators of one categorical, perhaps times a variable, less their fixed effects.

    An event study has dozens or hundreds. Each row has at most one, so all that a regression
    needs of them follows from cross-tabulations, at a cost that barely grows with their number.
    """

    def __init__(self, absorber: Absorber, codes: Ints, size: int, values: Floats | None) -> None:
        """Rows with the code `size` have no indicator."""
        self._absorber, self.size = absorber, size
        self._own = own = absorber.component(codes, size + 1, values)
        self.norms = own.norms[:size]
        is_small = len(absorber.inverse) * size <= 2 * len(codes)
        table = absorber.table(absorber.lead, [own], dense=is_small)[:, :size]
        self._lead = table * absorber.inverse[:, None]
        self._lead = self._lead if is_small else self._lead.tocsr()
        self.gram = np.diag(self.norms) - as_array(table.T @ self._lead)
        if absorber.rest:
            sums = absorber.table(absorber.rest, [own], dense=True)[:, :size]
            sums = sums - (self._lead.T @ absorber.cross).T
            self._rest = absorber.solve(sums, np.sqrt(self.norms))
            self.gram -= sums.T @ self._rest

    def cross(self, weighted: Floats) -> Floats:
        """Their products with a weighted column that is already free of the fixed effects."""
        return self._own.sums(weighted)[: self.size]

    def effects(self, coefficients: Floats) -> Floats:
        """The fixed effects of their linear combination, end to end."""
        rest = self._rest @ coefficients if self._absorber.rest else np.zeros(0)
        return self._absorber.join(self._lead @ coefficients, rest)

    def times(self, coefficients: Floats) -> Floats:
        """Their linear combination, for every row."""
        column = self._own.fitted(np.append(coefficients, 0))
        return self._absorber.sweep(column)

    def sums(self, rows: Rows, values: Floats, starts: Ints) -> Floats:
        """Indicators x groups: sums of `values` times each. The rows come group by group."""

        def table(parts: Sequence[Component]) -> Any:
            tables = [
                scipy.sparse.csr_array(
                    (
                        values if p.values is None else values * p.values[rows],
                        p.codes[rows],
                        starts,
                    ),
                    (len(starts) - 1, len(p.norms)),
                )
                for p in parts
            ]
            return tables[0] if len(tables) == 1 else scipy.sparse.hstack(tables, format="csr")

        absorber = self._absorber
        lead = table(absorber.lead).copy()
        lead.sum_duplicates()
        total = table([self._own]).toarray()[:, :-1] - as_array(lead @ self._lead)
        if absorber.rest:
            lead.data *= absorber.inverse[lead.indices]
            total -= table(absorber.rest) @ self._rest
            total += (lead @ absorber.cross) @ self._rest
        return total.T


@dataclass(frozen=True)
class Regressors:
    """Columns that are computed for the rows asked for, and then `levels`; `chosen` picks some."""

    columns: Sequence[Callable[[Rows], Floats]]
    levels: Levels | None
    chosen: Ints

    @classmethod
    def of(cls, matrix: Floats) -> Regressors:
        """From columns x rows."""
        return cls([row.__getitem__ for row in matrix], None, np.arange(len(matrix)))

    def __len__(self) -> int:
        return len(self.chosen)

    def take(self, which: Ints) -> Regressors:
        if self.levels is None:
            columns = [self.columns[at] for at in self.chosen[which]]
            return Regressors(columns, None, np.arange(len(columns)))
        return replace(self, chosen=self.chosen[which])

    def blocks(self, n: int) -> Iterator[slice]:
        return blocks(n, min(1 << 15, (1 << 19) // len(self)))

    def at(self, rows: Rows) -> Floats:
        """Columns x rows."""
        block = np.array([column(rows) for column in self.columns])
        if self.levels is None:
            return block
        n = block.shape[1]
        return np.vstack([block, self.levels.sums(rows, np.ones(n), np.arange(n + 1))])[self.chosen]

    def gram(self, n: int, weights: Floats | None) -> Floats:
        """The sum of w x x' over rows."""
        plain = Regressors(self.columns, None, np.arange(len(self.columns)))
        gram = np.zeros((len(plain), len(plain)))
        for rows in plain.blocks(n):
            block = plain.at(rows)
            gram += block @ (block if weights is None else block * weights[rows]).T
        if self.levels is None:
            return gram
        cross = np.array([self.levels.cross(weigh(c(ALL), weights)) for c in self.columns])
        whole = np.block([[gram, cross], [cross.T, self.levels.gram]])
        return whole[np.ix_(self.chosen, self.chosen)]

    def cross(self, weighted: Floats) -> Floats:
        """The products with a weighted column that is already free of the fixed effects."""
        found = np.array([column(ALL) @ weighted for column in self.columns])
        if self.levels is not None:
            found = np.append(found, self.levels.cross(weighted))
        return found[self.chosen]

    def replacing(self, at: int, values: Floats) -> Regressors:
        """With other values in a column that is not one of the levels."""
        columns = list(self.columns)
        columns[self.chosen[at]] = values.__getitem__
        return replace(self, columns=columns)

    def times(self, coefficients: Floats, n: int) -> Floats:
        """The linear combination, for every row."""
        full = np.zeros(len(self.columns) + (self.levels.size if self.levels else 0))
        full[self.chosen] = coefficients
        total = self.levels.times(full[len(self.columns) :]) if self.levels else np.zeros(n)
        for rows in blocks(n):
            for coefficient, column in zip(full, self.columns, strict=False):
                total[rows] += coefficient * column(rows)
        return total

    def totals(self, values: Floats, groups: Ints, size: int) -> Floats:
        """Columns x groups: `sums` for all the groups at once."""
        return np.hstack(list(self.sums(values, groups, size))).reshape(len(self), size)

    def sums(self, values: Floats, groups: Ints, size: int) -> Iterator[Floats]:
        """Columns x groups, some groups at a time: sums of `values` times each column."""
        plain = np.array(
            [np.bincount(groups, column(ALL) * values, size) for column in self.columns]
        )
        if self.levels is None:
            yield plain
            return
        order = None if (groups[1:] >= groups[:-1]).all() else np.argsort(groups)
        ends = np.append(0, np.cumsum(np.bincount(groups, minlength=size)))
        for some in blocks(size, min((1 << 19) // len(self), 1 + size * (1 << 17) // len(groups))):
            rows: Rows = slice(ends[some.start], ends[some.stop])
            rows = rows if order is None else order[rows]
            starts = ends[some.start : some.stop + 1] - ends[some.start]
            own = self.levels.sums(rows, values[rows], starts)
            yield np.vstack([plain[:, some], own])[self.chosen]
