"""From a column to its Clock: trying each notation, and refusing what reads two ways."""

import collections
from dataclasses import replace

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, listing, show
from didmatch._input.columns import Codes
from didmatch._panel.clock import spacing
from didmatch._panel.clock.clock import Clock
from didmatch._panel.clock.guessing import notations
from didmatch._panel.clock.notation import (
    CATEGORY,
    DATE,
    DAY,
    FISCAL_QUARTER,
    FISCAL_YEAR,
    NUMBER,
    SCHOOL_YEAR,
    Moments,
    Notation,
)
from didmatch._types import Floats, Ints

MAX_PERIODS = 100_000

_FIRST = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_UNITS = {SCHOOL_YEAR: "years", FISCAL_YEAR: "years", FISCAL_QUARTER: "quarters"}

_Reading = tuple[Clock, Ints]
"""A clock, and the position on it of each of the column's labels."""


def read_clock(
    column: Codes, name: str, ordered: bool = False, categories: pd.Index | None = None
) -> tuple[Clock, Ints]:
    """Order a time column. Returns the periods, and each row's position among them.

    `categories` are those of an ordered categorical, whose order always wins. With `ordered`,
    labels that name no periods are taken in the order in which they come.
    """
    labels = column.labels
    if len(labels) > MAX_PERIODS:
        raise DidmatchError(
            f"{name!r} has {len(labels):,} distinct values, beyond the limit of {MAX_PERIODS:,} "
            "periods. If it is a timestamp, round it to the day, month or year; if it is the "
            "unit, write the unit first: unit + time."
        )
    if categories is not None:
        clock, position = _in_declared_order(labels, name, categories)
    elif readings := _readings(labels, name):
        clock, position = _choose(readings, labels)
    elif ordered:
        clock, position = _of_categories(labels, name, labels)
    else:
        raise _unreadable(labels, name)
    is_unchanged = np.array_equal(position, np.arange(len(labels)))
    codes = column.codes if is_unchanged else column.spread(position, -1)
    return replace(clock, notes=tuple(_notes(clock))), codes


def _readings(labels: pd.Index, name: str) -> list[_Reading]:
    found = [_read(labels, name, notation) for notation in notations(labels, name)]
    readings = [reading for reading in found if reading is not None]
    usual = [reading for reading in readings if reading[0].notation.order != "ymd"]
    if not usual or len(usual) == len(readings):
        return readings
    year_first = readings[-1]  # rare, so it is a rival only where it alone gives a full grid
    if len(labels) > 5 and _is_full(year_first[0]) and not any(_is_full(c) for c, _ in usual):
        return [usual[0], year_first]
    return usual


def _is_full(clock: Clock) -> bool:
    return clock.spacing.length > 0 and clock.spacing.absent <= len(clock)


def _read(labels: pd.Index, name: str, notation: Notation) -> _Reading | None:
    is_period = np.ones(len(labels), dtype=bool)
    if labels.dtype.kind == "f":
        is_period = np.isfinite(labels.to_numpy())
    moments = Moments.read(labels[is_period], notation)
    if moments is None:
        return None
    keys = np.full(len(labels), np.inf)
    keys[is_period] = _keys(moments)
    finite = np.isfinite(keys)
    distinct, first = np.unique(keys[finite], return_index=True)
    moments = moments.take(np.isfinite(keys[is_period])).take(first)
    own = labels[finite][first]
    are_numbers = moments.kind == NUMBER and notation.code is None
    if are_numbers and (own.dtype.kind not in "iuf" or not finite.all()):
        is_whole = not (distinct % 1).any() and np.abs(distinct).max(initial=0) < 2**53
        own = pd.Index(distinct.astype(np.int64) if is_whole else distinct)
    clock = Clock(name, own, distinct, moments, _spacing(distinct, moments), notation)
    return _with_weeks(clock), np.where(finite, np.searchsorted(distinct, keys), -1)


