"""The periods around each adoption, for the units that have them all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didmatch._backend import Request
from didmatch._diagnostics.advice.guidelines import Window
from didmatch._formula.terms import Terms
from didmatch._numerics.linear import with_intercept
from didmatch._panel.adoption import NEVER, read_adoption
from didmatch._panel.sample import each_unit, flaws
from didmatch._terms.matrix import check_entries, expand


def read_windows(
    request: Request, terms: Terms, lags: int | None, control: str
) -> tuple[list[Window], int, int]:
    """The windows, their number of periods before adoption, and the number of units.

    By default `lags` is the most that every cohort has, setting aside those that have only one.
    """
    sample, ledger = request.sample(), request.ledger
    adoption, treatment = read_adoption(sample, balanced=False)
    outcome = sample.numbers(sample.columns.outcome)
    variables = {factor.key: sample.variables(factor) for factor in terms.factors}
    sample.drop_units(adoption == 0, "treated from the first period")
    sample.drop_flawed_rows([outcome, *treatment])
    complete = sample.rows.copy()  # covariates are needed only before adoption
    for variable in (v for found in variables.values() for v in found):
        for _, where in flaws(variable):
            complete &= ~(where if where.ndim == 2 else where[:, None])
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
        units = np.concatenate([treated, controls])
        before = np.s_[date - lags : date]
        coded = {
            key: [
                replace(
                    v,
                    values=v.values[units, before] if v.values.ndim == 2 else v.values[units, None],
                ).take(slice(None))
                for v in found
            ]
            for key, found in variables.items()
        }
        columns = expand(terms, coded, intercept=True)
        check_entries(len(units) * len(dates), len(columns))
        x = [column.values().mean(axis=1) for column in columns]
        if len(treated) == 0 or len(controls) <= len(x) + 2:
            ledger.drop("cohort", [label], "too few treated units or controls with every period")
            continue
        scaled = with_intercept(np.array(x).reshape(len(x), len(units)).T)[1:]
        data = np.vstack([scaled, outcome.values[units, date - lags : date + 1].T])
        windows.append(
            Window(
                label, len(x), treated, data[:, : len(treated)], controls, data[:, len(treated) :]
            )
        )
    ledger.drop(
        "unit", sample.grid.units[gaps].tolist(), "a gap or missing value in some cohort's window"
    )
    if not windows:
        raise ledger.error(
            f"There is no usable comparison: no cohort has {lags} periods before adoption and "
            "enough controls."
        )
    return windows, lags, len(adoption)
