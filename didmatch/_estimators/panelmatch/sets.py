"""Each switch's matched set: its stratum's controls, or the nearest of them.

Turns that are identical share a site, so that a set of 100,000 ties is never listed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from didmatch._estimators.panelmatch.design import PanelMatch
from didmatch._estimators.panelmatch.turns import Turns
from didmatch._numerics import neighbours
from didmatch._numerics.basis import steady_columns
from didmatch._numerics.groups import distinct_rows, ranges
from didmatch._numerics.linear import with_intercept
from didmatch._numerics.logit import expit, fit_logit
from didmatch._numerics.neighbours import Edges
from didmatch._parallel import progress
from didmatch._staggered.balance import Covariates
from didmatch._staggered.matches import Pairs
from didmatch._staggered.scores import logit_problems
from didmatch._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Sets:
    """Edges lead from the sites of switchers to those of controls."""

    site: Ints
    """Of each turn, numbered as they first appear."""
    edges: Edges
    scores: Floats | None = None

    @cached_property
    def _matrix(self) -> Any:
        size, edges = int(self.site.max()) + 1, self.edges
        return scipy.sparse.csr_array((np.ones(len(edges.row)), edges[:2]), (size, size))

    def weights(self, switches: Mask, seen: Mask) -> Floats:
        """For the turns that are `seen`: 1 for a switch that has a match, and -K for a control."""
        size = self._matrix.shape[0]
        matches = self._matrix @ np.bincount(self.site, seen, size)
        counted = seen & (matches[self.site] > 0)
        usage = self._matrix.T @ (np.bincount(self.site, counted, size) / np.maximum(matches, 1))
        return np.where(switches, counted, -usage[self.site] * seen)

    def listing(self, turns: Turns, rows: slice) -> Listing:
        """Of one period's turns, whose sites are consecutive."""
        site = self.site[rows]
        first, last = site.min(), site.max()
        edges = self.edges.of_rows(first, last + 1)
        own = edges._replace(column=edges.column - first)
        used = np.isin(site - first, np.append(own.row, own.column))
        return Listing(turns.unit[rows][used], site[used] - first, own)


@dataclass(frozen=True)
class Listing:
    """What a result keeps in order to list one period's pairs."""

    unit: Ints
    site: Ints
    edges: Edges

    def size(self) -> int:
        counts = np.bincount(self.site)
        return int(counts[self.edges.row] @ counts[self.edges.column])

    def pairs(self) -> Pairs:
        counts, units = np.bincount(self.site), self.unit[np.argsort(self.site, kind="stable")]
        (row, column, distance), starts = self.edges, np.cumsum(counts) - counts
        edge = np.repeat(np.arange(len(row)), counts[row])
        treated, matches = units[ranges(starts[row], counts[row])], counts[column[edge]]
        controls = units[ranges(starts[column[edge]], matches)]
        treated, edge = np.repeat(treated, matches), np.repeat(edge, matches)
        return Pairs(
            treated, controls, 1 / np.bincount(row, counts[column])[row[edge]], distance[edge]
        )


def find_sets(turns: Turns, design: PanelMatch, covariates: Covariates) -> Sets:
    x, stratum, switches = covariates.x, turns.stratum, turns.switches
    site, first = distinct_rows([*np.nan_to_num(x, nan=np.inf).T, stratum, switches], len(stratum))
    if not design.x:
        own, controls = (np.flatnonzero(switches[first] == role) for role in (True, False))
        by_stratum = controls[np.argsort(stratum[first[controls]])]
        return Sets(site, Edges(own, by_stratum[stratum[first[own]]], np.zeros(len(own))))
    x = x if np.isnan(x).any() else steady_columns(x)
    scores = _scores(turns, x, covariates.names) if design.distance == "propensity" else None
    counts, order = np.bincount(site), np.argsort(stratum[first], kind="stable")
    strata, found = np.split(order, np.bincount(stratum[first]).cumsum()[:-1]), []
    for sites in progress(strata, "Matching", len(strata)):
        rows, is_control = first[sites], ~switches[first[sites]]
        sizes = counts[sites[is_control]]
        points = _whitened(x[rows], is_control, sizes) if scores is None else scores[rows, None]
        search = neighbours.searcher(points[is_control])
        edges = neighbours.nearest(search, sizes, points[~is_control], design.m, workers=-1)
        found.append(
            Edges(sites[~is_control][edges.row], sites[is_control][edges.column], edges.distance)
        )
    return Sets(site, Edges.join(found), scores)


def filled(x: Floats, weights: Floats) -> Floats:
    """Holes take the weighted mean of their column, and a 0/1 column that marks them."""
    if not (holes := np.isnan(x)).any():
        return x
    known = ~holes & (weights > 0)[:, None]
    origin = np.nan_to_num(x[known.argmax(axis=0), np.arange(x.shape[1])])
    means = origin + weights @ np.where(known, x - origin, 0) / np.maximum(weights @ known, 1e-300)
    return np.hstack([np.where(holes, means, x), holes[:, holes.any(axis=0)]])


def _whitened(x: Floats, is_control: Mask, counts: Ints) -> Floats:
    """In the metric of the stratum's controls, of which `counts` lie at each site."""
    weights = np.zeros(len(x))
    weights[is_control] = counts
    x = filled(x, weights)
    controls = np.repeat(x[is_control], counts, axis=0)
    centre, matrix = neighbours.whitening(controls, np.ones(len(controls)), True, 1e-11)
    return (x - centre) @ matrix if matrix.shape[1] else np.zeros((len(x), 1))


def _scores(turns: Turns, x: Floats, names: list[str]) -> Floats:
    """One logit for all the strata. Marks of holes often coincide, and that is no problem."""
    weights, holes = np.ones(len(x)), np.isnan(x.sum(axis=0))
    design = with_intercept(filled(x, weights))
    fit = fit_logit(design, turns.switches * 1.0, weights)
    marks = [f"missing {name}" for name, has_holes in zip(names, holes, strict=True) if has_holes]
    own = replace(fit, collinear=fit.collinear[fit.collinear < len(names)])
    for problem in logit_problems(own, names + marks):
        turns.sample.ledger.warn(f"{problem[0].upper()}{problem[1:]}.")
    return expit(fit.coefficients @ design)
