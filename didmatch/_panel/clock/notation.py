"""One label as a stretch of time: a number, a date, a span such as 2004Q1, or a numbered wave."""

from __future__ import annotations

import datetime
import functools
import math
import numbers
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didmatch._types import Floats

NUMBER, DATE, CATEGORY = "numbers", "dates", "categories"
SCHOOL_YEAR, FISCAL_YEAR, FISCAL_QUARTER = "school years", "fiscal years", "fiscal quarters"
DAY = 86_400

_EPOCH = datetime.datetime(1970, 1, 1)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FISCAL = r"(?:fy|sy|ay|(?:fiscal|school|academic)(?: year)?)[ _'-]?"
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+|inf)")
_PARTS_OF_YEARS = [
    re.compile(rf"{_YEAR}[ :./_-]?(?P<kind>[qmhstwd])(?P<part>\d{{1,3}})"),
    re.compile(rf"(?P<kind>[qh])(?P<part>\d)[ ,'./_-]{{0,2}}{_YEAR}"),
    re.compile(rf"(?P<part>\d)(?P<kind>[qh])[ '-]?{_YEAR}"),
]
_MONTHS_IN = {"m": 1, "q": 3, "t": 4, "h": 6, "s": 6}
_TWO_YEARS = re.compile(rf"(?P<prefix>{_FISCAL})?{_YEAR} ?[-/–_] ?(?P<next>\d{{4}}|\d\d)")
_FISCAL_YEAR = re.compile(rf"{_FISCAL}(?P<year>\d{{1,4}})(?:[ _-]?q(?P<quarter>[1-4]))?")
_NUMBERED = re.compile(
    r"(wave|round|period|visit|time|year|quarter|month|week|day|t|w|y|p)[ _]?(\d+)"
)
_TIME_OF_DAY = re.compile(r"[ t](\d\d?):(\d\d)(?::(\d\d))?(?: ?([ap])m)?$")
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_OF = {name[:n]: at + 1 for at, name in enumerate(_MONTH_NAMES) for n in range(3, 10)}
_ORDERS = {
    **{"Ynn": "ymd", "Ybn": "ymd", "nbY": "dmy", "nbn": "dmy", "bnY": "mdy", "bnn": "mdy"},
    **{"Yn": "ym", "Yb": "ym", "nY": "my", "bY": "my", "bn": "my"},
}
"""By a date's shape, in which Y is four digits, n one or two, and b the name of a month."""


class Moment(NamedTuple):
    """Dates are in days since 1970 by the local clock. A point in time ends where it starts."""

    kind: str
    """Only moments of one kind can be compared. Empty if the label names no period."""
    start: float
    end: float
    offset: float = math.nan
    """Days by which the local clock is ahead of UTC, if the label has a zone."""


UNREADABLE = Moment("", math.nan, math.nan)


@dataclass(frozen=True)
class Code:
    """A pattern that spells a period only in the light of the whole column, as 200412 does."""

    name: str
    pattern: str
    template: str
    """Rewrites a match as text that speaks for itself, such as 2004m12."""
    number_format: str = ".0f"

    def spell(self, label: Any) -> str | None:
        text = str(label).strip()
        if (number := as_number(label)) is not None and self.number_format:
            text = format(number, self.number_format)
            if abs(float(text) - number) > 2e-4:  # more than single precision loses of a year
                return None
        elif number is not None and not isinstance(label, str):
            text = f"{number:.7g}"
        found = re.fullmatch(self.pattern, text)
        return found.expand(self.template) if found else None


TWO_DIGITS = Code("two-digit years across a century", r"(\d\d?)", r"'\1")


