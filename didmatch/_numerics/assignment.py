"""Matching without replacement: the assignment of least total distance, on a sparse graph.

Each query is offered its nearest few points, and a stand-in that costs as much as the farthest
of them. No point left out can be cheaper than the stand-in, so a solution that uses no stand-in
is optimal among all assignments. Queries that take one are offered more points, until none does.
"""

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._numerics.groups import distinct_rows, renumber
from didmatch._numerics.neighbours import Edges, reach, tree
from didmatch._types import Floats, Ints

MAX_CANDIDATES = 20_000_000
_RESOLUTION = 1e-9  # of the points' extent: whole-number costs keep rounding from breaking ties


def assign(queries: Floats, points: Floats, m: int, radius: float, extent: float) -> Edges:
    """Up to m points for each query, each point used once; as many pairs as `radius` allows.

    Identical rows are paired first, in the order given. `extent` bounds every allowed distance.
    """
    owner = np.tile(np.arange(len(queries)), m)
    slots, taken = _pair_identical(queries[owner], points)
    found = [Edges(owner[slots], taken, np.zeros(len(slots)))]
    owner, free = np.delete(owner, slots), np.delete(np.arange(len(points)), taken)
    if len(owner) and len(free):
        rest = _least_total(queries[owner], points[free], radius, extent * _RESOLUTION)
        found.append(Edges(owner[rest.row], free[rest.column], rest.distance))
    return Edges.join([*found, found[0].take(slots[:0])])


def _pair_identical(queries: Floats, points: Floats) -> tuple[Ints, Ints]:
    """By the triangle inequality this never adds distance, and it keeps the graph sparse."""
    both = np.vstack([queries, points])
    codes = distinct_rows(both.T, len(both))[0]
    keys = []
    for side in (codes[: len(queries)], codes[len(queries) :]):
        order = np.argsort(side, kind="stable")
        rank = np.empty(len(side), dtype=np.int64)
        rank[order] = np.arange(len(side)) - np.searchsorted(side[order], side[order])
        keys.append(side * len(both) + rank)
    return np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)[1:]


def _least_total(queries: Floats, points: Floats, radius: float, unit: float) -> Edges:
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    n, search = len(queries), tree(points)
    offered = np.full(n, min(8, len(points)))
    while True:
        if offered.sum() > MAX_CANDIDATES:
            raise DidmatchError(
                "So many treated units compete for the same few controls that matching without "
                "replacement would not fit in memory. Use replace=True, or a caliper."
            )
        parts, stand_in = [], np.empty(n)
        for k in np.unique(offered):
            rows = np.flatnonzero(offered == k)
            distance, column = (
                answer.reshape(len(rows), k)
                for answer in search.query(queries[rows], k, 0, 2, reach(radius))
            )
            real = column < len(points)
            parts.append((rows[np.nonzero(real)[0]], column[real], distance[real]))
            stand_in[rows] = distance[:, -1] if k < len(points) else np.inf
        row, column, distance = (np.concatenate(field) for field in zip(*parts, strict=True))
        column, used = renumber(column, len(points))
        unmatched = min(n / _RESOLUTION, 2.0**52 / n)
        cost = np.append(
            np.round(distance / unit), np.minimum(np.round(stand_in / unit) + 1, unmatched)
        )
        cells = np.append(row, np.arange(n)), np.append(column, len(used) + np.arange(n))
        graph = scipy.sparse.csr_array((cost + 1, tuple(index.astype(np.int32) for index in cells)))
        chosen = min_weight_full_bipartite_matching(graph)[1]
        real = chosen < len(used)
        paid = np.full(n, np.inf)
        paid[real] = np.linalg.norm(queries[real] - points[used[chosen[real]]], axis=1)
        if not (~real & np.isfinite(stand_in)).any():
            return Edges(np.flatnonzero(real), used[chosen[real]], paid[real])
        tight = (paid > 0.6 * stand_in) & np.isfinite(stand_in)
        offered[tight] = np.minimum(offered[tight] * 4, len(points))
