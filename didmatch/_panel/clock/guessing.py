"""The notations that fit a whole column. More than one means that it can be read two ways."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, show
from didmatch._panel.clock.notation import (
    DATE,
    SCHOOL_YEAR,
    TWO_DIGITS,
    Code,
    Moments,
    Notation,
    as_number,
)
from didmatch._types import Floats, Ints

_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_PARTS = {"m": "months", "q": "quarters", "t": "thirds", "h": "halves", "w": "weeks"}
_FIRST_YEARS = (1941, 1900, 1970, 2000)

DAYS = Code("yyyymmdd codes", rf"{_YEAR}(\d\d)(\d\d)", r"\1-\2-\3")
_DAYS_OF_YEARS = Code("yyyyddd codes", rf"{_YEAR}(\d{{3}})", r"\1d\2")
_SCHOOL_YEARS = [
    Code("school or fiscal years", rf"{_YEAR}((?:\d\d){{1,2}})", r"sy\1-\2"),
    Code("school or fiscal years", r"(\d{4}|\d\d) ?[-/–_] ?(\d\d)", r"sy\1-\2", ""),
]


def packed(part: str) -> Code:
    """Whole numbers such as 200412 or 20044, in which a month, say, follows the year."""
    style = {"m": "yyyymm", "q": "yyyyq", "w": "yyyyww"}.get(part, "packed")
    return Code(f"{style} codes for years and {_PARTS[part]}", rf"{_YEAR}(\d\d?)", rf"\1{part}\2")


def notations(labels: pd.Index, name: str) -> list[Notation]:
    """The ways to read these labels that are worth trying, the likeliest first."""
    if labels.dtype.kind == "M" or isinstance(labels, pd.PeriodIndex) or len(labels) == 0:
        return [Notation()]
    if labels.dtype.kind in "iufb":
        return _for_numbers(labels.to_numpy(dtype=np.float64), name)
    texts = [str(label).strip().lower() for label in labels]
    values = [as_number(label) for label in labels]
    if None not in values:
        if any(re.fullmatch(rf"{_YEAR}\.[1-9]", text) for text in texts) and any(
            re.fullmatch(rf"{_YEAR}\.1[012]", text) for text in texts
        ):
            return _year_and_part(texts) or _for_numbers(np.array(values), name)
        _refuse_lost_zeros(texts, np.array(values), name)
        return _for_numbers(np.unique(np.array(values)), name)
    if len(labels) > 1 and _fits(labels, _SCHOOL_YEARS[1], SCHOOL_YEAR):
        return [_in_best_century(labels, Notation(_SCHOOL_YEARS[1]))]
    found = _year_and_part(texts) or _for_weeks(labels, texts) or _for_counts(texts, name)
    if found:
        return found
    could_swap = any(re.match(r"\d\d?[-/. ]\d\d?[-/. ]\d", text) for text in texts)
    orders = [
        Notation(order=order) for order in (("mdy", "dmy", "ymd") if could_swap else ("mdy",))
    ]
    if all(re.search(r"\d{4}", text) for text in texts):
        return orders[:2]
    return [_in_best_century(labels, notation) for notation in orders]


def _fits(labels: pd.Index, code: Code, kind: str = DATE) -> bool:
    if not all(map(code.spell, labels)):
        return False
    moments = Moments.read(labels, Notation(code))
    return moments is not None and moments.kind == kind


def _for_numbers(values: Floats, name: str) -> list[Notation]:
    """Plain numbers, unless every one of them fits a code."""
    values = np.sort(values[np.isfinite(values)])
    if len(values) < 2:
        return [Notation()]
    if (values % 1).any():
        return _for_decimals(values, name) or [Notation()]
    if values[-1] < 100:
        return _two_digit_years(values, name) or [Notation()]
    if values[0] < 16_001 or values[-1] > 22_000_000:
        return [Notation()]
    labels = pd.Index(values.astype(np.int64))
    if _fits(labels, _SCHOOL_YEARS[0], SCHOOL_YEAR):
        return [Notation(_SCHOOL_YEARS[0])]
    if _fits(labels, DAYS):
        return [Notation(DAYS)]
    _refuse_rounded_days(labels, name)
    if values[0] // 1000 < values[-1] // 1000 and _fits(labels, _DAYS_OF_YEARS):
        return [Notation(_DAYS_OF_YEARS)]
    split = _split([str(label) for label in labels], packed("m").pattern)
    if split is None:
        return [Notation()]
    if values[-1] < 100_000:
        is_count = len(values) > 2 and np.ptp(np.diff(values)) == 0 and np.ptp(split[0]) > 0
        parts = "" if is_count else _one_digit_parts(*split)
    else:
        _refuse_other_cycles(*split, name)
        parts = _two_digit_parts(*split)
    return [Notation(packed(part)) for part in parts] or [Notation()]


def _refuse_rounded_days(labels: pd.Index, name: str) -> None:
    """Single precision, which is Stata's default, holds only the even numbers of eight digits."""

    def is_date(number: int) -> bool:
        return Notation(DAYS).read(number).kind == DATE

    if all(label % 2 == 0 and any(map(is_date, range(label - 1, label + 2))) for label in labels):
        odd = next(label for label in labels if not is_date(label))
        raise DidmatchError(
            f"{name!r} holds {odd}, a count or a yyyymmdd date that single precision has rounded. "
            "Store dates as dates or long integers; start a count from 1."
        )


