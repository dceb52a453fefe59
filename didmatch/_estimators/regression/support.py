"""How many treated and control clusters each coefficient rests on, and the warning if few."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from didmatch._errors import count, listing
from didmatch._estimators.regression.families import Family
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.solve import Solution
from didmatch._estimators.regression.timing import Adoption, Treatment
from didmatch._inference.pieces import UNITS_PER_PLACEBO
from didmatch._numerics.arrays import effective_counts, weigh
from didmatch._numerics.groups import is_nested, representatives, summing
from didmatch._staggered.errors import FEW, in_effect
from didmatch._types import Floats, Ints, Mask

_CARRIES = 0.25  # share of a coefficient's variance from which some clusters are its controls


class Counts(NamedTuple):
    """For each coefficient, a number of clusters; infinite where there is no such side."""

    number: Floats
    effective: Floats
    """Counting unequal clusters as fewer."""


@dataclass(frozen=True)
class Support:
    """The treated of an indicator are the clusters in which it is on, and not throughout."""

    names: pd.Index
    treated: Counts
    controls: Counts
    by: str
    """The column that the clusters are values of; empty if each row is one."""

    @classmethod
    def of(
        cls,
        solution: Solution,
        names: pd.Index,
        families: Sequence[Family],
        treatment: Treatment | None,
    ) -> Support:
        """Of several ways of clustering, the thinnest that is not the period."""
        model = solution.within.model
        found = []
        for way in _ways(model):
            counts = np.full((2, 2, len(names) + 1), np.inf)  # the last is for dropped columns
            clusters = _Clusters(model, way, treatment) if families else None
            for family in families:
                assert clusters is not None
                at = names.get_indexer(family.names)
                for side, own in enumerate(clusters.sides(family, solution, treatment)):
                    counts[side, 0, at], counts[side, 1, at] = own
            treated, controls = (Counts(*own) for own in counts[..., :-1])
            found.append(cls(names, treated, controls, model.vcov.keys[way].name))
        if not found:
            return cls._rows(model, names, families)
        return min(found, key=lambda own: own.least.min(initial=np.inf))

    @classmethod
    def _rows(cls, model: Model, names: pd.Index, families: Sequence[Family]) -> Support:
        """Without clusters. Only robust errors read a treated row's variance from that row."""
        treated, none = np.full((2, len(names) + 1), np.inf)
        for family in families if model.vcov.kind in ("hetero", "HC2", "HC3") else ():
            if not _is_fixed_effect(family):
                rows = np.bincount(family.codes, minlength=len(family))[: len(family)]
                treated[names.get_indexer(family.names)] = rows
        return cls(names, Counts(treated[:-1], treated[:-1]), Counts(none[:-1], none[:-1]), "")

    @property
    def least(self) -> Floats:
        return np.minimum(self.treated.effective, self.controls.effective)

    @property
    def is_bare(self) -> Mask:
        """One treated cluster against one control: nothing tells how much either varies."""
        return (self.treated.number == 1) & (self.controls.number == 1)

    def pretest_df(self, placebos: Sequence[str], counts: Ints | int) -> float | None:
        """Of the largest-|t| test; None if each placebo has clusters enough for Wald's.

        `counts` is how many placebos share each one's treated clusters.
        """
        at = self.names.get_indexer(placebos)
        treated = np.where(at >= 0, self.treated.effective[at], np.inf)
        controls = self.controls.effective[at[at >= 0]].min(initial=np.inf)
        suffices = (treated >= UNITS_PER_PLACEBO * counts).all() and controls >= UNITS_PER_PLACEBO
        if suffices or not self.by:
            return None
        return max(min(treated.min(initial=np.inf), controls) - 1, 1)

    def describe(self, rows: Mask, below: float = FEW) -> str:
        """Which of these rows rest on few clusters; empty if none does."""
        noun, texts = "cluster" if self.by else "row", []
        for role, side in (("treated", self.treated), ("control", self.controls)):
            thin = np.flatnonzero(rows & (side.effective < below))
            if len(thin) == 0:
                continue
            worst = thin[side.effective[thin].argmin()]
            size = count(side.number[worst], f"{role} {noun}") + f" (by {self.by})" * bool(self.by)
            size += in_effect(side.number[worst], side.effective[worst], below)
            verb = "rests on only" if len(thin) == 1 else "rest on as few as"
            texts.append(f"{listing(map(repr, self.names[thin]), 3)} {verb} {size}")
        return "; ".join(texts)


def _ways(model: Model) -> list[int]:
    ways, scope = list(range(len(model.nesting))), model.request.scope
    if len(ways) < 2 or scope.panel is None:
        return ways
    period = scope.panel[not scope.looks_swapped].name
    return [way for way in ways if model.vcov.keys[way].name != period]


