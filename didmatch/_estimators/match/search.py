"""Finding each cohort's matches in each of its pools of controls."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from didmatch._errors import DidmatchError, count, show
from didmatch._estimators.match.design import Match
from didmatch._estimators.match.space import Sites, Space
from didmatch._numerics.assignment import assign
from didmatch._numerics.groups import renumber
from didmatch._numerics.linear import with_intercept
from didmatch._numerics.neighbours import Edges, keep_nearest
from didmatch._panel.panel import Panel
from didmatch._staggered.scores import Propensity
from didmatch._types import Floats, Ints, Mask

Pools = dict[tuple[int, ...], Ints]
"""From a pool of groups to the cells that compare with it."""


@dataclass(frozen=True)
class Matching:
    """One cohort matched in one pool.

    An edge runs from a position among the cohort's sites to a control site. A treated unit gives
    each control in its set a share in proportion to that control's sampling weight.
    """

    cohort: int
    pool: tuple[int, ...]
    cells: Ints
    sites: Sites
    edges: Edges
    propensity: Propensity | None = None

    @cached_property
    def share(self) -> Floats:
        """For each edge, the share per unit of sampling weight."""
        return 1 / np.bincount(self.edges.row, self.sites.mass[self.edges.column])[self.edges.row]

    @property
    def treated_sites(self) -> Ints:
        """For each edge, the treated site."""
        return self.edges.row + self.sites.bounds[self.cohort]

    @property
    def is_matched(self) -> Mask:
        """For each of the cohort's sites."""
        return np.bincount(self.edges.row, minlength=np.diff(self.sites.bounds)[self.cohort]) > 0

    def usage(self, weights: Floats) -> tuple[Ints, Floats]:
        """The controls in order, and the weight K of treated units that each stands in for."""
        codes, used = renumber(self.edges.column, len(self.sites.counts))
        per_site = np.bincount(codes, self.share * self.sites.mass[self.treated_sites])
        units, origin = self.sites.members(used)
        order = np.argsort(units, kind="stable")
        return units[order], (per_site[origin] * weights[units])[order]


@dataclass
class Matched:
    """A cohort's matchings, which all hold the same treated units."""

    unmatched: dict[str, Ints] = field(default_factory=dict)
    """Units by reason."""
    matchings: list[Matching] = field(default_factory=list)
    space: Space | None = None
    problems: list[tuple[Ints, str, bool]] = field(default_factory=list)
    """Cells, what is wrong, and whether it is fatal."""


def match_cohort(panel: Panel, design: Match, space: Space, cohort: int, pools: Pools) -> Matched:
    """Match in every pool. A treated unit without a match in any one of them leaves them all."""
    sites = space.sites if design.replace else Sites.of(np.arange(len(panel.units)), panel)
    own, result = space.sites.of_group(cohort), Matched(space=space)
    candidates: Edges | None = None
    for pool, cells in pools.items():
        _check_size(panel, design, cohort, pool)
        where, propensity = space, None
        if design.distance == "propensity":
            where, propensity = _by_score(panel, space, cohort, pool)
            fatal = propensity.stranded == 1 or not propensity.fit.converged
            result.problems += [(cells, problem, fatal) for problem in propensity.problems]
            if fatal:
                continue
        radius = min(design.caliper or np.inf, np.inf if space.strata is None else where.extent)
        if not design.replace:
            edges = _without_replacement(panel, where, cohort, pool, design.m, radius)
        else:
            if candidates is None or propensity:  # one search per group serves every pool
                groups = pool if propensity else sorted(set().union(*pools))
                candidates = Edges.join([where.nearest(own, g, design.m, radius) for g in groups])
            edges = candidates
            if len(pools) > 1 or len(pool) > 1:
                inside = np.isin(np.searchsorted(sites.bounds, edges.column, "right") - 1, pool)
                edges = keep_nearest(edges.take(inside), sites.counts, design.m)
        result.matchings.append(Matching(cohort, pool, cells, sites, edges, propensity))
    if result.matchings:
        _leave_out_unmatched(panel, design, space, result)
    return result


def _check_size(panel: Panel, design: Match, cohort: int, pool: tuple[int, ...]) -> None:
    sizes = np.diff(panel.bounds)
    available, needed = sizes[list(pool)].sum(), design.m * (1 if design.replace else sizes[cohort])
    if available < needed:
        remedy = (
            "Lower m" if design.replace else "Use replace=True" + ", or lower m" * (design.m > 1)
        )
        raise DidmatchError(
            f"There are too few controls: cohort {show(panel.cohorts[cohort])} needs {needed:,} "
            f"for {count(sizes[cohort], 'unit')} with m={design.m}, and has {available:,}. "
            f"{remedy}."
        )


def score_design(
    panel: Panel, space: Space, cohort: int, pool: tuple[int, ...]
) -> tuple[Ints, Floats]:
    """The units of a cohort and then its pool, and the covariates of their logit."""
    units = panel.rows([cohort, *pool])
    return units, with_intercept(space.x.T[:, units].T)


def _by_score(
    panel: Panel, space: Space, cohort: int, pool: tuple[int, ...]
) -> tuple[Space, Propensity]:
    """The fitted probability, in its standard deviations over the cohort and its pool."""
    units, design = score_design(panel, space, cohort, pool)
    treated = int(np.diff(panel.bounds)[cohort])
    propensity = Propensity.estimate(design, treated, panel.weights[units], space.names)
    score, points = propensity.score(design), np.zeros((len(space.points), 1))
    spread = score.std(ddof=1)
    points[space.sites.of_unit[units], 0] = score / spread if spread > 1e-10 else 0
    return space.at(points), propensity


def _without_replacement(
    panel: Panel, space: Space, cohort: int, pool: tuple[int, ...], m: int, radius: float
) -> Edges:
    """Units enter in order of their covariates, so ids settle only ties between identical ones."""
    treated, controls = (
        units[np.lexsort([units, *space.x[units].T[::-1]])]
        for units in (panel.rows([cohort]), panel.rows(pool))
    )
    queries, points = (space.points[space.sites.of_unit[units]] for units in (treated, controls))
    row, column, distance = assign(queries, points, m, radius, space.extent)
    edges = Edges(treated[row] - panel.bounds[cohort], controls[column], distance)
    return edges.take(np.lexsort((edges.distance, edges.row)))


def _leave_out_unmatched(panel: Panel, design: Match, space: Space, result: Matched) -> None:
    first = result.matchings[0]
    matched = np.logical_and.reduce([matching.is_matched for matching in result.matchings])
    if matched.all():
        return
    lost = np.sort(
        first.sites.members(np.flatnonzero(~matched) + first.sites.bounds[first.cohort])[0]
    )
    empty = np.zeros(len(lost), dtype=bool)
    if space.strata is not None:
        for matching in result.matchings:
            empty |= ~np.isin(space.strata[lost], space.strata[panel.rows(matching.pool)])
    other = (
        "no control within the caliper" if design.caliper else "no control left in the exact cell"
    )
    if design.caliper and not design.replace:
        other = "no control left within the caliper"
    result.unmatched = {"no control in the exact cell": lost[empty], other: lost[~empty]}
    kept = [replace(m, edges=m.edges.take(matched[m.edges.row])) for m in result.matchings]
    result.matchings = kept if matched.any() else []
