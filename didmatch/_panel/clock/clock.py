"""The periods of a panel, in order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from didmatch._errors import show
from didmatch._panel.clock.notation import DATE, NUMBER, Moments, Notation
from didmatch._panel.clock.spacing import Spacing, are_years, first_day, month_of
from didmatch._types import Floats, Ints


@dataclass(frozen=True)
class Clock:
    """The distinct periods in order, under the user's own labels."""

    name: str
    labels: pd.Index
    keys: Floats
    """Each period as a rising number: itself, its count, or days since 1970."""
    read: Moments
    """What the labels themselves say."""
    spacing: Spacing
    notation: Notation
    categories: pd.Index | None = None
    """Of an ordered categorical whose order is all that is known, in use or not."""
    rivals: tuple[Clock, ...] = ()
    """Other readings with the same order. They matter only for placing other dates."""
    notes: tuple[str, ...] = ()
    """The guesses that a result should state."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def kind(self) -> str:
        return self.read.kind

    @property
    def is_numeric(self) -> bool:
        return self.kind == NUMBER

    @property
    def is_dated(self) -> bool:
        return self.kind == DATE

    @property
    def is_plain(self) -> bool:
        """Whether the periods are years or counts, whose differences are event time."""
        return self.is_numeric and not self.spacing.is_calendar

    @property
    def _is_fractions(self) -> bool:
        return self.is_numeric and self.spacing.is_calendar and self.spacing.length < 1

    @property
    def steps(self) -> Ints:
        """Each period on the coarsest regular grid through all, so that lags see gaps."""
        return self.spacing.steps

    @property
    def ticks(self) -> Floats:
        """What event time is measured on: plain numbers, years for their fractions, or steps."""
        if not self.is_plain:
            return self.steps * (self.spacing.length if self._is_fractions else 1.0)
        on_grid = self.keys[:1] + self.steps * self.spacing.length
        if (
            self.spacing.length
            and (self.keys % 1).any()
            and np.abs(on_grid - self.keys).max() > 1e-10
        ):
            return on_grid  # rounding must not split event times
        return self.keys

    @property
    def elapsed(self) -> Floats:
        """The time from the first period to each, in steps or, without a grid, in mean gaps."""
        if self.spacing.length or len(self) < 2:
            return self.steps.astype(np.float64)
        return (self.keys - self.keys[0]) / np.diff(self.keys).mean()

    @property
    def unit(self) -> str:
        """What event time counts, in the plural."""
        if self.is_plain or self._is_fractions:
            return "years" if are_years(self.keys) else f"units of {self.name!r}"
        is_agreed = all(rival.spacing.unit == self.spacing.unit for rival in self.rivals)
        return self.spacing.unit if is_agreed else "periods"

    @property
    def moments(self) -> pd.Index:
        """The periods as numbers or timestamps, for an axis."""
        if isinstance(self.labels, pd.DatetimeIndex | pd.PeriodIndex):
            return self.labels
        if self.is_dated:
            return pd.Index(np.round(self.keys * 86_400).astype(np.int64).astype("datetime64[s]"))
        are_whole = not (self.keys % 1).any() and np.abs(self.keys).max(initial=0) < 2**53
        return pd.Index(self.keys.astype(np.int64) if are_whole else self.keys)

    @property
    def description(self) -> str:
        """'monthly, 2003-07 to 2004-06'."""
        return self.describe(np.arange(len(self)))

    def describe(self, periods: Ints) -> str:
        """How the periods were read, and from when to when these of them run."""
        if len(periods) == 0:
            return "none"
        first, last = int(periods[0]), int(periods[-1])
        if first == last:
            return self.show(first)
        names = dict.fromkeys(clock.spacing.name for clock in (self, *self.rivals))
        if len(names) > 1:
            ends = show(self.labels[first]), show(self.labels[last])
        else:
            ends = self.show(first), self.show(last)
        text = f"{' or '.join(names)}, {ends[0]} to {ends[1]}"
        absent = int(self.steps[last] - self.steps[first]) - (last - first)
        return f"{text}, with {absent:,} absent" if absent else text

    def show(self, period: int) -> str:
        """A period as it was understood, which may not be how it was written."""
        label, start = self.labels[period], self.read.starts[period]
        if not self.is_dated or isinstance(label, pd.Period) or start % 1:
            return show(self.keys[period] if self.is_numeric and self.notation.code else label)
        if self.spacing.length == 7 and self.read.ends[period] > start:
            return show(label)
        month = month_of(self.read.starts[[period]])
        is_first = start == first_day(month)[0]
        is_months = is_first and (self.read.ends[period] - start >= 28 or self.spacing.months == 1)
        if is_months and 89 < self.read.ends[period] - start < 93:
            return f"{1970 + month[0] // 12}Q{month[0] % 12 // 3 + 1}"
        return str(np.datetime64(int(start), "D").astype("datetime64[M]" if is_months else "M8[D]"))
