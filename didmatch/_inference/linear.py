"""Estimates as weighted sums of outcomes: what the small-sample method needs of an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from didmatch._numerics.arrays import reciprocal
from didmatch._numerics.basis import steady_basis
from didmatch._types import Floats, Ints


class Profile(NamedTuple):
    """Some units, each with one weight, whose outcome paths enter some estimates alike.

    Estimate `columns[k]` gains the sum over the units of weight x (path @ contrasts[:, k]).
    """

    units: Ints
    weights: Floats
    columns: Ints
    contrasts: Floats


@dataclass(frozen=True)
class Linear:
    """With fitted weights held fixed, estimate k is the sum over units i and periods t of

        y[i, t] x sum over profiles m of units[i, m] x periods[m T + t, k].

    Any weights can be written so: at worst each unit is a profile. Few profiles make it cheap.
    """

    units: Any
    """Units x profiles, sparse."""
    periods: Any
    """(Profiles x periods) x estimates, sparse or dense."""
    paths: Floats
    """Units x periods: the outcome less what its covariates explain. NaN where it is missing."""
    covariates: Floats | None = None
    """Units x covariates, if their slopes were fitted on the last group, the never treated."""
    least_leverage: Floats | None = None
    """Of each unit, if it can weigh more in some mean than it does in its group."""

    @classmethod
    def of(
        cls,
        profiles: Sequence[Profile],
        width: int,
        paths: Floats,
        covariates: Floats | None = None,
    ) -> Linear:
        """From profiles that add up, for `width` estimates."""
        n, length = paths.shape
        starts = np.cumsum([0, *(len(profile.units) for profile in profiles)])
        weights = np.concatenate([profile.weights for profile in profiles])
        members = np.concatenate([profile.units for profile in profiles], dtype=np.int32)
        units = scipy.sparse.csc_array((weights, members, starts), (n, len(profiles)))
        entries = []
        for at, profile in enumerate(profiles):
            period, k = np.nonzero(profile.contrasts)
            entries.append((profile.contrasts[period, k], at * length + period, profile.columns[k]))
        values, row, column = (np.concatenate(part) for part in zip(*entries, strict=True))
        periods = scipy.sparse.csr_array((values, (row, column)), (len(profiles) * length, width))
        return cls(units, periods, paths, covariates)


def less_covariates(y: Floats, x: Floats, weights: Floats, fitted_on: slice) -> Floats:
    """Paths less x times each period's weighted slopes among the units `fitted_on`."""
    if x.shape[1] == 0:
        return y
    x, w = standardised(x, weights, fitted_on), weights[fitted_on]
    own = x[fitted_on]
    if not np.isnan(y).any():
        return y - x @ np.linalg.pinv((own.T * w) @ own, 1e-11) @ ((own.T * w) @ y[fitted_on])
    # With holes, slopes come from changes between neighbouring periods, free of unit effects.
    design, slopes = np.column_stack([np.ones(len(own)), own]), np.zeros((x.shape[1], y.shape[1]))
    for t, change in enumerate(np.diff(y[fitted_on], axis=1).T, start=1):
        seen = ~np.isnan(change)
        weighted = design[seen].T * w[seen]
        step = np.linalg.pinv(weighted @ design[seen], 1e-11) @ (weighted @ change[seen])
        slopes[:, t] = slopes[:, t - 1] + step[1:] * (seen.sum() > 2 * design.shape[1])
    return y - x @ slopes


def standardised(x: Floats, weights: Floats, rows: slice) -> Floats:
    """Centred, scaled and steadied on these rows, without the columns that are redundant there."""
    own, w = x[rows], weights[rows]
    x = (x - w @ own / w.sum()) * reciprocal(np.ptp(own, axis=0))
    return x @ steady_basis(x[rows].T)[1].T
