"""The conventional error: that of Abadie and Imbens (2006), joint over cohorts and periods.

Let C_ju(c) be the coefficient of unit u's change in treated unit j's term of cell c, C_u its sum
over j, z_j the term's deviation from the effect, and b_c the cell's contrast over periods. Then

    V[c, c'] = sum_j z_j(c) z_j(c') + sum_u [C_u(c) C_u(c') - sum_j C_ju(c) C_ju(c')] b_c' S_u b_c'

The first sum treats the matched differences as independent. The second adds what they share
through units that are used more than once, whose paths have the covariance S_u.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from didmatch._estimators.match.effects import Comparison
from didmatch._estimators.match.matching import Nearest
from didmatch._estimators.match.noise import Noise
from didmatch._estimators.match.regression import stratum_means
from didmatch._numerics.groups import group_sums, renumber
from didmatch._numerics.linear import clip_negative
from didmatch._parallel import progress
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints


def abadie_imbens(layout: Layout, comparisons: Sequence[Comparison], silent: Ints) -> Floats:
    """The covariance of the cells followed by the cohort sizes. `silent` cells get none."""
    cells = len(layout)
    covariance = np.zeros((cells + len(layout.panel.cohorts),) * 2)
    by_cohort = itertools.groupby(comparisons, lambda comparison: comparison.matching.cohort)
    cohorts = [_Cohort(layout, list(own)) for _, own in by_cohort]
    for cohort in cohorts:
        _add_matched_differences(covariance, layout, cohort)
    _add_reuse(covariance, layout, cohorts)
    covariance[silent], covariance[:, silent] = 0, 0
    live = np.flatnonzero(covariance[:cells].any(axis=1))
    covariance[np.ix_(live, live)] = clip_negative(covariance[np.ix_(live, live)])
    return covariance


def _add_matched_differences(covariance: Floats, layout: Layout, cohort: _Cohort) -> None:
    """The first sum, with each unit's weight as its influence on the cohort's size."""
    first = cohort.matchings[0]
    deviations = [_deviations(layout, comparison) for comparison in cohort.comparisons]
    own = np.column_stack([*deviations, first.weights[first.members] * first.is_matched])
    at = np.append(cohort.cells, len(layout) + first.cohort)
    covariance[np.ix_(at, at)] = own.T @ own


def _deviations(layout: Layout, comparison: Comparison) -> Floats:
    """z_j = t_j (d_j - ATT), where d_j is j's corrected change less that of its matches."""
    matching, strata = comparison.matching, comparison.matching.space.strata
    corrected = comparison.correction.residuals(layout, matching.cells)
    treated, controls = corrected(matching.members), corrected(matching.controls)
    # With sampling weights a unit's matches do not sum to one, so the level has to go first.
    means = stratum_means(controls, strata, matching.controls, comparison.usage)
    treated -= means if strata is None else means[strata[matching.members]]
    controls -= means if strata is None else means[strata[matching.controls]]
    imputed = matching.to_treated(controls * (comparison.usage / matching.plain)[:, None])
    return (treated - imputed - comparison.values) * matching.treated[:, None]


def _add_reuse(covariance: Floats, layout: Layout, cohorts: list[_Cohort]) -> None:
    """The second sum. A pair of cohorts takes S_u from the later one's covariates."""
    for _, alike in itertools.groupby(cohorts, lambda cohort: id(cohort.space.x)):
        pairs = [_Pair.of(g, h) for h in alike for g in cohorts if g.number <= h.number]
        reused = np.concatenate([pair.later.units[pair.in_later] for pair in pairs])
        noise = Noise.around(layout.panel, pairs[0].later.space, reused)
        for pair in progress(pairs, "Standard errors", len(pairs)):
            if len(pair.in_later):
                block, g, h = pair.reuse(noise), pair.earlier, pair.later
                covariance[np.ix_(g.cells, h.cells)] += block
                if g is not h:
                    covariance[np.ix_(h.cells, g.cells)] += block.T


