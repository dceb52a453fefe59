"""Which cells a staggered design has, and each one's base period and controls."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._errors import DidmatchError, count
from didmatch._inference.cells import MAX_CELLS
from didmatch._panel.panel import Panel
from didmatch._types import Floats, Ints, Mask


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
                f"of {MAX_CELLS:,} cells. Coarsen {panel.time!r}, or choose some with periods=."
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
        return np.flatnonzero(self.cohort == cohort)

    def contrasts(self, cells: Ints) -> Floats:
        """Periods x cells: an outcome path times this is the change that each cell compares."""
        periods, against = np.arange(len(self.panel.periods))[:, None], self.against[cells]
        before = periods <= against if self.base == "mean" else periods == against
        return (periods == self.period[cells]) - before / before.sum(axis=0)

    def increments(self, cells: Ints) -> Floats:
        """Steps x cells: how much of each change from one period to the next a cell holds."""
        return np.round(-np.cumsum(self.contrasts(cells), axis=0)[:-1], 14)

    def pool(self, cohort: int, through: int) -> tuple[int, ...]:
        """The groups that may serve as this cohort's controls up to a period."""
        if self.control == "never":
            return (self.panel.never,)
        return tuple(int(g) for g in np.flatnonzero(self.panel.clean > through) if g != cohort)

    def pools(self, cohort: int, at_least: int = 0) -> dict[tuple[int, ...], Ints]:
        """The cohort's cells by the groups untreated in their periods, and through `at_least`."""
        found: dict[tuple[int, ...], list[int]] = {}
        for cell in self.of_cohort(cohort):
            through = max(self.period[cell], self.against[cell], at_least)
            found.setdefault(self.pool(cohort, through), []).append(cell)
        return {pool: np.array(cells) for pool, cells in found.items()}