@dataclass(frozen=True)
class Notation:
    """The choices that a label leaves open, made once for a column."""

    code: Code | None = None
    order: str = "mdy"
    """Of month, day and year in a date such as 01/02/04."""
    first_year: int = 1941
    """Two-digit years are read in the hundred years that start here."""
    iso_weeks: bool = False

    def read(self, label: Any) -> Moment:
        if isinstance(label, pd.Period):
            start, end = _days(label.start_time), _days(label.end_time)
            return Moment(DATE, start, round(end * DAY) / DAY)
        if isinstance(label, datetime.date | np.datetime64):
            return _instant(pd.Timestamp(label))
        if self.code is not None and (text := self.code.spell(label)) is not None:
            return _read_text(text, self)
        if (number := as_number(label)) is not None:
            return Moment(NUMBER, number, number)
        return _read_text(" ".join(str(label).lower().split()), self)

    def year(self, digits: str) -> int:
        if len(digits) > 2:
            return int(digits)
        return self.first_year + (int(digits) - self.first_year) % 100


@dataclass(frozen=True)
class Moments:
    """Labels of one kind, as arrays of the fields of `Moment`."""

    kind: str
    starts: Floats
    ends: Floats
    offsets: Floats

    @classmethod
    def points(cls, kind: str, values: Any) -> Moments:
        values = np.asarray(values, dtype=np.float64)
        return cls(kind, values, values, np.full(len(values), np.nan))

    @classmethod
    def of(cls, kind: str, moments: list[Moment]) -> Moments:
        fields = np.array([moment[1:] for moment in moments], dtype=np.float64).reshape(-1, 3)
        return cls(kind, *fields.T)

    @classmethod
    def read(cls, labels: pd.Index, notation: Notation) -> Moments | None:
        """None unless every label is a period, and all are of one kind."""
        if labels.dtype.kind in "iufb" and notation.code is None:
            return cls.points(NUMBER, labels.to_numpy(dtype=np.float64))
        if isinstance(labels, pd.PeriodIndex):
            starts, ends = _days(labels.start_time), np.round(_days(labels.end_time) * DAY) / DAY
            return cls(DATE, starts, ends, np.full(len(labels), np.nan))
        if isinstance(labels, pd.DatetimeIndex):
            local = _days(labels.tz_localize(None))
            if labels.tz is None:
                return cls.points(DATE, local)
            offsets = np.round((local - _days(labels.tz_convert(None))) * DAY) / DAY
            return cls(DATE, local, local, offsets)
        moments: list[Moment] = []
        for label in labels:
            moments.append(notation.read(label))
            if not moments[-1].kind or moments[-1].kind != moments[0].kind:
                return None
        return cls.of(moments[0].kind if moments else NUMBER, moments)

    def take(self, which: Any) -> Moments:
        return Moments(self.kind, self.starts[which], self.ends[which], self.offsets[which])


def as_number(label: Any) -> float | None:
    """The label if it is a number, or text that spells one."""
    if isinstance(label, numbers.Real):
        return float(label)
    text = str(label).strip().lower()
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None


def _days(when: Any) -> Any:
    """A naive timestamp, or an index of them, in days since 1970."""
    whole, rest = np.divmod(when.to_numpy() - np.datetime64(0, "s"), np.timedelta64(1, "D"))
    seconds = np.minimum(rest / np.timedelta64(1, "s"), DAY - 0.002)  # 23:59:59.999... stays
    return (whole * DAY + seconds) / DAY


def _instant(when: pd.Timestamp) -> Moment:
    offset, local = when.utcoffset(), float(_days(when.tz_localize(None)))
    return Moment(DATE, local, local, math.nan if offset is None else offset.total_seconds() / DAY)


def _datetime(when: datetime.datetime) -> Moment:
    if when.tzinfo is not None or when.microsecond:
        return _instant(pd.Timestamp(when))
    local = (when - _EPOCH).total_seconds() / DAY
    return Moment(DATE, local, local)


def _span(start: datetime.datetime, end: datetime.datetime) -> Moment:
    day = datetime.timedelta(days=1)
    return Moment(DATE, (start - _EPOCH) / day, (end - _EPOCH) / day)


def _months(year: int, month: int, length: int) -> Moment:
    years, last = divmod(month - 1 + length, 12)
    return _span(datetime.datetime(year, month, 1), datetime.datetime(year + years, last + 1, 1))


