"""Covariates that change over time, read at each cohort's base period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from didmatch._errors import count
from didmatch._panel.recorded import last_record, usable
from didmatch._staggered.plan import Plan


def fill_base_values(plan: Plan) -> None:
    """Where a unit has no value at a base period, it takes its latest earlier one, or its first."""
    panel, layout, filled = plan.panel, plan.layout, {}
    moved, late = np.zeros((2, len(panel.units)), dtype=bool)
    for key, variables in panel.variables.items():
        filled[key] = list(variables)
        for at, variable in enumerate(variables):
            if variable.values.ndim == 1:
                continue
            source = last_record(usable(variable))
            filled[key][at] = replace(
                variable, values=np.take_along_axis(variable.values, source, 1)
            )
            for cohort, clean in enumerate(panel.clean[: len(panel.cohorts)].tolist()):
                read, own = panel.rows([cohort, *layout.pool(cohort, clean)]), panel.members(cohort)
                moved[read] |= source[read, clean - 1] != clean - 1
                late[own] |= source[own, clean - 1] >= clean
    plan.layout = replace(layout, panel=replace(panel, variables=filled))
    if moved.any():
        plan.request.ledger.warn(
            f"For {count(moved.sum(), 'unit')}, a covariate is not recorded in the base period "
            "and is read at another date, which can bias the estimate."
            + f" For {count(late.sum(), 'treated unit')} that date follows adoption."
            * bool(late.any())
        )
