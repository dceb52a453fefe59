"""Covariates period by period, as arrays of periods x columns x units.

Covariates that never change are held once: the first axis then has a length of one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._formula.terms import Terms
from didmatch._numerics.basis import steady_basis
from didmatch._panel.panel import Panel
from didmatch._types import Array, Floats, Ints

_ROUNDING = 32 * np.finfo(float).eps


@dataclass(frozen=True)
class Standardised:
    """Each period is centred on its own mean, and all share one scale and one steady basis.

    A covariate that the others span is zero throughout.
    """

    names: list[str]
    x: Floats
    drift: Floats
    """Periods x covariates: how far each period's mean lies from that of all."""
    noise: Floats
    """For each covariate, the differences that rounding could have made."""

    @classmethod
    def of(cls, panel: Panel, terms: Terms) -> Standardised:
        periods = range(len(panel.periods) if panel.varies(terms) else 1)
        x = np.stack([panel.covariates(terms, t).T for t in periods], axis=1)
        means, low, high = x.mean(axis=2), x.min(axis=2), x.max(axis=2)
        noise = _ROUNDING * np.maximum(-low, high).max(axis=1)
        x -= means[:, :, None]
        x[high - low <= noise[:, None]] = 0
        spread = (high - low).max(axis=1)
        scale = np.divide(1, spread, out=np.zeros(len(x)), where=spread > noise)
        flat = x.reshape(len(x), len(periods) * len(panel.units))
        flat *= scale[:, None]
        kept, rows = steady_basis(flat)
        basis = np.zeros((len(x), len(x)))
        basis[kept] = rows
        if not np.array_equal(basis, np.eye(len(x))):
            flat[:] = basis @ flat
        drift = (basis * scale) @ (means - means.mean(axis=1, keepdims=True))
        return cls(panel.names(terms), x.swapaxes(0, 1), drift.T, np.abs(basis * scale) @ noise)

    @property
    def at_steps(self) -> Floats:
        """As they stand at the end of each step."""
        return self.x[1:] if len(self.x) > 1 else self.x

    def of_changes(self) -> tuple[Floats, Ints]:
        """What explains each step: 1, x, and the change in the covariates that move; and which."""
        changes = np.diff(self.x, axis=0) if len(self.x) > 1 else self.x[:, :0]
        is_still = np.ptp(changes, axis=2) <= self.noise[: changes.shape[1]]
        changes[is_still] = 0
        moving = np.flatnonzero(~is_still.all(axis=0))
        return with_ones(self.at_steps, changes[:, moving]), moving


def with_ones(*blocks: Floats) -> Floats:
    """A column of ones, and then these."""
    periods, _, units = blocks[0].shape
    return np.concatenate([np.ones((periods, 1, units)), *blocks], axis=1)


def combine(coefficients: Floats, columns: Floats) -> Floats:
    """From periods x columns of coefficients, or a stack of such, to periods x units."""
    if len(columns) == 1:
        return coefficients @ columns[0]
    if coefficients.ndim == 2:
        return (coefficients[:, None] @ columns)[:, 0]
    return (coefficients.swapaxes(0, 1) @ columns).swapaxes(0, 1)


def sums(weights: Floats, columns: Floats) -> Floats:
    """From periods x units of weights to periods x columns."""
    if len(columns) == 1:
        return weights @ columns[0].T
    return (columns @ weights[:, :, None])[:, :, 0]


def by_unit(panel: Panel, by_group: Array, rows: slice) -> Array:
    """From a last axis of groups to one of these units."""
    counts = np.diff(np.clip(panel.bounds, rows.start, rows.stop))
    return np.repeat(by_group, counts, axis=-1)


def members_among(panel: Panel, group: int, rows: slice) -> slice:
    """Where a group's units lie, counting from the first of these rows."""
    start, stop = (min(max(at, rows.start), rows.stop) for at in panel.bounds[group : group + 2])
    return slice(start - rows.start, stop - rows.start)