@functools.lru_cache(maxsize=4096)
def _read_text(text: str, notation: Notation) -> Moment:
    try:
        return _counted(text, notation) or _part_of_year(text, notation) or _date(text, notation)
    except (ValueError, OverflowError):  # a month 13, or a year 0
        return UNREADABLE


def _counted(text: str, notation: Notation) -> Moment | None:
    """Periods that have an order and a number, but no dates."""
    if text.startswith("'") and text[1:].isdigit():
        return Moment(NUMBER, notation.year(text[1:]), notation.year(text[1:]))
    if (found := _TWO_YEARS.fullmatch(text)) and len(found["next"]) <= len(found["year"]):
        year, following = notation.year(found["year"]), found["next"]
        could_be_month = not found["prefix"] and len(following) == 2 and 0 < int(following) <= 12
        if int(following) == (year + 1) % 10 ** len(following) and not could_be_month:
            return Moment(SCHOOL_YEAR, year, year)
    if found := _FISCAL_YEAR.fullmatch(text):
        year = notation.year(found["year"])
        if found["quarter"] is None:
            return Moment(FISCAL_YEAR, year, year)
        quarter = 4 * year + int(found["quarter"])
        return Moment(FISCAL_QUARTER, quarter, quarter)
    if found := _NUMBERED.fullmatch(text):
        is_year = found[1] in ("year", "y") and len(found[2]) == 2 and notation.code == TWO_DIGITS
        number = notation.year(found[2]) if is_year else int(found[2])
        return Moment(f"text such as {found[1]}1", number, number)
    return None


def _part_of_year(text: str, notation: Notation) -> Moment | None:
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _PARTS_OF_YEARS)), None)
    if found is None:
        return None
    year, kind, part = notation.year(found["year"]), found["kind"], int(found["part"])
    if kind in _MONTHS_IN:
        return _months(year, (part - 1) * _MONTHS_IN[kind] + 1, _MONTHS_IN[kind])
    length = datetime.timedelta(days=7 if kind == "w" else 1)
    if kind == "w" and notation.iso_weeks:
        monday = datetime.datetime.fromisocalendar(year, part, 1)
        return _span(monday, monday + length)
    new_year, next_year = datetime.datetime(year, 1, 1), datetime.datetime(year + 1, 1, 1)
    if kind == "w" and part == 0:  # the days before a year's first whole week
        return _span(new_year - datetime.timedelta(hours=12), new_year)
    start = new_year + (part - 1) * length
    if not new_year <= start < next_year:
        return UNREADABLE
    is_last = kind == "w" and part >= 52  # as in Stata, week 52 takes the year's last days
    return _span(start, next_year if is_last else start + length)


def _date(text: str, notation: Notation) -> Moment:
    if re.match(r"\d{4}-?(\d\d-?\d\d|w\d\d-?\d)", text) and not text.isdigit():
        try:
            iso = re.sub(r" ?(Z|UTC)$", "+00:00", text.upper())
            return _datetime(datetime.datetime.fromisoformat(iso))
        except ValueError:
            pass
    seconds = 0
    if time := _TIME_OF_DAY.search(text):
        hour = int(time[1]) % 12 + 12 * (time[4] == "p") if time[4] else int(time[1])
        text, seconds = text[: time.start()], 3600 * hour + 60 * int(time[2]) + int(time[3] or 0)
    words = re.findall(r"\d+|[^-/.,_'\s\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    shape = "".join(map(_shape, words))
    order = notation.order if shape in ("nnY", "nnn") else _ORDERS.get(shape, "")
    fields = dict(zip(order, words, strict=False))
    if len(fields.get("y", "")) < 2 or len(fields.get("d", "")) > 2:
        return UNREADABLE
    year, month = notation.year(fields["y"]), _MONTH_OF.get(fields["m"]) or int(fields["m"])
    if "d" not in fields:
        return _months(year, month, 1)
    day = datetime.datetime(year, month, int(fields["d"]))
    return _datetime(day + datetime.timedelta(seconds=seconds))


def _shape(word: str) -> str:
    if word.isdecimal():
        return {1: "n", 2: "n", 4: "Y"}.get(len(word), "?")
    return "b" if word in _MONTH_OF else "?"
