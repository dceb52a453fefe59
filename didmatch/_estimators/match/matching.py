"""One cohort matched in one pool: the weights W_ji of treated unit j on control i.

Nothing here depends on the outcome, so several outcomes can share it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from didmatch._estimators.match.score import Score
from didmatch._estimators.match.space import Sites, Space
from didmatch._numerics.groups import group_sums, renumber
from didmatch._numerics.neighbours import Edges
from didmatch._staggered.matches import Listing, Pairs
from didmatch._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Matching(ABC):
    """What the kinds of matching have in common."""

    cohort: int
    pool: tuple[int, ...]
    cells: Ints
    space: Space
    score: Score | None
    members: Ints
    """The cohort's units."""
    weights: Floats
    """The sampling weights of all units."""

    @property
    @abstractmethod
    def is_matched(self) -> Mask:
        """For each member."""

    @property
    @abstractmethod
    def controls(self) -> Ints:
        """The matched controls, in order."""

    @property
    @abstractmethod
    def listing(self) -> Listing: ...

    @abstractmethod
    def keeping(self, members: Mask) -> Matching:
        """With the other members unmatched."""

    @abstractmethod
    def to_controls(self, values: Floats) -> Floats:
        """For each control i, the sum over j of W_ji x member j's values."""

    @abstractmethod
    def to_treated(self, values: Floats) -> Floats:
        """For each member j, the sum over i of W_ji x control i's values."""

    @cached_property
    def plain(self) -> Floats:
        """The plain weights P_i, the sum over j of t_j W_ji; positive in spite of rounding."""
        return np.maximum(self.to_controls(self.treated), 1e-100)

    @cached_property
    def treated(self) -> Floats:
        """t_j: each member's share of the weight of those who are matched."""
        weights = self.weights[self.members] * self.is_matched
        return weights / weights.sum()


@dataclass(frozen=True)
class Sets:
    """Matched sets, as edges from a position among a cohort's sites to a control site."""

    sites: Sites
    cohort: int
    edges: Edges

    @property
    def share(self) -> Floats:
        """For each edge, W_ji: one over the number of units in the set."""
        sizes = np.bincount(self.edges.row, self.sites.counts[self.edges.column])
        return 1 / sizes[self.edges.row]

    @property
    def treated_sites(self) -> Ints:
        """For each edge."""
        return self.edges.row + self.sites.bounds[self.cohort]

    def size(self) -> int:
        return int(self.sites.counts[self.treated_sites] @ self.sites.counts[self.edges.column])

    def pairs(self) -> Pairs:
        treated, edge = self.sites.members(self.treated_sites)
        control, origin = self.sites.members(self.edges.column[edge])
        edge = edge[origin]
        return Pairs(treated[origin], control, self.share[edge], self.edges.distance[edge])


@dataclass(frozen=True)
class Nearest(Matching):
    """Each treated unit shares its weight equally among its nearest controls."""

    sets: Sets
    gap: float = 0.0
    """Without replacement: the share by which the total distance may exceed the least."""

    @cached_property
    def _site(self) -> Ints:
        """Of each member, as a position among the cohort's sites."""
        sites = self.sets.sites
        return sites.of_unit[self.members] - sites.bounds[self.cohort]

    @cached_property
    def _layout(self) -> tuple[Ints, Ints, Any]:
        """The controls; the site of each, among those in use; and W from site to site."""
        sites, edges = self.sets.sites, self.sets.edges
        column, used = renumber(edges.column, len(sites.counts))
        units, place = sites.members(used)
        order = np.argsort(units, kind="stable")
        starts = np.append(0, np.bincount(edges.row, minlength=self._site.max() + 1).cumsum())
        shape = len(starts) - 1, len(used)
        shares = scipy.sparse.csr_array((self.sets.share, column, starts), shape)
        return units[order], place[order], shares

    @cached_property
    def is_matched(self) -> Mask:
        return np.bincount(self.sets.edges.row, minlength=self._site.max() + 1)[self._site] > 0

    @property
    def controls(self) -> Ints:
        return self._layout[0]

    @property
    def listing(self) -> Sets:
        return self.sets

    def keeping(self, members: Mask) -> Nearest:
        edges = self.sets.edges
        kept = np.bincount(self._site, members)[edges.row] > 0
        return replace(self, sets=replace(self.sets, edges=edges.take(kept)))

    def to_controls(self, values: Floats) -> Floats:
        _, place, shares = self._layout
        return (shares.T @ _site_sums(self._site, values, shares.shape[0]))[place]

    def to_treated(self, values: Floats) -> Floats:
        _, place, shares = self._layout
        return (shares @ _site_sums(place, values, shares.shape[1]))[self._site]


def _site_sums(site: Ints, values: Floats, size: int) -> Floats:
    """Sites are numbered as they first appear, so if each holds one unit there is nothing to do."""
    return values if size == len(site) else group_sums(site, values, size)
