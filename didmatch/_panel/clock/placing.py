"""The period in which a date falls: an adoption date, or one that an option names."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from didmatch._errors import DidmatchError, show
from didmatch._panel.clock.clock import Clock
from didmatch._panel.clock.guessing import DAYS, packed
from didmatch._panel.clock.notation import (
    CATEGORY,
    DATE,
    DAY,
    NUMBER,
    Moment,
    Moments,
    Notation,
    as_number,
)
from didmatch._panel.clock.spacing import are_years, first_day, month_of, rounding_of
from didmatch._types import Floats, Ints, Mask

_FAR = 2**28
_NEVER = re.compile(r"never([ _-]?treated)?")


@dataclass(frozen=True)
class Placed:
    """Where some dates fall on a clock."""

    period: Ints
    """The period that holds each date, or else the next. Past the end the grid is continued."""
    is_held: Mask
    """The date lies in that period, not before it."""
    is_inside: Mask
    """It lies in the period without being its label, as 15 November lies in 2003-11."""
    is_never: Mask
    """It is infinite, the word "never", or a 0 among periods that are not numbers."""

    @property
    def order(self) -> Floats:
        """Numbers that compare with the positions of periods as the dates do with the periods."""
        return np.where(self.is_never, np.inf, self.period - 0.5 * ~self.is_held)


def place(clock: Clock, dates: Iterable[Any], role: str) -> Placed:
    """Put dates on the clock. `role` names them in an error."""
    if len(clock) == 0:
        raise DidmatchError(f"{clock.name!r} is missing in every row.")
    dates = list(dates)
    found, errors = [], []
    for reading in (clock, *clock.rivals):
        try:
            found.append((reading, _place(reading, dates, role)))
        except DidmatchError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    (one, placed), (other, again) = found[0], found[-1]
    within = [np.minimum(own.period, len(clock)) for own in (placed, again)]
    if (differs := within[0] != within[1]).any():
        at = int(differs.argmax())
        raise DidmatchError(
            f"{role} holds {show(dates[at])!r}, which falls {_where(one, placed, at)}, but "
            f"{_where(other, again, at)}. Write it as the periods in {clock.name!r} are "
            "written, or write both as 2004-01-31."
        )
    return placed


def _where(clock: Clock, placed: Placed, at: int) -> str:
    start = np.datetime64(int(clock.read.starts[-1]), "D")
    reading = f"if {show(clock.labels[-1])!r} starts on {start}"
    if placed.period[at] >= len(clock):
        return f"after the end {reading}"
    word = "in" if placed.is_held[at] else "before"
    return f"{word} {show(clock.labels[placed.period[at]])!r} {reading}"


def _place(clock: Clock, dates: list[Any], role: str) -> Placed:
    moments = [_on_scale(clock, date, role) for date in dates]
    keys = _to_keys(clock, Moments.of(clock.kind, moments))
    is_never = np.isinf(keys)
    starts, ends = _bounds(clock)
    nudge = np.full(len(keys), 1e-9 * (ends > starts).any())  # bounds have rounding errors too
    if clock.is_numeric and len(clock) > 1:
        are_numbers = np.array([as_number(date) is not None for date in dates], dtype=bool)
        slack = _rounding(clock, keys[are_numbers])
        keys[are_numbers] = _unround(clock.keys, keys[are_numbers], slack)
        nudge[are_numbers] += slack * (ends > starts).any()
    is_label, nudged = np.isin(keys, clock.keys), keys + nudge
    period = np.where(
        is_label, np.searchsorted(clock.keys, keys), np.searchsorted(ends, nudged, "right")
    )
    is_late = period == len(clock)
    is_held = is_label | (~is_late & (starts[np.minimum(period, len(clock) - 1)] <= nudged))
    if (later := is_late & ~is_never).any() and len(clock) > 1:
        period[later] += _steps_beyond(clock, nudged[later], starts[-1], ends[-1])
    return Placed(period, is_held, is_held & ~is_label, is_never)


def _steps_beyond(clock: Clock, keys: Floats, start: float, end: float) -> Ints:
    """How many more periods would pass after the last one before each date falls due."""
    step = clock.spacing.length or clock.keys[-1] - clock.keys[-2]
    if end - start < 0.9 * step:
        steps = np.ceil(np.round((keys - end) / step, 1)) - 1
    elif clock.spacing.months:
        steps = (month_of(keys) - month_of(np.array([end]))) // clock.spacing.months
    else:
        steps = np.floor((keys - end) / step + 1e-6)
    return np.clip(steps, 0, _FAR).astype(np.intp)


def _on_scale(clock: Clock, date: Any, role: str) -> Moment:
    """A date as a moment of the clock's own kind."""
    number, never = as_number(date), Moment(clock.kind, np.inf, np.inf)
    if _NEVER.fullmatch(str(date).strip().lower()) or (number is not None and np.isinf(number)):
        return never
    if clock.categories is not None:
        return _category(clock, date, role)
    moment = clock.notation.read(date)
    if moment.kind == clock.kind:
        _check_october(clock, date, role)
        return moment
    if number == 0:
        return never
    if number is not None and (spelt := _number_as_period(clock, number)) is not None:
        return spelt
    if moment.kind == DATE and clock.is_numeric and are_years(clock.keys):
        return _date_as_year(clock, moment)
    raise _mismatch(clock, date, role)


def _mismatch(clock: Clock, date: Any, role: str) -> DidmatchError:
    return DidmatchError(
        f"{role} holds {show(date)!r} ({type(date).__name__}), but the periods in "
        f"{clock.name!r} look like {show(clock.labels[0])!r}. Write both the same way."
    )