def _refuse_other_cycles(years: Ints, parts: Ints, name: str) -> None:
    if parts.max() in (13, 24, 26) and _rollovers(years, parts):
        raise DidmatchError(
            f"{name!r} could be the first {parts.max()} weeks of each year, or {parts.max()} "
            "periods that fill the year. Write weeks as 2004w13, or number the periods."
        )


def _split(texts: Sequence[str], pattern: str) -> tuple[Ints, Ints] | None:
    """Each label's year and part of the year, in time order."""
    pairs = []
    for text in texts:
        if (found := re.fullmatch(pattern, text)) is None or int(found[2]) == 0:
            return None
        pairs.append((int(found[1]), int(found[2])))
    years, parts = np.array(sorted(pairs)).T
    return years, parts


def _rollovers(years: Ints, parts: Ints) -> int:
    """How often the highest part is followed by the first part of the next year."""
    return int(((parts[:-1] == parts.max()) & (parts[1:] == 1) & (np.diff(years) == 1)).sum())


def _one_digit_parts(years: Ints, parts: Ints) -> str:
    """The letters of the parts that 2004.1 or 20041 may stand for."""
    rollovers = _rollovers(years, parts)
    has_neighbours = rollovers > 0 or (np.diff(10 * years + parts) == 1).any()
    if parts.max() > 4 or np.ptp(parts) == 0 or not (has_neighbours or len(parts) > 3):
        return ""
    if parts.max() == 4 or not rollovers:
        return "q"
    if parts.max() == 2:
        return "h"
    return "t" if rollovers > 1 else "tq"


def _two_digit_parts(years: Ints, parts: Ints) -> str:
    """The letters of the parts that 200401 or 2004.01 may stand for."""
    highest, rollovers = parts.max(), _rollovers(years, parts)
    if highest > 12:
        return "w" if highest <= 53 and np.ptp(years) > 0 else ""
    if rollovers and 1 < highest <= 4:
        return {2: "hm", 3: "tm", 4: "q"}[int(highest)]
    return "mq" if highest <= 4 and np.ptp(years) == 0 else "m"


def _for_decimals(values: Floats, name: str) -> list[Notation]:
    """2004.1 to 2004.4 are quarters, and 2004.01 to 2004.12 months; 2004.25 is a fraction."""
    if np.abs(values - np.round(values, 2)).max() > 2e-4:
        return []
    texts, pattern = [f"{value:.2f}" for value in values], rf"{_YEAR}\.(\d)0"
    if (split := _split(texts, pattern)) is not None:
        letters = _one_digit_parts(*split)
    elif (split := _split(texts, pattern := rf"{_YEAR}\.(\d\d)")) is not None:
        parts = split[1]
        if parts.max() > 12 and np.isin(parts, [*range(10, 100, 10), 11, 12]).all():
            raise DidmatchError(
                f"{name!r} holds {show(values[np.isin(parts, [11, 12])][0])} beside "
                f"{show(values[parts.argmax()])}. These are fractions of a year, or months whose "
                "order is lost, with .1 for both January and October. Write months as 2004-10."
            )
        is_week = parts.max() >= 52 and _rollovers(*split) > 0
        is_code = np.ptp(parts) > 0 and (parts.max() <= 12 or is_week)
        letters = _two_digit_parts(*split) if is_code else ""
    else:
        return []
    return [
        Notation(Code(f"years and {_PARTS[part]}", pattern, rf"\1{part}\2", ".2f"))
        for part in letters
    ]


