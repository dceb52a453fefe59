"""Removing fixed effects, and slopes that vary by group, without building their dummies.

The largest effect is eliminated exactly. What is left of the normal equations, its Schur
complement, involves only cross-tabulations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from didmatch._numerics.absorb_basis import Basis, Component, FixedEffect, anchors
from didmatch._numerics.absorb_solver import Schur
from didmatch._numerics.arrays import reciprocal, weigh
from didmatch._numerics.groups import blocks
from didmatch._types import ALL, Floats, Ints, Rows

DIRECT_UP_TO = 400  # levels, not counting the largest effect
_SAMPLE_ROWS = 30  # for each of those levels


class Absorber:
    """The weighted projection on a set of fixed effects. Rows of zero weight are not fitted."""

    def __init__(self, effects: Sequence[FixedEffect], weights: Floats | None) -> None:
        self.effects, self.weights = effects, weights
        self._anchors = anchors(effects)
        spanning = dict(enumerate([*effects, *(anchor.effect for anchor in self._anchors)]))
        for anchor in self._anchors:
            if anchor.replaces_guest:
                del spanning[anchor.guest]
        order = sorted(spanning, key=lambda at: (-spanning[at].size, -spanning[at].width))
        self._bases = {at: Basis(spanning[at], weights) for at in order}
        first, *others = self._bases.values()
        self.lead = first.parts
        self.rest = [part for basis in others for part in basis.parts]
        self.inverse = reciprocal(np.concatenate([part.norms for part in self.lead]))
        if not self.rest:
            return
        scale = np.sqrt(reciprocal(np.concatenate([part.norms for part in self.rest])))
        direct, rows = len(scale) <= DIRECT_UP_TO, len(effects[0].codes)
        dense = direct and len(self.inverse) * len(scale) <= max(2 * rows, 100_000)
        self.cross = self.table(self.lead, self.rest, dense)
        within = self.table(self.rest, self.rest, dense)
        self._schur = Schur(within, self.cross, self.inverse, scale, direct)

    def coefficients(self, column: Floats) -> list[Floats]:
        """The fixed effects of a column, one array for each component."""
        weighted = weigh(column, self.weights)
        lead = np.concatenate([part.sums(weighted) for part in self.lead]) * self.inverse
        rest = np.zeros(0)
        if self.rest:
            sums = np.concatenate([part.sums(weighted) for part in self.rest])
            rest = self.solve(sums - self.cross.T @ lead, float(np.sqrt(weighted @ column)))
        ends = np.cumsum([len(part.norms) for part in self.lead + self.rest])
        return np.split(self.join(lead, rest), ends[:-1])

    def solve(self, sums: Floats, norm: float | Floats) -> Floats:
        """The smaller effects, from their sums net of the largest. `norm` is the column's.

        For many columns at once, `sums` is levels x columns and `norm` has one entry for each.
        """
        found = self._schur.solve(sums.reshape(len(sums), -1), np.atleast_1d(norm))
        return found.reshape(sums.shape)

    def join(self, lead: Floats, rest: Floats) -> Floats:
        """All coefficients end to end, from the largest effect fitted alone and the others."""
        if not self.rest:
            return lead
        return np.concatenate([lead - self.inverse * (self.cross @ rest), rest])

    def remove(self, column: Floats, coefficients: Sequence[Floats], rows: Rows = ALL) -> Floats:
        """Some rows of a column, less their fixed effects."""
        for part, values in zip(self.lead + self.rest, coefficients, strict=True):
            fitted = part.fitted(values, rows)
            column = np.subtract(column, fitted, out=fitted)
        return column

    def sweep(self, column: Floats, coefficients: Sequence[Floats] | None = None) -> Floats:
        """Remove the fixed effects from a whole column, in place."""
        coefficients = self.coefficients(column) if coefficients is None else coefficients
        for rows in blocks(len(column)):
            column[rows] = self.remove(column[rows], coefficients, rows)
        return column

    def redundancies(self, count: int) -> Floats:
        """Coefficients x `count`: random changes, of a size near 1, that move no fitted value.

        The data identify a combination of the effects only if these leave it unchanged.
        """
        rng, parts = np.random.default_rng(0), self.lead + self.rest
        units = [unit for basis in self._bases.values() for unit in basis.units]
        sizes = [len(part.norms) for part in parts]
        found, split = np.zeros((count, sum(sizes))), len(self.inverse)
        free = np.append(np.flatnonzero(self.inverse == 0), np.arange(split, sum(sizes)))
        part = np.searchsorted(np.cumsum(sizes), free, side="right")
        found[:, free] = rng.standard_normal((count, len(free))) / np.take(units, part)
        if self.rest:
            found[:, split:] = self._schur.null(self._head_start(found[:, split:].T)).T
            for own in found:
                own[:split] -= self.inverse * (self.cross @ own[split:])
        return found.T

    def _head_start(self, draws: Floats) -> Floats:
        """Redundancies of a sample of the rows. They include those of all, and often no others."""
        lead = self.lead[0]
        stride = len(lead.codes) // (_SAMPLE_ROWS * len(draws))
        if stride < 8 or len(draws) <= DIRECT_UP_TO or any(e.slopes for e in self.effects):
            return draws
        rows = np.flatnonzero((np.arange(len(lead.norms)) % stride == 0)[lead.codes])
        size = max(len(lead.norms) // stride + 1, len(draws))  # it must stay the largest
        effects = [FixedEffect(lead.codes[rows] // stride, size)]
        effects += [FixedEffect(part.codes[rows], len(part.norms)) for part in self.rest]
        sample = Absorber(effects, None if self.weights is None else self.weights[rows])
        return sample._schur.null(draws)

    def by_effect(self, coefficients: Floats) -> list[Floats]:
        """From coefficients x solutions to one array for each effect, in the order given.

        Each is (the intercept, then the slopes from their `origins`) x groups x solutions.
        """
        count, start = coefficients.shape[1], 0
        coefficients = coefficients.copy() if self._anchors else coefficients
        plain = {}
        for at, basis in self._bases.items():
            shape = (len(basis.parts), len(basis.parts[0].norms), count)
            stop = start + shape[0] * shape[1]
            plain[at], start = basis.plain(coefficients[start:stop].reshape(shape)), stop
        found = [
            plain[at] if at in plain else np.zeros((effect.width, effect.size, count))
            for at, effect in enumerate(self.effects)
        ]
        for at, anchor in enumerate(self._anchors, start=len(self.effects)):
            anchor.hand_back(plain[at], found)
        return found

    def component(self, codes: Ints, size: int, values: Floats | None) -> Component:
        return Component.of(codes, size, values, self.weights)

    def table(self, down: list[Component], across: list[Component], dense: bool) -> Any:
        """The weighted cross-tabulation of two lists of components."""
        tables = [[self._tabulate(a, b, dense) for b in across] for a in down]
        if len(down) == len(across) == 1:
            return tables[0][0]
        if dense:
            return np.block(tables)
        return scipy.sparse.csr_array(scipy.sparse.bmat(tables))

    def _tabulate(self, a: Component, b: Component, dense: bool) -> Any:
        shape, product = (len(a.norms), len(b.norms)), self.weights
        if dense and a is b:
            return np.diag(a.norms)
        if a is b:
            return scipy.sparse.csr_array(scipy.sparse.diags(a.norms))
        for values in (a.values, b.values):
            if values is not None:
                product = values if product is None else product * values
        if dense or shape[0] * shape[1] <= len(a.codes):
            table = np.zeros(shape[0] * shape[1])
            for rows in blocks(len(a.codes)):
                cells = a.codes[rows] * shape[1] + b.codes[rows]
                np.add.at(table, cells, 1.0 if product is None else product[rows])
            return table.reshape(shape) if dense else scipy.sparse.csr_array(table.reshape(shape))
        product = np.ones(len(a.codes)) if product is None else product
        return scipy.sparse.csr_array(
            (product, (a.codes.astype(np.int32), b.codes.astype(np.int32))), shape
        )
