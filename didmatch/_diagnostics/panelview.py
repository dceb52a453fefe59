"""A picture of who is treated and observed when."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from didmatch._diagnostics.base import Diagnostic, Page, open_diagnostic, table_row
from didmatch._errors import count, panel_size, show
from didmatch._panel.adoption import read_status
from didmatch._report.diagnostic_plots import cell_map

_SHADES = [
    ("Treated", "0.15"),
    ("Untreated", "0.8"),
    ("Outcome missing", "#D55E00"),
    ("No row or status", "1"),
]
_SYMBOLS = np.array(list("#.? "))
_MOST_PATTERNS, _MOST_PERIODS = 15, 60  # in the printed summary


def panelview(formula: str, data: Any) -> Diagnostic:
    """Treatment status and missing data by unit and period.

    `plot()` draws the units sorted by adoption and then by pattern, so that it stays legible at
    any size. Printing shows the commonest patterns, and `tidy()` counts each status by period.
    A design in the formula plays no part.
    """
    request = open_diagnostic(formula, data, "panelview()")
    if request.formula.design is not None:
        request.ledger.note("The design plays no part: this shows the data as they come.")
    sample = request.sample()
    grid, status = sample.grid, read_status(sample).values
    state = np.where(status < 0, 3, 1 - status).astype(np.int8)
    state[(status >= 0) & ~np.isfinite(sample.numbers(sample.columns.outcome).values)] = 2
    (n, periods), labels = grid.shape, grid.clock.labels
    on = status == 1
    order = np.lexsort([*state.T[::-1], np.where(on.any(axis=1), on.argmax(axis=1), periods)])
    starts = np.flatnonzero(np.append(True, (state[order[1:]] != state[order[:-1]]).any(axis=1)))
    sizes = np.diff(starts, append=n)
    common = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PATTERNS])
    shown = slice(None, None, 1 + (periods - 1) // _MOST_PERIODS)
    body = [
        table_row("|" + "".join(_SYMBOLS[state[order[starts[at]], shown]]) + "|", sizes[at])
        for at in common
    ]
    if rest := n - sizes[common].sum():
        body.append(table_row(count(len(sizes) - len(common), "other pattern"), rest))

    names = ["treated", "untreated", "missing_outcome", "absent"]
    table = pd.DataFrame(
        {"time": labels, **{name: (state == at).sum(axis=0) for at, name in enumerate(names)}}
    )
    reversing = ((status == 0) & np.logical_or.accumulate(on, axis=1)).any(axis=1)
    estimates = {
        "units": n,
        "periods": periods,
        "never_treated": int((~on.any(axis=1)).sum()),
        "reversing": int(reversing.sum()),
        "incomplete": int((state > 1).any(axis=1).sum()),
    }
    facts = {
        "Formula": request.formula.text,
        "Sample": f"{panel_size(n, periods)} ({show(labels[0])} to {show(labels[-1])})",
        "Units": f"{estimates['never_treated']:,} never treated, {estimates['reversing']:,} whose "
        f"treatment switches off, {estimates['incomplete']:,} incomplete",
    }
    key = "# treated, . untreated, ? outcome missing, blank no row or status"
    key += f"; one period in {shown.step} is shown" * (shown.step > 1)
    page = Page("Treatment and missing data", facts, [[["Pattern", "Units"], *body]], {"Key": key})
    draw = partial(
        cell_map, state, order, _SHADES, grid.units, labels, (grid.clock.name, grid.unit)
    )
    return Diagnostic(page, request.ledger, table, draw, estimates)
