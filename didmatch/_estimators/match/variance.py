"""The Abadie-Imbens covariance, joint over cohorts and periods.

Let C_ju(c) be the coefficient of unit u's change in treated unit j's term of cell c, C_u its sum
over j, a_j the unit's deviation from the effect, and b_c the cell's contrast over periods. Then

    V[c, c'] = sum_j a_j(c) a_j(c') + sum_u [C_u(c) C_u(c') - sum_j C_ju(c) C_ju(c')] b_c' S_u b_c'

where S_u is the covariance of the outcome paths of u and its two nearest neighbours in its own
group. Only units used more than once enter the second sum. With one cell this is the variance of
Abadie and Imbens (2006).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didmatch._estimators.match.effects import Comparison
from didmatch._estimators.match.space import Space
from didmatch._numerics.groups import group_sums, ranges, renumber
from didmatch._numerics.linear import clip_negative
from didmatch._numerics.neighbours import Edges
from didmatch._panel.panel import Panel
from didmatch._parallel import progress
from didmatch._types import Floats, Ints

NEIGHBOURHOOD = 3  # a unit and its two nearest
_LISTED_UP_TO = 64  # a larger neighbourhood is stored as a square root of its covariance


def abadie_imbens(
    panel: Panel, comparisons: Sequence[Comparison], cells: int, silent: Ints
) -> Floats:
    """The covariance of the cells followed by the cohort sizes. `silent` cells get none."""
    size = cells + len(panel.cohorts)
    covariance = np.zeros((size, size))
    by_cohort = itertools.groupby(comparisons, lambda comparison: comparison.matching.cohort)
    cohorts = [_Cohort(panel, list(own)) for _, own in by_cohort]
    for cohort in cohorts:
        weights = panel.weights[panel.members(cohort.number)] * (cohort.comparisons[0].treated > 0)
        own = np.hstack([*(c.deviations for c in cohort.comparisons), weights[:, None]])
        at = np.append(cohort.cells, cells + cohort.number)
        covariance[np.ix_(at, at)] = own.T @ own

    # A pair of cohorts takes its neighbourhoods from the later one's covariates.
    for _, alike in itertools.groupby(cohorts, lambda cohort: id(cohort.space.x)):
        pairs = [(g, h, g.shared_with(h)) for h in alike for g in cohorts if g.number <= h.number]
        reused = np.concatenate([h.units[shared[1]] for _, h, shared in pairs])
        roots = _Roots.around(panel, pairs[0][1].space, reused)
        for g, h, shared in progress(pairs, "Standard errors", len(pairs)):
            if len(shared[0]):
                block = _reuse(g, h, shared, roots)
                covariance[np.ix_(g.cells, h.cells)] += block
                covariance[np.ix_(h.cells, g.cells)] += 0 if g is h else block.T
    covariance[silent], covariance[:, silent] = 0, 0
    live = np.ix_(*[np.flatnonzero(covariance[:cells].any(axis=1))] * 2)
    covariance[live] = clip_negative(covariance[live])
    return covariance


class _Cohort:
    """The units that enter one cohort's cells, with their coefficients C_u in each of its pools."""

    def __init__(self, panel: Panel, comparisons: list[Comparison]) -> None:
        first = comparisons[0]
        self.comparisons, self.number, self.space = comparisons, first.matching.cohort, first.space
        self.cells = np.concatenate([c.matching.cells for c in comparisons])
        self.pool = np.repeat(np.arange(len(comparisons)), [len(c.values) for c in comparisons])
        self.contrasts = np.hstack([c.contrasts for c in comparisons])
        treated = panel.rows([self.number])
        self.units = renumber(
            np.concatenate([treated, *(c.controls for c in comparisons)]), len(panel.units)
        )[1]
        self.coefficients = np.zeros((len(self.units), len(comparisons)))
        for column, c in zip(self.coefficients.T, comparisons, strict=True):
            column[np.searchsorted(self.units, treated)] = c.treated
            column[np.searchsorted(self.units, c.controls)] = -c.usage

        # The edges of all pools in one list, for the terms that a treated unit has with itself.
        sites = first.matching.sites
        keys = [
            c.matching.edges.column * len(sites.counts) + c.matching.treated_sites
            for c in comparisons
        ]
        every = np.sort(np.concatenate(keys))
        every = every[np.diff(every, prepend=-1) > 0]
        control, owner = np.divmod(every, len(sites.counts))
        self._shares = np.zeros((len(every), len(comparisons)))
        for column, c, key in zip(self._shares.T, comparisons, keys, strict=True):
            column[np.searchsorted(every, key)] = c.matching.share
        own = sites.of_group(self.number)
        squares = np.bincount(sites.of_unit[treated] - own.start, first.treated**2)
        self._shares *= np.sqrt(squares[owner - own.start])[:, None]
        self._control, used = renumber(control, len(sites.counts))
        uses = np.bincount(self._control, sites.counts[owner])
        place = np.minimum(np.searchsorted(used, sites.of_unit[self.units]), len(used) - 1)
        self._reused = np.flatnonzero(
            (used[place] == sites.of_unit[self.units]) & (uses[place] > 1)
        )
        self._place, self._weights = place[self._reused], panel.weights[self.units[self._reused]]

    def shared_with(self, other: _Cohort) -> tuple[Ints, Ints]:
        """The positions, in each, of the units in both; within one cohort, of those used twice."""
        if other is self:
            return self._reused, self._reused
        at = np.minimum(np.searchsorted(other.units, self.units), len(other.units) - 1)
        found = np.flatnonzero(other.units[at] == self.units)
        return found, at[found]

    def own_products(self, pool: int) -> Floats:
        """Reused units x pools: sum_j C_ju(pool) C_ju(each pool)."""
        products = self._shares * self._shares[:, [pool]]
        per_site = group_sums(self._control, products, int(self._control.max()) + 1)
        return per_site[self._place] * self._weights[:, None] ** 2


