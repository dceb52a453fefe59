"""The event studies of `i()` terms, and which of several is the fit's own."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import count, listing
from didmatch._estimators.regression.estimability import Identified
from didmatch._estimators.regression.indicators import Timeline
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.timing import Frame
from didmatch._inference.estimates import Estimates
from didmatch._input.columns import is_number
from didmatch._numerics.groups import is_nested
from didmatch._types import Mask


@dataclass(frozen=True)
class Event:
    """The coefficients of one `i()`, by time."""

    timeline: Timeline
    rows: Estimates
    names: pd.Index
    """Of those rows' columns."""

    @property
    def placebos(self) -> list[str]:
        return list(self.names[self.rows.placebo])

    @property
    def lost(self) -> str:
        """For the top of the summary."""
        missing = np.isnan(self.rows.values)
        if not missing.any():
            return ""
        return (
            f"The event study has no estimate at {missing.sum():,} of "
            f"{count(len(missing), 'time')} ({listing(self.rows.index[missing])})."
        )

    @property
    def unanchored(self) -> str:
        if len(self.rows.reference) < 2:
            return ""
        return f"it has several reference periods ({listing(self.rows.reference)})"

    def unit(self, model: Model, frame: Frame | None) -> str:
        """What event time counts, if in some unit it moves with the clock."""
        if frame is None or not self.timeline.term.is_relative:
            return ""
        first = _is_on(model, self.names[0]).argmax()
        rows = np.flatnonzero(frame.unit.codes == frame.unit.codes[first])
        variable, times = self.timeline.term.variables[0], self.timeline.term.times
        assert times is not None
        event = times.to_numpy(float)[variable.values[model.rows][rows]]
        dates = frame.clock.ticks[frame.period[rows]] - event
        return frame.clock.unit if len(rows) > 1 and np.ptp(dates) < 1e-6 else ""


def event_studies(
    model: Model, rows: Estimates, identified: Identified, frame: Frame | None
) -> list[Event]:
    found = (_event_study(timeline, rows, identified) for timeline in model.timelines)
    return [_with_bins(event, model, frame) for event in found if event]


def standing_out(events: list[Event]) -> Event | None:
    """Time since adoption comes before a variable's effect by period, and that before mere levels.

    Between equals, as i(year, treated) and i(year, income), only the user can choose.
    """
    terms = [event.timeline.term for event in events]
    ranks = [2 if term.is_relative else len(term.variables) - 1 for term in terms]
    best = [event for event, rank in zip(events, ranks, strict=True) if rank == max(ranks)]
    return best[0] if len(best) == 1 else None


def _event_study(timeline: Timeline, rows: Estimates, identified: Identified) -> Event | None:
    """Placebos are the negative times, or those before the reference. A lost time is NaN."""
    names = pd.Index(timeline.names)
    at = rows.index.get_indexer(names)
    estimated = timeline.times[at >= 0]
    if len(estimated) == 0:
        return None
    omitted = timeline.times[names.isin(identified.references)]
    reference = tuple(sorted(t for t in (*timeline.reference, *omitted) if _is_near(t, estimated)))
    shown = (at >= 0) | (names.isin(identified.lost) & _is_near(timeline.times, estimated))
    times, at = timeline.times[shown], at[shown]
    relative = is_number(times) and min(times.min(), *reference, 0) < 0 <= times.max()
    start = 0 if relative else max(reference, default=times[0])
    taken = rows.take(np.maximum(at, 0))
    study = replace(
        taken,
        index=times,
        values=np.where(at >= 0, taken.values, np.nan),
        spread=taken.spread.blank(at < 0),
        beside={name: other and other.blank(at < 0) for name, other in taken.beside.items()},
        lone=None if taken.lone is None else taken.lone & (at >= 0),
        kind="event",
        reference=reference,
        placebo=np.asarray(times < start),
        binned=timeline.binned[shown],
    )
    return Event(timeline, study, names[shown])


def _is_near(time: Any, times: pd.Index) -> Any:
    """A code such as -1000 for the never treated is no point in time."""
    if not is_number(times):
        return True
    reach = max(times.max() - times.min(), 2)
    return (times.min() - reach <= time) & (time <= times.max() + reach)


def _with_bins(event: Event, model: Model, frame: Frame | None) -> Event:
    """An end that some unit is at in several periods was binned before the fit."""
    if frame is None or not event.timeline.term.is_relative or event.rows.binned is None:
        return event
    binned: Mask = event.rows.binned.copy()
    for end in (0, -1):
        rows = np.flatnonzero(_is_on(model, event.names[end]))
        binned[end] |= not is_nested(frame.unit.codes[rows], len(frame.unit), frame.period[rows])
    return replace(event, rows=replace(event.rows, binned=binned))


def _is_on(model: Model, name: str) -> Mask:
    column = next(own for own in (*model.columns, *model.endogenous) if own.name == name)
    tests = (values != 0 if level is None else values == level for values, level in column.parts)
    return functools.reduce(operator.and_, tests)
