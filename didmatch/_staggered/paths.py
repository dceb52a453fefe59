"""The mean outcome of the treated and of their controls over time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from didmatch._types import Floats


@dataclass(frozen=True)
class Paths:
    """Cohorts x periods of means, NaN where nobody is observed. Call it for the table."""

    cohorts: pd.Index
    periods: pd.Index
    event: Floats
    """The time since adoption."""
    treated: Floats
    control: Floats
    mass: Floats
    """How much each cohort counts: one value each, or one for each period."""

    def __call__(self, by: str) -> pd.DataFrame:
        """By "cohort"; or by "event", over the cohorts in which both sides are observed then."""
        means = self.treated.ravel(), self.control.ravel()
        if by == "cohort":
            index = pd.MultiIndex.from_product(
                [self.cohorts, self.periods], names=["cohort", "time"]
            )
        else:
            mass = np.broadcast_to(
                self.mass.reshape(len(self.cohorts), -1), self.event.shape
            ).ravel()
            known = np.isfinite(means[0] + means[1]) & (mass > 0)
            times, row = np.unique(np.round(self.event.ravel()[known], 9), return_inverse=True)
            share = mass[known] / np.bincount(row, mass[known])[row]
            means = (
                np.bincount(row, share * means[0][known]),
                np.bincount(row, share * means[1][known]),
            )
            index = pd.Index(times if (times % 1).any() else times.astype(np.int64), name="event")
        columns = {"treated": means[0], "control": means[1], "difference": means[0] - means[1]}
        return pd.DataFrame(columns, index, copy=True)


def mean_path(y: Floats, weights: Floats) -> Floats:
    """The weighted mean of units x periods, in each period over the units observed in it."""
    total = weights @ y
    if not np.isnan(total).any():
        return total / weights.sum()
    seen = weights @ ~np.isnan(y)
    return weights @ np.nan_to_num(y) / np.where(seen != 0, seen, np.nan)
