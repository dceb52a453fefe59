"""The rules that turn a sample into the Panel of a staggered design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from didmatch._errors import count, show
from didmatch._formula.nodes import Node
from didmatch._input.columns import Variable
from didmatch._panel.adoption import drop_always_treated, read_adoption, sort_by_adoption
from didmatch._panel.dates import NEVER
from didmatch._panel.grid import CROSS_SECTIONS
from didmatch._panel.panel import Panel
from didmatch._panel.reads import Readings, Reads, fill_unread
from didmatch._panel.recorded import each_unit, first_recorded, flaws, only_where, usable
from didmatch._panel.sample import Sample
from didmatch._panel.weights import choose_weights
from didmatch._types import ALL, Ints, Mask


def read_panel(
    sample: Sample,
    factors: Sequence[Node],
    *,
    weights: str | None = None,
    weights_at: str | None = None,
    cluster: str | Sequence[str] | None = None,
    periods: Any = None,
    anticipation: int = 0,
    balanced: bool = True,
    reads: Reads | Mapping[str, Reads] = "every",
    control: str = "notyet",
) -> Panel:
    """Apply the rules of a staggered design, and check that a comparison is left at the end.

    `reads` says when the covariates are read: for all, or by the key of each factor. With
    `control="never"`, a cohort's covariates are not read for the sake of earlier cohorts.
    """
    grid, clock = sample.grid, sample.grid.clock
    _refuse_cross_sections(sample)
    adoption, treatment = read_adoption(sample, anticipation, balanced)
    sample.keep_periods(periods)
    outcome = sample.numbers(sample.columns.outcome)
    variables = {factor.key: sample.variables(factor) for factor in factors}
    weighting, clustering = sample.weights(weights), sample.clusters(cluster)
    when = {k: reads.get(k, "every") if isinstance(reads, Mapping) else reads for k in variables}
    covariates = [(v, when[key]) for key, found in variables.items() for v in found]
    covariates = [(v, read) for v, read in covariates if read != "recorded"]

    _drop_empty_periods(sample, outcome)
    if balanced:
        for variable in treatment:
            _drop_empty_periods(sample, variable)
        _drop_unreadable_periods(Readings(sample, adoption, anticipation, control), covariates)
    adoption = _settle_adoption(sample, adoption, anticipation)
    onset = np.where(adoption > np.flatnonzero(sample.periods).max(initial=0), NEVER, adoption)
    weighting = choose_weights(sample, weighting, weights_at, onset - anticipation)
    _warn_of_late_baselines(sample, adoption - anticipation)
    if balanced:
        needed: list[tuple[Variable, Reads]] = [(v, "every") for v in [outcome, *treatment]]
        readings = Readings(sample, adoption, anticipation, control)
        _drop_incomplete_units(readings, needed + covariates)
    weighting = [_of_units(sample, v) for v in weighting]
    clustering = [_of_units(sample, v) for v in clustering]
    for key, found in variables.items():
        if when[key] == "recorded":
            variables[key] = [_of_units(sample, v) for v in found]
        elif not balanced:
            variables[key] = [_first_value(sample, v) for v in found]
        else:
            variables[key] = [fill_unread(v, sample.rows) for v in found]
    unit_weights = sample.unit_weights(weighting)
    _check_comparison(sample, adoption)

    kept = np.flatnonzero(sample.periods)
    order, bounds, dates = sort_by_adoption(
        np.flatnonzero(sample.units), adoption, len(clock) + anticipation
    )
    estimated = dates[dates <= kept[-1]]
    if late := bounds[-2] - bounds[len(estimated)]:
        sample.ledger.note(
            f"{count(late, 'unit')} adopt after the periods in use. They have no effects here, "
            'and serve as controls only with control="notyet".'
        )
    clusters = sample.unit_clusters(clustering, order)
    y = _select(outcome, order, sample.periods).values
    if not balanced:
        sample.drop_flawed_rows([outcome, *treatment])
        y[~sample.rows[order][:, sample.periods]] = np.nan
    unit_weights = unit_weights[order]
    lost = _lost_adopters(sample, adoption, anticipation)
    return Panel(
        unit=grid.unit,
        time=clock.name,
        units=grid.units[order],
        periods=clock.labels[kept],
        ticks=clock.ticks[kept],
        y=y,
        cohorts=clock.labels[estimated],
        adopted=clock.ticks[estimated],
        onset=np.searchsorted(kept, dates),
        clean=np.searchsorted(kept, dates - anticipation),
        bounds=bounds,
        variables={
            key: [_compact(_select(v, order, sample.periods)) for v in found]
            for key, found in variables.items()
        },
        weights=unit_weights / unit_weights.mean(),
        clusters=clusters,
        nobs=sample.nobs,
        lost={reason: len(own) for reason, own in lost.items()},
        depleted=np.isin(estimated, np.concatenate([estimated[:0], *lost.values()])),
        steps=clock.elapsed[kept],
        calendar=clock.describe(kept),
        event_unit=clock.unit,
        sizes=None if sample.sizes is None else (sample.sizes * sample.rows).sum(axis=1)[order],
    )


def _refuse_cross_sections(sample: Sample) -> None:
    units, periods = sample.grid.shape
    is_thin = sample.sizes is None and periods > 1 and 1 < sample.nobs <= units
    if is_thin and each_unit(sample.rows).max() == 1:
        raise sample.ledger.error(
            f"There is no usable comparison: no {sample.grid.unit!r} is seen in more than one "
            f"period. {CROSS_SECTIONS}"
        )


def _drop_empty_periods(sample: Sample, variable: Variable, read: Mask | None = None) -> None:
    """A period that no unit has, as the first is after a lag, goes before it takes all units."""
    for reason, where in flaws(variable) if variable.values.ndim == 2 else ():
        empty = sample.periods & ~(sample.rows & ~where).any(axis=0)
        if read is not None:
            empty &= read.any(axis=0)
        sample.drop_periods(empty, f"{reason} for every unit", warn="")


def _drop_unreadable_periods(
    readings: Readings, covariates: Sequence[tuple[Variable, Reads]]
) -> None:
    """Once a base period goes, the one before it is read, and that may be empty too."""
    sample, left = readings.sample, None
    flawed = [(v, reads) for v, reads in covariates if v.values.ndim == 2 and any(flaws(v))]
    while left != (left := sample.periods.sum()):
        for variable, reads in flawed:
            _drop_empty_periods(sample, variable, readings.slots(reads))


def _warn_of_late_baselines(sample: Sample, onset: Ints) -> None:
    for name, period in sample.held.items():
        if late := np.count_nonzero(sample.units & (period >= onset)):
            sample.ledger.warn(
                f"{name!r} is first recorded after treatment began for {count(late, 'unit')}. "
                "Use it only if the treatment cannot have changed it."
            )


def _settle_adoption(sample: Sample, adoption: Ints, anticipation: int) -> Ints:
    """Drop units with no period before treatment, and find the controls of last resort."""
    kept, clock = np.flatnonzero(sample.periods), sample.grid.clock
    if len(kept) < 2:
        raise sample.ledger.error(
            f"A difference-in-differences needs two periods, but {clock.name!r} has "
            f"{len(kept)} in use."
        )
    drop_always_treated(sample, adoption, anticipation)
    dates = adoption[sample.units]
    if len(dates) == 0 or (last := dates.max()) == NEVER:
        return adoption
    if dates.min() == last:
        raise sample.ledger.error(
            "There is no usable comparison: no unit is never treated, and all adopt in the same "
            "period. Add untreated units, or units that adopt later."
        )
    when = show(clock.labels[min(last, len(clock) - 1)])
    late = np.arange(len(clock)) >= last - anticipation
    sample.drop_periods(late, "no untreated unit is left")
    sample.ledger.warn(
        f"No unit is never treated. The last cohort ({when}) takes that role, and the periods "
        "from its adoption on are left out."
    )
    return np.where(adoption == last, NEVER, adoption)


def _drop_incomplete_units(readings: Readings, needed: Sequence[tuple[Variable, Reads]]) -> None:
    sample, lost = readings.sample, 0
    if sample.nobs < sample.units.sum() * sample.periods.sum():
        absent = each_unit(sample.rows) < sample.periods.sum()
        lost += sample.drop_units(absent, "not observed in every period")
        if lost and not sample.units.any():
            raise sample.ledger.error(
                "There is no usable comparison: no unit is observed in every period. chain() uses "
                f"unbalanced panels. {CROSS_SECTIONS}"
            )
    for variable, reads in needed:
        for reason, where in flaws(variable):
            units = each_unit(where & readings.slots(reads)) > 0 if where.ndim == 2 else where
            lost += sample.drop_units(units, reason)
    if lost:
        sample.ledger.warn(
            f"Left out {count(lost, 'incomplete unit')}, since this design needs a balanced "
            "panel. chain() uses unbalanced ones."
        )


def _of_units(sample: Sample, variable: Variable) -> Variable:
    """One value for each unit if it never changes; otherwise as recorded, with its holes."""
    if variable.values.ndim == 2:
        recorded = sample.rows & usable(variable)
        if first_recorded(variable.values, recorded)[1].any():
            sample.drop_units(each_unit(recorded) == 0, f"missing {variable.name}", warn="")
            return only_where(variable, recorded)
    return _first_value(sample, variable)


def _first_value(sample: Sample, variable: Variable) -> Variable:
    """Each unit's first recorded value. A unit with none is left out."""
    if variable.values.ndim == 2:
        first, differs = first_recorded(variable.values, sample.rows & usable(variable))
        if differs.any():
            sample.ledger.warn(
                f"{variable.name!r} changes over time. This design holds covariates fixed, so it "
                "uses each unit's first recorded value, which may follow treatment. "
                'With covariates="base" it reads the value before adoption.'
            )
        variable = replace(variable, values=first)
    for reason, where in flaws(variable):
        sample.drop_units(where, reason, warn="")
    return variable


