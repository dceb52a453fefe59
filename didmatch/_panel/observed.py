"""A panel taken as it comes: any pattern of treatment, and any pattern of holes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, count, show
from didmatch._formula.terms import Terms
from didmatch._input.columns import Codes, Variable
from didmatch._panel.adoption import read_status
from didmatch._panel.dates import NEVER
from didmatch._panel.recorded import each_unit
from didmatch._panel.sample import Sample
from didmatch._panel.weights import choose_weights
from didmatch._terms.matrix import Column, expand
from didmatch._types import ALL, Array, Floats, Ints, Mask


@dataclass(frozen=True)
class Observed:
    """Arrays of units x periods. `y` is centred, and zero where `present` is false."""

    unit: str
    time: str
    units: pd.Index
    periods: pd.Index
    y: Floats
    present: Mask
    treated: Mask
    untreated: Mask
    columns: list[Column]
    weights: Floats
    cluster: str | None
    clusters: Codes | None
    nobs: int
    steps: Ints
    """Each period's place on the data's regular grid. Neighbours in time differ by one."""
    calendar: str
    """How the periods in use were read: "monthly, 2003-07 to 2004-06"."""
    event_unit: str
    ticks: Floats
    """The periods on the scale of event time."""
    centre: float
    """What was taken from `y`."""

    @classmethod
    def read(
        cls,
        sample: Sample,
        terms: Terms | None = None,
        *,
        weights: str | None = None,
        weights_at: str | None = None,
        cluster: str | Sequence[str] | None = None,
        periods: Any = None,
    ) -> Observed:
        """Drop the rows with anything missing, and no others."""
        grid, status, terms = sample.grid, read_status(sample), terms or Terms()
        sample.keep_periods(periods)
        outcome = sample.numbers(sample.columns.outcome)
        variables = {factor.key: sample.variables(factor) for factor in terms.factors}
        weighting, clustering = sample.weights(weights), sample.clusters(cluster)
        if weights_at is not None:
            treated = (status.values == 1) & sample.rows
            onset = np.where(treated.any(axis=1), treated.argmax(axis=1), NEVER)
            weighting = choose_weights(sample, weighting, weights_at, onset)
        sample.drop_flawed_rows([outcome, *(v for found in variables.values() for v in found)])
        sample.drop_flawed_rows([status, *weighting, *clustering])
        unit_weights = sample.unit_weights(weighting)
        units = np.flatnonzero(each_unit(sample.rows))
        if len(units) == 0:
            raise sample.ledger.error("No row is left to fit.")

        def cut(values: Array) -> Array:
            values = grid.by_slot(values)
            values = values if len(units) == len(values) else values[units]
            return values if sample.periods.all() else values[:, sample.periods]

        present = cut(sample.rows)

        def kept(variable: Variable) -> Variable:
            if variable.levels is None:
                return replace(variable, values=cut(variable.values))
            return replace(variable, values=np.where(present, cut(variable.values), -1)).take(ALL)

        y = np.where(present, cut(outcome.values), 0)
        centre = float(y.sum() / sample.nobs)
        np.subtract(y, centre, out=y, where=present)
        coded = {key: [kept(v) for v in found] for key, found in variables.items()}
        return cls(
            grid.unit,
            grid.clock.name,
            grid.units[units],
            grid.clock.labels[sample.periods],
            y,
            present,
            present & (cut(status.values) == 1),
            present & (cut(status.values) == 0),
            expand(terms, coded, intercept=True),
            unit_weights[units] / unit_weights[units].mean(),
            clustering[0].name if clustering else None,
            sample.unit_clusters(clustering, units),
            sample.nobs,
            grid.clock.steps[sample.periods],
            grid.clock.describe(np.flatnonzero(sample.periods)),
            grid.clock.unit,
            grid.clock.ticks[sample.periods],
            centre,
        )

    def require_balance(self, user: str) -> None:
        """For identities that hold only in a balanced panel."""
        if not self.present.all():
            unit, period = np.argwhere(~self.present)[0]
            raise DidmatchError(
                f"{user} is exact only in a balanced panel, but {self.unit} "
                f"{show(self.units[unit])} has no usable row in {self.time} "
                f"{show(self.periods[period])} ({count((~self.present).sum(), 'gap')} in all). "
                "Keep only the complete units."
            )
