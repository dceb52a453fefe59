"""Which links a method needs, and which units are observed in each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from didmatch._numerics.groups import distinct_rows
from didmatch._panel.panel import Panel
from didmatch._staggered.layout import Layout
from didmatch._types import Floats, Ints, Mask

_SCARCE = 0.2  # of the controls' rate of response; a group below it is not reweighted but left out


class Link(NamedTuple):
    """The change from `start` to `end`; if they are equal, the level then."""

    cohort: int
    pool: tuple[int, ...]
    start: int
    end: int


def plan_links(layout: Layout, method: str) -> tuple[list[Link], Any]:
    """The links by cohort, and sparse cells x links; no matrix for GMM, which must see them."""
    panel, pool = layout.panel, cache(layout.pool)

    def link(cohort: int, start: int, end: int, through: int) -> Link:
        return Link(cohort, pool(cohort, max(through, int(panel.clean[cohort]))), start, end)

    cohorts = range(len(panel.cohorts))
    if method.startswith("gmm"):
        pairs = list(itertools.combinations(range(len(panel.periods)), 2))
        return [link(g, s, t, t) for g in cohorts for s, t in pairs], None
    links, blocks = list[Link](), []
    for cohort in cohorts:
        cells = layout.of_cohort(cohort)
        if method == "chain":
            steps = layout.increments(cells)
            used = np.flatnonzero(steps.any(axis=1)).tolist()
            links += [link(cohort, s, s + 1, s + 1) for s in used]
            blocks.append(scipy.sparse.csr_array(steps[used].T))
            continue
        contrasts = layout.contrasts(cells).T
        cell, other = np.nonzero(contrasts)
        weight, period = contrasts[cell, other], layout.period[cells][cell]
        spans = np.array([other, other, period])
        if method == "long":
            weight *= np.sign(other - period)
            spans[:2] = np.sort(spans[1:], axis=0)
            cell, weight, spans = cell[weight != 0], weight[weight != 0], spans[:, weight != 0]
        numbers = dict[Link, int]()
        at = [numbers.setdefault(link(cohort, *span), len(numbers)) for span in spans.T.tolist()]
        links += numbers
        blocks.append(scipy.sparse.csr_array((weight, (cell, at)), (len(cells), len(numbers))))
    return links, scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))


def by_cohort(links: Sequence[Link]) -> Iterator[tuple[int, slice]]:
    """Each cohort, and where its links lie."""
    cohorts, starts = np.unique([link.cohort for link in links], return_index=True)
    return zip(cohorts.tolist(), map(slice, starts, [*starts[1:], len(links)]), strict=True)


@dataclass(frozen=True)
class Presence:
    """Units of one group that are observed in the same periods share a pattern."""

    seen: Mask
    """Periods x patterns, in order of their groups."""
    group: Ints
    units: Ints
    mass: Floats

    @classmethod
    def of(cls, panel: Panel) -> Presence:
        if panel.nobs == panel.y.size:
            pattern, first = panel.group, panel.bounds[:-1]
        else:
            packed = np.packbits(np.isfinite(panel.y), axis=1)
            pattern, first = distinct_rows([panel.group, *packed.T], len(packed))
        seen, mass = np.isfinite(panel.y[first]).T, np.bincount(pattern, panel.weights)
        return cls(np.ascontiguousarray(seen), panel.group[first], np.bincount(pattern), mass)

    def sides(self, links: Sequence[Link]) -> tuple[Mask, Mask]:
        """Links x patterns, for the links of one cohort: its own in each, and the controls."""
        observed = self._observed(links)
        own = self.group == links[0].cohort
        return observed & own, observed & self._pools(links)[:, self.group]

    def rates(self, links: Sequence[Link]) -> Floats:
        """Links x groups: the share that is observed."""
        starts = np.flatnonzero(np.diff(self.group, prepend=-1))
        sums = np.add.reduceat(self._observed(links) * self.mass, starts, axis=1)
        return sums / np.add.reduceat(self.mass, starts)

    def without_scarce(self, links: Sequence[Link]) -> Iterator[Link]:
        """Each link without the groups of controls that it hardly observes."""
        rates, pools = self.rates(links), self._pools(links)
        mass = np.bincount(self.group, self.mass)
        usual = (rates * pools) @ mass / (pools @ mass)
        for link, scarce in zip(links, pools & (rates < _SCARCE * usual[:, None]), strict=True):
            yield (
                link._replace(pool=tuple(g for g in link.pool if not scarce[g]))
                if scarce.any()
                else link
            )

    def _observed(self, links: Sequence[Link]) -> Mask:
        return self.seen[[link.start for link in links]] & self.seen[[link.end for link in links]]

    def _pools(self, links: Sequence[Link]) -> Mask:
        pools = np.zeros((len(links), self.group[-1] + 1), dtype=bool)
        for row, link in zip(pools, links, strict=True):
            row[list(link.pool)] = True
        return pools
