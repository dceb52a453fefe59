"""An orthonormal basis for some fixed effects, once others have been removed from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from didmatch._numerics.absorb import Absorber
from didmatch._numerics.absorb_basis import Basis, Component, FixedEffect
from didmatch._numerics.arrays import reciprocal, weigh
from didmatch._types import Floats, Rows

_NULL = 1e-10  # smaller eigenvalues are redundancies among the effects


class Crossed:
    """Columns Q with Q'WQ = I that span the `outer` effects less their fit on the `inner` ones.

    They are held as coefficients on the dummies of both, so a row costs only as much as its length.
    """

    def __init__(
        self, outer: Sequence[FixedEffect], inner: Sequence[FixedEffect], weights: Floats | None
    ) -> None:
        parts = [part for effect in outer for part in Basis(effect, weights).parts]
        norms = np.concatenate([part.norms for part in parts])
        dummies = _dummies(parts)
        weighted = (
            dummies if weights is None else scipy.sparse.csr_array(dummies * weights[:, None])
        )
        gram, fitted = (dummies.T @ weighted).toarray(), np.zeros((0, len(norms)))
        if inner:
            absorber = Absorber(inner, weights)
            others = _dummies(absorber.lead + absorber.rest)
            sums = (others.T @ weighted).toarray()
            fitted = _effects(absorber, sums, np.sqrt(norms))
            gram -= sums.T @ fitted
            dummies = scipy.sparse.hstack([dummies, others], format="csr")
        scale = np.sqrt(reciprocal(norms))
        values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = values > _NULL
        root = vectors[:, kept] / np.sqrt(values[kept]) * scale[:, None]
        self._dummies, self._coefficients = dummies, np.vstack([root, -fitted @ root])

    def __len__(self) -> int:
        return int(self._coefficients.shape[1])

    def at(self, rows: Rows) -> Floats:
        """Rows x columns."""
        return self._dummies[rows] @ self._coefficients


def own_leverage(effect: FixedEffect, weights: Floats | None) -> Floats:
    """Each row's leverage in a fit of one fixed effect alone."""
    total = np.zeros(len(effect.codes))
    for part in Basis(effect, weights).parts:
        total += weigh(part.fitted(reciprocal(part.norms)), part.values)
    return weigh(total, weights)


def _dummies(parts: Sequence[Component]) -> Any:
    n = len(parts[0].codes)
    tables = [
        scipy.sparse.csr_array(
            (np.ones(n) if part.values is None else part.values, part.codes, np.arange(n + 1)),
            (n, len(part.norms)),
        )
        for part in parts
    ]
    return scipy.sparse.csr_array(scipy.sparse.hstack(tables, format="csr"))


def _effects(absorber: Absorber, sums: Floats, lengths: Floats) -> Floats:
    """The fixed effects of many columns, from their sums by level."""
    inverse = absorber.inverse[:, None]
    lead = sums[: len(inverse)] * inverse
    if not absorber.rest:
        return lead
    rest = absorber.solve(sums[len(inverse) :] - absorber.cross.T @ lead, lengths)
    return np.vstack([lead - inverse * (absorber.cross @ rest), rest])
