"""Which test of the placebos a result gets, and on which rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from didmatch._backend import Fitted
from didmatch._errors import DidmatchError, warn
from didmatch._inference.cells import aggregate
from didmatch._inference.estimates import Estimates
from didmatch._inference.wald import WaldTest, largest_t, wald
from didmatch._types import Ints

_UNITS_PER_PLACEBO = 5
_MOST_CELLS = 2_000  # that the default tests one by one


@dataclass(frozen=True)
class Pretrend:
    """The placebos of a fit as it is viewed."""

    fitted: Fitted
    view: Estimates
    event: Estimates | None
    """The view itself if it is an event study, or else the one that goes with it."""
    seed: int

    @property
    def default(self) -> str:
        """The Wald test where it holds its level, and for conventional errors."""
        fitted = self.fitted
        if self.view.is_adjusted:
            return "max"
        is_wide = fitted.cells is not None and fitted.cells.placebo.sum() > _MOST_CELLS
        return "max" if fitted.pretest_df is not None or is_wide else "wald"

    def run(self, test: str | None) -> WaldTest:
        rows, tested = self._placebos(test or self.default)
        if rows is None:
            raise DidmatchError(
                "There are no placebo effects to test. They need two periods before adoption, "
                'base="last" or "varying", and a design, sunab() or i().'
            )
        if (test or self.default) == "max":
            return largest_t(rows, tested, self.fitted.pretest_df or np.inf, self.seed)
        if _too_thin(rows, tested):
            warn(
                "There are too few treated units for so many placebos: this test rejects far too "
                'often. Use pretrend(test="max"), or test fewer, as with aggregate("event", '
                "window=(-3, 0)).pretrend()."
            )
        k = len(tested)
        return wald(rows.take(tested), np.eye(k), np.zeros(k), self.fitted.is_regression)

    def remark(self) -> str | None:
        """For the summary; None if there are no placebos."""
        rows, tested = self._placebos(self.default)
        if rows is None:
            return None
        if self.default == "wald" and _too_thin(rows, tested):
            return "not shown: too few treated units for so many placebos"
        try:
            return str(self.run(None))
        except DidmatchError:
            return "not available: too few units or clusters for the placebos"

    def _placebos(self, test: str) -> tuple[Estimates | None, Ints]:
        """The largest |t| is of the event study; Wald's test is of the view, or else the cells."""
        rows, cells = self.event, self.fitted.cells
        by_cell = test == "wald" and cells is not None and cells.listed is None
        if by_cell and self.view.placebo is not None:
            rows = self.view
        elif by_cell and cells is not None and cells.placebo.any():
            rows = aggregate(cells, "cells")[0]
        if rows is None or (rows := rows.placebos) is None:
            return None, np.zeros(0, dtype=np.intp)
        tested = np.flatnonzero((rows.se > 0) & np.isfinite(rows.values))
        return rows if len(tested) else None, tested


def _too_thin(rows: Estimates, tested: Ints) -> bool:
    """Whether some placebos' covariance rests on too few treated units for a Wald test."""
    if rows.treated is None or rows.is_adjusted:
        return False
    cohort = rows.index.codes[0][tested] if rows.kind == "cells" else np.zeros_like(tested)
    return bool((rows.treated[tested] < _UNITS_PER_PLACEBO * np.bincount(cohort)[cohort]).any())
