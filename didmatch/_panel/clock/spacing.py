"""The regular grid that periods lie on, so that lags and event time see a period that is absent."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from didmatch._panel.clock.notation import DAY
from didmatch._types import Floats, Ints

YEAR = 365.25


class _Unit(NamedTuple):
    noun: str
    adverb: str
    days: float
    slack: float = 0.21
    """How far, in steps, a gap may lie from a whole number of steps."""


_YEAR = _Unit("year", "yearly", YEAR)
_HALF = _Unit("half-year", "half-yearly", YEAR / 2)
_THIRD = _Unit("third of a year", "every 4 months", YEAR / 3)
_QUARTER = _Unit("quarter", "quarterly", YEAR / 4)
_MONTH = _Unit("month", "monthly", YEAR / 12)
_HALF_MONTH = _Unit("half-month", "twice a month", YEAR / 24)
_WEEK = _Unit("week", "weekly", 7, slack=0.3)
_DAY = _Unit("day", "daily", 1)
_WEEKDAY = _Unit("weekday", "weekdays", 1)
_HOUR = _Unit("hour", "hourly", 1 / 24)
_MINUTE = _Unit("minute", "every minute", 60 / DAY)
_SECOND = _Unit("second", "every second", 1 / DAY)
_BY_MONTHS = {12: _YEAR, 6: _HALF, 3: _QUARTER, 1: _MONTH}
_BY_SECONDS = {7 * DAY: _WEEK, DAY: _DAY, 3600: _HOUR, 60: _MINUTE, 1: _SECOND}


@dataclass(frozen=True)
class Spacing:
    """Where each period lies on a grid, and what one step of it is."""

    steps: Ints
    """From 0. Without a regular grid they count the periods."""
    name: str
    unit: str = "periods"
    """What the steps count, in the plural."""
    length: float = 0.0
    """Of one step, on the scale of the periods' keys; 0 without a regular grid."""
    months: int = 0
    """The months in one step, if the periods keep to one day of the month."""
    is_calendar: bool = False
    """For numbers: they stand for dates, and are placed by steps of the calendar."""

    @property
    def absent(self) -> int:
        return int(self.steps[-1]) + 1 - len(self.steps) if len(self.steps) else 0


def counted(size: int, name: str) -> Spacing:
    """No grid: each period is one step after the one before it."""
    return Spacing(np.arange(size), name)


