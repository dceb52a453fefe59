"""A panel on its way to an estimator: columns as units x periods, and which slots are still in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, listing, show
from didmatch._formula.nodes import Node, is_call
from didmatch._formula.spec import PanelColumns
from didmatch._input.columns import Codes, Variable
from didmatch._panel.clock import place
from didmatch._panel.grid import Grid
from didmatch._panel.recorded import each_unit, first_recorded, flaws, usable
from didmatch._panel.scope import PanelScope, checked_weights
from didmatch._terms.functions import LAGS
from didmatch._types import Array, Floats, Ints, Mask

_NONE = np.zeros(0, dtype=np.intp)


class Sample:
    """Everything left out goes through here, so every row of the data is counted once."""

    def __init__(self, scope: PanelScope, columns: PanelColumns) -> None:
        self.scope, self.columns, self.ledger = scope, columns, scope.ledger
        self._start(scope.grid(columns.unit))
        reason = f"missing {columns.unit.name} or {columns.time.name}"
        self.ledger.drop_rows(scope.source.nrows - self.nobs, reason)

    def _start(self, grid: Grid, sizes: Ints | None = None) -> None:
        self.grid, self.sizes = grid, sizes
        """`sizes` is the rows of the data in each slot, if a slot is not one row."""
        self.rows = self.grid.present.copy()
        self.units = np.ones(self.grid.shape[0], dtype=bool)
        self.periods = np.ones(self.grid.shape[1], dtype=bool)
        self.lost: dict[str, Ints] = {}
        """The units left out for each reason."""
        self.held: dict[str, Ints] = {}
        """For each variable that is held fixed from a baseline, when each unit's was recorded."""

    @property
    def nobs(self) -> int:
        return self._count(slice(None))

    def _count(self, at: Any) -> int:
        rows = self.rows[at]
        return int(np.count_nonzero(rows) if self.sizes is None else self.sizes[at][rows].sum())

    def drop_units(self, which: Mask, reason: str, warn: str | None = None) -> int:
        """Leave out these units; returns how many were still in."""
        which = which & self.units
        if which.any():
            labels = self.grid.units[which].tolist()
            self.ledger.drop("unit", labels, reason, self._count(which), warn)
            self.lost[reason] = np.append(self.lost.get(reason, _NONE), np.flatnonzero(which))
            self.rows[which], self.units[which] = False, False
        return int(which.sum())

    def drop_periods(self, which: Mask, reason: str, warn: str | None = None) -> None:
        which = which & self.periods
        labels = self.grid.clock.labels[which]
        self.ledger.drop("period", labels, reason, self._count(np.s_[:, which]), warn)
        self.rows[:, which], self.periods[which] = False, False

    def drop_rows(self, which: Mask, reason: str) -> None:
        self.ledger.drop_rows(self._count(which & self.rows), reason)
        self.rows &= ~which

    def drop_flawed_rows(self, variables: Sequence[Variable]) -> None:
        for variable in variables:
            for reason, where in flaws(variable):
                self.drop_rows(where if where.ndim == 2 else where[:, None], reason)

    def keep_periods(self, periods: Any) -> None:
        """Apply the `periods=` option."""
        if periods is None:
            return
        clock = self.grid.clock
        if not pd.api.types.is_list_like(periods):
            raise DidmatchError(f"periods takes a list, such as [2004, 2006], not {periods!r}.")
        periods = list(periods)
        placed = place(clock, periods, "periods=")
        if absent := [p for p, held in zip(periods, placed.is_held, strict=True) if not held]:
            raise DidmatchError(
                f"periods= asks for {listing(absent)}, but {clock.name!r} has "
                f"{listing(clock.labels, 12)}."
            )
        self.drop_periods(~np.isin(np.arange(len(clock)), placed.period), "not in periods=")

    def numbers(self, node: Node) -> Variable:
        return Variable(node.label, self.grid.pivot(self.scope.number_batches(node), np.nan))

    def variables(self, node: Node) -> list[Variable]:
        """A factor's variables. One that is fixed within units has one value for each."""
        if self.scope.is_plain_number(node):
            self.scope.note_value_labels(node)
            found = [self.numbers(node)]
        else:
            found = [
                replace(v, values=self.grid.pivot([v.values], np.nan if v.levels is None else -1))
                for v in self.scope.variables(node)
            ]
        is_lagged = any(is_call(part, *LAGS) for part in node.walk())
        return [self._per_unit_if_fixed(variable, baseline=not is_lagged) for variable in found]

    def _per_unit_if_fixed(self, variable: Variable, baseline: bool = True) -> Variable:
        first, differs = first_recorded(variable.values, self.grid.present)
        if not differs.any():
            return replace(variable, values=first)
        return self._from_baseline(variable) if baseline else variable

    def _from_baseline(self, variable: Variable) -> Variable:
        """Hold fixed what was recorded by design only once, or in some periods and never changed.

        Scattered holes are not filled: they stay missing values.
        """
        recorded = usable(variable)
        if recorded.all() or not recorded.any():
            return variable
        in_period = recorded.any(axis=0)
        is_once = each_unit(recorded).max() == 1 and each_unit(self.grid.present).max() > 1
        if in_period.all() and not is_once:
            return variable
        first, differs = first_recorded(variable.values, recorded)
        if differs.any() or np.isinf(variable.values).any():
            return variable
        clock = self.grid.clock
        when = f"only in {clock.name} {listing(clock.labels[in_period], 3)}"
        self.ledger.note(
            f"{variable.name!r} is recorded {'once for each unit' if in_period.all() else when}, "
            "and is taken to be constant over time."
        )
        self.held[variable.name] = recorded.argmax(axis=1)
        return replace(variable, values=first)

    def weights(self, option: str | None) -> list[Variable]:
        """The `weights=` column, if any."""
        if option is None:
            return []
        weights = self.numbers(self.scope.one_column("weights", option))
        return [self._per_unit_if_fixed(checked_weights(weights))]

    def clusters(self, option: str | Sequence[str] | None) -> list[Variable]:
        """The `cluster=` column, if any."""
        if option is None:
            return []
        name, column = self.cluster_column(option)
        values = self.grid.pivot([column.codes], -1)
        clusters = self._per_unit_if_fixed(Variable(name, values, column.labels))
        self.held.pop(clusters.name, None)  # it does not matter when a cluster was recorded
        return [clusters]

    def cluster_column(self, option: str | Sequence[str]) -> tuple[str, Codes]:
        """Its name, and each row's cluster."""
        first, *more = self.scope.option("cluster", option)
        if more:
            raise DidmatchError(
                f"cluster={option!r}: a design clusters one way, on the unit or a level above it. "
                "Two-way clusters are for regressions."
            )
        return first.node.label, self.scope.codes(*first.keys)

    def unit_value(self, variable: Variable, remedy: str) -> Array:
        """One value for each unit, of something that must not change within a unit."""
        if variable.values.ndim == 1:
            return variable.values
        first, differs = first_recorded(variable.values, self.rows & usable(variable))
        if differs.any():
            unit, period = np.argwhere(differs)[0]
            both = [first[unit], variable.values[unit, period]]
            both = both if variable.levels is None else list(variable.levels[both])
            raise DidmatchError(
                f"{variable.name!r} must be constant within a unit, but "
                f"{self.grid.describe(unit)} has both {show(both[0])} and {show(both[1])}. {remedy}"
            )
        return first

    def unit_weights(self, weights: Sequence[Variable]) -> Floats:
        """One weight for each unit. Units that weigh nothing are left out."""
        if not weights:
            return np.ones(len(self.units))
        remedy = 'Choose its weight with weights_at="base", "first" or "mean".'
        values = self.unit_value(weights[0], remedy)
        self.drop_units(values == 0, "zero weight")
        return values

    def unit_clusters(self, clusters: Sequence[Variable], order: Ints) -> Codes | None:
        """The cluster of each of these units."""
        if not clusters:
            return None
        remedy = "Clusters must contain whole units: use, say, each unit's first."
        found = Codes(self.unit_value(clusters[0], remedy), clusters[0].levels).take(order)
        if len(found) < 2:
            raise DidmatchError(f"{clusters[0].name!r} has one value; clustering needs several.")
        return found
