"""Matching without replacement: the assignment of least total distance, on a sparse graph.

Each query is offered its nearest few points, and a stand-in that costs as much as the farthest
of them. No point left out can be cheaper than the stand-in, so a solution that uses no stand-in
is optimal among all assignments. Queries that take one are offered more points, until none does.

That is too slow where thousands compete. On a line there is then a direct solution; elsewhere
`transport` comes close, and says how close.
"""

import heapq
import itertools
from typing import Any

import numpy as np
import scipy

from didmatch._errors import DidmatchError
from didmatch._numerics.groups import distinct_rows, renumber
from didmatch._numerics.neighbours import Edges, reach, tree
from didmatch._numerics.transport import solve_sparse, transport
from didmatch._parallel import progress
from didmatch._types import Floats, Ints

MAX_CANDIDATES = 20_000_000
MAX_DENSE = 100_000_000
CROWDED = 1_000  # queries that find all their nearest points taken
_SCIPY_UP_TO = 2_000  # queries
_AT_A_TIME = 200  # of the queries that `transport` leaves waiting
_RESOLUTION = 1e-9  # of the points' extent: whole-number costs keep rounding from breaking ties


def assign(
    queries: Floats, points: Floats, m: int, radius: float, extent: float
) -> tuple[Edges, float]:
    """Up to m points for each query, each point used once; as many pairs as `radius` allows.

    Identical rows are paired first, in the order given. `extent` bounds every allowed distance.
    Also returns the share by which the total distance may exceed the least: usually 0.
    """
    owner = np.tile(np.arange(len(queries)), m)
    slots, taken = _pair_identical(queries[owner], points)
    found = [Edges(owner[slots], taken, np.zeros(len(slots)))]
    owner, free = np.delete(owner, slots), np.delete(np.arange(len(points)), taken)
    gap = 0.0
    if len(owner) and len(free):
        rest, gap = _least_total(queries[owner], points[free], radius, extent * _RESOLUTION)
        found.append(Edges(owner[rest.row], free[rest.column], rest.distance))
    return Edges.join([*found, found[0].take(slots[:0])]), gap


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


def _least_total(
    queries: Floats, points: Floats, radius: float, unit: float
) -> tuple[Edges, float]:
    search, pairs = tree(points), len(queries) * len(points)
    offered = np.full(len(queries), min(8, len(points)))
    attempts = progress(itertools.count(), "Assigning controls")
    while True:
        attempt = next(attempts)
        if attempt > 3 and pairs <= min(MAX_DENSE, 100 * offered.sum()):
            return _solve_dense(queries, points, radius, unit), 0.0
        if offered.sum() > MAX_CANDIDATES:
            raise _too_crowded()
        chosen, stand_in = _solve_offered(search, queries, offered, radius, unit)
        real = chosen >= 0
        paid = np.where(real, np.linalg.norm(queries - points[chosen], axis=1), np.inf)
        waiting = int((~real & np.isfinite(stand_in)).sum())
        if not waiting:
            return Edges(np.flatnonzero(real), chosen[real], paid[real]), 0.0
        if waiting > CROWDED and radius == np.inf and (pairs > MAX_DENSE or points.shape[1] == 1):
            return _solve_crowded(queries, points, unit)
        # Queries that came close get more too, and in time all do: otherwise competition can
        # spread by a few queries per attempt.
        tight = (paid > 0.6 * 0.7 ** max(attempt - 8, 0) * stand_in) & np.isfinite(stand_in)
        offered[tight] = np.minimum(offered[tight] * 4, len(points))


def _too_crowded() -> DidmatchError:
    return DidmatchError(
        "So many treated units compete for the same few controls that matching without "
        "replacement would not fit in memory. Use replace=True, or a caliper."
    )


def _cost(distance: Floats, unit: float, n: int) -> Floats:
    """Whole numbers. No match at all costs more than n matches at any distance."""
    return np.minimum(np.round(distance / unit), min(n / _RESOLUTION, 2.0**52 / n))


