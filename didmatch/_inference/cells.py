"""Group-time effects with one joint covariance, and every aggregation of them.

This is the narrow waist. An average with weights m_k has the gradient m_k / sum(m) in its items
and (item_k - average) / sum(m) in its weights. The weights are cohort sizes, themselves
estimated, so they sit in the same covariance as the cells.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, check_count
from didmatch._inference.estimates import Estimates, Kind, Spread
from didmatch._types import Floats, Ints, Mask

MAX_CELLS = 6_000


@dataclass(frozen=True)
class Cells:
    """ATT(g, t), with one entry per cell in each array unless noted."""

    term: str
    """The name of the overall effect."""
    cohorts: pd.Index
    periods: pd.Index
    cohort: Ints
    period: Ints
    event: Floats
    values: Floats
    """NaN where a cell could not be estimated; its row of the covariance is then zero."""
    placebo: Mask
    mass: Floats
    """The weights of the averages: usually one for each cohort."""
    mass_of: Ints
    spread: Spread
    """Of the cells, followed by the masses unless those count as known."""
    df: float
    reference: tuple[Any, ...]
    treated: Ints
    controls: Ints | None
    support: Ints
    """How many independent treated units, or clusters of them, the cell's error rests on."""
    total_support: int


class _Linearised(NamedTuple):
    """Values, their gradients in the cells and masses, and which cells each draws on."""

    values: Floats
    gradient: Floats
    uses: Mask


def aggregate(
    cells: Cells, by: Kind, window: Any = None, balance: int | None = None
) -> tuple[Estimates, Estimates | None]:
    """The rows of an aggregation, and its one-number summary as R's `aggte` defines it."""
    chosen = _choose(cells, by, window, balance)
    post = chosen & (cells.event >= 0)
    if not (chosen if by in ("event", "cells") else post).any():
        raise DidmatchError(
            f"No cell is left to aggregate with window={window}, balance={balance}."
        )
    if by in ("overall", "cells"):
        overall = _finish(cells, _average(cells, post[None]), pd.Index([cells.term]), "overall")
        rows = overall if by == "overall" else _cell_rows(cells, np.flatnonzero(chosen))
        return rows, overall if post.any() else None

    key = {"event": cells.event, "cohort": cells.cohort, "calendar": cells.period}[by]
    members = chosen if by == "event" else post
    keys = np.unique(key[members])
    averages = _average(cells, members & (key == keys[:, None]))
    if by == "event":
        labels = pd.Index(keys if (keys % 1).any() else keys.astype(np.int64), name="event")
    else:
        labels = (cells.cohorts if by == "cohort" else cells.periods)[keys]
        labels = labels.rename("cohort" if by == "cohort" else "time")
    rows = _finish(cells, averages, labels, by)
    if by == "event":
        placebo = (averages.uses @ cells.placebo) & ~(averages.uses @ ~cells.placebo)
        shown = [e for e in cells.reference if e not in keys and _within(e, window)]
        rows = replace(rows, placebo=placebo, reference=tuple(shown))
    summarised = np.isfinite(averages.values) & ((keys >= 0) if by == "event" else True)
    if not summarised.any():
        return rows, None
    parts = _Linearised(*(part[summarised] for part in averages))
    summary = _summarise(cells, parts, by_size=by == "cohort")
    return rows, _finish(cells, summary, pd.Index([cells.term]), "overall")


def _choose(cells: Cells, by: Kind, window: Any, balance: int | None) -> Mask:
    chosen = _within(cells.event, window)
    if balance is not None:
        check_count("balance", balance)
        if by != "event":
            raise DidmatchError('balance= applies to aggregate("event") only.')
        followed = cells.cohort[(cells.event >= balance) & np.isfinite(cells.values)]
        chosen &= np.isin(cells.cohort, followed) & (cells.event <= balance)
    return chosen


def in_window(rows: Estimates, window: Any) -> Estimates:
    """The part of an event study, and of its reference periods, that lies in a window."""
    if window is None:
        return rows
    if rows.index.dtype.kind not in "iuf" or not _within(rows.index, window).any():
        raise DidmatchError(f"No event time lies in window={window}.")
    reference = tuple(time for time in rows.reference if _within(time, window))
    return replace(rows.take(np.flatnonzero(_within(rows.index, window))), reference=reference)


def _within(event: Any, window: Any) -> Any:
    ends = (None, None) if window is None else window
    paired = isinstance(ends, tuple | list) and len(ends) == 2
    if not paired or not all(end is None or isinstance(end, numbers.Real) for end in ends):
        raise DidmatchError(f"window takes two event times, such as (-3, 2), not {window!r}.")
    low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
    return (event >= low) & (event <= high)


def _average(cells: Cells, members: Mask) -> _Linearised:
    """For each row of `members`, the mass-weighted mean of its cells that have an estimate."""
    uses = members & np.isfinite(cells.values)
    values = np.nan_to_num(cells.values)
    total = uses @ cells.mass[cells.mass_of]
    per_mass = uses / np.where(total > 0, total, 1)[:, None]
    weights = per_mass * cells.mass[cells.mass_of]
    mean = weights @ values
    in_mass = _by_mass(cells, per_mass * (values - mean[:, None]))
    return _Linearised(np.where(total > 0, mean, np.nan), np.hstack([weights, in_mass]), uses)


def _summarise(cells: Cells, rows: _Linearised, by_size: bool) -> _Linearised:
    """The mean of some rows: plain, or weighted by the size of the cohort that each stands for."""
    share = _by_mass(cells, rows.uses / rows.uses.sum(axis=1, keepdims=True))
    size = share @ cells.mass if by_size else np.ones(len(share))
    mean = size @ rows.values / size.sum()
    gradient = size @ rows.gradient / size.sum()
    if by_size:
        gradient[len(cells.values) :] += (rows.values - mean) @ share / size.sum()
    return _Linearised(np.array([mean]), gradient[None], rows.uses.max(axis=0, keepdims=True))


def _by_mass(cells: Cells, per_cell: Floats) -> Floats:
    return np.array([np.bincount(cells.mass_of, row, len(cells.mass)) for row in per_cell])


def _finish(cells: Cells, rows: _Linearised, index: pd.Index, kind: Kind) -> Estimates:
    def over_cohorts(per_cell: Ints) -> Ints:
        starts = np.flatnonzero(np.diff(cells.cohort, prepend=-1))
        return np.maximum.reduceat(rows.uses * per_cell, starts, axis=1).sum(axis=1)

    support = np.minimum(over_cohorts(cells.support), cells.total_support)
    spread = cells.spread.transform(rows.gradient[:, : len(cells.spread.covariance)]).blank(
        support < 2
    )
    return Estimates(
        index, rows.values, spread, cells.df, kind, treated=over_cohorts(cells.treated)
    )


def _cell_rows(cells: Cells, at: Ints) -> Estimates:
    labels = [cells.cohorts[cells.cohort[at]], cells.periods[cells.period[at]]]
    known = np.isfinite(cells.values[at])
    return Estimates(
        pd.MultiIndex.from_arrays(labels, names=["cohort", "time"]),
        cells.values[at],
        cells.spread.take(at).blank(~known | (cells.support[at] < 2)),
        cells.df,
        "cells",
        placebo=cells.placebo[at] & known,
        treated=cells.treated[at],
        controls=None if cells.controls is None else cells.controls[at],
    )
