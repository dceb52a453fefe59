"""The normal equations that are left once the largest fixed effect is eliminated.

Small ones are solved directly. Large ones start with conjugate gradients, which need only a few
steps where the levels are well connected. The matrix is formed, and then factorised, only when the
steps still to come would cost more, and memory allows. Thinly connected levels, such as firms
linked by local moves, are those that need many steps, and also those with a small factor.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._numerics.arrays import as_array
from didmatch._numerics.groups import blocks
from didmatch._types import Floats, Ints

MAX_ITERATIONS = 10_000
DENSE_UP_TO = 2_000  # levels; a matrix of that many entries is always affordable
_TOLERANCE = 1e-12
_NULL = 1e-10  # smaller eigenvalues are redundancies among the effects
_RIDGE = 1e-9  # makes the factor exist; the iteration removes its effect
_REVIEW = 10  # steps between forecasts of how many remain
# Costs are counted in terms of a sparse matrix times a vector.
_SPARSE_COST = 6  # of a term in a product of sparse matrices
_DENSE_COST = 0.05  # of a term in a product of dense ones


class Schur:
    """`within - cross' diag(inverse) cross`, scaled on both sides by `scale`."""

    def __init__(
        self, within: Any, cross: Any, inverse: Floats, scale: Floats, direct: bool
    ) -> None:
        self._within, self._cross, self._inverse, self._scale = within, cross, inverse, scale
        self._matrix: Any = None
        self._precondition: Callable[[Floats], Floats] | None = None
        self._direct: Floats | None = None
        self._band: _Band | None = None
        self._is_formed = False
        if direct:
            self._matrix = self._dense()
            values, vectors = np.linalg.eigh(self._matrix)
            kept = values > _NULL
            self._direct = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T

    def solve(self, sums: Floats, norms: Floats) -> Floats:
        """A solution for each column of `sums`. `norms` are those of the columns summed."""
        scale = self._scale[:, None]
        return scale * self._solve(scale * sums, norms)

    def null(self, draws: Floats) -> Floats:
        """The part of each column that changes no fitted value."""
        scale = self._scale[:, None]
        scaled = np.divide(draws, scale, out=np.zeros(draws.shape), where=scale > 0)
        image, norms = self._apply(scaled), np.linalg.norm(scaled, axis=0)
        if (np.linalg.norm(image, axis=0) <= _NULL * norms).all():
            return draws
        return draws - scale * self._solve(image, norms)

    def _solve(self, target: Floats, norms: Floats) -> Floats:
        if self._direct is not None:
            return self._direct @ target
        self._invest(5 * len(norms))  # hardly a column takes fewer steps
        found = np.zeros(target.shape)
        for some in blocks(len(norms), 1 + (1 << 18) // len(target)):
            waiting = len(norms) - some.stop
            found[:, some] = self._iterate(target[:, some], _TOLERANCE * norms[some], waiting)
        return found

    def _iterate(self, target: Floats, tolerance: Floats, waiting: int) -> Floats:
        """Preconditioned conjugate gradients, on the columns that have not yet converged."""
        found, active = np.zeros(target.shape), np.arange(target.shape[1])
        left, direction, before = target.copy(), np.zeros(target.shape), np.ones(len(active))
        gaps = []
        for done in range(MAX_ITERATIONS):
            lengths = np.sqrt(_dots(left, left))
            going = ~(lengths <= tolerance[active])
            if not going.any():
                return found
            if not going.all():
                active, before = active[going], before[going]
                left, direction = left[:, going], direction[:, going]
            gaps.append(np.log(lengths[going] / tolerance[active]).max())
            if done and done % _REVIEW == 0 and self._precondition is None:
                pace = max((gaps[-1 - _REVIEW] - gaps[-1]) / _REVIEW, 0.2 / done)
                ahead = gaps[-1] / pace
                self._invest(ahead * len(active) + (done + ahead) * waiting)
                direction *= self._precondition is None  # a factor starts the search afresh
            guess = left if self._precondition is None else self._precondition(left)
            now = _dots(left, guess)
            direction, before = guess + direction * (now / before), now
            image = self._apply(direction)
            step = now / _dots(direction, image)
            found[:, active] += step * direction
            left = left - step * image
        raise DidmatchError(
            f"Absorbing the fixed effects did not converge in {MAX_ITERATIONS:,} iterations. "
            "They are barely connected: use fewer or coarser ones."
        )

    def _apply(self, x: Floats) -> Floats:
        if self._matrix is not None:
            return self._matrix @ x
        scale, found = self._scale, np.empty(x.shape)
        for at, column in enumerate(x.T * scale):  # scipy is slower on a few columns at once
            lead = self._inverse * (self._cross @ column)
            found[:, at] = scale * (self._within @ column - self._cross.T @ lead)
        return found

    def _costs(self) -> tuple[float, float]:
        """Of forming the matrix by sparse products, and by dense ones."""
        rows, size = self._cross.shape
        links = np.diff(self._cross.indptr).astype(np.float64)
        dense = rows * size * (size * _DENSE_COST + 1) if size <= DENSE_UP_TO else np.inf
        return _SPARSE_COST * float(links @ links), dense

    def _invest(self, steps: float) -> None:
        """Form the matrix, and factorise it, if that is clearly cheaper than so many steps."""
        if self._precondition is not None:
            return
        size, entries = len(self._scale), 2 * self._cross.nnz + self._within.nnz
        factoring = _DENSE_COST * size**3 / 3 if size <= DENSE_UP_TO else 0
        if not self._is_formed and steps * entries > 2 * (min(self._costs()) + factoring):
            self._is_formed = True
            if size <= DENSE_UP_TO:
                self._matrix = self._dense()
                factor = scipy.linalg.cho_factor(self._matrix + _RIDGE * np.eye(size))
                self._precondition = partial(scipy.linalg.cho_solve, factor, check_finite=False)
                return
            room = max(entries, DENSE_UP_TO**2)
            if (matrix := self._sparse(room)) is not None:
                band = _Band(matrix)
                self._band = band if band.entries <= 4 * room else None
                self._matrix = matrix if matrix.nnz <= entries else None
        step_cost = entries if self._matrix is None else self._matrix.nnz
        if self._band is not None and steps * step_cost > self._band.cost:
            self._precondition, self._band = self._band.factorise(), None

    def _dense(self) -> Floats:
        cross, size = self._cross, len(self._scale)
        if not isinstance(cross, np.ndarray) and np.argmin(self._costs()) == 0:
            return self._sparse(size**2).toarray()
        matrix = as_array(self._within).copy()
        for rows in blocks(cross.shape[0], max(256, (1 << 16) // size)):
            block = as_array(cross[rows])
            matrix -= block.T @ (block * self._inverse[rows, None])
        return matrix * np.outer(self._scale, self._scale)

    def _sparse(self, room: int) -> Any:
        """The matrix, or None as soon as it has more than `room` entries."""
        terms = np.diff(self._cross.indptr).astype(np.int64) ** 2
        if terms.max() > room:
            return None
        batch = np.cumsum(terms) // max(room, DENSE_UP_TO**2)
        starts = np.flatnonzero(np.diff(batch, prepend=-1))
        matrix = self._within
        for start, stop in zip(starts, [*starts[1:], len(terms)], strict=True):
            block = self._cross[start:stop]
            matrix = matrix - block.T.tocsr() @ (_diagonal(self._inverse[start:stop]) @ block)
            if matrix.nnz > room:
                return None
        scale = _diagonal(self._scale)
        return (scale @ matrix @ scale).tocsr()


class _Band:
    """A sparse matrix with its entries moved near the diagonal. A factor fills no others."""

    def __init__(self, matrix: Any) -> None:
        size = matrix.shape[0]
        matrix = (matrix + _diagonal(np.full(size, _RIDGE))).tocsr()
        self._order = _narrow_order(matrix)
        self._matrix = matrix = matrix[self._order][:, self._order]
        first = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
        heights = np.cumsum(np.bincount(first, minlength=size)) - np.arange(size, dtype=np.float64)
        self.entries, self.cost = 2 * heights.sum(), 2 * heights @ heights

    def factorise(self) -> Callable[[Floats], Floats]:
        from scipy.sparse.linalg import splu

        factor = splu(
            self._matrix.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        order, back = self._order, np.argsort(self._order)
        return lambda target: factor.solve(target[order])[back]


def _narrow_order(matrix: Any) -> Ints:
    """Reverse Cuthill-McKee. Levels that meet most others, as periods do, go last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    links = np.diff(matrix.indptr)
    is_hub = links > max(5 * np.median(links), np.sqrt(len(links)))
    others = np.flatnonzero(~is_hub)
    order = reverse_cuthill_mckee(matrix[others][:, others], symmetric_mode=True)
    return np.concatenate([others[order], np.flatnonzero(is_hub)])


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, b)


def _diagonal(values: Floats) -> Any:
    return scipy.sparse.diags_array(values, format="csr")
