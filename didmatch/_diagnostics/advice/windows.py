"""The periods around each adoption, for the units that have them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from didmatch._diagnostics.advice.covariates import Covariates
from didmatch._diagnostics.advice.guidelines import Window
from didmatch._errors import listing, show
from didmatch._formula.terms import Terms
from didmatch._input.columns import Variable
from didmatch._panel.adoption import read_adoption
from didmatch._panel.dates import NEVER
from didmatch._panel.recorded import each_unit, flaws
from didmatch._panel.sample import Sample
from didmatch._terms.matrix import Column, check_entries, expand
from didmatch._types import ALL, Ints, Mask


def read_windows(
    sample: Sample, terms: Terms, lags: int | None, control: str
) -> tuple[list[Window], int]:
    """The windows, and their number of periods before adoption.

    By default `lags` is the most that every cohort has, setting aside those that have only one.
    """
    ledger = sample.ledger
    adoption, treatment = read_adoption(sample, balanced=False)
    outcome = sample.numbers(sample.columns.outcome)
    variables = {factor.key: sample.variables(factor) for factor in terms.factors}
    sample.drop_units(adoption == 0, "treated from the first period")
    sample.drop_flawed_rows([outcome, *treatment])
    complete = sample.rows.copy()  # covariates are needed only before adoption
    for variable in (v for found in variables.values() for v in found):
        for _, where in flaws(variable):
            complete &= ~(where if where.ndim == 2 else where[:, None])
    variables = {key: [_in_use(v, complete) for v in found] for key, found in variables.items()}
    dates = np.unique(adoption[sample.units & (adoption < NEVER)])
    lags = lags or int(dates[dates > 1].min() if (dates > 1).any() else 1)
    windows, labels, gaps = [], sample.grid.clock.labels, np.zeros(len(adoption), dtype=bool)
    for date in dates:
        label = labels[[date]].tolist()[0]
        if date < lags:
            ledger.drop("cohort", [label], f"fewer than {lags} periods before adoption")
            continue
        whole = (each_unit(complete[:, date - lags : date]) == lags) & sample.rows[:, date]
        sides = [adoption == date, adoption == NEVER if control == "never" else adoption > date]
        gaps |= (sides[0] | sides[1]) & sample.units & ~whole
        treated, controls = (np.flatnonzero(side & whole) for side in sides)
        units, n = np.concatenate([treated, controls]), len(treated)
        columns = _columns(terms, variables, units, np.s_[date - lags : date])
        check_entries(len(units) * len(dates), len(columns))
        means = [column.values().mean(axis=1) for column in columns]
        x = np.array(means).reshape(len(columns), len(units))
        if n == 0 or len(controls) <= np.count_nonzero(np.ptp(x, axis=1)) + 2:
            ledger.drop("cohort", [label], "too few treated units or controls with every period")
            continue
        covariates, coordinates = Covariates.of([c.name for c in columns], x[:, :n], x[:, n:])
        if covariates.unsupported:
            ledger.warn(
                f"Cohort {show(label)}: no control is like some of the treated in "
                f"{listing(covariates.unsupported)}, so matching cannot close that gap, and the "
                "advice leaves it out. Drop or coarsen that covariate."
            )
        data = np.vstack([coordinates, outcome.values[units, date - lags : date + 1].T])
        windows.append(Window(label, covariates, treated, data[:, :n], controls, data[:, n:]))
    ledger.drop(
        "unit", sample.grid.units[gaps].tolist(), "a gap or missing value in some cohort's window"
    )
    if not windows:
        raise ledger.error(
            f"There is no usable comparison: no cohort has {lags} periods before adoption and "
            "enough controls."
        )
    return windows, lags


def _in_use(variable: Variable, complete: Mask) -> Variable:
    """A categorical with the levels that complete rows have, so that all cohorts code it alike."""
    if variable.levels is None:
        return variable
    used = complete if variable.values.ndim == 2 else complete.any(axis=1)
    return replace(variable, values=np.where(used, variable.values, -1)).take(ALL)


def _columns(
    terms: Terms, variables: Mapping[str, Sequence[Variable]], units: Ints, periods: slice
) -> list[Column]:
    """The terms for these units in these periods."""

    def cut(variable: Variable) -> Variable:
        values = variable.values
        return replace(
            variable, values=values[units, periods] if values.ndim == 2 else values[units, None]
        )

    coded = {key: [cut(variable) for variable in found] for key, found in variables.items()}
    return expand(terms, coded, intercept=True)
