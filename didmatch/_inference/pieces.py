"""The pieces of a sample: the units of one cluster in one group, a cohort or the never treated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didmatch._numerics.arrays import effective_counts
from didmatch._numerics.groups import combine, count_distinct, representatives
from didmatch._types import Floats, Ints

UNITS_PER_PLACEBO = 100
"""A Wald test of the placebos holds its level if each cohort has so many clusters for each."""


@dataclass(frozen=True)
class Pieces:
    """In order of their groups. The last group is the never treated."""

    bounds: Ints
    """Where each group of units starts."""
    unit_weights: Floats
    """Zero for a unit that takes no part."""
    clusters: Ints | None = None
    """Of each unit, numbered from 0; None if each is its own."""

    @property
    def groups(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def unit_group(self) -> Ints:
        return np.repeat(np.arange(self.groups), np.diff(self.bounds))

    @cached_property
    def members(self) -> Ints:
        """The units that take part."""
        return np.flatnonzero(self.unit_weights > 0)

    @cached_property
    def of_member(self) -> Ints:
        if self.clusters is None:
            return np.arange(len(self.members))
        group, cluster = self.unit_group[self.members], self.clusters[self.members]
        return combine([(group, self.groups), (cluster, int(self.clusters.max()) + 1)])[0]

    @cached_property
    def weight(self) -> Floats:
        return np.bincount(self.of_member, self.unit_weights[self.members])

    @cached_property
    def _first(self) -> Ints:
        return self.members[representatives(self.of_member, len(self.weight))]

    @cached_property
    def group(self) -> Ints:
        return self.unit_group[self._first]

    @property
    def cluster(self) -> Ints:
        return self._first if self.clusters is None else self.clusters[self._first]

    @cached_property
    def counts(self) -> Ints:
        """How many clusters each group has."""
        if self.clusters is None:
            return np.add.reduceat(self.unit_weights > 0, self.bounds[:-1], dtype=np.intp)
        return np.bincount(self.group, minlength=self.groups)

    @cached_property
    def effective(self) -> Floats:
        """The same, counting unequal clusters as fewer."""
        if self.clusters is None:
            powers = self.unit_weights, self.unit_weights**2
            total, squares = (np.add.reduceat(power, self.bounds[:-1]) for power in powers)
        else:
            total, squares = (np.bincount(self.group, self.weight**k, self.groups) for k in (1, 2))
        return effective_counts(total, squares)

    @property
    def size(self) -> int:
        """How many clusters take part."""
        if self.clusters is None:
            return int(self.counts.sum())
        return count_distinct(self.cluster)

    def clusters_before(self, group: int) -> int:
        """How many clusters take part in the groups before this one."""
        if self.clusters is None:
            return int(self.counts[:group].sum())
        return count_distinct(self.cluster[self.group < group])

    @property
    def thinnest(self) -> float:
        """The least effective count of any group that takes part."""
        return float(self.effective[self.counts > 0].min())

    def pretest_df(self, placebos: Ints) -> float | None:
        """The degrees of freedom of the largest-|t| test with conventional errors.

        None if the Wald test is right, given how many placebos each cohort has.
        """
        cohorts = self.effective[: len(placebos)]
        controls_suffice = self.effective[-1] >= UNITS_PER_PLACEBO
        if (cohorts >= UNITS_PER_PLACEBO * placebos).all() and controls_suffice:
            return None
        return max(float(self.effective[self.counts > 1].min(initial=self.size)) - 1, 1)
