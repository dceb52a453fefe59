"""S_u for the conventional error: the covariance of outcome paths among a unit's neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._estimators.match.space import Space
from didmatch._numerics.groups import group_sums, ranges, renumber
from didmatch._numerics.neighbours import Edges
from didmatch._panel.panel import Panel
from didmatch._types import Floats, Ints

NEIGHBOURHOOD = 3  # a unit and its two nearest
_LISTED_UP_TO = 64  # a larger neighbourhood is stored as a square root of its covariance


@dataclass(frozen=True)
class Noise:
    """For some sites, rows R with R'R = S_u."""

    space: Space
    sites: Ints
    starts: Ints
    lengths: Ints
    rows: Floats

    @classmethod
    def around(cls, panel: Panel, space: Space, units: Ints) -> Noise:
        sites = renumber(space.sites.of_unit[units], len(space.points))[1]
        periods = panel.y.shape[1]
        if len(sites) == 0:
            return cls(space, sites, sites, sites, np.zeros((0, periods)))
        edges = _neighbours(panel, space, sites)
        sizes = np.bincount(edges.row, space.sites.counts[edges.column]).astype(np.intp)
        is_large = sizes > _LISTED_UP_TO + periods

        # A small neighbourhood's rows are its units' paths about their mean.
        listed = edges.take(~is_large[edges.row])
        members, origin = space.sites.members(listed.column)
        owner, paths = listed.row[origin], panel.y[members]
        paths -= (group_sums(owner, paths, len(sites)) / sizes[:, None])[owner]
        paths /= np.sqrt(np.maximum(sizes - 1, 1))[owner, None]

        # A large one's are the triangular factor of those, and come after all the small ones.
        roots = []
        for site in np.flatnonzero(is_large):
            around = edges.column[slice(*np.searchsorted(edges.row, [site, site + 1]))]
            own = panel.y[space.sites.members(around)[0]]
            roots.append(np.linalg.qr(own - own.mean(axis=0), "r") / np.sqrt(len(own) - 1))
        lengths, order = np.where(is_large, periods, sizes), np.argsort(is_large, kind="stable")
        starts = np.empty(len(sites), dtype=np.intp)
        starts[order] = np.cumsum(lengths[order]) - lengths[order]
        return cls(space, sites, starts, lengths, np.vstack([paths, *roots]) if roots else paths)

    def of(self, units: Ints) -> tuple[Ints, Floats, Ints]:
        """Each unit's site among theirs; the rows R of those sites; and the site of each row."""
        place = np.searchsorted(self.sites, self.space.sites.of_unit[units])
        site, used = renumber(place, len(self.sites))
        rows = self.rows[ranges(self.starts[used], self.lengths[used])]
        return site, rows, np.repeat(np.arange(len(used)), self.lengths[used])


def _neighbours(panel: Panel, space: Space, sites: Ints) -> Edges:
    """A unit alone in its stratum looks beyond it; alone in its cohort, to the never treated."""
    groups, parts = np.searchsorted(space.sites.bounds, sites, "right") - 1, []
    for group in np.unique(groups).tolist():
        rows = np.flatnonzero(groups == group)
        edges = space.nearest(sites[rows], (group,), NEIGHBOURHOOD, space.stratum_radius)
        alone = np.bincount(edges.row, space.sites.counts[edges.column]) < 2
        if alone.any():
            other = group if np.diff(panel.bounds)[group] > 1 else panel.never
            wider = space.nearest(sites[rows[alone]], (other,), NEIGHBOURHOOD, np.inf)
            wider = wider._replace(row=np.flatnonzero(alone)[wider.row])
            edges = Edges.join([edges.take(~alone[edges.row]), wider])
        parts.append(edges._replace(row=rows[edges.row]))
    return Edges(*(np.concatenate(field) for field in zip(*parts, strict=True)))
