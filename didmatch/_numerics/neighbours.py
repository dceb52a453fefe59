"""Nearest neighbours with every tie kept, among points that each stand for several units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from didmatch._numerics.groups import blocks
from didmatch._numerics.screening import Screen
from didmatch._parallel import progress
from didmatch._types import Array, Floats, Ints

TIE = 5e-10  # relative, on distance: 1e-9 on its square
_NOISE = 1e-13  # absolute, on distance, for points that differ by rounding alone
_BLOCK_ENTRIES = 1 << 21
_LOCAL_FROM = 5_000  # points
_SCREENED_FROM = 7  # dimensions
_VISITED, _GROWTH = 40, 1.8  # a tree's search visits about the first x the second^dimensions
_DEARER = 12  # times, to visit a point in a tree than in a screen


class Edges(NamedTuple):
    """Pairs of a query and a point, sorted by query and then by distance."""

    row: Ints
    column: Ints
    distance: Floats

    def take(self, which: Array) -> Edges:
        return Edges(self.row[which], self.column[which], self.distance[which])

    def of_rows(self, first: int, after: int) -> Edges:
        """Those of a run of queries, which are numbered from its first."""
        own = self.take(np.arange(*np.searchsorted(self.row, [first, after])))
        return own._replace(row=own.row - first)

    @staticmethod
    def join(parts: Sequence[Edges]) -> Edges:
        if len(parts) == 1:
            return parts[0]
        edges = Edges(*(np.concatenate(field) for field in zip(*parts, strict=True)))
        return edges.take(np.lexsort((edges.distance, edges.row)))


def tree(points: Floats) -> Any:
    """A k-d tree, with the settings that build and search fastest here."""
    return scipy.spatial.cKDTree(points, leafsize=40, balanced_tree=False)


def searcher(points: Floats, strata: int = 1) -> Any:
    """A tree or a screen, whichever finds neighbours sooner.

    A screen looks at every point. A tree looks within one of the `strata`, at a number of points
    that nearly doubles with each dimension, and pays more for each.
    """
    dimensions = points.shape[1] - (strata > 1)
    visited = min(_VISITED * _GROWTH ** min(dimensions, 40), len(points) / strata)
    is_slow = dimensions >= _SCREENED_FROM and _DEARER * visited > len(points)
    return Screen(points) if is_slow else tree(points)


def reach(distance: Any) -> Any:
    """The farthest that still ties with this distance."""
    return distance * (1 + TIE) + _NOISE


def nearest(
    points: Any, counts: Ints, queries: Floats, m: int, radius: float = np.inf, workers: int = 1
) -> Edges:
    """For each query, every point within `radius` that is no farther than its m-th nearest unit.

    `points` comes from `searcher` or `tree`, and `counts` are the units at each point.
    """
    if isinstance(points, Screen):
        return _by_screen(points, counts, queries, m, radius)
    return _by_tree(points, counts, queries, m, radius, workers)


def _by_screen(points: Screen, counts: Ints, queries: Floats, m: int, radius: float) -> Edges:
    found = []
    for block in progress(points.candidates(queries, m, reach(radius)), "Searching"):
        edges = Edges(*block)
        edges = edges.take(np.lexsort((edges.distance, edges.row)))
        found.append(keep_nearest(edges.take(edges.distance < reach(radius)), counts, m))
    return Edges(*(np.concatenate(field) for field in zip(*found, strict=True)))


def _by_tree(
    points: Any, counts: Ints, queries: Floats, m: int, radius: float, workers: int
) -> Edges:
    """A query whose last neighbour still ties is asked again for more."""
    found, pending, k = [], np.arange(len(queries)), m + 1
    padded, is_single = np.append(counts, 0), bool((counts == 1).all())
    room = max(_BLOCK_ENTRIES, k * len(queries))  # the first round keeps nearly all that it finds
    while len(pending):
        k, again = min(k, points.n), []
        for part in blocks(len(pending), max(1, room // k)):
            rows = pending[part]
            distance, column = _ask(points, queries[rows], k, radius, workers)
            short = m - 1 if is_single else (padded[column[:, :m]].cumsum(axis=1) < m).sum(axis=1)
            limit = reach(distance[np.arange(len(rows)), np.minimum(short, k - 1)])
            within = (distance <= limit[:, None]) & (column < points.n)
            more = within[:, -1] & (k < points.n)
            within[more] = False
            at = np.flatnonzero(within)
            found.append(Edges(rows[at // k], column.take(at), distance.take(at)))
            again.append(rows[more])
        pending, k = np.concatenate(again), 4 * k
    if len(found) == 1:
        return found[0]
    edges = Edges(*(np.concatenate(field) for field in zip(*found, strict=True)))
    return edges.take(np.argsort(edges.row, kind="stable"))


def _ask(points: Any, queries: Floats, k: int, radius: float, workers: int) -> list[Array]:
    """Queries x k of distances, and of points."""
    order, threads = spatial_order(queries), workers if len(queries) > 1_000 else 1
    parts, back = list(blocks(len(order), max(1, _BLOCK_ENTRIES // k))), np.empty_like(order)
    back[order] = np.arange(len(order))
    answers = [
        points.query(queries.take(order[part], axis=0), k, 0, 2, reach(radius), threads)
        for part in progress(parts, "Searching", len(parts))
    ]
    joined = (
        own[0] if len(own) == 1 else np.concatenate(own) for own in zip(*answers, strict=True)
    )
    return [own.reshape(len(order), k).take(back, axis=0) for own in joined]


def spatial_order(points: Floats) -> Ints:
    """An order in which neighbours are mostly near, so that a search finds them in the cache."""
    if len(points) < _LOCAL_FROM:
        return np.arange(len(points))
    rough = scipy.spatial.cKDTree(points, leafsize=200, balanced_tree=False, compact_nodes=False)
    return np.asarray(rough.indices)


def keep_nearest(edges: Edges, counts: Ints, m: int) -> Edges:
    """The same rule as `nearest`, applied to candidates gathered from several trees."""
    if len(edges.row) == 0:
        return edges
    first = np.diff(edges.row, prepend=-1) > 0
    query, units = np.cumsum(first) - 1, counts[edges.column]
    before = np.cumsum(units) - units
    needed = before - before[first][query] < m
    limit = np.maximum.reduceat(edges.distance * needed, np.flatnonzero(first))
    return edges.take(edges.distance <= reach(limit)[query])


def whitening(
    x: Floats, weights: Floats, decorrelate: bool, tolerance: float = 1e-10
) -> tuple[Floats, Floats]:
    """A centre and a matrix after which Euclidean distance is Mahalanobis, or scaled.

    Columns are standardised first, so their units cannot matter. Null directions are dropped.
    """
    total, n = weights.sum(), len(x)
    centre, covariance = weights @ x / total, np.zeros((x.shape[1], x.shape[1]))
    for rows in blocks(n):
        centred = x[rows] - centre
        covariance += centred.T @ (centred * weights[rows, None])
    covariance *= n / max(n - 1, 1) / total
    varies = np.flatnonzero(x.min(axis=0) < x.max(axis=0))
    scale = np.eye(x.shape[1])[:, varies] / np.sqrt(np.diag(covariance)[varies])
    if not decorrelate or len(varies) == 0:
        return centre, scale
    values, vectors = np.linalg.eigh(scale.T @ covariance @ scale)
    kept = values > tolerance * values[-1]
    return centre, scale @ vectors[:, kept] / np.sqrt(values[kept])
