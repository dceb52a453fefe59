"""Candidates for nearest neighbours in many dimensions, where a k-d tree visits every point.

One matrix product in single precision gives a lower bound on every squared distance, rounding
included. Whatever that bound cannot rule out is then measured in double precision.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from didmatch._numerics.groups import blocks
from didmatch._types import Array, Floats, Ints

_BLOCK_ENTRIES = 1 << 21
_BUNDLE = 32  # points that are ruled out together, by the least of their bounds
_FAR = 1e30  # pads the last bundles


class Screen:
    """Points, made ready for the product."""

    def __init__(self, points: Floats) -> None:
        self.data, self.n = points, len(points)
        self._centre = points.mean(axis=0)
        self._slack = 2 * (points.shape[1] + 4) * float(np.finfo(np.float32).eps)

    def candidates(
        self, queries: Floats, m: int, radius: float
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Queries, points and distances, among them each query's m nearest and all their ties."""
        own, points = queries - self._centre, self.data - self._centre
        unit = max(np.abs(own).max(initial=0), np.abs(points).max(), 1e-100)
        own, points = own / unit, points / unit
        depth = int(np.clip(self.n // (8 * m), 1, _BUNDLE))
        bundles = -(-self.n // depth)
        norms = np.einsum("ij,ij->i", own, own)
        left = np.column_stack([own, np.ones(len(own))]).astype(np.float32)
        right = self._factors(points, depth * bundles)
        size = max(16, _BLOCK_ENTRIES // right.shape[1])
        buffer = np.empty((min(size, len(own)), right.shape[1]), dtype=np.float32)
        for rows in blocks(len(own), size):
            bounds = np.matmul(left[rows], right, out=buffer[: rows.stop - rows.start])
            bounds = bounds.reshape(-1, depth, bundles)
            least = bounds.min(axis=1)
            limit = self._limit(least, norms[rows], m, radius / unit)
            row, bundle = np.divmod(np.flatnonzero(least <= limit[:, None]), bundles)
            which, level = np.nonzero(bounds[row, :, bundle] <= limit[row, None])
            row, column = row[which] + rows.start, level * bundles + bundle[which]
            gaps = queries[row] - self.data[column]
            yield row, column, np.sqrt(np.einsum("ij,ij->i", gaps, gaps))

    def _factors(self, points: Floats, width: int) -> Array:
        """(query, 1) times these is the bound, less the query's own squared norm."""
        factors = np.zeros((points.shape[1] + 1, width), dtype=np.float32)
        factors[:-1, : self.n] = -2 * points.T
        factors[-1, : self.n] = (1 - self._slack) * np.einsum("ij,ij->i", points, points)
        factors[-1, self.n :] = _FAR
        return factors

    def _limit(self, least: Array, norms: Floats, m: int, radius: float) -> Floats:
        """The largest product that a point can have and still be among the m nearest.

        A bound L means a squared distance of at most (L + 6 slack |query|^2) / (1 - 4 slack).
        """
        own = (1 - self._slack) * norms
        farthest = np.full(len(norms), min(radius, _FAR**0.25) ** 2)
        if m <= least.shape[1]:
            mth = least.min(axis=1) if m == 1 else np.partition(least, m - 1, axis=1)[:, m - 1]
            reached = (mth + own + 6 * self._slack * norms) / (1 - 4 * self._slack)
            farthest = np.minimum(farthest, reached)
        return farthest * (1 + self._slack) + 1e-24 - own
