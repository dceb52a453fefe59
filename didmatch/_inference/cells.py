"""Group-time effects with one joint spread, and every aggregation of them.

An average with weights m_k has the gradient m_k / sum(m) in its items and (item_k - average) /
sum(m) in its weights. The weights are cohort sizes, themselves estimated, so they sit in the same
spread as the cells.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from didmatch._errors import DidmatchError, check_count
from didmatch._inference.estimates import Beside, Estimates, Kind
from didmatch._inference.events import within
from didmatch._inference.jackknife import jackknife
from didmatch._inference.spread import AnySpread
from didmatch._types import Floats, Ints, Mask

MAX_CELLS = 250_000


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
    spread: AnySpread
    """Of the cells, followed by the masses unless those count as known."""
    df: float
    reference: tuple[Any, ...]
    treated: Ints
    controls: Ints | None
    support: Ints
    """How many treated clusters the cell's error rests on; 0 if it has none under any method."""
    total_support: int
    beside: Beside = field(default_factory=dict)
    depleted: Mask | None = None
    """The cells whose cohort has lost treated units."""
    lacks_cohorts: bool = False
    """Whether treated units were lost that belong to none of the cohorts here."""
    left_out: tuple[Floats, Floats] | None = None
    """For the jackknife: the values and the masses without each cluster in turn."""
    listed: Mask | None = None
    """False for entries that are no cells, and only rows of the event study."""
    make: type[Estimates] = Estimates
    """The class of its aggregations, where their tests come from resampling."""
    by_support: bool = False
    """Whether a row with G treated clusters gets t(G - 1), and the factor G / (G - 1)."""

    @cached_property
    def event_study(self) -> tuple[Estimates, Estimates | None]:
        """Kept, since summaries, tests and plots all read it."""
        return _aggregate(self, "event", None, None)


class _Linearised(NamedTuple):
    """Values, their sparse gradients in the cells and masses, and each cell's row or -1."""

    values: Floats
    gradient: Any
    row: Ints


def aggregate(
    cells: Cells, by: Kind, window: Any = None, balance: int | None = None
) -> tuple[Estimates, Estimates | None]:
    """The rows of an aggregation, and its one-number summary as R's `aggte` defines it."""
    if by == "event" and window is None and balance is None:
        return cells.event_study
    return _aggregate(cells, by, window, balance)


def _aggregate(
    cells: Cells, by: Kind, window: Any, balance: int | None
) -> tuple[Estimates, Estimates | None]:
    chosen = _choose(cells, by, window, balance)
    post = chosen & (cells.event >= 0)
    if not (chosen if by in ("event", "cells") else post).any():
        raise DidmatchError(
            f"No cell is left to aggregate with window={window}, balance={balance}."
        )
    name = pd.Index([cells.term])
    if by in ("overall", "cells"):
        overall = _Rows(post - 1).finish(cells, name, "overall") if post.any() else None
        if by == "cells":
            listed = chosen if cells.listed is None else chosen & cells.listed
            return _cell_rows(cells, np.flatnonzero(listed)), overall
        assert overall is not None
        return overall, overall
    key = {"event": cells.event, "cohort": cells.cohort, "calendar": cells.period}[by]
    members = chosen if by == "event" else post
    keys = np.unique(key[members])
    row = np.where(members, np.searchsorted(keys, key), -1)
    if by == "event":
        labels = pd.Index(keys if (keys % 1).any() else keys.astype(np.int64), name="event")
    else:
        labels = (cells.cohorts if by == "cohort" else cells.periods)[keys]
        labels = labels.rename("cohort" if by == "cohort" else "time")
    rows = _Rows(row).finish(cells, labels, by)
    if by == "event":
        used = np.where(np.isfinite(cells.values), row, -1)
        placebo = _any(used, cells.placebo, len(keys)) & ~_any(used, ~cells.placebo, len(keys))
        shown = [e for e in cells.reference if e not in keys and within(e, window)]
        rows = replace(rows, placebo=placebo, reference=tuple(shown))
    summarised = np.where(post, row, -1) if post.any() else row
    if not np.isfinite(cells.values[summarised >= 0]).any():
        return rows, None
    name = name if post.any() else pd.Index(["placebo"])
    return rows, _Rows(summarised, by).finish(cells, name, "overall")


def _choose(cells: Cells, by: Kind, window: Any, balance: int | None) -> Mask:
    chosen = within(cells.event, window)
    if balance is None:
        return chosen
    check_count("balance", balance)
    if by != "event":
        raise DidmatchError('balance= applies to aggregate("event") only.')
    known, inside = np.isfinite(cells.values), (cells.event >= 0) & (cells.event <= balance)
    followed = np.isin(cells.cohort, cells.cohort[known & (cells.event >= balance)])
    # With gaps or lost cells, a cohort must have the last event time, and an event time them all.
    last = cells.event[followed & known & inside].max(initial=0)
    cohorts = cells.cohort[followed & known & (cells.event == last)]
    followed = np.isin(cells.cohort, cohorts)
    times, counts = np.unique(cells.event[followed & known & inside], return_counts=True)
    shared = np.isin(cells.event, times[counts == len(cohorts)])
    followed |= False if cells.listed is None else ~cells.listed
    return chosen & followed & ((cells.event < 0) | shared)


