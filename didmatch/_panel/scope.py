"""A formula's data once they have a unit and a period."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, show
from didmatch._formula.nodes import Name, Node, Value
from didmatch._input.columns import Codes, Variable, parse_numbers
from didmatch._panel.clock import Clock, place, read_clock
from didmatch._panel.grid import Grid
from didmatch._terms.scope import Scope, encode_labels
from didmatch._types import Array, Floats, Ints

_TIME_NAMES = {"t", "time", "period", "date", "year", "quarter", "month", "week", "day", "wave"}


@dataclass
class PanelScope(Scope):
    """Adds the clock and the grid, and with them lags."""

    panel: tuple[Name, Name] | None = None
    """The unit and period that lags run along."""
    _grid: Grid | None = field(default=None, repr=False)

    def shift(self, user: Node, values: Array, lag: int, fill: Any) -> Array:
        return self.grid(user).shift(values, lag, fill)

    def clock(self, node: Name, column: Codes | None = None) -> tuple[Clock, Ints]:
        """A column as ordered periods, and each row's position among them.

        A caller that has the column's codes already, for all rows or some, may pass them.
        """
        column = self.codes(node) if column is None else column
        clock, periods = self._read_clock(node, column)
        for note in clock.notes:
            self.ledger.note(note)
        return clock, periods

    def _read_clock(self, node: Name, column: Codes) -> tuple[Clock, Ints]:
        dtype = self.dtype(node)
        categories = dtype.categories if getattr(dtype, "ordered", False) else None
        return read_clock(column, node.name, categories=categories)

    def weights(self, option: str) -> Variable:
        """The column that `weights=` names, by row."""
        node = self.one_column("weights", option)
        return checked_weights(Variable(node.label, self.numbers(node)))

    def cohorts(self, node: Node, time: Name) -> Codes:
        """Adoption dates, as a file means them on the scale of the period column `time`."""
        if not isinstance(node, Name):
            return self.codes(node)
        return encode_labels(self.source.cohorts(self.name(node), self.name(time)))

    def in_time(self, left: Node, right: Node) -> tuple[Floats, Floats] | None:
        """The panel's period, or else the first column, is the clock; the other is placed on it."""
        is_time = isinstance(right, Name) and self.panel and right.name == self.panel[1].name
        is_swapped = bool(is_time) or not isinstance(left, Name)
        time, other = (right, left) if is_swapped else (left, right)
        if not isinstance(time, Name):
            return None
        column, text = self.codes(time), other.value if isinstance(other, Value) else None
        dates = self.codes(other) if text is None else Codes(np.zeros(1, np.intp), pd.Index([text]))
        are_numbers = not any(np.isnan(parse_numbers(c.labels)).any() for c in (column, dates))
        if are_numbers and text is None:
            return None
        try:
            clock, periods = self._read_clock(time, column)
        except DidmatchError:
            return None  # ordinary text
        own = np.where(periods >= 0, periods, np.nan)
        placed = dates.spread(place(clock, dates.labels, repr(other.label)).order, np.nan)
        return (placed, own) if is_swapped else (own, placed)

    @property
    def looks_swapped(self) -> bool:
        """Whether the names suggest `time + unit`."""
        return [node.name.lower() in _TIME_NAMES for node in self.panel or ()] == [True, False]

    def grid(self, user: Node) -> Grid:
        """The rows by unit and period. `user` is the part of the formula that needs them so."""
        if self.panel is None:
            raise user.error(
                "This needs the unit and the period. Make them the first two fixed effects, in "
                'that order, or pass panel="unit + time".'
            )
        if self._grid is None:
            unit, time = self.panel
            self._grid = Grid.build(unit.name, self.codes(unit), *self.clock(time))
        return self._grid

    def release(self) -> None:
        """Free the row positions once nothing more will be read."""
        self._grid = None


def checked_weights(weights: Variable) -> Variable:
    """Refuse negative ones."""
    values = weights.values
    if (negative := values[(values < 0) & np.isfinite(values)]).size:
        raise DidmatchError(
            f"Weights cannot be negative, but {weights.name!r} holds {show(negative[0])}."
        )
    return weights
