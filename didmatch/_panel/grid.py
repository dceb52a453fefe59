"""Where each row sits in the units x periods array."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, count, show
from didmatch._input.columns import Codes
from didmatch._panel.clock import Clock
from didmatch._types import Array, Ints, Mask

MAX_EMPTY_SLOTS = 20_000_000  # or 50 for each row, if that is more
CROSS_SECTIONS = "For repeated cross-sections, write cs(x, panel=FALSE)."


@dataclass(frozen=True)
class Grid:
    """Units in sorted order by periods in time order."""

    unit: str
    units: pd.Index
    clock: Clock
    slots: Ints | None
    """Each row's flat position, -1 without an id; None if the rows already lie in that order."""
    present: Mask

    @classmethod
    def build(cls, unit: str, units: Codes, clock: Clock, periods: Ints) -> Grid:
        """Place the rows, refusing two in one slot and a grid that is almost all holes."""
        shape, nrows = (len(units), len(clock)), len(periods)
        size = shape[0] * shape[1]
        if size == 0:
            raise DidmatchError(f"{(clock.name if shape[0] else unit)!r} is missing in every row.")
        if size - nrows > max(MAX_EMPTY_SLOTS, 50 * nrows):
            raise DidmatchError(
                f"{count(nrows, 'row')} spread over {count(shape[0], 'unit')} and "
                f"{count(shape[1], 'period')} are not a panel. If {clock.name!r} is a "
                "timestamp, round it to the day, month or year."
                + (f" {CROSS_SECTIONS}" if 2 * shape[0] > nrows else "")
            )
        slots = units.codes * shape[1]
        slots += periods
        if min(units.codes.min(), periods.min()) < 0:
            slots[(units.codes < 0) | (periods < 0)] = -1
        elif size == nrows and (slots[1:] > slots[:-1]).all():
            return cls(unit, units.labels, clock, None, np.ones(shape, dtype=bool))
        present = np.zeros(size + 1, dtype=bool)
        present[slots] = True
        grid = cls(unit, units.labels, clock, slots, present[:-1].reshape(shape))
        if np.count_nonzero(grid.present) < np.count_nonzero(slots >= 0):
            counts = np.bincount(slots[slots >= 0])
            at = int((counts > 1).argmax())
            is_usual = 2 * np.count_nonzero(counts > 1) > np.count_nonzero(counts)
            raise DidmatchError(
                f"Duplicate rows: {grid.describe(*divmod(at, shape[1]))} occurs {counts[at]} "
                f"times ({count((counts > 1).sum(), 'such pair')} in all). A panel has one row "
                "per unit and period: remove or average the duplicates, or use a finer unit."
                + (f" {CROSS_SECTIONS}" if is_usual else "")
            )
        return grid

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.clock)

    def describe(self, unit: int, period: int | None = None) -> str:
        """'state 12 in year 2004'."""
        who = f"{self.unit} {show(self.units[unit])}"
        if period is None:
            return who
        return f"{who} in {self.clock.name} {show(self.clock.labels[period])}"

    def pivot(self, batches: Iterable[Array], fill: Any) -> Array:
        """A column, in consecutive pieces, as units x periods. It may be a view of the data."""
        size, start, flat = self.present.size, 0, None
        for batch in batches:
            if self.slots is None and len(batch) == size:
                return batch.reshape(self.shape)
            if flat is None:
                flat = np.full(size + 1, fill, dtype=batch.dtype)  # the spare takes the -1s
            rows = slice(start, start + len(batch))
            flat[rows if self.slots is None else self.slots[rows]] = batch
            start = rows.stop
        assert flat is not None
        return flat[:-1].reshape(self.shape)

    def by_slot(self, values: Array) -> Array:
        """Units x periods, also from one value for each unit."""
        return values if values.ndim == 2 else np.broadcast_to(values[:, None], self.shape)

    def shift(self, values: Array, lag: int, fill: Any) -> Array:
        """Each row's value `lag` steps earlier in its own unit; `fill` where there is none."""
        shifted = self.shifted(self.pivot([values], fill), -lag, fill)
        flat = shifted.ravel()
        return flat if self.slots is None else np.append(flat, fill)[self.slots]

    def reach(self, by: int) -> Ints:
        """For each period, the one so many steps later; -1 if the data lack it."""
        steps = self.clock.steps
        at = np.minimum(np.searchsorted(steps, steps + by), len(steps) - 1)
        return np.where(steps[at] == steps + by, at, -1)

    def shifted(self, values: Array, by: int, fill: Any) -> Array:
        """Units x periods: the values so many steps later; `fill` where there are none."""
        at = self.reach(by)
        shifted = values[:, at]
        shifted[:, at < 0] = fill
        return shifted
