"""The two-by-two comparisons inside a two-way fixed effects estimate (Goodman-Bacon 2021)."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from didmatch._backend import Options, Request
from didmatch._diagnostics.base import Diagnostic, Page, match_design, open_diagnostic, table_row
from didmatch._errors import panel_size
from didmatch._estimators.match import pooled_weights
from didmatch._estimators.match.design import Match
from didmatch._numerics.groups import group_sums
from didmatch._panel.adoption import read_adoption
from didmatch._panel.observed import Observed
from didmatch._panel.panel import Panel
from didmatch._report import canvas
from didmatch._types import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("treated vs never", "earlier vs later", "later vs earlier", "treated vs always")


@dataclass(frozen=True)
class _Groups:
    """Units by how many periods precede their adoption: 0 if always treated, all if never."""

    periods: pd.Index
    onset: Ints
    mass: Floats
    paths: Floats
    units: int
    calendar: str

    @classmethod
    def of(cls, panel: Observed | Panel, onset: Ints, weights: Floats) -> _Groups:
        mass = np.bincount(onset, weights, len(panel.periods) + 1)
        sums, used = group_sums(onset, panel.y * weights[:, None], len(mass)), np.flatnonzero(mass)
        paths, units = sums[used] / mass[used, None], int(np.count_nonzero(weights))
        return cls(panel.periods, used, mass[used], paths, units, panel.calendar)


def decompose(
    formula: str,
    data: Any,
    *,
    weights: str | None = None,
    weights_at: Literal["base", "first", "mean"] | None = None,
    subset: str | None = None,
) -> Diagnostic:
    """Split a two-way fixed effects estimate into the comparisons that it averages.

    With ``match(...)`` in the formula, split the pooled matched regression of
    ``match(..., pooled=True)`` (Liu and Vazquez-Bare 2026, Proposition 1). The panel must be
    balanced and the treatment must stay on.

    Parameters
    ----------
    formula
        ``y ~ treat | unit + time``, with or without ``| match(...)``.
    data
        A table or a file's path, as for `fit`.
    weights, weights_at
        A column of sampling weights, and which value to use where a unit's changes.
    subset
        Use only the rows that meet this condition, such as ``"year >= 2005"``.

    Returns
    -------
    Diagnostic
        `tidy()` has one row per comparison: `treated`, `control`, `kind`, `estimate`, `weight`.
        `estimates` has the `estimate` and the weight on `forbidden` comparisons, those against
        units already treated. After matching it also has the weight on `unmatched` comparisons
        between cohorts, and on `borrowed` controls, who were matched to another cohort.

    Examples
    --------
    >>> import didmatch as dm
    >>> table = dm.decompose("y ~ treat | unit + time", dm.simulate.staggered(seed=1)).tidy()
    >>> table.kind.value_counts().sort_index().to_dict()
    {'earlier vs later': 3, 'later vs earlier': 3, 'treated vs never': 3}
    """
    options = Options(weights=weights, weights_at=weights_at, subset=subset)
    request = open_diagnostic(formula, data, "decompose()", options)
    design = match_design(request)
    groups = _plain(request) if design is None else _matched(request, design)
    table = _comparisons(groups)
    if table.empty:
        raise request.ledger.error(
            "There is no usable comparison: no unit changes treatment while another does not."
        )
    weight = table.groupby("kind").weight.sum().reindex(KINDS, fill_value=0.0)
    totals = (table.weight * table.estimate).groupby(table.kind).sum()
    estimates = {"estimate": totals.sum(), "forbidden": weight.iloc[2:].sum()}
    remarks = {
        "Forbidden": f"{estimates['forbidden']:.1%} of the weight is on controls already treated"
    }
    if design is not None:
        own = groups.mass[:-1] / groups.mass[:-1].sum()
        estimates["unmatched"] = weight.iloc[1:].sum()
        estimates["borrowed"] = table.weight[table.kind == KINDS[0]] @ (1 - own)
        remarks["Unmatched"] = (
            f"{estimates['unmatched']:.1%} is on one cohort against another, which were never "
            f"matched; a further {estimates['borrowed']:.1%} on controls matched to another cohort"
        )
    rows = [
        table_row(k, int((table.kind == k).sum()), weight[k], totals[k] / weight[k])
        for k in KINDS
        if weight[k]
    ]
    rows.append(table_row("all", len(table), 1.0, estimates["estimate"]))
    page = Page(
        f"Comparisons inside {'pooled matched ' * (design is not None)}two-way fixed effects",
        {
            "Formula": request.formula.text,
            "Sample": panel_size(groups.units, len(groups.periods)),
            "Periods": groups.calendar,
        },
        [[["Kind", "Comparisons", "Weight", "Estimate"], *rows]],
        remarks,
    )
    return Diagnostic(page, request.ledger, table, partial(_plot, table), estimates)


def _plain(request: Request) -> _Groups:
    sample = request.sample()
    options = request.options
    observed = Observed.read(sample, weights=options.weights, weights_at=options.weights_at)
    observed.require_balance(request.user)
    read_adoption(sample)  # refuses a treatment that switches off
    return _Groups.of(observed, observed.untreated.sum(axis=1), observed.weights)


def _matched(request: Request, design: Match) -> _Groups:
    plan, weights = pooled_weights(request, design)
    plan.report()
    panel = plan.panel
    return _Groups.of(panel, panel.onset[panel.group], weights)


def _comparisons(groups: _Groups) -> pd.DataFrame:
    """Each uses the periods in which its control does not change, and weighs the product of the
    two groups' sizes and of the numbers of periods before and after."""
    periods, records = len(groups.periods), []
    labels = ["always", *groups.periods[1:].tolist(), "never"]
    for a, b in itertools.permutations(range(len(groups.onset)), 2):
        switch, other = groups.onset[a], groups.onset[b]
        if switch in (0, periods):
            continue
        start, stop = (0, other) if other > switch else (other, periods)
        gap = groups.paths[a] - groups.paths[b]
        kind = {periods: KINDS[0], 0: KINDS[3]}.get(other, KINDS[1 if other > switch else 2])
        estimate = gap[switch:stop].mean() - gap[start:switch].mean()
        weight = groups.mass[a] * groups.mass[b] * (switch - start) * (stop - switch)
        records.append((labels[switch], labels[other], kind, estimate, weight))
    table = pd.DataFrame(records, columns=["treated", "control", "kind", "estimate", "weight"])
    return table.assign(weight=table.weight / table.weight.sum())


def _plot(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Forbidden comparisons have open markers."""
    ax = canvas.axes(ax)
    for at, kind in enumerate(KINDS):
        if len(own := table[table.kind == kind]):
            colour, name = canvas.COLOURS[at], kind.capitalize() + " (forbidden)" * (at > 1)
            fill = "w" if at > 1 else colour
            ax.plot(
                own.weight, own.estimate, canvas.MARKERS[at], color=colour, mfc=fill, label=name
            )
    ax.axhline(
        table.weight @ table.estimate,
        color="0.4",
        linestyle="--",
        linewidth=1,
        label="Their weighted mean",
    )
    canvas.label(ax, "Weight", "Two-by-two estimate")
    canvas.legend(ax)
    return ax
