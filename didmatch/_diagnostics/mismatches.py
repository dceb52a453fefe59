"""Two-way fixed effects as a matching estimator (Imai and Kim 2021, Proposition 1)."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didmatch._backend import Options
from didmatch._diagnostics.base import Diagnostic, Page, open_diagnostic, table_row
from didmatch._errors import panel_size
from didmatch._panel.observed import Observed
from didmatch._report import canvas
from didmatch._types import Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SETS = {
    "unit": "Same unit, other periods",
    "time": "Same period, other units",
    "adjustment": "Other units and periods",
}


def mismatches(formula: str, data: Any, *, subset: str | None = None) -> Diagnostic:
    """How often two-way fixed effects compare a row with others of the same treatment status.

    The regression imputes each row's counterfactual from the rest of its unit, plus the rest of
    its period, less all remaining rows. `unit`, `time` and `adjustment` are the shares of those
    three sets that have the row's own status. They attenuate the mean difference by the factor
    K = 1 - unit - time + adjustment, and dividing by K gives the `estimate`. The identity needs
    a balanced panel.

    Parameters
    ----------
    formula
        ``y ~ treat | unit + time``. The treatment may switch on and off.
    data
        A table or a file's path, as for `fit`.
    subset
        Use only the rows that meet this condition, such as ``"year >= 2005"``.

    Returns
    -------
    Diagnostic
        `estimates` and `tidy()` have `estimate`, `K`, `unit`, `time` and `adjustment`.

    Examples
    --------
    >>> import didmatch as dm
    >>> formula, df = "y ~ treat | unit + time", dm.simulate.staggered(seed=1)
    >>> matched = dm.mismatches(formula, df).estimates["estimate"]
    >>> bool(abs(matched - dm.fit(formula, df).coef()["treat"]) < 1e-9)
    True
    """
    request = open_diagnostic(formula, data, "mismatches()", Options(subset=subset))
    if (design := request.formula.design) is not None:
        raise design.error("mismatches() describes the plain regression: leave out the design.")
    panel = Observed.read(request.sample())
    panel.require_balance(request.user)
    (n, periods), y = panel.y.shape, panel.y
    # Ordered pairs of rows with equal status: within a unit, within a period, and anywhere.
    in_unit, in_period, anywhere = (
        _pairs(panel.treated, axis) + _pairs(panel.untreated, axis) for axis in (1, 0, None)
    )
    rows, others = y.size, max(n - 1, 1) * max(periods - 1, 1)
    shares = {
        "unit": (in_unit - rows) / rows / max(periods - 1, 1),
        "time": (in_period - rows) / rows / max(n - 1, 1),
        "adjustment": (anywhere - in_unit - in_period + rows) / rows / others,
    }
    k = 1 - shares["unit"] - shares["time"] + shares["adjustment"]
    if min(n, periods) < 2 or k < 1e-12:
        raise request.ledger.error(
            "There is no usable comparison: the treatment does not vary once the unit and period "
            "effects are removed."
        )
    within = y - y.mean(axis=0) - y.mean(axis=1, keepdims=True) + y.mean()
    matched = 2 * within[panel.treated].sum() / others
    estimates = {"estimate": float(matched / k), "K": k, **shares}
    body = [table_row(f"Mismatches: {name.lower()}", shares[key]) for key, name in _SETS.items()]
    body += [table_row("Mean matched difference", float(matched)), table_row("Attenuation K", k)]
    page = Page(
        "Two-way fixed effects as a matching estimator, Imai and Kim (2021)",
        {
            "Formula": request.formula.text,
            "Sample": panel_size(n, periods),
            "Periods": panel.calendar,
        },
        [[["", "Value"], *body, table_row("Estimate = difference / K", estimates["estimate"])]],
        {"Reading": "a mismatch compares two rows of the same treatment status; wfe() avoids them"},
    )
    table = pd.DataFrame({"term": list(estimates), "estimate": list(estimates.values())})
    return Diagnostic(page, request.ledger, table, partial(_plot, estimates), estimates)


def _pairs(status: Mask, axis: int | None) -> float:
    return float((status.sum(axis, dtype=np.float64) ** 2).sum())


def _plot(estimates: dict[str, float], ax: Axes | None) -> Axes:
    ax = canvas.axes(ax, (6.5, 2.4))
    bars = ax.barh(
        list(_SETS.values()), [estimates[key] for key in _SETS], color="0.45", height=0.6
    )
    ax.bar_label(bars, fmt="%.2f", padding=3)
    ax.invert_yaxis()
    ax.set_xlim(0, 1.05)
    canvas.label(
        ax, f"Share with the same treatment status (K\u00a0=\u00a0{estimates['K']:.3f})", None
    )
    return ax
