"""The effects, by period of the switch and time since it, and each unit's influence on them.

With v the change from the period before the switch, an effect is the mean over switches of v less
its mean over the matched set. Its error comes from residuals r of v: within strata, and from one
regression on the covariates among all the controls.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from didmatch._estimators.panelmatch.sets import Sets, filled
from didmatch._estimators.panelmatch.turns import Turns
from didmatch._numerics.basis import steadied
from didmatch._numerics.groups import group_sums
from didmatch._numerics.linear import reduced_inverse, with_intercept
from didmatch._types import Floats, Ints, Mask

Influence = tuple[Ints, Ints, Floats]
"""Some estimates, some units, and units x estimates."""


@dataclass(frozen=True)
class Effects:
    """The cells are each period with a switch by each event time. Their sizes follow them."""

    turns: Turns
    events: Ints
    changes: Floats
    weights: Floats
    """Events x turns. Both are zero where an outcome is missing."""
    seen: Mask

    @classmethod
    def of(cls, turns: Turns, sets: Sets, lags: int, leads: int) -> Effects:
        events = np.r_[-lags:-1, : leads + 1]
        changes = np.array([turns.outcome(event) for event in events]) - turns.outcome(-1)
        seen = ~np.isnan(changes)
        changes[~seen] = 0
        whole = sets.weights(turns.switches, seen[-1])
        weights = [whole if own.all() else sets.weights(turns.switches, own) for own in seen]
        return cls(turns, events, changes, np.array(weights), seen)

    def by_cohort(self, values: Floats | Mask) -> Floats:
        """Cohorts x events of sums, from events x turns."""
        return np.add.reduceat(values, self.turns.bounds[:-1], axis=1, dtype=np.float64).T

    @cached_property
    def mass(self) -> Floats:
        return self.by_cohort(self.weights > 0)

    @cached_property
    def values(self) -> Floats:
        sums = self.by_cohort(self.weights * self.changes)
        return sums / np.where(self.mass > 0, self.mass, np.nan)

    def _cohorts(self) -> Iterator[tuple[int, Ints, Ints]]:
        """Each cohort, its cells, and its turns that have weight."""
        bounds, size = self.turns.bounds, len(self.events)
        for cohort, start in enumerate(bounds[:-1]):
            used = start + np.flatnonzero(self.weights[-1, start : bounds[cohort + 1]])
            yield cohort, cohort * size + np.arange(size), used

    def influence(self, x: Floats) -> Iterator[Influence]:
        """Centred so that an event time's switchers have one mean, whatever their cohort."""
        terms, values = self.weights * self._residuals(x), np.nan_to_num(self.values)
        gaps = terms.sum(axis=1) - (values * self.mass).sum(axis=0)
        centres = values + gaps / np.maximum(self.mass.sum(axis=0), 1)
        for cohort, cells, used in self._cohorts():
            counted, units = self.weights[:, used].T > 0, self.turns.unit[used]
            own = terms[:, used].T - counted * centres[cohort]
            yield cells, units, own / np.maximum(self.mass[cohort], 1)
            switches = self.turns.switches[used]
            yield values.size + cells, units[switches], counted[switches] * 1.0

    def conditional(self) -> Iterator[Influence]:
        """The raw changes, about their mean over all units, and with the cells' sizes fixed."""
        units, terms = np.arange(len(self.turns.y)), self.weights * self.changes
        active = len(np.unique(self.turns.unit[self.weights[-1] != 0]))
        for cohort, cells, used in self._cohorts():
            own = np.zeros((len(units), len(cells)))
            own[self.turns.unit[used]] = terms[:, used].T / np.maximum(self.mass[cohort], 1)
            yield cells, units, (own - own.mean(axis=0)) * (active / (len(units) - 1)) ** 0.5

    def _residuals(self, x: Floats) -> Floats:
        stratum, controls = self.turns.stratum, ~self.turns.switches
        x = steadied(with_intercept(filled(x, controls * 1.0)))[1:]
        residuals, complete = np.empty(self.changes.shape), self.seen.all(axis=1)
        for events in [np.flatnonzero(complete), *np.flatnonzero(~complete)[:, None]]:
            fitted_on = controls & self.seen[events[0]]
            both = np.vstack([x, self.changes[events]]).T
            sizes = np.bincount(stratum, fitted_on)
            sums = group_sums(stratum, both * fitted_on[:, None], len(sizes))
            both -= (sums / np.maximum(sizes, 1)[:, None])[stratum]
            own, k = both[fitted_on], len(x)
            own[:, :k] *= np.abs(own[:, :k]).max(axis=0, initial=0) > 1e-9
            gram = own[:, :k].T @ own
            slopes = reduced_inverse(gram[:, :k])[0] @ gram[:, k:]
            residuals[events] = (both[:, k:] - both[:, :k] @ slopes).T
        return residuals

    def on_outcomes(self) -> Any:
        """(Units x periods) x cells, sparse: each cell as a weighted sum of outcomes."""
        turns, (event, turn) = self.turns, np.nonzero(self.weights)
        cohort = np.searchsorted(turns.bounds, turn, "right") - 1
        weights, cell = (
            self.weights[event, turn] / self.mass[cohort, event],
            cohort * len(self.events) + event,
        )
        reach = np.array([turns.sample.grid.reach(e) for e in (*self.events, -1)])
        slots = (
            turns.unit[turn] * turns.y.shape[1] + reach[[event, 0 * event - 1], turns.period[turn]]
        )
        entries = np.append(weights, -weights), (slots.ravel(), np.tile(cell, 2))
        return scipy.sparse.csr_array(entries, (turns.y.size, self.mass.size))
