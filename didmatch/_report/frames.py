"""DataFrames that know how to show themselves. What you derive from one is a plain DataFrame."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Whole(pd.DataFrame):
    """Prints every column, where pandas would hide the middle ones."""

    def __repr__(self) -> str:
        settings = {"max_columns": None, "max_colwidth": 100, "max_seq_items": 5, "precision": 3}
        pairs = [item for name, value in settings.items() for item in (f"display.{name}", value)]
        with pd.option_context(*pairs):
            return repr(pd.DataFrame(self).round(12))


class Plottable(Whole):
    """Its `plot()` draws the figure that belongs to it."""

    _metadata = ["_draw"]  # noqa: RUF012

    @classmethod
    def of(cls, frame: pd.DataFrame, draw: Callable[[pd.DataFrame, Any], Axes]) -> Plottable:
        table = cls(frame)
        table._draw, table.attrs = draw, frame.attrs
        return table

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw this table."""
        return self._draw(self, ax)
