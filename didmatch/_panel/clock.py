"""The periods of a panel: putting numbers, dates and text in order, and placing dates on them."""

from __future__ import annotations

import datetime
import functools
import numbers
import re
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, show
from didmatch._input.columns import Codes, is_number
from didmatch._types import Floats, Ints

MAX_PERIODS = 100_000

_NUMBER, _DATE, _ORDERED = "numbers", "dates", "categories"
_EPOCH = datetime.datetime(1970, 1, 1)
_PART_OF_YEAR = re.compile(r"(?P<year>\d{4})[ -/]?(?P<kind>[qmhw])(?P<part>\d\d?)")
_YEAR_LAST = re.compile(r"(?P<kind>[qh])(?P<part>\d)[ -/]?(?P<year>\d{4})")
_FORMATS = ("%Y %m %d", "%Y %m", "%d %b %Y", "%b %d %Y", "%b %Y", "%d%b%Y", "%d %b %y")


@dataclass(frozen=True)
class Clock:
    """The distinct periods in order, under the user's own labels."""

    name: str
    labels: pd.Index
    keys: Floats
    """Each period as a number: itself, or days since 1970."""
    kind: str
    day_first: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_numeric(self) -> bool:
        return self.kind == _NUMBER

    @property
    def is_dated(self) -> bool:
        return self.kind == _DATE

    @property
    def ticks(self) -> Floats:
        """What event time is measured on: the numbers themselves, or a count of periods."""
        return self.keys if self.is_numeric else np.arange(len(self), dtype=np.float64)

    @property
    def steps(self) -> Ints:
        """Each period on the coarsest regular grid through all, so that lags see gaps."""
        ticks = self.keys
        if self.kind == _DATE:
            days = np.floor(ticks).astype("int64").astype("datetime64[D]")
            ticks = days.astype("datetime64[M]").astype("int64").astype(np.float64)
        gaps = np.diff(ticks)
        if len(gaps) == 0 or gaps.min() == 0 or (gaps % 1).any() or gaps.sum() > 1e9:
            return np.arange(len(self))
        return (ticks - ticks[0]).astype(np.int64) // np.gcd.reduce(gaps.astype(np.int64))

    @property
    def elapsed(self) -> Floats:
        """The time from the first period to each, in steps."""
        return self.keys - self.keys[0] if self.is_numeric else self.steps.astype(np.float64)

    @property
    def unit(self) -> str:
        """What event time counts, in the plural."""
        return f"units of {self.name!r}" if self.is_numeric else "periods"

    @property
    def description(self) -> str:
        return self.describe(np.arange(len(self)))

    def describe(self, periods: Ints) -> str:
        """How these periods were read, and from when to when they run."""
        return f"{self.kind}, {show(self.labels[periods[0]])} to {show(self.labels[periods[-1]])}"

    def keys_of(self, labels: Iterable[Any], role: str) -> Floats:
        """Other dates on the same scale as `keys`. Infinite ones stay so."""
        keys = []
        for label in labels:
            kind, key = _read(label, self.day_first)
            if self.kind == _ORDERED and label in self.labels:
                kind, key = _ORDERED, self.labels.get_loc(label)
            elif kind == _NUMBER and (np.isinf(key) or (key == 0 and not self.is_numeric)):
                kind, key = self.kind, np.inf
            if kind != self.kind:
                raise DidmatchError(
                    f"{role} holds {show(label)!r} ({type(label).__name__}), but the periods in "
                    f"{self.name!r} look like {show(self.labels[0])!r}. Write both the same way."
                )
            keys.append(key)
        return np.array(keys, dtype=np.float64)


def read_clock(column: Codes, name: str, ordered: bool) -> tuple[Clock, Ints]:
    """Order a time column. Returns the periods, and each row's position among them."""
    labels, day_first = column.labels, False
    if len(labels) > MAX_PERIODS:
        raise DidmatchError(
            f"{name!r} has {len(labels):,} distinct values, beyond the limit of {MAX_PERIODS:,} "
            "periods. If it is a timestamp, round it to the day, month or year; if it is the "
            "unit, write the unit first: unit + time."
        )
    if is_number(labels):
        kind, keys = _NUMBER, labels.to_numpy(dtype=np.float64)
    else:
        readings = {first: _read_all(labels, first) for first in (False, True)}
        found = {first: reading for first, reading in readings.items() if reading is not None}
        if found:
            _check_unambiguous([keys for _, keys in found.values()], labels, name)
            day_first, (kind, keys) = next(iter(found.items()))
        elif ordered:
            kind, keys = _ORDERED, np.arange(len(labels), dtype=np.float64)
        else:
            raise _unreadable(labels, name)
    finite = np.isfinite(keys)
    distinct, first = np.unique(keys[finite], return_index=True)
    labels = labels[finite][first]
    if kind == _NUMBER and (labels.dtype.kind not in "iuf" or not finite.all()):
        labels = pd.Index(distinct if (distinct % 1).any() else distinct.astype(np.int64))
    position = np.where(finite, np.searchsorted(distinct, keys), -1)
    unchanged = np.array_equal(position, np.arange(len(keys)))
    codes = column.codes if unchanged else column.spread(position, -1)
    return Clock(name, labels, distinct, kind, day_first), codes


