"""Finding each cohort's matches in each of its pools of controls."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from didmatch._errors import DidmatchError, count, show
from didmatch._estimators.match.design import BANDWIDTH, Match
from didmatch._estimators.match.kernel import SHAPES, Kernel, Line
from didmatch._estimators.match.matching import Matching, Nearest, Sets
from didmatch._estimators.match.score import Score
from didmatch._estimators.match.space import Sites, Space
from didmatch._numerics.assignment import assign
from didmatch._numerics.neighbours import Edges, keep_nearest
from didmatch._panel.panel import Panel
from didmatch._staggered.layout import Layout
from didmatch._types import Ints, Mask

Pool = tuple[int, ...]

_ASSIGNED_ALONE_FROM = 1_000_000  # pairs in one stratum


@dataclass
class Matched:
    """A cohort's matchings, which all hold the same treated units."""

    unmatched: dict[str, Ints] = field(default_factory=dict)
    """Units by reason."""
    matchings: list[Matching] = field(default_factory=list)
    problems: list[tuple[Ints, str, bool]] = field(default_factory=list)
    """Cells, what is wrong, and whether it is fatal."""


@dataclass
class CohortSearch:
    """One cohort's search, in every pool that some of its cells compare with."""

    panel: Panel
    design: Match
    space: Space
    cohort: int
    pools: dict[Pool, Ints]
    found: Edges | None = None
    """From `search_together`."""

    def run(self) -> Matched:
        """A treated unit without a match in any one pool leaves them all."""
        result, design = Matched(), self.design
        supported, scores = np.ones(len(self.members), dtype=bool), dict[Pool, Score | None]()
        for pool, cells in self.pools.items():
            self._check_size(pool)
            if design.distance != "propensity":
                scores[pool] = None
                continue
            link = design.link or "logit"
            score, problems = Score.estimate(self.panel, self.space, self.cohort, pool, link)
            result.problems += [(cells, problem, score is None) for problem in problems]
            if score is not None:
                scores[pool] = score
                if design.support:
                    supported &= score.supported(self.members, self.panel.rows(pool))
        if not supported.any():
            result.unmatched = {"outside the common support": self.members}
            return result
        match = self._by_kernel if design.kernel else self._nearest
        matchings: list[Matching] = [
            match(pool, score, supported) for pool, score in scores.items()
        ]
        matched = np.logical_and.reduce([supported, *(own.is_matched for own in matchings)])
        if matched.all():
            result.matchings = matchings
            return result
        result.unmatched = self._reasons(~matched, supported)
        result.matchings = [own.keeping(matched) for own in matchings] if matched.any() else []
        return result

    @cached_property
    def members(self) -> Ints:
        return self.panel.rows([self.cohort])

    def _check_size(self, pool: Pool) -> None:
        design, size = self.design, len(self.members)
        available = int(np.diff(self.panel.bounds)[list(pool)].sum())
        needed = design.m * (1 if design.replace else size)
        if available < needed:
            remedy = "Use replace=True" + ", or lower m" * (design.m > 1)
            raise DidmatchError(
                f"There are too few controls: cohort {show(self.panel.cohorts[self.cohort])} needs "
                f"{needed:,} for {count(size, 'unit')} with m={design.m}, and has {available:,}. "
                f"{'Lower m' if design.replace else remedy}."
            )

    def _nearest(self, pool: Pool, score: Score | None, supported: Mask) -> Nearest:
        panel, space, cohort, gap = self.panel, self.space, self.cohort, 0.0
        where = space if score is None else score.locate(space, panel.rows([cohort, *pool]))
        sites, m, radius = space.sites, self.design.m, _radius(self.design, where)
        if not self.design.replace:
            sites, (edges, gap) = self._units_as_sites, self._assigned(where, pool, supported)
        elif self.found is not None:
            edges = self.found.of_rows(*sites.bounds[cohort : cohort + 2])
        elif score is not None or len(self.pools) == 1:
            edges = where.nearest(sites.of_group(cohort), pool, m, radius)
        else:
            candidates, groups = self._candidates
            edges = keep_nearest(candidates.take(np.isin(groups, pool)), sites.counts, m)
        cells, sets = self.pools[pool], Sets(sites, cohort, edges)
        return Nearest(cohort, pool, cells, space, score, self.members, panel.weights, sets, gap)

    @cached_property
    def _candidates(self) -> tuple[Edges, Ints]:
        """The nearest in each group, which serve every pool; and the group of each."""
        space, own = self.space, self.space.sites.of_group(self.cohort)
        groups, radius = sorted(set().union(*self.pools)), _radius(self.design, space)
        edges = Edges.join([space.nearest(own, (g,), self.design.m, radius) for g in groups])
        return edges, np.searchsorted(space.sites.bounds, edges.column, "right") - 1

    @cached_property
    def _units_as_sites(self) -> Sites:
        return Sites.of(np.arange(len(self.panel.units)), self.panel)

    def _assigned(self, where: Space, pool: Pool, supported: Mask) -> tuple[Edges, float]:
        """Units enter in order of their covariates, and identical ones in a shuffled order.

        The order of the ids would not do: they often follow region or age.
        """
        shuffled = np.random.default_rng(self.cohort).permutation(len(self.panel.units))
        treated, controls = (
            units[np.lexsort([shuffled[units], *where.x[units].T[::-1]])]
            for units in (self.members[supported], self.panel.rows(pool))
        )
        design, found, gaps = self.design, [], [0.0]
        for own, others, is_one_stratum in _batches(treated, controls, where.strata):
            columns = slice(-1 if is_one_stratum else None)
            queries, points = (where.points[where.sites.of_unit[u], columns] for u in (own, others))
            radius = (design.caliper or np.inf) if is_one_stratum else _radius(design, where)
            edges, gap = assign(queries, points, design.m, radius, where.extent)
            found.append(
                Edges(own[edges.row] - self.members[0], others[edges.column], edges.distance)
            )
            gaps.append(gap)
        edges = Edges.join(found)
        return edges.take(np.lexsort((edges.distance, edges.row))), max(gaps)

    def _by_kernel(self, pool: Pool, score: Score | None, supported: Mask) -> Kernel:
        design, space, weights = self.design, self.space, self.panel.weights
        assert score is not None and design.kernel is not None
        bandwidth = design.bandwidth or BANDWIDTH
        treated, controls = self.members[supported], self.panel.rows(pool)
        at = [score.probability(units) / bandwidth for units in (treated, controls)]
        if space.strata is not None:
            step = 1 / bandwidth + 2
            at = [at[0] + step * space.strata[treated], at[1] + step * space.strata[controls]]
        line = Line(SHAPES[design.kernel], bandwidth, treated, at[0], controls, at[1], weights)
        cells, line = self.pools[pool], line.within_reach()
        return Kernel(self.cohort, pool, cells, space, score, self.members, weights, line)

    def _reasons(self, lost: Mask, supported: Mask) -> dict[str, Ints]:
        design, strata = self.design, self.space.strata
        alone = np.zeros(len(lost), dtype=bool)
        if strata is not None:
            for pool in self.pools:
                alone |= ~np.isin(strata[self.members], strata[self.panel.rows(pool)])
        where = "within the caliper" if design.caliper else "in the exact cell"
        other = "no control " + "left " * (not design.replace)
        other += "within the bandwidth" if design.kernel else where
        found = {"outside the common support": ~supported}
        found["no control in the exact cell"] = alone & supported
        if (rest := lost & supported & ~alone).any():
            found[other] = rest
        return {reason: self.members[which] for reason, which in found.items() if which.any()}


