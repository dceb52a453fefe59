"""Matching without replacement: the assignment of least total distance, on a sparse graph.

Each query is offered its nearest few points, and a stand-in that costs as much as the farthest
of them. No point left out can be cheaper than the stand-in, so a solution that uses no stand-in
is optimal among all assignments. Queries that take one are offered more points, until none does.
"""

import itertools
from typing import Any

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._numerics.groups import distinct_rows, renumber
from didmatch._numerics.neighbours import Edges, reach, tree
from didmatch._parallel import progress
from didmatch._types import Floats, Ints

MAX_CANDIDATES = 20_000_000
MAX_DENSE = 100_000_000
_RESOLUTION = 1e-9  # of the points' extent: whole-number costs keep rounding from breaking ties


def assign(
    queries: Floats, points: Floats, m: int, radius: float, extent: float
) -> tuple[Edges, float]:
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
    return Edges.join([*found, found[0].take(slots[:0])]), 0.0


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
    search, pairs = tree(points), len(queries) * len(points)
    offered = np.full(len(queries), min(8, len(points)))
    for attempt in progress(itertools.count(), "Assigning controls"):
        if attempt > 3 and pairs <= min(MAX_DENSE, 100 * offered.sum()):
            return _solve_dense(queries, points, radius, unit)
        if offered.sum() > MAX_CANDIDATES:
            break
        chosen, stand_in = _solve_sparse(search, queries, offered, radius, unit)
        real = chosen >= 0
        paid = np.where(real, np.linalg.norm(queries - points[chosen], axis=1), np.inf)
        if not (~real & np.isfinite(stand_in)).any():
            return Edges(np.flatnonzero(real), chosen[real], paid[real])
        # Queries that came close get more too, and in time all do: otherwise competition can
        # spread by a few queries per attempt.
        tight = (paid > 0.6 * 0.7 ** max(attempt - 8, 0) * stand_in) & np.isfinite(stand_in)
        offered[tight] = np.minimum(offered[tight] * 4, len(points))
    raise DidmatchError(
        "So many treated units compete for the same few controls that matching without "
        "replacement would not fit in memory. Use replace=True, or a caliper."
    )


def _cost(distance: Floats, unit: float, n: int) -> Floats:
    """Whole numbers. No match at all costs more than n matches at any distance."""
    return np.minimum(np.round(distance / unit), min(n / _RESOLUTION, 2.0**52 / n))


def _solve_sparse(
    search: Any, queries: Floats, offered: Ints, radius: float, unit: float
) -> tuple[Ints, Floats]:
    """Each query's point, or -1 for its stand-in; and the distance of its stand-in."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    n, parts, stand_in = len(queries), [], np.empty(len(queries))
    for k in np.unique(offered):
        rows = np.flatnonzero(offered == k)
        answers = search.query(queries[rows], k, 0, 2, reach(radius))
        distance, column = (answer.reshape(len(rows), k) for answer in answers)
        real = column < search.n
        parts.append((rows[np.nonzero(real)[0]], column[real], distance[real]))
        stand_in[rows] = distance[:, -1] if k < search.n else np.inf
    row, column, distance = (np.concatenate(field) for field in zip(*parts, strict=True))
    column, used = renumber(column, search.n)
    cost = np.append(_cost(distance, unit, n) + 1, _cost(stand_in, unit, n) + 2)  # 0 is no edge
    cells = np.append(row, np.arange(n)), np.append(column, len(used) + np.arange(n))
    graph = scipy.sparse.csr_array((cost, tuple(index.astype(np.int32) for index in cells)))
    chosen = min_weight_full_bipartite_matching(graph)[1]
    return np.append(used, -1)[np.minimum(chosen, len(used))], stand_in


def _solve_dense(queries: Floats, points: Floats, radius: float, unit: float) -> Edges:
    """Faster than the graph once many queries need many points."""
    cost = scipy.spatial.distance.cdist(queries, points)
    for own in cost:
        own[:] = _cost(np.where(own <= reach(radius), own, np.inf), unit, len(queries))
    row, column = scipy.optimize.linear_sum_assignment(cost)
    edges = Edges(row, column, np.linalg.norm(queries[row] - points[column], axis=1))
    return edges.take(edges.distance <= reach(radius))
