"""The estimators that remove both unit and period effects, on arrays of units x periods.

Some weights are negative and some rows of them sum to zero, so the weighted regression need have
no minimum. The estimates are computed as the matching estimators that they are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._errors import DidmatchError
from didmatch._numerics.absorb import Absorber, FixedEffect
from didmatch._numerics.groups import blocks
from didmatch._panel.observed import Observed
from didmatch._types import Floats

ZERO = 1e-12


@dataclass(frozen=True)
class Weighted:
    estimate: float
    influence: Floats
    """The derivative of the estimate in each unit's weight."""
    weights: Floats
    """Of each unit and period in the equivalent regression."""


def no_comparison(needs: str) -> DidmatchError:
    return DidmatchError(f"There is no usable comparison: this method needs {needs}.")


def did(data: Observed, target: str) -> Weighted:
    """Theorem 1: each switch on, against the mean change of the units that stay off.

    For the ATE, also each switch off against the units that stay on.
    """
    change, treated, untreated = np.diff(data.y, axis=1), data.treated, data.untreated
    steps = np.zeros(change.shape)
    sums, targets = np.zeros((2, len(change)))
    for sign, before, after in [(1, untreated, treated), (-1, treated, untreated)][
        : 1 + (target == "ate")
    ]:
        stay = before[:, :-1] & before[:, 1:]
        stayers = stay.sum(axis=0)
        switch = before[:, :-1] & after[:, 1:] & (stayers > 0)
        trend = np.einsum("it,it->t", change, stay) / np.maximum(stayers, 1)
        h = stay * (-sign * switch.sum(axis=0) / np.maximum(stayers, 1))
        h[switch] = sign
        sums += np.einsum("it,it->i", h, change) - h @ trend
        targets += switch.sum(axis=1)
        steps += h
    if not targets.any():
        raise no_comparison("a unit that switches between two periods while another does not")
    estimate = sums.sum() / targets.sum()
    weights = np.diff(steps, axis=1, prepend=0, append=0)
    weights[treated] *= -1
    return Weighted(estimate, (sums - estimate * targets) / targets.sum(), weights)


def matching(data: Observed) -> Weighted:
    """Proposition 2, averaged over fully observed rectangles so that it holds when unbalanced.

    A target cell is compared with the cells of opposite status in its row and in its column, and
    adjusted by the cells where those meet. Sums over rectangles become products of periods x
    periods matrices.
    """
    n, periods = data.y.shape
    sums, targets, through_others = np.zeros((3, n))
    weights, slices = np.zeros((n, periods)), list(blocks(n, max(1, (1 << 16) // periods)))
    for sign, own, opposite in [
        (1, data.treated, data.untreated),
        (-1, data.untreated, data.treated),
    ]:

        def arrays(rows: slice, own=own, opposite=opposite) -> tuple[Floats, ...]:  # type: ignore[no-untyped-def]
            return data.y[rows], data.present[rows] * 1.0, own[rows] * 1.0, opposite[rows] * 1.0

        seen_p, same_p, seen_py, y_p, q, q_b, h = np.zeros((7, periods, periods))
        for y, seen, same, p in map(arrays, slices):
            seen_p += seen.T @ p
            same_p += same.T @ p
            seen_py += seen.T @ (p * y)
            y_p += y.T @ p
        for rows in slices:
            y, seen, same, p = arrays(rows)
            size = p @ seen_p
            is_target = same * (size > 0)
            r = is_target / np.maximum(size + p @ same_p, 1)
            effect = sign * r * (y * size - (p * y) @ seen_p + p @ (y_p - seen_py))
            weights[rows] += sign * (r * size - p * (r @ seen_p.T))
            sums[rows] += effect.sum(axis=1)
            targets[rows] += is_target.sum(axis=1)
            q += r.T @ p
            q_b += (r * effect).T @ p
            h += sign * ((r * y).T @ p - r.T @ (p * y))
        for rows in slices:
            y, seen, same, p = arrays(rows)
            weights[rows] += sign * (seen * (p @ q) - p * (seen @ q.T))
            pull = seen @ (h - q_b).T + sign * (y @ q.T - y * (seen @ q.T)) - same @ q_b.T
            through_others[rows] += (p * pull).sum(axis=1)
    if not targets.any():
        raise no_comparison("a row with the opposite status both in its unit and in its period")
    estimate = sums.sum() / targets.sum()
    weights[data.untreated] *= -1
    return Weighted(estimate, (through_others + sums - estimate * targets) / targets.sum(), weights)


def unweighted(data: Observed) -> Weighted | None:
    """Plain two-way fixed effects; None if the treatment does not vary beyond them."""
    unit, period = (
        index[data.present] for index in np.broadcast_arrays(*np.indices(data.y.shape, sparse=True))
    )
    absorber = Absorber(
        [FixedEffect(unit, len(data.units)), FixedEffect(period, len(data.periods))], None
    )
    d, y = absorber.sweep(data.treated[data.present] * 1.0), absorber.sweep(data.y[data.present])
    if d @ d < 1e-9:
        return None
    estimate = float(d @ y / (d @ d))
    y -= estimate * d
    return Weighted(estimate, np.bincount(unit, d * y, len(data.units)) / (d @ d), data.present)