def _solve_offered(
    search: Any, queries: Floats, offered: Ints, radius: float, unit: float
) -> tuple[Ints, Floats]:
    """Each query's point, or -1 for its stand-in; and the distance of its stand-in."""
    n, parts, stand_in = len(queries), [], np.empty(len(queries))
    for k in np.unique(offered):
        rows = np.flatnonzero(offered == k)
        answers = search.query(queries[rows], k, 0, 2, reach(radius))
        distance, column = (answer.reshape(len(rows), k) for answer in answers)
        real = column < search.n
        parts.append((rows[np.nonzero(real)[0]], column[real], distance[real]))
        stand_in[rows] = distance[:, -1] if k < search.n else np.inf
    row, column, distance = (np.concatenate(field) for field in zip(*parts, strict=True))
    edges, going_without = (
        Edges(row, column, _cost(distance, unit, n)),
        _cost(stand_in, unit, n) + 1,
    )
    if n > _SCIPY_UP_TO:
        return solve_sparse(edges, going_without, search.n)[0], stand_in
    return _by_scipy(edges, going_without, search.n), stand_in


def _by_scipy(edges: Edges, going_without: Floats, size: int) -> Ints:
    """It takes in one query at a time: the quicker for few, and far slower for many."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    (column, used), own = renumber(edges.column, size), np.arange(len(going_without))
    cost = np.append(edges.distance, going_without) + 1  # 0 is no edge
    places = np.append(edges.row, own), np.append(column, len(used) + own)
    graph = scipy.sparse.csr_array((cost, tuple(index.astype(np.int32) for index in places)))
    chosen = min_weight_full_bipartite_matching(graph)[1]
    return np.append(used, -1)[np.minimum(chosen, len(used))]


def _solve_dense(queries: Floats, points: Floats, radius: float, unit: float) -> Edges:
    """Faster than the graph once many queries need many points."""
    cost = scipy.spatial.distance.cdist(queries, points)
    for own in cost:
        own[:] = _cost(np.where(own <= reach(radius), own, np.inf), unit, len(queries))
    row, column = scipy.optimize.linear_sum_assignment(cost)
    edges = Edges(row, column, np.linalg.norm(queries[row] - points[column], axis=1))
    return edges.take(edges.distance <= reach(radius))


def _solve_crowded(queries: Floats, points: Floats, unit: float) -> tuple[Edges, float]:
    """With no radius, every row of the smaller side has a partner."""
    if len(queries) > len(points):
        edges, gap = _solve_crowded(points, queries, unit)
        return Edges(edges.column, edges.row, edges.distance), gap
    if points.shape[1] == 1:
        chosen, bound = _solve_line(queries[:, 0], points[:, 0]), np.inf
    else:
        chosen, bound, _ = transport(queries, points)
        waiting = np.flatnonzero(chosen < 0)
        turns = -(-len(waiting) // _AT_A_TIME)
        for own in (waiting[turn::turns] for turn in range(turns)):
            free = np.setdiff1d(np.arange(len(points)), chosen)
            rest = _solve_dense(queries[own], points[free], np.inf, unit)
            chosen[own[rest.row]] = free[rest.column]
    distance = np.linalg.norm(queries - points[chosen], axis=1)
    if bound <= 0:
        raise _too_crowded()
    return Edges(np.arange(len(queries)), chosen, distance), max(distance.sum() / bound - 1, 0)


def _solve_line(queries: Floats, points: Floats) -> Ints:
    """Each query's point, exactly, in one sweep from left to right.

    A query takes the cheapest offer so far, which puts one more point in use. A later point
    relieves a query if that saves distance, and the point that this frees is offered again.
    Once it is known which points are used, the two sides pair in order.
    """
    line = np.concatenate([points, queries])
    order = np.argsort(line, kind="stable")
    dear, nobody = 2 * float(np.ptp(line)) + 1, len(points)
    used = np.zeros(len(points) + 1, dtype=bool)
    offers: list[tuple[float, int]] = []  # what a query at 0 would pay, and the point
    regrets: list[tuple[float, int]] = []  # what a point at 0 would add, and the point it frees
    for at, x in zip(order.tolist(), line[order].tolist(), strict=True):
        if at >= len(points):
            value, point = heapq.heappop(offers) if offers else (dear - x, nobody)
            used[point] = True
            heapq.heappush(regrets, (-value - 2 * x, point))
        elif regrets and regrets[0][0] + x < 0:
            value, point = heapq.heappop(regrets)
            used[at], used[point] = True, False
            if point != nobody:
                heapq.heappush(offers, (-value - 2 * x, point))
        else:
            heapq.heappush(offers, (-x, at))
    taken, chosen = np.flatnonzero(used[:-1]), np.empty(len(queries), dtype=np.intp)
    chosen[np.argsort(queries, kind="stable")] = taken[np.argsort(points[taken], kind="stable")]
    return chosen
