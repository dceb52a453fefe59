"""Each matched control's neighbourhood N(i): its nearest units in the pool, itself among them.

They say what weight is usual for a control like it, and what trend.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from didmatch._estimators.match.matching import Matching
from didmatch._estimators.match.space import Sites
from didmatch._numerics.groups import combine, group_sums, renumber, representatives
from didmatch._panel.panel import Panel
from didmatch._parallel import progress
from didmatch._types import Floats, Ints, Mask

SIZE = 11
IDENTICAL = 1e-12  # a distance


@dataclass(frozen=True)
class Neighbourhoods:
    """Identical controls have the same one, so it is kept once for each site."""

    sites: Sites
    matrix: Any
    """Neighbourhoods x sites, sparse: one for each site inside."""
    is_uniform: Mask
    """For each neighbourhood, whether all its units are identical."""
    row: Ints
    """The neighbourhood of each matched control."""

    def usual_weights(self, own: Floats) -> Floats:
        """The mean sampling weight in N(i): without i's own, unless all are identical."""
        size, mass = ((self.matrix @ v)[self.row] for v in (self.sites.counts, self.sites.mass))
        apart = ~self.is_uniform[self.row]
        return np.maximum(mass - own * apart, 1e-15 * mass) / (size - apart)


def find_neighbourhoods(panel: Panel, matchings: Sequence[Matching]) -> list[Neighbourhoods]:
    """One search serves all the matchings that have the same distance and pool."""
    alike: dict[Any, list[int]] = {}
    for at, matching in enumerate(matchings):
        alike.setdefault((id(matching.space), id(matching.score), matching.pool), []).append(at)
    found: dict[int, Neighbourhoods] = {}
    for positions in progress(alike.values(), "Neighbourhoods", len(alike)):
        own = [matchings[at] for at in positions]
        found.update(zip(positions, _search(panel, own), strict=True))
    return [found[at] for at in range(len(matchings))]


def _search(panel: Panel, matchings: list[Matching]) -> list[Neighbourhoods]:
    first = matchings[0]
    space, sites = first.space, first.space.sites
    if first.score is not None:
        space = first.score.locate(space, panel.rows([first.cohort, *first.pool]))
    controls = [matching.controls for matching in matchings]
    rows, centres = renumber(sites.of_unit[np.concatenate(controls)], len(sites.counts))
    edges = space.nearest(centres, first.pool, SIZE, space.stratum_radius)
    starts = np.append(0, np.bincount(edges.row).cumsum())
    entries = np.ones(len(edges.row)), edges.column, starts
    matrix = scipy.sparse.csr_array(entries, (len(centres), len(sites.counts)))
    is_uniform = edges.distance[starts[1:] - 1] <= IDENTICAL
    ends = np.cumsum([len(own) for own in controls])[:-1]
    return [Neighbourhoods(sites, matrix, is_uniform, row) for row in np.split(rows, ends)]


class LocalMeans:
    """Weighted means over N(i), from which the other units of i's cluster are dropped.

    The mean for control i is `(sums[row[i]] + own[i] x its own value) / mass[i]`. Controls with
    the same site and cluster share a row of `sums`.
    """

    def __init__(
        self, found: Neighbourhoods, controls: Ints, weights: Floats, clusters: Ints | None
    ) -> None:
        self.row, used = renumber(found.row, found.matrix.shape[0])
        inside = found.matrix[used]
        column, sites = renumber(inside.indices, inside.shape[1])
        entries = inside.data, column, inside.indptr
        self._inside = scipy.sparse.csr_array(entries, (len(used), len(sites)))
        self.units, self._site = found.sites.members(sites)
        self._weights = weights[self.units]
        self._dropped: tuple[Ints, Any] | None = None
        self.own = np.zeros(len(controls))
        if clusters is not None:
            self.own = weights[controls]
            self._drop(clusters[controls], clusters[self.units], int(clusters.max()) + 1)
        self.size = self._sums(np.ones(len(self.units)))[self.row] + (self.own > 0)
        self.mass = np.maximum(self._sums(self._weights)[self.row], 0) + self.own

    def _drop(self, of_controls: Ints, of_units: Ints, clusters: int) -> None:
        """Find, in each neighbourhood, the pieces of sites that lie in its control's cluster."""
        row, rows = combine([(self.row, self._inside.shape[0]), (of_controls, clusters)])
        first = representatives(row, rows)
        self.row, self._inside = row, self._inside[self.row[first]]
        keys, piece = np.unique(self._site * clusters + of_units, return_inverse=True)
        entries = self._inside.tocoo()
        wanted = entries.col.astype(np.intp) * clusters + of_controls[first][entries.row]
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        hit = keys[at] == wanted
        ones = np.ones(hit.sum()), (entries.row[hit], at[hit])
        self._dropped = piece, scipy.sparse.csr_array(ones, (rows, len(keys)))

    def sums(self, values: Floats) -> Floats:
        """From the values of `units`, which are all the neighbours."""
        return self._sums(values * self._weights[:, None])

    def means(self, sums: Floats, own: Floats) -> Floats:
        """Controls x columns, from `sums` and the controls' own values."""
        total = sums.take(self.row, axis=0)
        if self._dropped is not None:
            total += self.own[:, None] * own
        return total / self.mass[:, None]

    def _sums(self, values: Floats) -> Floats:
        sites = self._inside.shape[1]
        by_site = values if sites == len(values) else group_sums(self._site, values, sites)
        total = self._inside @ by_site
        if self._dropped is not None:
            piece, dropped = self._dropped
            total -= dropped @ group_sums(piece, values, dropped.shape[1])
        return total