class _Cohort:
    """The units that enter one cohort's cells, with their coefficients C_u in each of its pools."""

    def __init__(self, layout: Layout, comparisons: list[Comparison]) -> None:
        self.comparisons = comparisons
        self.matchings = [c.matching for c in comparisons if isinstance(c.matching, Nearest)]
        first = self.matchings[0]
        self.number, self.space = first.cohort, first.space
        self.cells = np.concatenate([own.cells for own in self.matchings])
        self.pool_of_cell = np.repeat(
            np.arange(len(comparisons)), [len(own.cells) for own in self.matchings]
        )
        self.contrasts = layout.contrasts(self.cells)
        entering = np.concatenate([first.members, *(own.controls for own in self.matchings)])
        self.units = renumber(entering, len(layout.panel.units))[1]

        # Units x pools: C_u, and K_u / P_u, by which sampling weights scale a control's shares.
        self.coefficients, self._tilt = np.zeros((2, len(self.units), len(comparisons)))
        self.coefficients[np.searchsorted(self.units, first.members)] = first.treated[:, None]
        for pool, own in enumerate(comparisons):
            controls = np.searchsorted(self.units, own.matching.controls)
            self.coefficients[controls, pool] = -own.usage
            self._tilt[controls, pool] = own.usage / own.matching.plain
        self._link_sites()

    def _link_sites(self) -> None:
        """List each treated site with each control site that it uses in any pool.

        `_shares` is links x pools, scaled so that its products add up to those of t_j W_ju.
        `reused` are the positions in `units` of the controls that serve several treated units.
        """
        first, sets = self.matchings[0], [own.sets for own in self.matchings]
        sites, size = first.sets.sites, len(first.sets.sites.counts)
        keys = [own.edges.column * size + own.treated_sites for own in sets]
        links = np.sort(np.concatenate(keys))
        links = links[np.diff(links, prepend=-1) > 0]
        control_site, treated_site = np.divmod(links, size)
        self._shares = np.zeros((len(links), len(sets)))
        for pool, (own, key) in enumerate(zip(sets, keys, strict=True)):
            self._shares[np.searchsorted(links, key), pool] = own.share
        squares = np.bincount(sites.of_unit[first.members], first.treated**2)
        self._shares *= np.sqrt(squares[treated_site])[:, None]

        self._site_of_link, used = renumber(control_site, size)
        uses = np.bincount(control_site, sites.counts[treated_site], size)
        self.reused = np.flatnonzero(uses[sites.of_unit[self.units]] > 1)
        self._site_of_reused = np.searchsorted(used, sites.of_unit[self.units[self.reused]])

    def counted_already(self, pool: int) -> Floats:
        """Reused units x pools: sum_j C_ju(pool) C_ju(each pool), which the first sum holds."""
        products = self._shares * self._shares[:, [pool]]
        per_site = group_sums(self._site_of_link, products, int(self._site_of_link.max()) + 1)
        tilt = self._tilt[self.reused]
        return per_site[self._site_of_reused] * tilt * tilt[:, [pool]]


class _Pair(NamedTuple):
    """Two cohorts, or one twice, and the positions in each of the units that they share."""

    earlier: _Cohort
    later: _Cohort
    in_earlier: Ints
    in_later: Ints

    @classmethod
    def of(cls, earlier: _Cohort, later: _Cohort) -> _Pair:
        if earlier is later:
            return cls(earlier, later, earlier.reused, earlier.reused)
        at = np.minimum(np.searchsorted(later.units, earlier.units), len(later.units) - 1)
        found = np.flatnonzero(later.units[at] == earlier.units)
        return cls(earlier, later, found, at[found])

    def reuse(self, noise: Noise) -> Floats:
        """The second sum for their cells. With S_u = R'R, b' S_u b is a product of R b."""
        g, h = self.earlier, self.later
        site, rows, site_of_row = noise.of(g.units[self.in_earlier])
        left, right = rows @ g.contrasts, rows @ h.contrasts
        block, later = np.zeros((len(g.cells), len(h.cells))), h.coefficients[self.in_later]
        for pool, earlier in enumerate(g.coefficients[self.in_earlier].T):
            bracket = earlier[:, None] * later - (g.counted_already(pool) if g is h else 0)
            per_row = group_sums(site, bracket, int(site.max()) + 1)[site_of_row]
            per_cell = per_row if len(h.comparisons) == 1 else per_row[:, h.pool_of_cell]
            cells = g.pool_of_cell == pool
            block[cells] = left[:, cells].T @ (right * per_cell)
        return block
