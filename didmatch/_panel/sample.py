"""A panel on its way to an estimator: columns as units x periods, and which cells are still in."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, listing, show
from didmatch._formula.nodes import Node
from didmatch._formula.spec import PanelColumns
from didmatch._input.columns import Codes, Variable
from didmatch._panel.scope import PanelScope
from didmatch._types import Array, Floats, Ints, Mask


def flaws(variable: Variable) -> Iterator[tuple[str, Mask]]:
    """Each reason for which some of a variable's values cannot be used, and where."""
    values = variable.values
    if variable.levels is None and not np.isfinite(values).all():
        found = {"missing": np.isnan(values), "infinite": np.isinf(values)}
    elif variable.levels is not None and values.min() < 0:
        found = {"missing": values == -1, "infinite": values == -2}
    else:
        return
    yield from ((f"{kind} {variable.name}", where) for kind, where in found.items() if where.any())


def check_weights(weights: Floats, name: str) -> None:
    """Refuse negative weights."""
    if (negative := weights[(weights < 0) & np.isfinite(weights)]).size:
        raise DidmatchError(f"Weights cannot be negative, but {name!r} holds {show(negative[0])}.")


def each_unit(cells: Mask) -> Ints:
    """How many of each unit's cells are true."""
    return np.einsum("it->i", cells.view(np.int8), dtype=np.int32)


def first_recorded(values: Array, recorded: Mask) -> tuple[Array, Mask]:
    """Each unit's first recorded value, and where it has another that differs."""
    first = values[:, 0] if recorded[:, 0].all() else None
    if first is None:
        first = values[np.arange(len(values)), recorded.argmax(axis=1)]
    return first.copy(), recorded & (values != first[:, None])


class Sample:
    """Everything left out goes through here, so every row of the data is counted once."""

    def __init__(self, scope: PanelScope, columns: PanelColumns) -> None:
        self.scope, self.columns, self.ledger = scope, columns, scope.ledger
        self.grid = scope.grid(columns.unit)
        self.rows = self.grid.present.copy()
        self.units = np.ones(self.grid.shape[0], dtype=bool)
        self.periods = np.ones(self.grid.shape[1], dtype=bool)
        reason = f"missing {columns.unit.name} or {columns.time.name}"
        self.ledger.drop_rows(scope.source.nrows - self.nobs, reason)

    @property
    def nobs(self) -> int:
        return int(np.count_nonzero(self.rows))

    def drop_units(self, which: Mask, reason: str, warn: str | None = None) -> int:
        """Leave out these units; returns how many were still in."""
        which = which & self.units
        if which.any():
            labels = self.grid.units[which].tolist()
            self.ledger.drop("unit", labels, reason, self.rows[which].sum(), warn)
            self.rows[which], self.units[which] = False, False
        return int(which.sum())

    def drop_periods(self, which: Mask, reason: str, warn: str | None = None) -> None:
        which = which & self.periods
        labels = self.grid.clock.labels[which]
        self.ledger.drop("period", labels, reason, self.rows[:, which].sum(), warn)
        self.rows[:, which], self.periods[which] = False, False

    def drop_rows(self, which: Mask, reason: str) -> None:
        self.ledger.drop_rows(int(np.count_nonzero(which & self.rows)), reason)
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
        keys = clock.keys_of(periods, "periods=")
        if absent := [p for p, key in zip(periods, keys, strict=True) if key not in clock.keys]:
            raise DidmatchError(
                f"periods= asks for {listing(absent)}, but {clock.name!r} has "
                f"{listing(clock.labels, 12)}."
            )
        self.drop_periods(~np.isin(clock.keys, keys), "not in periods=")

    def numbers(self, node: Node) -> Variable:
        return Variable(node.label, self.grid.pivot(self.scope.number_batches(node), np.nan))

    def variables(self, node: Node) -> list[Variable]:
        """A factor's variables. One that is complete and fixed within units has one value each."""
        if self.scope.is_plain_number(node):
            self.scope.note_value_labels(node)
            found = [self.numbers(node)]
        else:
            found = [
                replace(v, values=self.grid.pivot([v.values], np.nan if v.levels is None else -1))
                for v in self.scope.variables(node)
            ]
        return [self._per_unit_if_fixed(variable) for variable in found]

    def _per_unit_if_fixed(self, variable: Variable) -> Variable:
        first, differs = first_recorded(variable.values, self.grid.present)
        return variable if differs.any() else replace(variable, values=first)

    def weights(self, option: str | None) -> list[Variable]:
        """The `weights=` column, if any."""
        if option is None:
            return []
        weights = self.numbers(self.scope.one_column("weights", option))
        check_weights(weights.values, weights.name)
        return [self._per_unit_if_fixed(weights)]

    def clusters(self, option: str | Sequence[str] | None) -> list[Variable]:
        """The `cluster=` column, if any."""
        if option is None:
            return []
        first, *more = self.scope.option("cluster", option)
        if more:
            raise DidmatchError(
                f"cluster={option!r}: a design clusters one way, on the unit or a level above it. "
                "Two-way clusters are for regressions."
            )
        column = self.scope.codes(*first.keys)
        values = self.grid.pivot([column.codes], -1)
        return [self._per_unit_if_fixed(Variable(first.node.label, values, column.labels))]

    def unit_value(self, variable: Variable, remedy: str) -> Array:
        """One value for each unit, of something that must not change within a unit."""
        if variable.values.ndim == 1:
            return variable.values
        first, differs = first_recorded(variable.values, self.rows)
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
        values = self.unit_value(weights[0], "Use one weight per unit, such as its first.")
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