def _year_and_part(texts: Sequence[str]) -> list[Notation]:
    """Text such as 2004-1, which is a month or a quarter. 2004-01 is always a month."""
    pattern = rf"{_YEAR}[-/ ._:](\d\d?)"
    split = _split(texts, pattern)
    if split is None or split[1].max() > 53:
        return []
    years, parts = split
    if parts.max() > 12:
        letters = "w"
    elif parts.max() > 4 or any(text[-2] == "0" for text in texts):
        letters = "m"
    elif _rollovers(years, parts) and np.ptp(parts) > 0:
        letters = _one_digit_parts(years, parts)
    else:
        letters = "qm"
    if letters == "m" and not any("." in text or ":" in text for text in texts):
        return [Notation()]
    return [
        Notation(Code(f"years and {_PARTS[part]}", pattern, rf"\1{part}\2", "")) for part in letters
    ]


def _refuse_lost_zeros(texts: Sequence[str], values: Floats, name: str) -> None:
    order = np.argsort(values, kind="stable")
    rising = values[order]
    same = np.flatnonzero((rising[1:] == rising[:-1]) & (rising != np.round(rising))[1:])
    if len(same):
        one, other = (texts[at] for at in order[same[0] : same[0] + 2])
        raise DidmatchError(
            f"{name!r} holds both {one} and {other}, which are one period as numbers and two as "
            "text. Write each period one way, or make the column an ordered categorical."
        )


def _for_weeks(labels: pd.Index, texts: Sequence[str]) -> list[Notation]:
    if not all(re.fullmatch(r"\d{4}-w\d\d", text) for text in texts):
        return []
    iso = Notation(iso_weeks=True)
    return [iso] if Moments.read(labels, iso) is not None else []


def _for_counts(texts: Sequence[str], name: str) -> list[Notation]:
    """Numbered text that starts again: week52 before week1, or year99 before year00."""
    found = [re.fullmatch(r"([a-z]+)[ _]?(\d+)", text) for text in texts]
    words = {match[1] if match else "" for match in found}
    if len(words) > 1 or len(texts) < 2:
        return []
    values = np.unique([float(match[2]) for match in found if match])
    if words <= {"year", "y"} and values[-1] < 100:
        return _two_digit_years(values, name)
    cycle = {"week": 52, "w": 52, "month": 12}.get(words.pop())
    is_broken = cycle is not None and np.diff(values).max(initial=0) > max(cycle // 4, 3)
    if cycle and is_broken and values[0] == 1 and values[-1] in (cycle, cycle + 1):
        after = np.diff(values).argmax()
        if after > 0 and after < len(values) - 2 and np.sort(np.diff(values))[-2] == 1:
            raise DidmatchError(
                f"{name!r} could run from 1 to {values[-1]:g} with a gap, or from "
                f"{values[after + 1]:g} over New Year to {values[after]:g}. Add the year, as in "
                "2004w52, or make the column an ordered categorical."
            )
    return []


def _two_digit_years(values: Floats, name: str) -> list[Notation]:
    """97, 98, 99, 0, 1: the numbers run on over 100 as closely as they do elsewhere."""
    gaps = np.diff(values)
    if len(gaps) < 2 or values[0] < 0 or gaps.max() < 50:
        return []
    last = int(gaps.argmax())
    usual = np.delete(gaps, last).max()
    if gaps[last] < 5 * usual or values[0] + 100 - values[-1] > 2 * usual + 1:
        return []
    if last in (0, len(gaps) - 1):
        raise DidmatchError(
            f"{name!r} could run from {values[0]:g} to {values[-1]:g} with a gap, or be two-digit "
            f"years across a century, from {values[last + 1]:g} to {values[last]:g}. Write years "
            "with four digits, or make the column an ordered categorical."
        )
    return [Notation(TWO_DIGITS, first_year=1900 + int(values[last] + values[last + 1] + 1) // 2)]


def _in_best_century(labels: pd.Index, notation: Notation) -> Notation:
    """Two-digit years lie in the hundred years that keep them closest together."""

    def reach(candidate: Notation) -> float:
        moments = Moments.read(labels, candidate)
        if moments is None:
            return np.inf
        per_year = 365.25 if moments.kind == DATE else 1
        return round(float(np.ptp(moments.starts)) / per_year / 5)  # leap days do not decide

    if not 10 <= reach(notation) < np.inf:  # under fifty years, or no periods at all
        return notation
    return min((replace(notation, first_year=year) for year in _FIRST_YEARS), key=reach)
