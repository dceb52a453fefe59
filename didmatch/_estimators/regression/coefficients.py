"""A fit's coefficients, with what every kind of error needs of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from didmatch._estimators.regression import prediction
from didmatch._estimators.regression.estimability import Identified, identify
from didmatch._estimators.regression.solve import Solution
from didmatch._estimators.regression.units import Units
from didmatch._inference.influence import Part
from didmatch._inference.linear import Linear
from didmatch._inference.spread import AnySpread, Spread
from didmatch._numerics.arrays import weigh
from didmatch._numerics.groups import distinct_rows
from didmatch._types import Floats, Mask

MAX_WEIGHTS = 50_000_000  # on the outcomes, that the small-sample method may hold
TOO_LARGE = "the panel is too large for it, with so many coefficients"
_CANCELLED = 1e-11  # of the classical variance: less is rounding


class Linearised(NamedTuple):
    """Some parameters as the waist takes them, and the way from them to the coefficients."""

    parts: Sequence[Part]
    width: int
    linear: Callable[[], Linear]
    jacobian: Any = None


@dataclass(frozen=True)
class Coefficients:
    """Every number here is finite, whether or not it means anything."""

    solution: Solution
    names: pd.Index
    values: Floats
    conventional: AnySpread
    identified: Identified
    cancelled: Mask
    """Those whose conventional error is zero by construction."""
    rank: int
    linearise: Callable[[Units], Linearised | str]
    """For the small-sample method; or why it cannot be done."""
    tables: dict[str, Callable[..., Any]]

    @classmethod
    def of(cls, solution: Solution) -> Coefficients:
        return cls(
            solution,
            pd.Index(solution.names, name="term"),
            solution.coefficients,
            Spread(solution.covariance),
            identify(solution),
            cancelled(solution, solution.covariance),
            len(solution.kept),
            partial(_linearise, solution),
            prediction.tables(solution),
        )


def cancelled(solution: Solution, covariance: Floats) -> Mask:
    """The errors whose scores sum to zero in each cluster whatever the outcome, as with two."""
    within = solution.within
    classical = (
        within.squares(solution.residuals) / within.model.n / np.diag(within.gram)[solution.kept]
    )
    return np.diag(covariance) < _CANCELLED * classical


def influence(solution: Solution, units: Units) -> Part:
    """Each unit's, on the coefficients."""
    within, k = solution.within, len(solution.kept)
    scores = weigh(solution.residuals, within.model.weights)
    values = solution.bread @ within.x.take(solution.kept).totals(scores, units.codes, len(units))
    return Part.of_groups(np.arange(k), range(units.pieces.groups), units.pieces.bounds, values)


def outcome_weights(solution: Solution, units: Units, most: int) -> tuple[Any, Floats] | None:
    """The coefficients' `Linear.units` and `Linear.periods`; None if those exceed `most` numbers.

    Units whose weights on their outcomes are in proportion share a profile. They are told by two
    random sums of those weights.
    """
    within, k, length = solution.within, len(solution.kept), units.periods
    x, model, rng = within.x.take(solution.kept), within.model, np.random.default_rng(0)
    mixed = x.times(rng.standard_normal(k) / np.sqrt(np.diag(within.gram)[solution.kept]), model.n)
    sizes = units.pieces.unit_weights
    marks = units.sums(mixed) @ rng.standard_normal((length, 2)) / sizes[:, None]
    marks = np.round(marks / np.abs(marks).max(), 10) + 0.0
    profile, members = distinct_rows(marks.T, len(units))
    if len(members) * length * k > most:
        return None
    slots = profile[units.codes] * length + units.period
    sums = x.totals(weigh(np.ones(model.n), model.weights), slots, len(members) * length)
    shares = sizes / np.bincount(profile, sizes)[profile]
    loadings = scipy.sparse.csr_array((shares, (np.arange(len(units)), profile)))
    return loadings, sums.T @ solution.bread.T


def _linearise(solution: Solution, units: Units) -> Linearised | str:
    k = len(solution.kept)
    found = outcome_weights(solution, units, MAX_WEIGHTS) if len(units) * k <= MAX_WEIGHTS else None
    if found is None:
        return TOO_LARGE
    linear = partial(Linear, *found, units.paths(solution.residuals))
    return Linearised([influence(solution, units)], k, linear)