def _is_fixed_effect(family: Family) -> bool:
    """Whether it could be one, written as dummies: a factor of many levels, on its own."""
    return len(family) > 1 and len(family.parts) == 1 and "::" not in family.names[0]


class _Clusters:
    """One way of clustering. Its units are a fixed effect nested in it, or else the clusters."""

    def __init__(self, model: Model, way: int, treatment: Treatment | None) -> None:
        key = model.keys[way]
        nested = [
            at for at, e in enumerate(model.effects) if e.intercept and model.nesting[way][at]
        ]
        self._is_panel = treatment is not None and treatment.frame.effect in nested
        if treatment is not None and self._is_panel:
            nested = [treatment.frame.effect]
        unit = max((model.effect_codes[at] for at in nested), key=len, default=key)
        self._key, self._unit, self._size, self._absorbs = key, unit.codes, len(unit), bool(nested)
        self._weights = np.bincount(unit.codes, model.weights).astype(np.float64)
        self._first, self._summing = [column.name for column in model.columns[:1]], None
        if len(unit) > len(key):
            self._summing = summing(key.codes[representatives(unit.codes, len(unit))], len(key))

    def sides(
        self, family: Family, solution: Solution, treatment: Treatment | None
    ) -> list[Counts]:
        """The treated of each column and, if it has any, the controls of them all."""
        place = None
        if treatment is not None and self._is_panel:
            place = next((at for at, f in enumerate(treatment.families) if f is family), None)
        adoption = None
        if treatment is not None and place is not None and treatment.adoptions:
            adoption = treatment.adoptions[place]
        if _is_fixed_effect(family) and (
            family.names[0] not in self._first
            or is_nested(self._key.codes, len(self._key), family.codes)
        ):
            return []
        is_single = adoption is not None and len(family) == 1
        on = adoption.switches[:, None] if adoption and is_single else self._on(family)
        treated = self._count(on)
        if adoption is not None:
            return [treated, self._count(_outside_largest(adoption)[:, None])]
        never = np.asarray(on.sum(axis=1)) == 0
        controls = self._count(never[:, None])
        is_thin = 0 < controls.effective[0] < FEW
        if not never.any() or (
            is_thin and place is None and not self._carry(never, family, solution)
        ):
            return [treated]
        return [treated, controls]

    def _on(self, family: Family) -> Any:
        """Units x columns: where each is on, unless the unit's own effect absorbs that."""
        width = len(family) + 1
        if self._size * width <= 4 * len(self._unit):
            seen = np.zeros((width, self._size), dtype=bool)  # sums over either axis are then quick
            seen.ravel()[np.multiply(family.codes, self._size, dtype=np.intp) + self._unit] = True
            if self._absorbs and family.is_binary:
                seen &= seen.sum(axis=0, dtype=np.int32) > 1
            return seen[:-1].T
        ones = np.ones(len(self._unit), dtype=bool)
        table = scipy.sparse.csr_array((ones, (self._unit, family.codes)), (self._size, width))
        if self._absorbs and family.is_binary:
            table = scipy.sparse.csr_array(table * (np.diff(table.indptr) > 1)[:, None])
        return table[:, :-1]

    def _count(self, on: Any) -> Counts:
        if self._summing is None:
            powers = np.array([np.ones(self._size), self._weights, self._weights**2])
            size, total, squares = (on.T.astype(np.float64) @ powers.T).T
        else:
            weights = self._summing @ (on * self._weights[:, None])
            size, total, squares = (
                w.sum(axis=0) for w in (weights > 0, weights, weights * weights)
            )
        effective = effective_counts(total, squares)
        return Counts(*(np.where(size > 0, own, np.inf) for own in (size, effective)))

    def _carry(self, units: Mask, family: Family, solution: Solution) -> bool:
        """Whether the sum of the family's coefficients leans on these units.

        It does on the one state without a law, but not on the one firm without a woman.
        """
        within, kept = solution.within, solution.kept
        bread = within.bread(kept)
        combination = bread @ np.isin(solution.names, family.names)
        squares = within.x.take(kept).times(combination, len(self._unit)) ** 2
        variance = np.bincount(self._unit, weigh(squares, within.model.weights))
        return bool(variance[units].sum() > _CARRIES * variance.sum())


def _outside_largest(adoption: Adoption) -> Mask:
    """With one coefficient for all periods, every cohort is a control of the others."""
    dates = adoption.dates
    return dates != np.bincount(dates[dates >= 0]).argmax()
