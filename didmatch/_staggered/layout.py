"""Which cells a staggered design has, and each one's base period and controls."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from didmatch._errors import DidmatchError, count
from didmatch._inference.cells import MAX_CELLS
from didmatch._panel.panel import Panel
from didmatch._types import Floats, Ints, Mask, Rows

_MULTIPLIED_UP_TO = 32  # periods; with more, picking two is quicker than a product


@dataclass(frozen=True)
class Layout:
    """The cells (g, t) of a design, by cohort and then period. It can be sent to a worker."""

    panel: Panel
    control: str
    base: str
    cohort: Ints
    period: Ints
    against: Ints
    """The period that each cell is compared with; under `base="mean"` the last of those."""

    @classmethod
    def of(cls, panel: Panel, control: str, base: str) -> Layout:
        shape = len(panel.cohorts), len(panel.periods)
        if shape[0] * shape[1] > MAX_CELLS:
            raise DidmatchError(
                f"{count(shape[0], 'cohort')} by {count(shape[1], 'period')} is beyond the limit "
                f"of {MAX_CELLS:,} cells. Coarsen {panel.time!r}, as from days to months, or keep "
                "a range of it with subset=."
            )
        cohort, period = np.indices(shape).reshape(2, -1)
        last = panel.clean[cohort] - 1
        against = np.where((period < panel.onset[cohort]) & (base == "varying"), period - 1, last)
        keep = {"last": period != last, "mean": period > last, "varying": period > 0}[base]
        return cls(panel, control, base, cohort[keep], period[keep], against[keep])

    def __len__(self) -> int:
        return len(self.cohort)

    @property
    def is_treated(self) -> Mask:
        return self.period >= self.panel.onset[self.cohort]

    def of_cohort(self, cohort: int) -> Ints:
        return np.arange(*np.searchsorted(self.cohort, [cohort, cohort + 1]))

    def labels(self, cells: list[int]) -> list[tuple[Any, Any]]:
        """Cells under the user's labels."""
        cohorts, periods = (
            self.panel.cohorts[self.cohort[cells]],
            self.panel.periods[self.period[cells]],
        )
        return list(zip(cohorts.tolist(), periods.tolist(), strict=True))

    def contrasts(self, cells: Ints) -> Floats:
        """Periods x cells: an outcome path times this is the change that each cell compares."""
        periods, against = np.arange(len(self.panel.periods))[:, None], self.against[cells]
        before = periods <= against if self.base == "mean" else periods == against
        return (periods == self.period[cells]) - before / before.sum(axis=0)

    def changes(self, cells: Ints, units: Rows) -> Floats:
        """Cells x units: the change in outcome that each cell compares."""
        y = (self.panel.y[units] if isinstance(units, slice) else self.panel.y.take(units, 0)).T
        if self.base == "mean" or len(y) <= _MULTIPLIED_UP_TO:
            return self.contrasts(cells).T @ y
        against = self.against[cells]
        changes = y[self.period[cells]]
        changes -= y[against[:1] if (against == against[0]).all() else against]
        return changes

    def increments(self, cells: Ints) -> Floats:
        """Steps x cells: how much of each change from one period to the next a cell holds."""
        return np.round(-np.cumsum(self.contrasts(cells), axis=0)[:-1], 14)

    def pool(self, cohort: int, through: int) -> tuple[int, ...]:
        """The groups that may serve as this cohort's controls up to a period."""
        if self.control == "never":
            return (self.panel.never,)
        return tuple(g for g in np.flatnonzero(self.panel.clean > through).tolist() if g != cohort)

    def pools(self, cohort: int, at_least: int = 0) -> dict[tuple[int, ...], Ints]:
        """The cohort's cells by the groups untreated in their periods, and through `at_least`."""
        cells = self.of_cohort(cohort)
        if self.control == "never":
            return {self.pool(cohort, 0): cells}
        through = np.maximum(np.maximum(self.period[cells], self.against[cells]), at_least)
        found: dict[tuple[int, ...], list[Ints]] = {}
        treated = np.searchsorted(self.panel.clean, through, "right")
        for _, first in zip(*np.unique(treated, return_index=True), strict=True):
            own = cells[treated == treated[first]]
            found.setdefault(self.pool(cohort, through[first]), []).append(own)
        return {pool: np.sort(np.concatenate(parts)) for pool, parts in found.items()}
