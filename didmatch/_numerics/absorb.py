"""Removing fixed effects, and slopes that vary by group, without building their dummies.

The largest effect is eliminated exactly. What is left of the normal equations, its Schur
complement, involves only cross-tabulations: it is solved directly when small, and by conjugate
gradients when not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._numerics.groups import blocks
from didmatch._types import ALL, Floats, Ints, Rows

MAX_ITERATIONS = 10_000
DIRECT_UP_TO = 400  # levels, not counting the largest effect
_TOLERANCE = 1e-12


@dataclass(frozen=True)
class FixedEffect:
    """An intercept for each group, a slope on each of some variables, or both."""

    codes: Ints
    size: int
    slopes: Sequence[Floats] = ()
    intercept: bool = True


@dataclass(frozen=True)
class Component:
    """One coefficient per group, on `values` or on a constant."""

    codes: Ints
    values: Floats | None
    norms: Floats

    def sums(self, weighted: Floats) -> Floats:
        product = weighted if self.values is None else weighted * self.values
        return np.bincount(self.codes, product, len(self.norms))

    def fitted(self, coefficients: Floats, rows: Rows = ALL) -> Floats:
        spread = coefficients.take(self.codes[rows], mode="clip")
        return spread if self.values is None else spread * self.values[rows]


class Absorber:
    """The weighted projection on a set of fixed effects."""

    def __init__(self, effects: Sequence[FixedEffect], weights: Floats | None) -> None:
        self.weights = weights
        first, *others = sorted(effects, key=lambda effect: -effect.size)
        self.lead = self._orthogonal(first)
        self.rest = [part for effect in others for part in self._orthogonal(effect)]
        self.inverse = _reciprocal(np.concatenate([part.norms for part in self.lead]))
        if not self.rest:
            return
        self.scale = np.sqrt(_reciprocal(np.concatenate([part.norms for part in self.rest])))
        dense = len(self.scale) <= DIRECT_UP_TO
        dense &= len(self.inverse) * len(self.scale) <= max(2 * len(first.codes), 100_000)
        self.cross = self.table(self.lead, self.rest, dense)
        self.within = self.table(self.rest, self.rest, dense)
        self.solver = self._pseudo_inverse() if len(self.scale) <= DIRECT_UP_TO else None

    def coefficients(self, column: Floats) -> list[Floats]:
        """The fixed effects of a column, one array for each component."""
        weighted = self._weigh(column)
        lead = np.concatenate([part.sums(weighted) for part in self.lead]) * self.inverse
        if self.rest:
            sums = np.concatenate([part.sums(weighted) for part in self.rest])
            rest = self.solve(sums - self.cross.T @ lead, float(np.sqrt(weighted @ column)))
            lead = np.concatenate([lead - self.inverse * (self.cross @ rest), rest])
        ends = np.cumsum([len(part.norms) for part in self.lead + self.rest])
        return np.split(lead, ends[:-1])

    def remove(self, column: Floats, coefficients: Sequence[Floats], rows: Rows = ALL) -> Floats:
        """Some rows of a column, less their fixed effects."""
        for part, values in zip(self.lead + self.rest, coefficients, strict=True):
            fitted = part.fitted(values, rows)
            column = np.subtract(column, fitted, out=fitted)
        return column

    def sweep(self, column: Floats) -> Floats:
        """Remove the fixed effects from a whole column, in place."""
        coefficients = self.coefficients(column)
        for rows in blocks(len(column)):
            column[rows] = self.remove(column[rows], coefficients, rows)
        return column

    def component(self, codes: Ints, size: int, values: Floats | None) -> Component:
        squares = self.weights if values is None else self._weigh(values**2)
        return Component(codes, values, np.bincount(codes, squares, size).astype(np.float64))

    def _weigh(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def _orthogonal(self, effect: FixedEffect) -> list[Component]:
        """The effect's components, made orthogonal within each group."""
        parts = [self.component(effect.codes, effect.size, None)] if effect.intercept else []
        for values in effect.slopes:
            before = np.bincount(effect.codes, self._weigh(values**2), effect.size)
            for part in parts * 2:  # twice, for accuracy with slopes on large numbers
                values = values - part.fitted(
                    part.sums(self._weigh(values)) * _reciprocal(part.norms)
                )
            norms = np.bincount(effect.codes, self._weigh(values**2), effect.size)
            varies = norms > 1e-22 * before
            parts.append(Component(effect.codes, values * varies[effect.codes], norms * varies))
        return parts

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

    def _pseudo_inverse(self) -> Floats:
        schur = self.within - self.cross.T @ (self.cross * self.inverse[:, None])
        schur = schur if isinstance(schur, np.ndarray) else schur.toarray()
        values, vectors = np.linalg.eigh(schur * np.outer(self.scale, self.scale))
        kept = values > 1e-10
        return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T

    def solve(self, sums: Floats, norm: float) -> Floats:
        """The smaller effects, from their sums net of the largest. `norm` is the column's."""
        if self.solver is not None:
            return self.scale * (self.solver @ (self.scale * sums))
        from scipy.sparse.linalg import LinearOperator, cg

        def apply(x: Floats) -> Floats:
            x = self.scale * x
            return self.scale * (self.within @ x - self.cross.T @ (self.inverse * (self.cross @ x)))

        schur = LinearOperator((len(sums), len(sums)), apply, dtype=np.float64)
        found, failed = cg(
            schur, self.scale * sums, rtol=0, atol=_TOLERANCE * norm, maxiter=MAX_ITERATIONS
        )
        if failed:
            raise DidmatchError(
                f"Absorbing the fixed effects did not converge in {MAX_ITERATIONS:,} iterations. "
                "They are barely connected: use fewer or coarser ones."
            )
        return self.scale * found


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
