"""The rows that imputation uses, as units x periods with the units sorted by adoption."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from didmatch._backend import Request
from didmatch._formula.spec import Effect
from didmatch._formula.terms import Terms
from didmatch._input.columns import Variable
from didmatch._numerics.groups import count_distinct
from didmatch._panel.adoption import drop_always_treated, read_adoption, sort_by_adoption
from didmatch._panel.dates import NEVER
from didmatch._panel.recorded import each_unit
from didmatch._panel.sample import Sample
from didmatch._terms.matrix import Column, check_entries, expand
from didmatch._types import ALL, Array, Floats, Ints, Mask


@dataclass(frozen=True)
class RowsInUse:
    """Groups are the cohorts, any that adopt after the periods in use, and the never treated."""

    unit: str
    time: str
    periods: pd.Index
    calendar: str
    event_unit: str
    y: Floats
    weights: Floats
    """Both are zero where there is no row."""
    covariates: list[Column]
    effects: list[Ints]
    """The level of each further effect, or -1."""
    bounds: Ints
    clean: Ints
    """For each group, how many periods precede adoption and its anticipation."""
    events: Floats
    """Groups x periods: the time since adoption; NaN for the never treated."""
    cohorts: pd.Index
    clusters: Ints | None
    by: str
    lost: dict[str, int]

    @cached_property
    def group(self) -> Ints:
        return np.repeat(np.arange(len(self.clean)), np.diff(self.bounds))

    @cached_property
    def lengths(self) -> Ints:
        return each_unit(self.weights > 0)

    @property
    def event(self) -> Floats:
        return self.events[: len(self.cohorts)]

    def members(self, group: int) -> slice:
        return slice(int(self.bounds[group]), int(self.bounds[group + 1]))

    def independent(self, units: Mask) -> int:
        """How many clusters these units lie in."""
        return int(units.sum()) if self.clusters is None else count_distinct(self.clusters[units])


def read_rows(request: Request, x: Terms, effects: Sequence[Effect]) -> RowsInUse:
    """Rows with a missing value or no weight go, but never their units."""
    sample, options = request.sample(), request.options
    grid, clock = sample.grid, sample.grid.clock
    adoption, treatment = read_adoption(sample, options.anticipation, balanced=False)
    sample.keep_periods(options.periods)
    outcome = sample.numbers(sample.columns.outcome)
    variables = {factor.key: sample.variables(factor) for factor in x.factors}
    levels = [_levels(sample, effect) for effect in effects]
    weighting, clustering = sample.weights(options.weights), sample.clusters(options.cluster)
    covariates = [variable for found in variables.values() for variable in found]
    sample.drop_flawed_rows([outcome, *treatment, *covariates, *levels, *weighting, *clustering])
    for column in weighting:
        sample.drop_rows(grid.by_slot(column.values) == 0, "zero weight")

    kept = np.flatnonzero(sample.periods)
    lost = {why: int((adoption[units] < NEVER).sum()) for why, units in sample.lost.items()}
    drop_always_treated(sample, adoption, options.anticipation)
    order = np.flatnonzero(each_unit(sample.rows))
    if not (adoption[order] <= kept.max(initial=-1)).any():
        raise sample.ledger.error(
            "There is no usable comparison: no unit goes from untreated to treated in the periods "
            f"in use. Check {sample.columns.treatment.label!r}."
        )
    order, bounds, dates = sort_by_adoption(order, adoption, len(clock) + options.anticipation)
    check_entries(grid.present.size, len(covariates))

    def cut(values: Array) -> Array:
        values = np.take(grid.by_slot(values), order, axis=0)
        return values if sample.periods.all() else values[:, kept]

    present = cut(sample.rows)

    def filled(variable: Variable) -> Variable:
        values = cut(variable.values)
        if not present.all():
            values[~present] = 0 if variable.levels is None else -1
        return replace(variable, values=values).take(ALL)

    coded = {key: [filled(variable) for variable in found] for key, found in variables.items()}
    clusters = sample.unit_clusters(clustering, order)
    weights = filled(weighting[0]).values if weighting else present * 1.0
    adopted = np.append(clock.ticks, np.nan)[np.minimum(dates, len(clock))]
    request.scope.release()
    return RowsInUse(
        unit=grid.unit,
        time=clock.name,
        periods=clock.labels[kept],
        calendar=clock.describe(kept),
        event_unit=clock.unit,
        y=filled(outcome).values,
        weights=weights / weights.max() if weighting else weights,
        covariates=expand(x, coded, intercept=True),
        effects=[filled(own).values for own in levels],
        bounds=bounds,
        clean=np.searchsorted(kept, dates - options.anticipation),
        events=np.round(clock.ticks[kept] - adopted[:, None], 9),
        cohorts=clock.labels[dates[dates <= kept[-1]]],
        clusters=None if clusters is None else clusters.codes,
        by=clustering[0].name if clustering else grid.unit,
        lost={why: units for why, units in lost.items() if units},
    )


def _levels(sample: Sample, effect: Effect) -> Variable:
    if effect.slopes:
        raise effect.node.error(
            "effects= takes no slopes. For trends by group, write factor(group):time among the "
            "covariates."
        )
    column = sample.scope.codes(*effect.keys)
    return Variable(effect.name, sample.grid.pivot([column.codes], -1), column.labels)
