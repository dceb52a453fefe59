"""The slots in which an estimator reads a covariate. A hole anywhere else costs nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from didmatch._input.columns import Variable
from didmatch._panel.recorded import flaws, last_record, usable
from didmatch._panel.sample import Sample
from didmatch._types import Ints, Mask

Reads: TypeAlias = Literal["every", "before", "base", "recorded"] | int
"""When a cohort's comparisons read a covariate, for the cohort and for its controls.

- "every": in every period.
- "before": in every period before the cohort's adoption and anticipation.
- "base": in the last of those; a number k: in the last k of those.
- "recorded": wherever there is a value. The estimator is handed the holes, and chooses.
"""


@dataclass(frozen=True)
class Readings:
    """Who is compared with whom, as far as that decides which slots are read."""

    sample: Sample
    adoption: Ints
    anticipation: int
    control: str

    def slots(self, reads: Reads) -> Mask:
        """Units x periods: true where the covariate is read."""
        sample = self.sample
        if reads == "every":
            return sample.rows
        kept = np.flatnonzero(sample.periods)
        dates, group = np.unique(self.adoption, return_inverse=True)
        clean = np.searchsorted(kept, dates - self.anticipation)
        is_left = np.bincount(group[sample.units], minlength=len(dates)) > 0
        is_never = dates == dates[is_left].max(initial=0)  # the last cohort stands in for them
        is_cohort = is_left & ~is_never & (clean > 0) & (dates <= kept.max(initial=-1))
        depth = {"before": len(kept), "base": 1}[reads] if isinstance(reads, str) else reads
        read = np.zeros((len(dates), len(sample.periods)), dtype=bool)
        for cohort in np.flatnonzero(is_cohort):
            compared = is_never | (dates == dates[cohort])
            if self.control == "notyet":
                compared |= clean >= clean[cohort]
            periods = kept[max(clean[cohort] - depth, 0) : clean[cohort]]
            read[np.ix_(compared, periods)] = True
        return read[group] & sample.rows


def fill_unread(variable: Variable, rows: Mask) -> Variable:
    """Close the holes that are never read with the unit's nearest value, so arrays are finite."""
    if variable.values.ndim == 1 or not any((where & rows).any() for _, where in flaws(variable)):
        return variable
    recorded = usable(variable) & rows
    values = np.take_along_axis(variable.values, last_record(recorded), axis=1)
    values[~recorded.any(axis=1)] = variable.values[recorded][0] if recorded.any() else 0
    return replace(variable, values=values)
