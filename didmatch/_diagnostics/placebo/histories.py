"""Each cluster's history of treatment, and the treatment column once they have changed hands."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from didmatch._backend import Request
from didmatch._diagnostics.placebo.treatment import RowIds, Treatment, disagreement
from didmatch._errors import DidmatchError, count, show
from didmatch._formula.nodes import Name, Node
from didmatch._input.columns import encode, parse_numbers
from didmatch._panel.adoption import check_binary
from didmatch._types import Floats, Ints, Mask

_STATUSES = (0.0, 1.0)


@dataclass(frozen=True)
class Histories:
    """A history is an adoption date, or a status in each period."""

    actual: Ints
    """The history of each cluster that takes part."""
    table: Ints
    """Histories x periods, as positions in `values`. Dates need only one column."""
    values: pd.Series
    """The treatment of each row of the data, followed by any other values that `table` needs."""
    nrows: int
    moving: Ints
    """The rows that take the history dealt to their cluster; the others keep their own value."""
    cluster: Ints
    period: Ints
    """Those rows' positions in `actual`, and their columns of `table`."""

    def column(self, dealt: Ints) -> pd.Series:
        """The treatment of every row when the clusters have these histories."""
        positions = np.arange(self.nrows)
        positions[self.moving] = self.table[dealt[self.cluster], self.period]
        return self.values.take(positions).reset_index(drop=True)


def read_histories(request: Request, rows: RowIds, treatment: Treatment) -> Histories:
    """Refuses a treatment that differs within a cluster, or that is the same in all."""
    taking_part = _usable(request, rows)
    read = _dates if treatment.is_dated else _statuses
    histories = read(request, rows, treatment.node, taking_part)
    if len(histories.table) < 2:
        raise request.ledger.error(
            f"There is nothing to permute: {treatment.node.label!r} is the same for every "
            f"{rows.cluster}. placebo() needs clusters that adopt at different dates, or never."
        )
    return histories


def _usable(request: Request, rows: RowIds) -> Mask:
    """The rows of the clusters that have an outcome and a weight. No other is dealt a date."""
    scope, weights = request.scope, request.options.weights
    needs = [np.isfinite(scope.numbers(request.formula.outcome))]
    if weights is not None:
        needs.append(scope.weights(weights).values > 0)
    in_use = np.ones(len(rows.clusters), dtype=bool)
    for has in needs:
        in_use &= np.bincount(rows.clusters.codes[rows.placed & has], minlength=len(in_use)) > 0
    if not in_use.any():
        raise request.ledger.error("No row is left to fit: the outcome or the weights are missing.")
    return rows.placed & rows.clusters.spread(in_use, False)


def _dates(request: Request, rows: RowIds, node: Node, taking_part: Mask) -> Histories:
    scope = request.scope
    if isinstance(node, Name):
        values = pd.concat(scope.source.cohorts(scope.name(node), scope.name(rows.time)))
    else:
        computed = scope.codes(node)
        values = pd.Series(computed.labels).reindex(computed.codes)
    dates = encode(values)
    moving = np.flatnonzero(taking_part)
    numbers = parse_numbers(dates.labels)
    never = dates.spread((numbers == 0) | np.isinf(numbers), True)
    date, unit = np.where(never, -1, dates.codes)[moving], rows.units.codes[moving]
    # A unit's date may be recorded in only some of its rows.
    latest = np.full(len(rows.units), -1)
    np.maximum.at(latest, unit, date)
    of_unit = np.where(dates.codes[moving] < 0, latest[unit], date)

    clusters = rows.clusters.take(moving)
    if pair := disagreement(of_unit, clusters.codes, len(clusters)):
        both = [show(dates.labels[of_unit[at]]) if of_unit[at] >= 0 else "never" for at in pair]
        raise _mixed(rows, node, moving[pair[0]], f"adopts both in {both[0]} and in {both[1]}")
    of_cluster = np.zeros(len(clusters), dtype=np.intp)
    of_cluster[clusters.codes] = of_unit
    distinct, actual = np.unique(of_cluster, return_inverse=True)
    stated = date == of_unit
    examples = np.zeros(len(distinct), dtype=np.intp)
    examples[np.searchsorted(distinct, date[stated])] = moving[stated]
    period = np.zeros(len(moving), dtype=np.intp)
    return Histories(actual, examples[:, None], values, len(values), moving, clusters.codes, period)


def _statuses(request: Request, rows: RowIds, node: Node, taking_part: Mask) -> Histories:
    status = request.scope.numbers(node)
    check_binary(node, status)
    moving = np.flatnonzero(taking_part & np.isfinite(status))
    clusters, period = rows.clusters.take(moving), rows.periods.codes[moving].astype(np.intp)
    paths = np.full((len(clusters), len(rows.periods)), np.nan)
    slots = clusters.codes * paths.shape[1] + period
    if pair := disagreement(status[moving], slots, paths.size):
        when = f"{rows.time.name} {show(rows.periods.labels[period[pair[0]]])}"
        raise _mixed(rows, node, moving[pair[0]], f"is both treated and untreated in {when}")
    paths.flat[slots] = status[moving]
    distinct, actual = np.unique(_filled(request, rows, paths), axis=0, return_inverse=True)
    values = pd.Series(np.append(status, _STATUSES))
    table = len(status) + distinct.astype(np.intp)
    return Histories(actual.ravel(), table, values, len(status), moving, clusters.codes, period)


def _filled(request: Request, rows: RowIds, paths: Floats) -> Floats:
    """A status for every period, since a history may go to a cluster that has more rows."""
    frame = pd.DataFrame(paths)
    last, following = frame.ffill(axis=1).to_numpy(), frame.bfill(axis=1).to_numpy()
    if not (np.diff(last, axis=1) ** 2 == 1).any():  # a mark of the group, as in treated:post
        return np.where(np.isnan(last), following, last)
    filled = np.nan_to_num(last)
    recorded = ~np.isnan(paths).all(axis=0)
    if hidden := int(((filled != following) & ~np.isnan(following))[:, recorded].any(axis=1).sum()):
        request.ledger.note(
            f"A gap or a late entry hides when the treatment changed in {count(hidden, 'cluster')}"
            f" of {rows.cluster}. The date handed on is the first at which the change is seen."
        )
    return filled


def _mixed(rows: RowIds, node: Node, row: int, how: str) -> DidmatchError:
    cluster = f"{rows.cluster} {show(rows.clusters.labels[rows.clusters.codes[row]])}"
    remedy = (
        "The unit must be the level at which treatment is assigned."
        if rows.cluster == rows.unit.name
        else "Cluster on the level at which treatment is assigned, or leave out cluster= to "
        f"permute among the values of {rows.unit.name}."
    )
    return node.error(
        "placebo() permutes adoption dates among clusters, but they vary within a cluster: "
        f"{cluster} {how}. {remedy}"
    )
