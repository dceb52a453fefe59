"""The errors of cross-sections. Influence comes by row; it is clusters that are counted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from didmatch._estimators.cs.section_cell import Fit
from didmatch._inference.influence import Part
from didmatch._inference.linear import Linear, Profile
from didmatch._inference.pieces import Pieces
from didmatch._numerics.groups import combine, representatives
from didmatch._numerics.linear import pseudo_inverse
from didmatch._panel.sections import People
from didmatch._staggered.errors import FEW, ByRow, Errors
from didmatch._staggered.layout import Layout
from didmatch._staggered.plan import Plan
from didmatch._types import Floats, Ints

_MOST_ENTRIES = 20_000_000  # of pieces x periods
_FAINT = 1e-4  # the scale on which levels are stored, so that they do not decide the size share


def row_errors(plan: Plan, people: People) -> tuple[Errors, Ints]:
    """And each row's piece: the rows of its cluster in its group."""
    panel, rows = plan.panel, len(people.y)
    group, groups = panel.group[people.unit], len(panel.clean)
    by, clusters = plan.clustered_by, None
    if plan.request.options.vcov:
        by, piece, first = "row", np.arange(rows), np.arange(rows)
        if rows > np.isfinite(panel.y).sum():
            is_few = np.diff(panel.bounds).min() < FEW and not plan.request.options.inference
            (plan.request.ledger.warn if is_few else plan.request.ledger.note)(
                f'vcov="hetero" takes rows as independent. If those of one {panel.unit} share '
                "shocks, the intervals are too narrow: leave vcov= out."
            )
    else:
        codes = people.unit if people.clusters is None else people.clusters.codes
        piece, size = combine([(group, groups), (codes, int(codes.max()) + 1)])
        first = representatives(piece, size)
        clusters = np.unique(codes[first], return_inverse=True)[1]
    weights = np.bincount(piece, people.weights)
    if plan.layout.control == "never":  # those who adopt after the periods in use are idle
        weights[(group[first] >= len(panel.cohorts)) & (group[first] < panel.never)] = 0
    bounds = np.searchsorted(group[first], np.arange(groups + 1))
    if (empty := np.flatnonzero(np.diff(bounds) == 0)).size:
        who = "never-treated group" if empty[-1] == panel.never else "group of some cohort"
        raise plan.request.ledger.error(
            f"There is no usable comparison: no {who} has a complete row."
        )
    pieces = Pieces(bounds, weights, clusters)
    return Errors(plan.request, pieces, by, by_row=ByRow(people.bounds, piece)), piece


def size_parts(layout: Layout, people: People) -> Iterator[Part]:
    """A cohort's size is the weight of its rows in all periods."""
    for cohort in range(len(layout.panel.cohorts)):
        slots = range(cohort * people.periods, (cohort + 1) * people.periods)
        yield Part.of_total(len(layout) + cohort, slots, people.weights)


def linear(plan: Plan, people: People, piece: Ints, x: Floats, fits: Sequence[Fit]) -> Linear | str:
    """Each cell as a weighted sum of the pieces' mean outcomes.

    A piece's share changes between periods, so its level counts as well as its path.
    """
    pieces, length = plan.errors.pieces, people.periods
    size, profiles = len(pieces.unit_weights), []
    if size * length > _MOST_ENTRIES:
        return f"{size:,} clusters are too many for it"
    for fit in fits:
        for period in fit.cell.periods:
            weights = np.zeros(size)
            for treated in (True, False):
                for rows in fit.cell.slices(treated, period):
                    weights += np.bincount(
                        piece[rows], np.add(*fit.weights(treated, period, rows)), size
                    )
            contrast = np.zeros((length + 2, 1))
            contrast[[period, length], 0] = 1, 1 / _FAINT
            units = np.flatnonzero(weights)
            profiles.append(Profile(units, weights[units], np.array([fit.cell.number]), contrast))
    means = _mean_residuals(people, piece, x, size)
    level = np.nanmean(means, axis=1, keepdims=True)
    paths = np.hstack([means - level, _FAINT * level, -_FAINT * level])
    first = representatives(piece, size)
    shared = [column[first] for column in x[1:] if (column == column[first][piece]).all()]
    return Linear.of(profiles, len(plan.layout), paths, np.reshape(shared, (-1, size)).T)


def _mean_residuals(people: People, piece: Ints, x: Floats, size: int) -> Floats:
    """Pieces x periods, with the slopes of the never treated, about the mean of each group."""
    groups, means = (
        (len(people.bounds) - 1) // people.periods,
        np.full((size, people.periods), np.nan),
    )
    for period in range(people.periods):
        never = people.rows(groups - 1, period)
        weighted = x[:, never] * people.weights[never]
        slopes = pseudo_inverse(weighted @ x[:, never].T)[0] @ (weighted @ people.y[never])
        for rows in (people.rows(group, period) for group in range(groups)):
            w, residuals = people.weights[rows], people.y[rows] - slopes @ x[:, rows]
            residuals -= w @ residuals / max(w.sum(), 1e-300)
            sums, mass = (np.bincount(piece[rows], v, size) for v in (w * residuals, w))
            np.divide(sums, mass, out=means[:, period], where=mass > 0)
    return means
