"""Where units lie for the purpose of matching. Units that are identical share one site.

With discrete covariates a matched set can hold 100,000 controls, so everything downstream works
on sites and never lists pairs of units.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._estimators.match.design import Match
from didmatch._input.columns import encode
from didmatch._numerics import neighbours
from didmatch._numerics.basis import steady_columns
from didmatch._numerics.groups import UNTHREADED, blocks, combine, distinct_rows, ranges
from didmatch._numerics.neighbours import Edges
from didmatch._panel.panel import Panel
from didmatch._types import Floats, Ints

_CACHED_SITES = 100_000  # more are worth storing in spatial order


@dataclass(frozen=True)
class Sites:
    """A partition of the units. Like them, the sites of one group are consecutive."""

    of_unit: Ints
    counts: Ints
    mass: Floats
    """The sum of the sampling weights at each site."""
    bounds: Ints
    _starts: Ints
    _units: Ints

    @classmethod
    def of(cls, codes: Ints, panel: Panel) -> Sites:
        """From codes numbered in order of first appearance."""
        n, size = len(codes), int(codes.max()) + 1
        bounds = np.append(codes[panel.bounds[:-1]], size)
        if size == n:
            return cls(codes, np.broadcast_to(1, n), panel.weights, bounds, codes, codes)
        counts, mass = np.bincount(codes), np.bincount(codes, panel.weights)
        units = np.argsort(codes.astype(np.min_scalar_type(size)), kind="stable")
        return cls(codes, counts, mass, bounds, np.cumsum(counts) - counts, units)

    def of_group(self, group: int) -> slice:
        return slice(int(self.bounds[group]), int(self.bounds[group + 1]))

    def first(self, sites: slice | Ints) -> Ints:
        """One unit at each of these sites."""
        return self._units[self._starts[sites]]

    def members(self, sites: Ints) -> tuple[Ints, Ints]:
        """Every unit at these sites, and the position in `sites` that each came from."""
        if len(self.counts) == len(self.of_unit):
            return sites, np.arange(len(sites))
        counts = self.counts[sites]
        units = self._units[ranges(self._starts[sites], counts)]
        return units, np.repeat(np.arange(len(sites)), counts)


@dataclass(frozen=True)
class Space:
    """Covariates as read for one cohort, and coordinates in which distance is Euclidean.

    Exact strata are one more coordinate, in steps longer than any other distance.
    """

    names: list[str]
    x: Floats
    no_covariates: Floats
    """Units x 0, for regressions that have none."""
    sites: Sites
    strata: Ints | None
    """Of each unit."""
    points: Floats
    """Of each site."""
    extent: float
    """No two sites of one stratum are farther apart."""
    workers: int
    _searches: dict[tuple[int, ...], tuple[Ints, Any]] = field(default_factory=dict)

    @classmethod
    def build(cls, panel: Panel, design: Match, period: int, shared: bool, workers: int) -> Space:
        """The metric comes from all units if `shared`, else from those untreated in `period`."""
        names, x = _covariates(panel, design, period)
        strata = exact_strata(panel, design, period)
        keys = [*x.T, *([] if strata is None else [strata]), panel.group]
        sites = Sites.of(distinct_rows(keys, len(x))[0], panel)
        sample = slice(0 if shared else int(panel.bounds[(panel.clean <= period).sum()]), None)
        decorrelate = design.distance != "scaled"
        steady = steady_columns(x)
        x = steady if design.distance == "mahalanobis" else x  # the others depend on the basis
        centre, matrix = neighbours.whitening(x[sample], panel.weights[sample], decorrelate)
        distinct = x if len(sites.counts) == len(x) else x[sites.first(slice(None))]
        points = distinct
        if design.distance != "euclidean":
            parts = blocks(len(distinct), UNTHREADED)
            points = np.vstack([(distinct[rows] - centre) @ matrix for rows in parts])
        nothing = np.empty((len(x), 0))
        return cls(names, steady, nothing, sites, strata, points, 0.0, workers).at(points)

    def at(self, points: Floats) -> Space:
        """The same sites at other coordinates, such as their propensity scores."""
        points = points if points.shape[1] else np.zeros((len(points), 1))
        extent = float(points.max() - points.min()) * points.shape[1] ** 0.5 * 1.001 or 1.0
        if self.strata is not None:
            stratum = self.strata[self.sites.first(slice(None))]
            points = np.column_stack([points, stratum * (3 * extent)])
        return replace(self, points=np.ascontiguousarray(points), extent=extent, _searches={})

    @property
    def stratum_radius(self) -> float:
        """A search that goes no farther stays within its stratum."""
        return np.inf if self.strata is None else self.extent

    def nearest(self, sites: slice | Ints, groups: tuple[int, ...], m: int, radius: float) -> Edges:
        """From positions in `sites` to the nearest sites of these groups, ties kept."""
        among, search = self._searches.get(groups) or self._search(groups)
        counts = self.sites.counts[among]
        edges = neighbours.nearest(search, counts, self.points[sites], m, radius, self.workers)
        return edges._replace(column=among[edges.column])

    def _search(self, groups: tuple[int, ...]) -> tuple[Ints, Any]:
        """The sites of these groups, and a search among them."""
        among = np.concatenate([np.arange(*self.sites.bounds[g : g + 2]) for g in groups])
        if len(among) > _CACHED_SITES:
            among = among[neighbours.spatial_order(self.points.take(among, axis=0))]
        strata = 1 if self.strata is None else int(self.strata.max()) + 1
        found = among, neighbours.searcher(self.points.take(among, axis=0), strata)
        if len(groups) == 1:  # larger pools are many, and each is searched once
            self._searches[groups] = found
        return found


def past_values(panel: Panel, design: Match, period: int) -> dict[str, Floats]:
    """The columns that `pre()` terms add, as read in one period."""
    past = {}
    for node, k in design.histories:
        variable, *more = panel.variables[node.key]
        if more or variable.levels is not None or variable.values.ndim == 1:
            raise node.error("pre() takes one number that changes over time, such as the outcome.")
        for back in range(k or period + 1):
            past[f"pre({node.label})[{back + 1}]"] = variable.values[:, period - back]
    return past


def _covariates(panel: Panel, design: Match, period: int) -> tuple[list[str], Floats]:
    names, x = panel.names(design.covariates), panel.covariates(design.covariates, period)
    past = past_values(panel, design, period)
    x = np.vstack([x.T, *past.values()]).T if past else x
    return [*names, *past], np.asfortranarray(x)


def exact_strata(panel: Panel, design: Match, period: int) -> Ints | None:
    """Each unit's stratum in one period; None without `exact=`."""
    variables = [v for found in panel.read(design.exact, period).values() for v in found]
    columns = [encode(pd.Series(variable.values)) for variable in variables]
    return combine([(column.codes, len(column)) for column in columns])[0] if columns else None
