"""Repeated cross-sections as a panel of groups, in which a slot stands for many rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didmatch._errors import DidmatchError, show
from didmatch._formula.nodes import Node, is_call
from didmatch._formula.spec import PanelColumns
from didmatch._input.columns import Codes, Variable
from didmatch._panel.grid import MAX_EMPTY_SLOTS, Grid
from didmatch._panel.panel import Panel
from didmatch._panel.recorded import flaws
from didmatch._panel.sample import Sample
from didmatch._panel.scope import PanelScope
from didmatch._terms.functions import LAGS
from didmatch._types import Floats, Ints, Mask


@dataclass(frozen=True)
class People:
    """The rows in use, sorted by the panel's group and then by period."""

    unit: Ints
    """The position of each one's first id in the panel."""
    bounds: Ints
    """Where each group and period starts."""
    periods: int
    y: Floats
    weights: Floats
    variables: dict[str, list[Variable]]
    clusters: Codes | None

    def rows(self, group: int, period: int) -> slice:
        at = group * self.periods + period
        return slice(int(self.bounds[at]), int(self.bounds[at + 1]))


class Sections(Sample):
    """The rules of a panel apply to the groups. An incomplete row goes without its group."""

    def __init__(
        self,
        scope: PanelScope,
        columns: PanelColumns,
        factors: Sequence[Node],
        weights: str | None,
        cluster: str | Sequence[str] | None,
    ) -> None:
        for node in (columns.outcome, columns.treatment, *factors):
            for part in (part for part in node.walk() if is_call(part, *LAGS)):
                raise part.error("Cross-sections follow nobody over time, so they have no lags.")
        self.scope, self.columns, self.ledger = scope, columns, scope.ledger
        grid, self._slots, treatment = self._place()
        self._y = Variable(columns.outcome.label, scope.numbers(columns.outcome))
        self._variables = {factor.key: scope.variables(factor) for factor in factors}
        read = [self._y, *treatment, *(v for found in self._variables.values() for v in found)]
        self._weights, self._clusters = np.ones(len(self._slots)), None
        if weights is not None:
            read.append(scope.weights(weights))
            self._weights = read[-1].values
        if cluster is not None:
            name, self._clusters = self.cluster_column(cluster)
            read.append(Variable(name, self._clusters.codes, self._clusters.labels))
        self._drop(self._slots < 0, f"missing {columns.unit.name} or {columns.time.name}", True)
        for reason, where in (flaw for variable in read for flaw in flaws(variable)):
            self._drop(where, reason)
        self._drop(self._weights == 0, "zero weight")
        sizes = np.bincount(self._slots + 1, minlength=grid.present.size + 1)
        sizes = sizes[1:].reshape(grid.shape)
        self._start(grid, sizes)
        self.drop_units(sizes.sum(axis=1) == 0, "no complete row", warn="")

    def _place(self) -> tuple[Grid, Ints, list[Variable]]:
        """A grid of one row for each slot; every row's slot; and any 0/1 treatment."""
        scope, columns, node = self.scope, self.columns, self.columns.treatment
        units, (clock, periods) = scope.codes(columns.unit), scope.clock(columns.time)
        if len(units) * len(clock) > len(periods) + MAX_EMPTY_SLOTS:
            raise DidmatchError(
                f"{columns.unit.name!r} has {len(units):,} values. In cross-sections the first id "
                'is the group that adopts, such as the state. vcov="hetero" gives errors by row.'
            )
        slots = np.where((units.codes < 0) | (periods < 0), -1, units.codes * len(clock) + periods)
        if columns.is_cohort:
            dates = scope.cohorts(node, columns.time)
            values, known = dates.codes * 1.0, dates.codes >= 0
        else:
            values = scope.numbers(node)
            known = np.isfinite(values)
        chosen = np.full(len(units) * len(clock) + 1, -1)
        chosen[slots] = np.arange(len(slots))
        chosen[slots[known]] = np.flatnonzero(known)
        is_chosen = chosen[slots] == np.arange(len(slots))
        one_each = Codes(np.where(is_chosen, units.codes, -1), units.labels)
        grid = Grid.build(columns.unit.name, one_each, clock, periods)
        if (differs := known & (slots >= 0) & (values != values[chosen[slots]])).any():
            rows = [differs.argmax(), chosen[slots[differs.argmax()]]]
            both = dates.labels[dates.codes[rows]] if columns.is_cohort else values[rows]
            raise node.error(
                f"The rows of {grid.describe(*divmod(slots[rows[0]], len(clock)))} differ in "
                f"{node.label!r}: {show(both[0])} and {show(both[1])}. In cross-sections the first "
                "id is the group that adopts, so make it fine enough that its rows agree."
            )
        return grid, slots, [] if columns.is_cohort else [Variable(node.label, values)]

    def _drop(self, which: Mask, reason: str, unplaced: bool = False) -> None:
        self.ledger.drop_rows(int((which & ((self._slots >= 0) | unplaced)).sum()), reason)
        self._slots[which] = -1

    def numbers(self, node: Node) -> Variable:
        """The outcome's weighted mean in each slot."""
        size, slots = self.grid.present.size + 1, self._slots + 1
        y, weights = (np.where(slots > 0, v, 0) for v in (self._y.values, self._weights))
        sums, mass = (np.bincount(slots, v, size)[1:] for v in (y * weights, weights))
        return Variable(
            node.label, (sums / np.where(mass > 0, mass, np.nan)).reshape(self.grid.shape)
        )

    def people(self, panel: Panel) -> People:
        """The rows of the slots that the panel has kept."""
        length, kept = self.grid.shape[1], np.flatnonzero(np.append(self.rows, False)[self._slots])
        place = np.zeros(len(self.grid.units), dtype=np.intp)
        place[self.grid.units.get_indexer(panel.units)] = np.arange(len(panel.units))
        unit, period = np.divmod(self._slots[kept], length)
        unit, periods, groups = place[unit], len(panel.periods), len(panel.clean)
        key = panel.group[unit] * periods + (np.cumsum(self.periods) - 1)[period]
        order = np.argsort(key.astype(np.min_scalar_type(groups * periods)), kind="stable")
        rows = kept[order]
        clusters = None if self._clusters is None else self._clusters.take(rows)
        if clusters is not None and len(clusters) < 2:
            raise DidmatchError("cluster= has one value; clustering needs several.")
        return People(
            unit[order],
            np.append(0, np.bincount(key, minlength=groups * periods).cumsum()),
            periods,
            self._y.values[rows],
            self._weights[rows] / self._weights[rows].mean(),
            {key: [v.take(rows) for v in found] for key, found in self._variables.items()},
            clusters,
        )