def _category(clock: Clock, date: Any, role: str) -> Moment:
    assert clock.categories is not None
    names = [show(category) for category in clock.categories]
    if as_number(date) == 0 and show(date) not in map(show, clock.labels):
        return Moment(CATEGORY, np.inf, np.inf)
    if show(date) not in names:
        raise _mismatch(clock, date, role)
    return Moment(CATEGORY, names.index(show(date)), names.index(show(date)))


def _check_october(clock: Clock, date: Any, role: str) -> None:
    """As a number, the month 2004.10 has become 2004.1."""
    if isinstance(date, float) and f"{show(date)}0" in clock.labels and clock.notation.code:
        raise DidmatchError(
            f"{role} holds the number {show(date)}, which could be the period '{show(date)}' or "
            f"'{show(date)}0' of {clock.name!r}. Keep it as text, as the periods are."
        )


def _number_as_period(clock: Clock, number: float) -> Moment | None:
    """A number among periods that are not plain numbers: a code for a date, or for "later"."""
    if clock.is_dated:
        by_length = {1: [packed("m")], 3: [packed("q")]}.get(clock.spacing.months, [])
        for code in [DAYS, *(by_length if clock.notation.code is None else [])]:
            if (moment := Notation(code).read(number)).kind == DATE:
                return moment
        is_yearly = clock.spacing.months % 12 == 0 < clock.spacing.months
        if is_yearly and number % 1 == 0 and are_years(np.array([number])):
            return Notation().read(f"{number:.0f}m1")
    last = as_number(clock.labels[-1])
    if re.fullmatch(r"9{4,}", show(number)) or (last is not None and number > last):
        return Moment(clock.kind, clock.keys[-1] + _FAR, clock.keys[-1] + _FAR)
    return None


def _date_as_year(clock: Clock, moment: Moment) -> Moment:
    """A date among years, or among fractions of years in which a month is a twelfth."""
    month = month_of(np.array([moment.start]))
    first, following = first_day(month)[0], first_day(month + 1)[0]
    year = 1970 + (month[0] + (moment.start - first) / (following - first)) / 12
    if not clock.spacing.is_calendar:
        year = np.floor(year) + clock.keys[0] % 1
    return Moment(NUMBER, year, year)


def _to_keys(clock: Clock, dates: Moments) -> Floats:
    """Dates on the scale of the clock's keys, whatever the zones of either."""
    local, offsets = dates.starts.copy(), clock.read.offsets
    if np.isnan(offsets).any():
        return local
    is_universal = not np.array_equal(clock.keys, clock.read.starts)
    is_daily = len(clock) < 2 or np.diff(clock.keys).min() > 0.9
    is_instant = ~np.isnan(dates.offsets) & np.isfinite(local)
    is_instant[is_instant] = (local[is_instant] % 1 != 0) | (not is_daily)  # midnight is a date
    universal = local - dates.offsets

    def offset_at(times: Floats, periods: Floats) -> Floats:
        return offsets[np.maximum(np.searchsorted(periods, times + 1e-7) - 1, 0)]

    if is_universal:
        rising = np.maximum.accumulate(clock.read.starts)
        keys = np.where(is_instant, universal, local - offset_at(local, rising))
    else:
        keys = np.where(is_instant, universal + offset_at(universal, clock.keys - offsets), local)
    return np.round(keys * DAY, 3) / DAY


def _rounding(clock: Clock, keys: Floats) -> float:
    """How far apart a period and a number for it may lie, given how both were stored."""
    periods = clock.keys
    slack = 1.2e-7 * np.abs(periods).max()  # single precision
    if clock.spacing.length and (periods % 1).any():
        is_exact = np.ptp(np.diff(periods) / np.diff(clock.steps)) <= 2 * slack
        if clock.spacing.is_calendar or not is_exact:
            slack = max(rounding_of(periods), rounding_of(keys))
    return float(min(slack, 0.25 * np.diff(periods).min()))


def _unround(periods: Floats, keys: Floats, slack: float) -> Floats:
    """A number that differs from a period only by rounding is that period."""
    after = np.clip(np.searchsorted(periods, keys), 1, len(periods) - 1)
    nearest = periods[after - (keys - periods[after - 1] < periods[after] - keys)]
    is_fraction = (keys != np.round(keys)) | (nearest != np.round(nearest))
    return np.where(is_fraction & (np.abs(keys - nearest) <= slack), nearest, keys)


def _bounds(clock: Clock) -> tuple[Floats, Floats]:
    """Where each period starts and ends. A point in time ends where it starts."""
    keys, grid = clock.keys, clock.spacing
    if clock.is_numeric and grid.is_calendar and are_years(keys) and grid.length > 0.08:
        starts = np.floor(keys / grid.length + 0.25) * grid.length
        return starts, starts + grid.length
    if not clock.is_dated:
        return keys, keys
    if (clock.read.ends > clock.read.starts).all():
        return keys, np.minimum(clock.read.ends, np.append(keys[1:], np.inf))
    if len(keys) > 1 and np.diff(keys).min() < 0.9:
        return keys, keys + grid.length
    days, months = np.floor(keys), month_of(keys)
    if grid.months and (days == first_day(months)).all():
        fitting = (n for n in (12, 6, 3, 1) if grid.months % n == 0 and months[0] % n == 0)
        return days, first_day(months + next(fitting)).astype(np.float64)
    if grid.months and (days + 1 == first_day(months + 1)).all():
        return first_day(months + 1 - min(grid.months, 12)).astype(np.float64), days + 1
    if np.ptp(keys - days) > 0.9:  # local midnights in UTC, on either side of its own
        return keys, keys + 23 / 24
    are_mondays = grid.length == 7 and ((days + 3) % 7 == 0).all()
    return days, days + (7 if are_mondays else 1)
