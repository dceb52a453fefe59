"""The advice in plain sentences, and the picture of where matching on outcomes helps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didmatch._diagnostics.base import Page, amount, table_row
from didmatch._errors import count, show
from didmatch._report import canvas
from didmatch._report.formats.contents import Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = {
    "reliability": "Reliability of past outcomes",
    "slope_ratio": "Slope ratio, before / after",
    "reduction_x": "Bias removed by covariates",
    "reduction_y": "Further removed by outcomes",
}
_MOST_COVARIATES = 12
_ASSUMPTIONS = (
    "Outcomes are linear in the covariates and in one unobserved confounder, whose slope keeps "
    "its sign; noise is independent over time, with constant variance; matches are exact. "
)


@dataclass(frozen=True)
class Setting:
    formula: str
    calendar: str
    covariates: str
    lags: int
    control: str
    draws: int
    seed: int


def page(
    setting: Setting,
    estimates: Mapping[str, float],
    table: pd.DataFrame,
    covariates: pd.DataFrame,
    cohorts: pd.DataFrame,
    sensitivity: pd.DataFrame | None,
) -> Page:
    """`sensitivity` is given if the reliability was assumed."""
    facts = {
        "Formula": setting.formula,
        "Sample": f"{count(cohorts.treated.sum(), 'treated unit')} in "
        f"{count(len(cohorts), 'cohort')}, with {count(setting.lags, 'period')} before adoption",
        "Periods": setting.calendar,
        "Controls": "never treated" if setting.control == "never" else "not yet treated",
    }
    if setting.draws:
        undefined = int(estimates["bootstrap_undefined"])
        facts["Intervals"] = (
            f"{setting.draws:,} draws of whole units, seed {setting.seed}; {undefined:,} undefined"
        )
    columns = {"estimate": "Estimate", "conf_low": "2.5%", "conf_high": "97.5%"}
    shown = table.set_index("term").loc[list(_NAMES), list(columns)[: 3 if setting.draws else 1]]
    tables = [
        [
            ["", *map(columns.__getitem__, shown)],
            *(table_row(_NAMES[t], *row) for t, *row in shown.itertuples()),
        ]
    ]
    if len(covariates):
        tables.append(_covariate_rows(covariates))
    more = ["slope_ratio", "reduction_y", "match_outcomes"]
    if len(cohorts) > 1:
        rows = cohorts[["cohort", "treated", "reliability", *more]].itertuples(index=False)
        header = ["Cohort", "Treated", "Reliability", "Slope ratio", "Further removed", "Match"]
        tables.append([header, *(table_row(show(cohort), *row) for cohort, *row in rows)])
    if sensitivity is not None:
        rows = sensitivity[["reliability", *more]].iloc[1::2].itertuples(index=False)
        header = ["If reliability is", "Slope ratio", "Further removed", "Match"]
        tables.append([header, *(table_row(f"{assumed:g}", *row) for assumed, *row in rows)])
    last = "The slope is the same in the last two periods before adoption."
    remarks = {
        "Covariates": _on_covariates(setting, estimates),
        "Past outcomes": _on_outcomes(setting, estimates),
        "Assumptions": _ASSUMPTIONS
        + (last if sensitivity is None else "The reliability is as you assumed."),
    }
    return Page(
        "Should you match? The guidelines of Ham and Miratrix (2024)", facts, tables, remarks
    )


def _covariate_rows(covariates: pd.DataFrame) -> list[Row]:
    """Of many, those with the largest part in the bias, in the formula's order."""
    ranks = covariates.bias.abs().rank(method="first", ascending=False, na_option="bottom")
    shown = covariates[ranks <= _MOST_COVARIATES]
    some = f" ({len(shown)} of {len(covariates):,})" if len(shown) < len(covariates) else ""
    header = [f"Covariate{some}", "Gap", "In s.d.", "Change of slope", "Bias"]
    return [header, *([name, *map(amount, row)] for name, *row in shown.itertuples())]


def _on_covariates(setting: Setting, estimates: Mapping[str, float]) -> str:
    if not setting.covariates:
        return "None were given. If you have some, match on them."
    return (
        f"Match on {setting.covariates}. That removes a bias of about "
        f"{amount(estimates['reduction_x'])}, unless it was offsetting the confounder's."
    )


def _on_outcomes(setting: Setting, estimates: Mapping[str, float]) -> str:
    reliability, threshold = estimates["reliability"], 1 - abs(1 - estimates["slope_ratio"])
    if np.isnan(threshold):
        return "Do not match on past outcomes: in some cohort they look like pure noise."
    helps, change = reliability > threshold, estimates["reduction_y"]
    text = (
        f"{'Match' if helps else 'Do not match'} on past outcomes. Their reliability, "
        f"{reliability:.3f}, is {'above' if helps else 'not above'} the {max(threshold, 0):.3f} "
        f"at which that starts to help. {'It' if helps == (change > 0) else 'Yet on average it'} "
        f"would {'remove' if change > 0 else 'add'} a bias of about {amount(abs(change))}."
    )
    if 0 < (share := estimates["match_share"]) < 1:
        text += f" Cohorts disagree: those that say match hold {share:.0%} of the treated."
    if setting.draws:
        text += f" {estimates['bootstrap_match_share']:.0%} of the bootstrap draws say match."
    return text


def plot(
    table: pd.DataFrame, cohorts: pd.DataFrame, sensitivity: pd.DataFrame | None, ax: Axes | None
) -> Axes:
    """The two regions, with the estimate, its intervals, and the cohorts."""
    ax, rows = canvas.axes(ax), table.set_index("term")
    ratio, reliability = rows.loc["slope_ratio"], rows.loc["reliability"]
    right = float(np.clip(np.nan_to_num(ratio.estimate) * 1.1, 2, 6))
    ax.fill_between([0, 1, 2], [0, 1, 0], color="0.85", linewidth=0)
    ax.text(1, 0.12, "Do not match\non past outcomes", ha="center", color="0.25")
    for x in (0.06, right - 0.06):
        ax.text(x, 0.5, "Match", ha="left" if x < 1 else "right", color="0.25")
    if sensitivity is not None:
        ax.plot(
            sensitivity.slope_ratio,
            sensitivity.reliability,
            ":",
            color="k",
            label="Other reliabilities",
        )
    if len(cohorts) > 1:
        ax.plot(cohorts.slope_ratio, cohorts.reliability, "o", color="k", mfc="w", label="Cohorts")
    if np.isfinite(ratio.estimate):
        if np.isfinite(ratio.conf_low):
            ax.hlines(
                reliability.estimate,
                ratio.conf_low,
                ratio.conf_high,
                color="k",
                label="95% intervals",
            )
            ax.vlines(ratio.estimate, reliability.conf_low, reliability.conf_high, color="k")
        ax.plot(
            min(ratio.estimate, right),
            reliability.estimate,
            "o",
            color="k",
            markersize=8,
            label="Your data",
        )
    else:
        ax.axhline(reliability.estimate, color="k", label="Your data (slope ratio undefined)")
    ax.set(xlim=(0, right), ylim=(0, 1.02))
    ratio_axis = "Slope ratio: the confounder's effect before / after (1 is parallel trends)"
    canvas.label(ax, ratio_axis, "Reliability of past outcomes")
    canvas.legend(ax, columns=4)
    return ax
