"""The rules that turn a sample into the Panel of a staggered design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from didmatch._errors import count, show
from didmatch._formula.nodes import Node
from didmatch._input.columns import Variable
from didmatch._panel.adoption import NEVER, read_adoption
from didmatch._panel.panel import Panel
from didmatch._panel.sample import Sample, each_unit, first_recorded, flaws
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
) -> Panel:
    """Apply the rules of a staggered design, and check that a comparison is left at the end."""
    grid, clock = sample.grid, sample.grid.clock
    adoption, treatment = read_adoption(sample, anticipation, balanced)
    sample.keep_periods(periods)
    outcome = sample.numbers(sample.columns.outcome)
    variables = {factor.key: sample.variables(factor) for factor in factors}
    weighting, clustering = sample.weights(weights), sample.clusters(cluster)
    others = [
        *treatment,
        *(v for found in variables.values() for v in found),
        *weighting,
        *clustering,
    ]

    _drop_empty_periods(sample, [outcome, *others] if balanced else [outcome])
    adoption = _settle_adoption(sample, adoption, anticipation)
    if balanced:
        _drop_incomplete_units(sample, [outcome, *others])
    else:
        variables = {k: [_fix(sample, v) for v in found] for k, found in variables.items()}
        weighting, clustering = (
            [_fix(sample, v, True) for v in vs] for vs in (weighting, clustering)
        )
    unit_weights = sample.unit_weights(weighting)
    _check_comparison(sample, adoption)

    kept = np.flatnonzero(sample.periods)
    order = np.flatnonzero(sample.units)
    rank = np.minimum(adoption[order], len(clock) + anticipation)
    order = order[np.argsort(rank.astype(np.min_scalar_type(rank.max())), kind="stable")]
    bounds = np.concatenate([[0], np.flatnonzero(np.diff(adoption[order])) + 1, [len(order)]])
    dates = adoption[order[bounds[:-1]]]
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
    )


def _drop_empty_periods(sample: Sample, variables: Sequence[Variable]) -> None:
    """A period that no unit has, as the first is after a lag, goes before it takes all units."""
    for variable in variables:
        for reason, where in flaws(variable) if variable.values.ndim == 2 else ():
            empty = sample.periods & ~(sample.rows & ~where).any(axis=0)
            sample.drop_periods(empty, f"{reason} for every unit", warn="")


def _settle_adoption(sample: Sample, adoption: Ints, anticipation: int) -> Ints:
    """Drop units with no period before treatment, and find the controls of last resort."""
    kept, clock = np.flatnonzero(sample.periods), sample.grid.clock
    if len(kept) < 2:
        raise sample.ledger.error(
            f"A difference-in-differences needs two periods, but {clock.name!r} has "
            f"{len(kept)} in use."
        )
    reason = "treated from the first period" + (", counting anticipation" if anticipation else "")
    sample.drop_units(adoption - anticipation <= kept[0], reason, warn="")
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


def _drop_incomplete_units(sample: Sample, variables: Sequence[Variable]) -> None:
    lost = 0
    if sample.nobs < sample.units.sum() * sample.periods.sum():
        absent = each_unit(sample.rows) < sample.periods.sum()
        lost += sample.drop_units(absent, "not observed in every period")
    for variable in variables:
        for reason, where in flaws(variable):
            units = each_unit(where & sample.rows) > 0 if where.ndim == 2 else where
            lost += sample.drop_units(units, reason)
    if lost:
        sample.ledger.warn(
            f"Left out {count(lost, 'incomplete unit')}, since this design needs a balanced "
            "panel. chain() uses unbalanced ones."
        )


def _fix(sample: Sample, variable: Variable, strict: bool = False) -> Variable:
    """In an unbalanced panel a covariate is the unit's first recorded value."""
    if variable.values.ndim == 2:
        recorded = sample.rows.copy()
        for _, where in flaws(variable):
            recorded &= ~where
        first, differs = first_recorded(variable.values, recorded)
        if differs.any() and strict:
            return replace(variable, values=np.where(recorded, variable.values, first[:, None]))
        if differs.any():
            sample.ledger.warn(
                f"{variable.name!r} changes over time. This design holds covariates fixed, so it "
                "uses each unit's first recorded value, which may follow treatment."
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