def search_together(layout: Layout, design: Match, space: Space | None) -> Edges | None:
    """The matches of all cohorts in one search, which is quicker, if they ask the same question."""
    is_plain = design.replace and design.distance != "propensity" and layout.control == "never"
    if space is None or not is_plain or design.m > np.diff(layout.panel.bounds)[-1]:
        return None
    treated = slice(0, int(space.sites.bounds[len(layout.panel.cohorts)]))
    return space.nearest(treated, (layout.panel.never,), design.m, _radius(design, space))


def _radius(design: Match, space: Space) -> float:
    return min(design.caliper or np.inf, space.stratum_radius)


def _batches(
    treated: Ints, controls: Ints, strata: Ints | None
) -> Iterator[tuple[Ints, Ints, bool]]:
    """Each large stratum as an assignment of its own, and then all the other units together."""
    if strata is not None:
        sizes = [np.bincount(strata[u], minlength=strata.max() + 1) for u in (treated, controls)]
        is_large = sizes[0] * sizes[1] >= _ASSIGNED_ALONE_FROM
        for stratum in np.flatnonzero(is_large):
            yield treated[strata[treated] == stratum], controls[strata[controls] == stratum], True
        treated, controls = (units[~is_large[strata[units]]] for units in (treated, controls))
    yield treated, controls, False
