"""The validated panel of a staggered design."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from didmatch._formula.terms import Terms
from didmatch._input.columns import Codes, Variable
from didmatch._numerics.groups import count_distinct, ranges
from didmatch._terms.matrix import dense, expand
from didmatch._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Panel:
    """Units sorted by group and then by id, so that every group is a slice.

    The groups are the cohorts in order of adoption, then any that adopt after the periods in
    use, and last the never treated.
    """

    unit: str
    time: str
    units: pd.Index
    periods: pd.Index
    ticks: Floats
    """The periods on the scale of event time."""
    y: Floats
    """Units x periods. NaN only in an unbalanced panel."""
    cohorts: pd.Index
    adopted: Floats
    """When each cohort adopts, on the clock."""
    onset: Ints
    """For each group, how many periods precede adoption."""
    clean: Ints
    """For each group, how many periods precede adoption and its anticipation."""
    bounds: Ints
    variables: Mapping[str, Sequence[Variable]]
    weights: Floats
    """Scaled to a mean of one."""
    clusters: Codes | None
    nobs: int
    lost: Mapping[str, int]
    """By reason, how many units that adopt in the periods in use were left out for their data."""
    depleted: Mask
    """For each cohort, whether it lost such units."""
    steps: Floats
    """The time from the data's first period to each period in use, in steps of the data's grid."""
    calendar: str
    """How the periods in use were read: "monthly, 2003-07 to 2004-06"."""
    event_unit: str
    """What `ticks` count, in the plural: "months"."""
    sizes: Ints | None = None
    """In cross-sections, how many rows of the data each unit has."""

    @property
    def never(self) -> int:
        """The group of the never treated."""
        return len(self.clean) - 1

    @cached_property
    def group(self) -> Ints:
        """Each unit's group."""
        return np.repeat(np.arange(len(self.clean), dtype=np.int32), np.diff(self.bounds))

    def members(self, group: int) -> slice:
        return slice(int(self.bounds[group]), int(self.bounds[group + 1]))

    def rows(self, groups: Iterable[int]) -> Ints:
        """The positions of all members of these groups."""
        at = np.fromiter(groups, np.intp)
        return ranges(self.bounds[at], self.bounds[at + 1] - self.bounds[at])

    def varies(self, terms: Terms) -> bool:
        """Whether any of these covariates changes over time."""
        return any(v.values.ndim == 2 for f in terms.factors for v in self.variables[f.key])

    def read(self, terms: Terms, period: int) -> dict[str, list[Variable]]:
        """The variables of these terms as they stand in one period."""
        return {
            factor.key: [
                replace(v, values=v.values[:, period]) if v.values.ndim == 2 else v
                for v in self.variables[factor.key]
            ]
            for factor in terms.factors
        }

    def names(self, terms: Terms) -> list[str]:
        """The names of the columns of `covariates`."""
        return [column.name for column in expand(terms, self.read(terms, 0), intercept=True)]

    def covariates(self, terms: Terms, period: int = 0) -> Floats:
        """Units x covariates in one period, without the intercept."""
        columns = expand(terms, self.read(terms, period), intercept=True)
        return dense(columns, len(self.units), len(self.periods) if self.varies(terms) else 1)

    def independent(self, rows: slice | Ints) -> int:
        """How many independent draws these units are: themselves, or their clusters."""
        if self.clusters is None:
            return len(self.group[rows])
        return count_distinct(self.clusters.codes[rows])

    def nobs_of(self, units: Ints | Mask) -> int:
        """How many rows of the data these units have."""
        return int((np.isfinite(self.y[units]) if self.sizes is None else self.sizes[units]).sum())
