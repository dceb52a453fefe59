"""Assignment when thousands of queries compete, so that many must go far for their point.

Give every query a budget, and every point the least price, zero or more, at which distance plus
price is below no query's budget. The budgets less the prices are then a lower bound on the total
distance of any assignment. Good budgets are first found on a thinned problem. Each round offers
every query its cheapest points, solves that sparse problem exactly, and takes its budgets.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from didmatch._numerics.groups import blocks, renumber
from didmatch._numerics.neighbours import Edges, tree
from didmatch._parallel import progress
from didmatch._types import Floats, Ints

_OFFERS = 12  # to each query in a round
_ROUNDS, _THINNED_ROUNDS = 2, 3
_THINNING = 3
_SMALL = 150  # queries; so few start from no prices, and are offered many points
_PATIENCE = 3  # a query goes without if its offers cost so many of their ranges above the dearest
_BATCH = 32  # queries
_ROUNDING = 1e-12  # of the points' extent


class Solution(NamedTuple):
    """An assignment that may lack a few queries."""

    chosen: Ints
    """Each query's point, or -1."""
    bound: float
    """No complete assignment has a smaller total distance."""
    budgets: Floats


def transport(queries: Floats, points: Floats) -> Solution:
    """There must be no fewer points than queries."""
    centre = points.mean(axis=0)
    unit = max(np.linalg.norm(side - centre, axis=1).max() for side in (queries, points)) or 1.0
    chosen, bound, budgets = _solve((queries - centre) / unit, (points - centre) / unit, _ROUNDS)
    return Solution(chosen, bound * unit, budgets * unit)


def _solve(queries: Floats, points: Floats, rounds: int) -> Solution:
    prices, offers = np.zeros(len(points)), min(_SMALL, len(points))
    if len(queries) > _SMALL:
        # A tree lists points in spatial order, so every third one is an even sample.
        few_queries, few_points = (s[tree(s).indices[1::_THINNING]] for s in (queries, points))
        budgets = _solve(few_queries, few_points, _THINNED_ROUNDS).budgets
        prices, offers = _prices(few_queries, budgets, points), _OFFERS
    kept, rows = np.zeros(0, dtype=np.intp), np.arange(len(queries))
    for _ in progress(range(rounds), "Assigning controls", rounds):
        column, costs = _cheapest(queries, points, prices, offers)
        spread = np.ptp(costs, axis=1)
        pairs = np.union1d(kept, rows[:, None] * len(points) + column)
        row, column = np.divmod(pairs, len(points))
        edges = Edges(row, column, np.linalg.norm(queries[row] - points[column], axis=1))
        going_without = costs.max(axis=1) + _PATIENCE * spread + _ROUNDING
        chosen, budgets, paid = solve_sparse(edges, going_without, len(points))
        kept = pairs[edges.distance + paid[column] - budgets[row] <= spread[row] + _ROUNDING]
        prices = _prices(queries, budgets, points)
    budgets = _cheapest(queries, points, prices, 1)[1][:, 0]  # as high as these prices allow
    return Solution(chosen, float(budgets.sum() - prices.sum()), budgets)


def _prices(queries: Floats, budgets: Floats, points: Floats) -> Floats:
    return np.maximum(-_cheapest(points, queries, -budgets, 1)[1][:, 0], 0)


def _cheapest(queries: Floats, points: Floats, prices: Floats, k: int) -> tuple[Ints, Floats]:
    """Queries x k: the points of least distance plus price, and that cost.

    Queries go in batches that lie close together. By the triangle inequality, most points are too
    dear from a batch's centre to suit any of its members.
    """
    from scipy.spatial.distance import cdist

    order, column = tree(queries).indices, np.empty((len(queries), k), dtype=np.intp)
    for batch in blocks(len(queries), _BATCH):
        own = queries[order[batch]]
        centre = own.mean(axis=0, keepdims=True)
        from_centre = cdist(centre, points)[0] + prices
        limit = np.partition(from_centre, k - 1)[k - 1] + 2 * cdist(centre, own).max()
        near = np.flatnonzero(from_centre <= limit + _ROUNDING)
        costs = cdist(own, points[near])
        costs += prices[near]
        best = costs.argmin(axis=1)[:, None] if k == 1 else np.argpartition(costs, k - 1)[:, :k]
        column[order[batch]] = near[best]
    return column, np.linalg.norm(queries[:, None] - points[column], axis=2) + prices[column]


def solve_sparse(edges: Edges, going_without: Floats, size: int) -> tuple[Ints, Floats, Floats]:
    """The best assignment on these edges: each query's point or -1, budgets, and prices.

    This is the method of shortest augmenting paths. One search from all the free points gives
    each of them a tree of paths, so that each can take in one waiting query.
    """
    from scipy.sparse.csgraph import dijkstra

    n, (column, used) = len(going_without), renumber(edges.column, size)
    points = len(used) + n  # going without is a point of the query's own
    column = np.append(column, np.arange(len(used), points))
    order = np.argsort(column, kind="stable")
    column, row = column[order], np.append(edges.row, np.arange(n))[order]
    cost = np.append(edges.distance, going_without)[order]
    starts = np.searchsorted(column, np.arange(points + n + 1)).astype(np.int32)

    # In the graph a query is the point that it holds, or while it waits a node after the points.
    node, holder = np.arange(points, points + n, dtype=np.int32), np.full(points, -1)
    prices, budgets = np.zeros(points), np.zeros(n)
    while len(waiting := np.flatnonzero(node >= points)):
        slack = np.maximum(cost + prices[column] - budgets[row], 0)
        graph = scipy.sparse.csr_array((slack, node[row], starts), (points + n, points + n))
        free = np.flatnonzero(holder < 0)
        length, previous, root = dijkstra(graph, True, free, True, min_only=True)
        waiting = waiting[np.argsort(-length[node[waiting]])]
        length = np.minimum(length, length[node[waiting[0]]])
        prices += length[:points]
        budgets += length[node]
        moving = waiting[np.unique(root[node[waiting]], return_index=True)[1]]
        while len(moving):
            taken = previous[node[moving]]
            displaced = holder[taken]
            node[moving], holder[taken] = taken, moving
            moving = displaced[displaced >= 0]
    paid = np.zeros(size)
    paid[used] = prices[: len(used)]
    return np.append(used, -1)[np.minimum(node, len(used))], budgets, paid
