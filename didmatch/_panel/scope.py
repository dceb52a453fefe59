"""A formula's data once they have a unit and a period."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from didmatch._formula.nodes import Name, Node
from didmatch._input.columns import Codes
from didmatch._panel.clock import Clock, read_clock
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
        dtype = next(self.source.batches(self.name(node))).dtype
        return read_clock(column, node.name, getattr(dtype, "ordered", False))

    def cohorts(self, node: Node, time: Name) -> Codes:
        """Adoption dates, as a file means them on the scale of the period column `time`."""
        if not isinstance(node, Name):
            return self.codes(node)
        return encode_labels(self.source.cohorts(self.name(node), self.name(time)))

    def in_time(self, left: Node, right: Node) -> tuple[Floats, Floats] | None:
        return None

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
