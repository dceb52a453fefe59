"""The estimators that remove both unit and period effects, on arrays of units x periods.

Some weights are negative and some rows of them sum to zero, so the weighted regression need have
no minimum. The estimates are computed as the matching estimators that they are.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from didmatch._errors import DidmatchError
from didmatch._numerics.absorb import Absorber
from didmatch._numerics.absorb_basis import FixedEffect
from didmatch._numerics.arrays import weigh
from didmatch._numerics.groups import blocks
from didmatch._panel.observed import Observed
from didmatch._staggered.paths import Paths
from didmatch._types import Floats

ZERO = 1e-12
_TINY = 1e-300


@dataclass(frozen=True)
class Weighted:
    estimate: float
    influence: Floats
    """The derivative of the estimate in each unit's weight."""
    weights: Floats
    """Of each unit and period in the equivalent regression."""
    switches: Floats | None = None
    controls: Floats | None = None
    shares: Floats | None = None
    """For `did`: a unit's weight in either role, and its largest share of the stayers."""
    unmatched: int = 0
    """For `did`: the switches in periods in which nobody stays as they were."""


def no_comparison(needs: str) -> DidmatchError:
    return DidmatchError(f"There is no usable comparison: this method needs {needs}.")


def did(data: Observed, target: str) -> Weighted:
    """Theorem 1: each switch on, against the mean change of the units that stay off.

    For the ATE, also each switch off against the units that stay on.
    """
    change, treated, untreated = np.diff(data.y, axis=1), data.treated, data.untreated
    steps, unmatched = np.zeros(change.shape), 0
    (sums, targets, controls, shares), w = np.zeros((4, len(change))), data.weights
    for sign, before, after in [(1, untreated, treated), (-1, treated, untreated)][
        : 1 + (target == "ate")
    ]:
        stay = (before[:, :-1] & before[:, 1:]) * w[:, None]
        stayers = stay.sum(axis=0)
        switched = before[:, :-1] & after[:, 1:]
        unmatched += int(np.count_nonzero(switched[:, stayers == 0]))
        switch = (switched & (stayers > 0)) * w[:, None]
        stay *= switch.any(axis=0) / np.maximum(stayers, _TINY)
        trend, shares = np.einsum("it,it->t", change, stay), np.maximum(shares, _row_max(stay))
        stay *= switch.sum(axis=0)
        targets += np.einsum("it->i", switch)
        controls += np.einsum("it->i", stay)
        h = np.subtract(switch, stay, out=stay) if sign > 0 else np.subtract(stay, switch, out=stay)
        sums += np.einsum("it,it->i", h, change) - h @ trend
        steps += h
    if not targets.any():
        raise no_comparison("a unit that switches between two periods while another does not")
    estimate = sums.sum() / targets.sum()
    weights = np.diff(steps, axis=1, prepend=0, append=0)
    weights[treated] *= -1
    influence = (sums - estimate * targets) / targets.sum()
    return Weighted(estimate, influence, weights, targets, controls, shares, unmatched)


def _row_max(values: Floats) -> Floats:
    return functools.reduce(np.maximum, values.T, np.zeros(len(values)))


def switching_paths(data: Observed) -> Paths:
    """The units that switch on in each period, and those that stay off then."""
    was_off, seen = data.untreated[:, :-1], data.present * 1.0
    sides = was_off & data.treated[:, 1:], was_off & data.untreated[:, 1:]
    at = np.flatnonzero(np.logical_and(*(np.einsum("it->t", side) for side in sides)))
    weights = np.vstack([side.T[at] for side in sides]) * data.weights
    with np.errstate(invalid="ignore"):
        treated, control = np.split(weights @ data.y / (weights @ seen) + data.centre, 2)
    event, mass = data.ticks - data.ticks[at + 1, None], weights[: len(at)].sum(axis=1)
    return Paths(data.periods[at + 1], data.periods, event, treated, control, mass)


def matching(data: Observed) -> Weighted:
    """Proposition 2, averaged over fully observed rectangles so that it holds when unbalanced.

    A target slot is compared with the slots of opposite status in its row and in its column, and
    adjusted by the slots where those meet. Sums over rectangles become products of periods x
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
        for rows in slices:
            y, seen, same, p = arrays(rows)
            p *= data.weights[rows, None]
            seen_p += seen.T @ p
            same_p += same.T @ p
            seen_py += seen.T @ (p * y)
            y_p += y.T @ p
        for rows in slices:
            y, seen, same, p = arrays(rows)
            size = p @ seen_p
            is_target = same * (size > 0)
            r = is_target / np.maximum(size + p @ same_p, _TINY)
            effect = sign * r * (y * size - (p * y) @ seen_p + p @ (y_p - seen_py))
            weights[rows] += sign * (r * size - p * (r @ seen_p.T))
            sums[rows] += effect.sum(axis=1)
            targets[rows] += is_target.sum(axis=1)
            p *= data.weights[rows, None]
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
    w, total = data.weights, data.weights @ targets
    estimate = float(w @ sums / total)
    weights[data.untreated] *= -1
    influence = w * (through_others + sums - estimate * targets) / total
    return Weighted(estimate, influence, weights * w[:, None])


def unweighted(data: Observed) -> Weighted | None:
    """Plain two-way fixed effects; None if the treatment does not vary beyond them."""
    unit, period = (
        index[data.present] for index in np.broadcast_arrays(*np.indices(data.y.shape, sparse=True))
    )
    w = data.weights[unit] if np.ptp(data.weights) else None
    absorber = Absorber(
        [FixedEffect(unit, len(data.units)), FixedEffect(period, len(data.periods))], w
    )
    d, y = absorber.sweep(data.treated[data.present] * 1.0), absorber.sweep(data.y[data.present])
    weighted = weigh(d, w)
    if (size := weighted @ d) < 1e-9:
        return None
    estimate = float(weighted @ y / size)
    y -= estimate * d
    return Weighted(estimate, np.bincount(unit, weighted * y, len(data.units)) / size, data.present)