def _grid(gaps: Floats | Ints, unit: _Unit) -> Spacing:
    """The coarsest grid through periods that lie whole numbers of this unit apart."""
    whole = np.round(gaps).astype(np.int64)
    stride = int(np.gcd.reduce(whole))
    steps = np.concatenate([[0], np.cumsum(whole // stride)])
    plural = "thirds of a year" if unit == _THIRD else f"{unit.noun}s"
    if stride == 1:
        return Spacing(steps, unit.adverb, plural, unit.days)
    several = f"{stride:,} {plural}"
    return Spacing(steps, f"every {several}", f"steps of {several}", stride * unit.days)


def _exact_grid(gaps: Ints, units: dict[int, _Unit]) -> Spacing:
    stride = int(np.gcd.reduce(gaps))
    size = next(size for size in units if stride % size == 0)
    return _grid(gaps // size, units[size])


def _is_filled(spacing: Spacing) -> bool:
    """Whether enough periods are neighbours to show that the grid is real."""
    neighbours = np.diff(spacing.steps) == 1
    return bool(
        neighbours.any() and (neighbours.mean() >= 0.5 or spacing.absent <= len(neighbours))
    )


def _near_grid(gaps: Floats, units: tuple[_Unit, ...]) -> Spacing | None:
    """The first unit of which every gap, in days, is nearly a whole number."""
    for unit in units:
        exact = gaps / unit.days
        whole = np.round(exact)
        drift = abs(exact.sum() - whole.sum()) - 0.005 * whole.sum()
        is_near = max(np.abs(exact - whole).max(), drift) <= unit.slack
        if whole.min() >= 1 and is_near and _is_filled(spacing := _grid(whole, unit)):
            return spacing
    return None


def are_years(keys: Floats) -> bool:
    return bool(len(keys) > 0 and keys[0] >= 1000 and keys[-1] < 3000)


def of_counts(keys: Floats, name: str, unit: str = "periods") -> Spacing:
    """Whole numbers, on the coarsest grid through all of them."""
    gaps = np.diff(keys)
    if len(gaps) == 0 or gaps.sum() > 1e9 * np.gcd.reduce(np.minimum(gaps, 2**62).astype(np.int64)):
        return counted(len(keys), name)
    grid = _grid(gaps, _DAY)
    if grid.length == 1:
        return Spacing(grid.steps, name, unit, 1.0)
    several = f"steps of {grid.length:,.0f}"
    return Spacing(grid.steps, f"{name} in {several}", f"{several} {unit}", grid.length)


def of_numbers(keys: Floats) -> Spacing:
    """Years, counts, fractions of years, or days counted from some origin."""
    gaps = np.diff(keys)
    if len(gaps) == 0:
        return counted(len(keys), "numbered")
    if (keys % 1).any():
        return _of_fractional_years(keys) or _of_fractions(keys)
    if are_years(keys):
        return _grid(gaps, _YEAR._replace(days=1))
    return _of_day_counts(keys) or of_counts(keys, "numbered")


def _of_fractional_years(keys: Floats) -> Spacing | None:
    is_coarse = len(keys) > 8 and rounding_of(keys) > 0.004  # two decimals blur half a week
    week = _WEEK._replace(slack=0.49) if is_coarse else _WEEK
    units = (_HALF, _THIRD, _QUARTER, _MONTH, _HALF_MONTH, week, _DAY)
    grid = _near_grid(np.diff(keys) * YEAR, units) if are_years(keys) else None
    if grid is None or grid.length > YEAR / 2:
        return None
    name = f"{grid.name}, in fractions of a year"
    return replace(grid, name=name, length=grid.length / YEAR, is_calendar=True)


def _of_fractions(keys: Floats) -> Spacing:
    """A step that divides every gap: exactly, or but for rounding in a long, full series."""
    gaps = np.diff(keys)
    whole = np.round(gaps / gaps[gaps < 1.3 * gaps.min()].mean())
    if whole.sum() > 1e9:
        return counted(len(keys), "irregular numbers")
    grid, length = _grid(whole, _DAY), float(gaps.sum() / whole.sum())
    error = np.abs(keys - keys[0] - grid.steps * length).max()
    rounding = rounding_of(keys) if len(keys) > 3 and _is_filled(grid) else 0.0
    if error > max(1e-4 * length, min(2 * rounding, 0.13 * length)):
        return counted(len(keys), "irregular numbers")
    for denominator in (12, 60, 1000):  # the step that was meant, such as a twelfth
        simple = float(Fraction(length).limit_denominator(denominator))
        if simple and abs(simple - length) * grid.steps[-1] <= min(2 * error, 0.25 * length):
            length = simple
            break
    return Spacing(grid.steps, f"numbered in steps of {length:.3g}", length=length)


def rounding_of(values: Floats) -> float:
    """How far numbers may lie from what they stand for, given their decimals or a float32."""
    values = values[np.isfinite(values)]
    single = 1.2e-7 * np.abs(values).max(initial=0)
    for decimals in range(1, 7):
        if np.abs(values - np.round(values, decimals)).max(initial=0) <= single:
            return float(0.5 * 10.0**-decimals + single)
    return float(single)


def _of_day_counts(keys: Floats) -> Spacing | None:
    """Months, quarters or years whose unequal lengths show in a count of days or seconds."""
    gaps = np.diff(keys)
    if np.ptp(gaps) == 0 or len(keys) < (3 if keys[0] >= 10_000 else 4):
        return None
    for per_day in (1, DAY, 1e3 * DAY, 1e6 * DAY, 1e9 * DAY):
        days = gaps / per_day
        if (days % 1).any() or not (days % days.min()).any() or days.max() > 1e6:
            continue
        if np.gcd.reduce(days.astype(np.int64)) > 1:  # 30, 90, 180 are whole steps of their own
            continue
        for unit in (_YEAR, _HALF, _QUARTER, _MONTH):
            grid = _near_grid(days, (unit._replace(slack=2.5 / unit.days),))
            if grid is not None and grid.length == unit.days:
                name = f"{grid.name}, in counts of {'days' if per_day == 1 else 'seconds'}"
                return replace(grid, name=name, length=grid.length * per_day, is_calendar=True)
    return None


def of_dates(keys: Floats, local: Floats) -> Spacing:
    """Dates, in days since 1970. `local` is the same by the local clock, if that differs."""
    if len(keys) < 2:
        return counted(len(keys), "dates")
    days, seconds = _days_of(local), np.round(np.diff(keys) * DAY).astype(np.int64)
    grid = None
    if seconds.min() > 0 and (seconds % DAY).any():
        grid = _of_opening_hours(local) or _if_filled(_exact_grid(seconds, _BY_SECONDS))
    if grid is None and (np.diff(days) > 0).all():
        grid = _of_months(days) or _of_days(days)
    units: tuple[_Unit, ...] = (_YEAR, _HALF, _QUARTER, _MONTH, _HALF_MONTH, _WEEK)
    if (seconds % DAY).any():
        units += (_DAY, _HOUR)
    if grid is None and (near := _near_grid(np.diff(keys), units)) is not None:
        grid = replace(near, name=f"about {near.name}")
    return grid or _in_distinct_months(days) or counted(len(keys), "irregular dates, counted")


def _days_of(local: Floats) -> Ints:
    """The day of each. Local midnights held in UTC move by an hour, which may cross a date."""
    since = local - local[0]
    if np.abs(since - np.round(since)).max() < 0.05:
        return (np.floor(local[0]) + np.round(since)).astype(np.int64)
    return np.floor(local).astype(np.int64)


def _if_filled(spacing: Spacing) -> Spacing | None:
    return spacing if _is_filled(spacing) else None


def month_of(days: Floats | Ints) -> Ints:
    """Months since January 1970."""
    dates = np.floor(days).astype(np.int64).astype("datetime64[D]")
    return dates.astype("datetime64[M]").astype(np.int64)


def first_day(months: Ints) -> Ints:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def _of_months(days: Ints) -> Spacing | None:
    """The same day of each month, or its last if it has no such day."""
    months = month_of(days)
    day, last = days - first_day(months), first_day(months + 1) - first_day(months) - 1
    if (day != np.minimum(day.max(), last)).any() or (np.diff(months) == 0).any():
        return None
    gaps = np.diff(months)
    stride = int(np.gcd.reduce(gaps))
    if gaps.min() > stride and stride % 12:  # March and October each year are not monthly
        return None
    return replace(_exact_grid(gaps, _BY_MONTHS), months=stride)


def _in_distinct_months(days: Ints) -> Spacing | None:
    gaps = np.diff(month_of(days))
    if gaps.min() < 1 or np.mean(gaps == 1) < 0.5:
        return None
    return replace(_grid(gaps, _MONTH), name="about monthly")


def _of_days(days: Ints) -> Spacing | None:
    """Every so many days; or daily but for the days of the week that are always left out."""
    gaps = np.diff(days)
    plain = _exact_grid(gaps * DAY, _BY_SECONDS)
    if plain.length == 1 and plain.absent and days[-1] - days[0] < 50 * len(days):
        weekday = (np.arange(days[0], days[-1]) + 3) % 7  # Monday is 0
        passes, seen = np.bincount(weekday, minlength=7), np.isin(range(7), (days + 3) % 7)
        closed = ~seen & (passes > [2, 2, 2, 2, 2, 1, 1])
        closed[5:] |= not seen[5:].any()
        if closed.any() and seen.sum() > 1:
            dates = days.astype("datetime64[D]")
            open_days = np.busday_count(dates[:-1], dates[1:], weekmask=(~closed).tolist())
            if (grid := _if_filled(_grid(open_days, _WEEKDAY))) is not None and grid.length == 1:
                return grid
    return _if_filled(plain)


def _of_opening_hours(local: Floats) -> Spacing | None:
    """The same few times on each of several days: the hours between them are no periods."""
    days, times = np.divmod(np.round(local * DAY).astype(np.int64), DAY)
    hours, hour, repeats = np.unique(times, return_inverse=True, return_counts=True)
    dates, date = np.unique(days, return_inverse=True)
    is_whole_day = np.ptp(np.diff(np.append(hours, hours[0] + DAY))) == 0
    is_repeated = repeats.min() > 1 and len(days) >= 1.5 * len(dates)
    if is_whole_day or not is_repeated or (np.diff(local) <= 0).any():
        return None
    daily = _of_days(dates) or counted(len(dates), "")
    steps = daily.steps[date] * len(hours) + hour
    name = f"{len(hours)} times a day"
    return _if_filled(Spacing(steps - steps[0], name, length=np.diff(hours).min() / DAY))