def _check_comparison(sample: Sample, adoption: Ints) -> None:
    dates, name = adoption[sample.units], sample.columns.treatment.label
    if len(dates) == 0:
        cause = f"no unit is left. {name!r} must be 0 until a unit adopts, and 1 from then on."
    elif not sample.periods[dates.min() :].any():
        cause = (
            f"no unit goes from untreated to treated in the periods in use. Check {name!r}: it "
            "must be 0 until a unit adopts, and 1 from then on."
        )
    elif dates.max() < NEVER:
        cause = "every never-treated unit was left out. Repair their data, or leave out the cause."
    else:
        return
    raise sample.ledger.error(f"There is no usable comparison: {cause}")


def _lost_adopters(sample: Sample, adoption: Ints, anticipation: int) -> dict[str, Ints]:
    """By reason, the adoption periods of units whose effects the estimate should have averaged."""
    kept, lost = np.flatnonzero(sample.periods), {}
    for reason, units in sample.lost.items():
        dates = adoption[units]
        dates = dates[(dates - anticipation > kept[0]) & (dates <= kept[-1])]
        if len(dates) and reason != "zero weight":
            lost[reason] = dates
    return lost


def _select(variable: Variable, order: Ints, periods: Mask) -> Variable:
    values = np.take(variable.values, order, axis=0)
    if values.ndim == 2 and not periods.all():
        values = np.compress(periods, values, axis=1)
    return replace(variable, values=values)


def _compact(variable: Variable) -> Variable:
    """One value per unit if it is constant in what is left; no levels that no longer occur."""
    values = variable.values
    if values.ndim == 2 and all((values[:, 0] == column).all() for column in values.T):
        variable = replace(variable, values=values[:, 0].copy())
    return variable.take(ALL)