def _read_all(labels: pd.Index, day_first: bool) -> tuple[str, Floats] | None:
    read = []
    for label in labels:
        read.append(_read(label, day_first))
        if not read[-1][0] or read[-1][0] != read[0][0]:
            return None
    return (read[0][0] if read else _NUMBER), np.array([key for _, key in read], dtype=np.float64)


def _check_unambiguous(readings: list[Floats], labels: pd.Index, name: str) -> None:
    """Day first or month first does not matter unless it changes the order."""
    ranks = [np.unique(keys, return_inverse=True)[1] for keys in readings]
    if (differs := ranks[0] != ranks[-1]).any():
        raise DidmatchError(
            f"{name!r} holds dates such as {labels[differs.argmax()]!r} that could be day first "
            "or month first, and their order depends on which. Write them as 2004-01-31."
        )


def _unreadable(labels: pd.Index, name: str) -> DidmatchError:
    def kind(label: Any) -> str:
        return _read(label, False)[0] or _read(label, True)[0]

    usual = statistics.mode(map(kind, labels[:100]))
    odd = next((label for label in labels if kind(label) != usual or not usual), labels[0])
    return DidmatchError(
        f"{name!r} is the period, but its value {show(odd)!r} ({type(odd).__name__}) cannot be "
        "put in order with the rest. Use numbers, dates, text such as 2004Q1, or an ordered "
        "categorical; and write the unit first: unit + time."
    )


def _read(label: Any, day_first: bool) -> tuple[str, float]:
    """The kind of period that a label names and its place in time; "" if it names none."""
    if isinstance(label, pd.Period):
        label = label.start_time
    if isinstance(label, datetime.date | np.datetime64):
        label = pd.Timestamp(label).tz_localize(None)
        return _DATE, (label.to_datetime64() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    if isinstance(label, numbers.Real):
        return _NUMBER, float(label)
    return _read_text(str(label).strip().lower(), day_first)


@functools.lru_cache(maxsize=4096)
def _read_text(text: str, day_first: bool) -> tuple[str, float]:
    if re.fullmatch(r"[+-]?(\d+\.?\d*|inf)", text):
        return _NUMBER, float(text)
    if (date := _date(text, day_first)) is not None:
        return _DATE, (date.replace(tzinfo=None) - _EPOCH) / datetime.timedelta(days=1)
    if wave := re.fullmatch(r"(wave|round|period|year|week|t|w|y|p|fy)[ _]?(\d+)", text):
        return f"text such as {wave[1]}1", float(wave[2])
    return "", np.nan


def _date(text: str, day_first: bool) -> datetime.datetime | None:
    if found := _PART_OF_YEAR.fullmatch(text) or _YEAR_LAST.fullmatch(text):
        year, before = int(found["year"]), int(found["part"]) - 1
        if found["kind"] == "w" and year > 1:
            return datetime.datetime(year, 1, 1) + datetime.timedelta(weeks=before)
        text = f"{year}-{before * {'h': 6, 'q': 3}.get(found['kind'], 1) + 1}"
    try:
        return datetime.datetime.fromisoformat(text.upper())
    except ValueError:
        text = re.sub(r"[ t]0?0:00(:00)?$| 12:00(:00)? am$", "", text)
    words = re.sub(r"[-/.,\s]+", " ", text)
    words = re.sub(r"([a-z]{3})[a-z]+", r"\1", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", words))
    order = "%d %m" if day_first else "%m %d"
    for pattern in (*_FORMATS, "%m %Y", f"{order} %Y", f"{order} %y", "%b %y"):
        try:
            return datetime.datetime.strptime(words, pattern)
        except ValueError:
            continue
    return None