@dataclass(frozen=True)
class _Roots:
    """For some sites, rows R with R'R = S: the covariance of paths in the neighbourhood."""

    space: Space
    sites: Ints
    starts: Ints
    lengths: Ints
    rows: Floats

    @classmethod
    def around(cls, panel: Panel, space: Space, units: Ints) -> _Roots:
        sites = renumber(space.sites.of_unit[units], len(space.points))[1]
        periods = panel.y.shape[1]
        if len(sites) == 0:
            return cls(space, sites, sites, sites, np.zeros((0, periods)))
        edges = _neighbourhoods(panel, space, sites)
        sizes = np.bincount(edges.row, space.sites.counts[edges.column]).astype(np.intp)
        large = sizes > _LISTED_UP_TO + periods
        listed = edges.take(~large[edges.row])
        members, origin = space.sites.members(listed.column)
        owner, paths = listed.row[origin], panel.y[members]
        paths -= (group_sums(owner, paths, len(sites)) / sizes[:, None])[owner]
        paths /= np.sqrt(np.maximum(sizes - 1, 1))[owner, None]
        roots = []
        for site in np.flatnonzero(large):
            around = edges.column[slice(*np.searchsorted(edges.row, [site, site + 1]))]
            own = panel.y[space.sites.members(around)[0]]
            roots.append(np.linalg.qr(own - own.mean(axis=0), "r") / np.sqrt(len(own) - 1))
        lengths = np.where(large, periods, sizes)
        order = np.argsort(large, kind="stable")
        starts = np.empty(len(sites), dtype=np.intp)
        starts[order] = np.cumsum(lengths[order]) - lengths[order]
        return cls(space, sites, starts, lengths, np.vstack([paths, *roots]) if roots else paths)


def _neighbourhoods(panel: Panel, space: Space, sites: Ints) -> Edges:
    """A unit alone in its stratum looks beyond it; alone in its cohort, to the never treated."""
    radius = np.inf if space.strata is None else space.extent
    groups, parts = np.searchsorted(space.sites.bounds, sites, "right") - 1, []
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        edges = space.nearest(sites[rows], group, NEIGHBOURHOOD, radius)
        alone = np.bincount(edges.row, space.sites.counts[edges.column]) < 2
        if alone.any():
            other = group if np.diff(panel.bounds)[group] > 1 else panel.never
            wider = space.nearest(sites[rows[alone]], other, NEIGHBOURHOOD, np.inf)
            wider = wider._replace(row=np.flatnonzero(alone)[wider.row])
            edges = Edges.join([edges.take(~alone[edges.row]), wider])
        parts.append(edges._replace(row=rows[edges.row]))
    return Edges(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def _reuse(g: _Cohort, h: _Cohort, shared: tuple[Ints, Ints], roots: _Roots) -> Floats:
    """The second sum, for the cells of two cohorts."""
    place = np.searchsorted(roots.sites, roots.space.sites.of_unit[g.units[shared[0]]])
    codes, used = renumber(place, len(roots.sites))
    rows = roots.rows[ranges(roots.starts[used], roots.lengths[used])]
    owner = np.repeat(np.arange(len(used)), roots.lengths[used])
    left, right = rows @ g.contrasts, rows @ h.contrasts
    block, later = np.zeros((len(g.cells), len(h.cells))), h.coefficients[shared[1]]
    for pool, earlier in enumerate(g.coefficients[shared[0]].T):
        products = earlier[:, None] * later - (g.own_products(pool) if g is h else 0)
        per_row = group_sums(codes, products, len(used))[owner]
        per_cell = per_row if len(h.comparisons) == 1 else per_row[:, h.pool]
        block[g.pool == pool] = left[:, g.pool == pool].T @ (right * per_cell)
    return block