class _Rows(NamedTuple):
    """Averages of cells, or the one number that summarises such averages."""

    row: Ints
    """Of each cell, or -1."""
    summarises: Kind | None = None

    def linearise(self, cells: Cells, values: Floats, mass: Floats) -> _Linearised:
        size, at = int(self.row.max()) + 1, np.flatnonzero((self.row >= 0) & np.isfinite(values))
        row, own, weight = self.row[at], values[at], mass[cells.mass_of[at]]
        total = np.bincount(row, weight, size)
        means = np.bincount(row, weight * own, size) / np.where(total > 0, total, np.nan)
        in_values, in_mass = weight / total[row], (own - means[row]) / total[row]
        if self.summarises is not None:
            # The plain mean; for cohorts, weighted by the mean mass of their cells.
            counts = np.bincount(row, minlength=size)
            by_size = self.summarises == "cohort"
            shares = total / np.maximum(counts, 1) if by_size else (counts > 0) * 1.0
            mean = shares @ np.nan_to_num(means) / shares.sum() if len(at) else np.nan
            in_values, in_mass = (
                part * shares[row] / shares.sum() for part in (in_values, in_mass)
            )
            in_mass += by_size * (means[row] - mean) / counts[row] / shares.sum()
            means, row = np.array([mean]), np.zeros_like(row)
        places = np.tile(row, 2), np.concatenate([at, len(values) + cells.mass_of[at]])
        gradient = scipy.sparse.csr_array(
            (np.concatenate([in_values, in_mass]), places), (len(means), len(values) + len(mass))
        )
        used = np.full(len(values), -1)
        used[at] = row
        return _Linearised(means, gradient, used)

    def finish(self, cells: Cells, index: pd.Index, kind: Kind) -> Estimates:
        values, gradient, used = self.linearise(cells, cells.values, cells.mass)

        def over_cohorts(per_cell: Ints) -> Ints:
            most = np.zeros((len(values) + 1, len(cells.cohorts)), dtype=np.intp)
            np.maximum.at(most, (used, cells.cohort), per_cell)
            return most[:-1].sum(axis=1)

        def follow(spread: AnySpread) -> AnySpread:
            return spread.transform(gradient[:, : len(spread)])

        if cells.left_out is None:
            spread = follow(cells.spread)
        else:
            replicates = [
                self.linearise(cells, *own).values for own in zip(*cells.left_out, strict=True)
            ]
            spread = jackknife(values, np.array(replicates))
        members = self.row if self.summarises is None else np.minimum(self.row, 0)
        partial = _any(members, _lacking(cells), len(values))
        partial |= cells.lacks_cohorts and kind != "cohort"
        rows = cells.make(
            index,
            values,
            spread,
            cells.df,
            kind,
            treated=over_cohorts(cells.treated),
            partial=partial & np.isfinite(values),
            beside={name: other and follow(other) for name, other in cells.beside.items()},
        )
        return _supported(cells, rows, np.minimum(over_cohorts(cells.support), cells.total_support))


def _cell_rows(cells: Cells, at: Ints) -> Estimates:
    labels = [cells.cohorts[cells.cohort[at]], cells.periods[cells.period[at]]]
    values = cells.values[at]
    known = np.isfinite(values)
    rows = cells.make(
        pd.MultiIndex.from_arrays(labels, names=["cohort", "time"]),
        values,
        cells.spread.take(at)
        if cells.left_out is None
        else jackknife(values, cells.left_out[0][:, at]),
        cells.df,
        "cells",
        placebo=cells.placebo[at] & known,
        treated=cells.treated[at] * known,
        controls=None if cells.controls is None else cells.controls[at] * known,
        partial=_lacking(cells)[at] & known,
        beside={name: other and other.take(at) for name, other in cells.beside.items()},
    )
    return _supported(cells, rows, cells.support[at] * known)


def _supported(cells: Cells, rows: Estimates, support: Ints) -> Estimates:
    """One treated cluster gives no error, unless it can borrow one."""
    if cells.by_support:
        dfs, beside = np.maximum(support - 1.0, 1), {"conventional": rows.spread}
        spread = rows.spread.transform(scipy.sparse.diags(np.sqrt(1 + 1 / dfs)).tocsr())
        rows = replace(rows, spread=spread, dfs=dfs, beside=beside)
    return replace(
        rows,
        spread=rows.spread.blank(support < (1 if rows.is_adjusted else 2)),
        lone=support == 1,
        beside={name: other and other.blank(support < 2) for name, other in rows.beside.items()},
    )


def _lacking(cells: Cells) -> Mask:
    missing = np.isnan(cells.values)
    return missing if cells.depleted is None else missing | cells.depleted


def _any(row: Ints, holds: Mask, size: int) -> Mask:
    """For each row, whether this holds for any of its cells."""
    return np.bincount(row[holds & (row >= 0)], minlength=size) > 0