def _keys(moments: Moments) -> Floats:
    """Local time, in which a day is a day; but UTC where summer time would bend or merge hours."""
    local, offsets = moments.starts, moments.offsets
    if moments.kind != DATE or len(local) < 2 or np.isnan(offsets).any() or np.ptp(offsets) == 0:
        return local
    seconds = np.round(local * DAY).astype(np.int64)
    universal = seconds - np.round(offsets * DAY).astype(np.int64)
    is_daily = np.ptp(seconds % DAY) == 0 or len(set(seconds // DAY)) == len(seconds)
    strides = [np.gcd.reduce(values - values[0]) for values in (seconds, universal)]
    keeps_local_hours = len(set(seconds)) == len(seconds) and strides[0] > strides[1]
    return local if is_daily or keeps_local_hours else universal / DAY


def _spacing(keys: Floats, moments: Moments) -> spacing.Spacing:
    if moments.kind == NUMBER:
        return spacing.of_numbers(keys)
    if moments.kind == DATE:
        return spacing.of_dates(keys, moments.starts)
    name = moments.kind if moments.kind in _UNITS else "numbered"
    return spacing.of_counts(keys, name, _UNITS.get(moments.kind, "periods"))


def _with_weeks(clock: Clock) -> Clock:
    """Numbered weeks start on 1 January, as Stata's do, or on ISO's Mondays."""
    lengths = clock.read.ends - clock.read.starts
    is_numbered = clock.is_dated and not isinstance(clock.labels, pd.PeriodIndex)
    if not (is_numbered and (lengths == 7).any() and lengths.max() < 10):
        return clock
    if clock.notation.iso_weeks:
        return clock
    notation = replace(clock.notation, iso_weeks=True)
    moments = Moments.read(clock.labels, notation)
    if moments is None:
        return clock
    grid = spacing.of_dates(moments.starts, moments.starts)
    iso = replace(clock, keys=moments.starts, read=moments, spacing=grid, notation=notation)
    if lengths.min() < 7:  # there is a week 53, in a year that has one by ISO
        return iso
    own = replace(clock.spacing, name=clock.spacing.name.removeprefix("about "))
    return replace(clock, spacing=own, rivals=(replace(iso, spacing=own),))


def _choose(readings: list[_Reading], labels: pd.Index) -> _Reading:
    """Two readings may stand together if they agree on the order and on the steps."""
    if len(readings) == 1:
        return readings[0]
    (one, position), (other, other_position) = readings
    if not np.array_equal(position, other_position):
        raise _two_ways(readings, labels, int((position != other_position).argmax()), "order")
    if np.array_equal(one.steps, other.steps):
        return replace(one, rivals=(other,)), position
    if one.notation.code is None and _is_full(one) != _is_full(other):
        # 01/12/2004 and 01/01/2005 are neighbouring months, not days a year apart.
        return (one if _is_full(one) else other), position
    first = int((one.steps != other.steps).argmax())
    raise _two_ways(readings, labels, int((position == first).argmax()), "spacing")


def _two_ways(readings: list[_Reading], labels: pd.Index, at: int, what: str) -> DidmatchError:
    (one, position), (other, other_position) = readings
    if one.notation.code is None or other.notation.code is None:
        firsts = sorted(_FIRST[clock.notation.order] for clock in (one, other))
        choice, remedy = " or ".join(firsts), "Write them as 2004-01-31"
    else:
        choice = f"{one.notation.code.name}, or {other.notation.code.name}"
        remedy = "Write them as 2004Q1, 2004H1 or 2004-01, or number the periods"
    return DidmatchError(
        f"{one.name!r} holds periods that could be {choice}, and their {what} depends on which: "
        f"{show(labels[at])!r} is {one.show(position[at])} ({one.description}) or "
        f"{other.show(other_position[at])} ({other.description}). {remedy}."
    )


def _in_declared_order(labels: pd.Index, name: str, categories: pd.Index) -> _Reading:
    """The calendar supplies the steps where it agrees with the categorical's order."""
    categories = categories if labels.isin(categories).all() else labels
    rank = categories.get_indexer(labels).argsort().argsort()
    try:
        agreeing = [r for r in _readings(labels, name) if np.array_equal(r[1], rank)]
        if agreeing:
            return _choose(agreeing, labels)
    except DidmatchError:
        pass  # the labels read two ways, but the categorical has settled their order
    return _of_categories(labels, name, categories)


def _of_categories(labels: pd.Index, name: str, categories: pd.Index) -> _Reading:
    places = categories.get_indexer(labels)
    order = places.argsort()
    keys = places[order].astype(np.float64)
    grid = spacing.of_counts(keys, "ordered categories")
    moments = Moments.points(CATEGORY, keys)
    return Clock(name, labels[order], keys, moments, grid, Notation(), categories), order.argsort()


def _notes(clock: Clock) -> list[str]:
    """What was guessed. Labels that speak for themselves need no note."""
    if len(clock) < 2:
        return []
    codes = [c.notation.code.name for c in (clock, *clock.rivals) if c.notation.code is not None]
    if codes:
        read_as = " or ".join(dict.fromkeys(codes))
        return [f"{clock.name!r} is read as {read_as}: {clock.description}."]
    if clock.spacing.is_calendar:
        return [f"{clock.name!r} is read as {clock.description}. Event time counts {clock.unit}."]
    if clock.kind in _UNITS or clock.is_dated:
        sooner = replace(clock.notation, first_year=2000)
        alone = [sooner.read(label).start for label in clock.labels[[0, -1]]]
        if alone[0] > alone[1] and isinstance(clock.labels[0], str):
            ends = listing(clock.labels[[0, -1]]).replace(", ", " to ")
            return [f"{clock.name!r} is read as two-digit years across a century: {ends}."]
    return []


def _unreadable(labels: pd.Index, name: str) -> DidmatchError:
    def kind(label: object) -> str:
        return Notation().read(label).kind or Notation(order="dmy").read(label).kind

    usual = collections.Counter(map(kind, labels[:100])).most_common(1)[0][0]
    odd = next((label for label in labels if kind(label) != usual or not usual), None)
    if odd is None:
        month_first = next(x for x in labels if not Notation(order="dmy").read(x).kind)
        day_first = next(x for x in labels if not Notation().read(x).kind)
        return DidmatchError(
            f"{name!r} mixes dates with the day first, such as {day_first!r}, and with the month "
            f"first, such as {month_first!r}. Write them as 2004-01-31."
        )
    return DidmatchError(
        f"{name!r} is the period, but its value {show(odd)!r} ({type(odd).__name__}) cannot be "
        "put in order with the rest. Use numbers, dates, text such as 2004Q1, or an ordered "
        "categorical; and write the unit first: unit + time."
    )
