"""A picture of who is treated and observed when, and the raw paths of their outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from didmatch._backend import Options
from didmatch._diagnostics.base import Diagnostic, Page, open_diagnostic, table_row
from didmatch._errors import DidmatchError, check_choice, count, panel_size, show
from didmatch._numerics.groups import group_sums
from didmatch._panel.adoption import read_adoption, read_status
from didmatch._panel.dates import NEVER
from didmatch._panel.sample import Sample
from didmatch._report import diagnostic_plots
from didmatch._report.formats.contents import Row
from didmatch._report.frames import Plottable
from didmatch._staggered.paths import Paths
from didmatch._types import Array, Floats, Ints, Mask

_SHADES = [
    ("Treated", "0.15"),
    ("Untreated", "0.8"),
    ("Outcome missing", "#D55E00"),
    ("No row or status", "1"),
]
_STATES = ["treated", "untreated", "missing_outcome", "absent"]
_SYMBOLS = np.array(list("#.? "))
_MOST_PATTERNS, _MOST_PERIODS = 15, 60  # in the printed summary
_LONGEST_NAME, _MOST_NAMED = 24, 5_000  # in the picture


@dataclass(frozen=True, repr=False, eq=False)
class PanelView(Diagnostic):
    """The result of `panelview`. `tidy()` counts each status by period."""

    _paths: Paths
    _outcome: str

    def paths(self, by: Literal["event", "cohort"] = "event") -> pd.DataFrame:
        """The raw mean outcome of the treated and of the never treated. It has its own `plot()`.

        A unit's cohort is the period in which it is first treated. Each mean is over the units
        observed in that period, with no weights and no adjustment.

        Parameters
        ----------
        by
            ``"cohort"`` gives each cohort in each period. ``"event"`` lines the cohorts up by the
            time since adoption and averages them by size, so their mix changes along the path.

        Returns
        -------
        pandas.DataFrame
            `treated`, `control` and their `difference`. If no unit is never treated, the last two
            are NaN.

        Examples
        --------
        >>> import didmatch as dm
        >>> view = dm.panelview("y ~ treat | unit + time", dm.simulate.staggered(seed=1))
        >>> view.paths().index.tolist()
        [-4, -3, -2, -1, 0, 1, 2, 3]
        >>> ax = view.paths("cohort").plot()
        """
        check_choice("by", by, ("event", "cohort"))
        if np.isnan(self._paths.treated).all():
            raise DidmatchError(
                "There is no cohort to follow: no unit with an outcome is seen to adopt after the "
                "first period."
            )
        if np.isnan(self._paths.control).all():
            frame = replace(self._paths, control=self._paths.treated)(by)
            frame = frame.assign(control=np.nan, difference=np.nan)
        else:
            frame = self._paths(by)
        frame.attrs["outcome"] = self._outcome
        return Plottable.of(frame, diagnostic_plots.paths)


def panelview(formula: str, data: Any, *, subset: str | None = None) -> PanelView:
    """Treatment status and missing data by unit and period.

    Parameters
    ----------
    formula
        ``y ~ treat | unit + time``. The treatment may switch off. A design plays no part.
    data
        A table or a file's path, as for `fit`.
    subset
        Use only the rows that meet this condition, such as ``"year >= 2005"``.

    Returns
    -------
    PanelView
        `plot()` draws the units sorted by adoption and then by pattern, so that it stays legible
        at any size. Printing shows the commonest patterns, `tidy()` counts each status by period,
        and `paths()` has the mean outcomes. `estimates` counts the `units` and `periods`, and the
        units that are `never_treated`, `reversing` or `incomplete`.

    Examples
    --------
    >>> import didmatch as dm
    >>> view = dm.panelview("y ~ treat | unit + time", dm.simulate.staggered(200, seed=1))
    >>> view.estimates[["units", "periods", "reversing"]].tolist()
    [200.0, 6.0, 0.0]
    """
    request = open_diagnostic(formula, data, "panelview()", Options(subset=subset))
    if request.formula.design is not None:
        request.ledger.note("The design plays no part: this shows the data as they come.")
    sample = request.sample()
    grid, status = sample.grid, read_status(sample).values
    outcome = sample.numbers(sample.columns.outcome)
    state = np.where(status < 0, 3, 1 - status).astype(np.int8)
    state[(status >= 0) & ~np.isfinite(outcome.values)] = 2
    (n, periods), clock, on = grid.shape, grid.clock, status == 1
    first_on = np.where(on.any(axis=1), on.argmax(axis=1), NEVER)
    order = np.lexsort([*state.T[::-1], first_on])

    counts = {name: (state == at).sum(axis=0) for at, name in enumerate(_STATES)}
    table = pd.DataFrame({"time": clock.labels, **counts})
    reversing = ((status == 0) & np.logical_or.accumulate(on, axis=1)).any(axis=1)
    estimates = {
        "units": n,
        "periods": periods,
        "never_treated": int((first_on == NEVER).sum()),
        "reversing": int(reversing.sum()),
        "incomplete": int((state > 1).any(axis=1).sum()),
    }
    facts = {
        "Formula": request.formula.text,
        "Sample": panel_size(n, periods),
        "Periods": clock.description,
        "Units": f"{estimates['never_treated']:,} never treated, {estimates['reversing']:,} whose "
        f"treatment switches off, {estimates['incomplete']:,} incomplete",
    }
    every = 1 + (periods - 1) // _MOST_PERIODS
    key = "# treated, . untreated, ? outcome missing, blank no row or status"
    remarks = {"Key": key + f"; one period in {every} is shown" * (every > 1)}
    adoption, dated = _adoption(sample, status, first_on)
    if undated := int((~dated).sum()):
        remarks["Paths"] = (
            f"paths() leaves out {count(undated, 'unit')} treated from the start, or whose "
            "adoption date a gap hides"
        )
    page = Page("Treatment and missing data", facts, [_patterns(state, order, every)], remarks)
    labels = _shortened(grid.units), _shortened(clock.labels), (clock.name, grid.unit)
    draw = partial(diagnostic_plots.slot_map, state, order, _SHADES, *labels)
    paths = _raw_paths(sample, outcome.values, adoption, dated)
    return PanelView(page, request.ledger, table, draw, estimates, paths, outcome.name)


def _shortened(labels: pd.Index) -> pd.Index:
    """Long names lose their middle, since they often differ only at one end."""
    if len(labels) > _MOST_NAMED or labels.dtype.kind != "O":
        return labels
    half = _LONGEST_NAME // 2
    names = [show(label) for label in labels]
    return pd.Index(
        [n if len(n) <= _LONGEST_NAME else f"{n[:half]}\u2026{n[1 - half :]}" for n in names]
    )


def _patterns(state: Array, order: Ints, every: int) -> list[Row]:
    """The commonest patterns, in the order of the picture."""
    starts = np.flatnonzero(np.append(True, (state[order[1:]] != state[order[:-1]]).any(axis=1)))
    sizes = np.diff(starts, append=len(state))
    common = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PATTERNS])
    rows: list[Row] = [["Pattern", "Units"]]
    for at in common:
        symbols = "".join(_SYMBOLS[state[order[starts[at]], ::every]])
        rows.append(table_row(f"|{symbols}|", sizes[at]))
    if rest := len(state) - sizes[common].sum():
        rows.append(table_row(count(len(sizes) - len(common), "other pattern"), rest))
    return rows


def _adoption(sample: Sample, status: Array, first_on: Ints) -> tuple[Ints, Mask]:
    """Each unit's first treated period, and whether that is known to be when it adopted."""
    if sample.columns.is_cohort:
        adoption = read_adoption(sample)[0]
        return adoption, adoption > 0
    before = status[np.arange(len(status)), np.clip(first_on - 1, 0, status.shape[1] - 1)]
    return first_on, np.where(first_on == NEVER, (status == 0).any(axis=1), before == 0)


def _raw_paths(sample: Sample, y: Floats, adoption: Ints, dated: Mask) -> Paths:
    clock = sample.grid.clock
    dates = np.unique(adoption[dated & (adoption < NEVER)])
    seen = np.isfinite(y) & dated[:, None]
    group = np.searchsorted(dates, adoption)  # the never treated come last
    sums, sizes = (group_sums(group, v, len(dates) + 1) for v in (np.where(seen, y, 0), seen * 1.0))
    means = sums / np.where(sizes > 0, sizes, np.nan)
    event = clock.ticks - clock.ticks[dates, None]
    control = np.broadcast_to(means[-1], event.shape)
    return Paths(clock.labels[dates], clock.labels, event, means[:-1], control, sizes[:-1])
