"""Files of Stata, SPSS and SAS. Value labels are ignored: a treatment stays a number."""

import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, listing, optional, show
from didmatch._input.columns import is_number
from didmatch._input.ledger import Ledger
from didmatch._input.source import Source, among, from_pandas
from didmatch._input.stored import Stored
from didmatch._types import Array, Floats

_ORIGIN = np.datetime64("1960-01-01")  # the date that Stata and SAS store as 0
_SCALES = {
    "d": "day",
    "w": "week",
    "m": "month",
    "q": "quarter",
    "h": "half-year",
    "c": "millisecond",
}
_MONTHS = {"month": 1, "quarter": 3, "half-year": 6}


def read_stata(stored: Stored, wanted: Collection[str], ledger: Ledger) -> Source:
    """Dates are converted here, since their stored counts also give meaning to a cohort."""
    with pd.read_stata(stored.path, iterator=True, convert_dates=False) as reader:
        names = list(reader.variable_labels())
    needed = among(names, wanted)
    frame = pd.read_stata(
        stored.path, columns=needed, convert_dates=False, convert_categoricals=False
    )
    _blank_is_missing(frame)
    counts, scales, labelled = frame.copy(deep=False), {}, []
    for name in needed if len(frame) else []:
        scale, has_labels = _stata_format(stored, name)
        if has_labels:
            labelled.append(name)
        if scale and is_number(frame[name]):
            frame[name], scales[name] = _dates(counts[name].to_numpy(np.float64), scale), scale

    source = from_pandas(frame, names, labelled)
    return replace(source, dated=_Cohorts(frame, counts, scales, ledger)) if scales else source


@dataclass(frozen=True)
class _Cohorts:
    """Adoption dates in a file that stores dates as counts from 1960."""

    frame: pd.DataFrame
    counts: pd.DataFrame
    scales: dict[str, str]
    """What each dated column counts."""
    ledger: Ledger

    def __call__(self, name: str, period: str) -> pd.Series | None:
        if self.frame[name].dtype.kind == "M":
            return self._without_zeros(name, period)
        if period not in self.scales or not is_number(self.frame[name]):
            return None
        counts, periods = self.counts[name].replace(0, np.nan), self.counts[period]
        if not counts.between(periods.min(), periods.max()).any():
            return None
        scale = self.scales[period]
        self.ledger.note(f"{name!r} has no date format, and is read in {scale}s, as {period!r} is.")
        return pd.Series(_dates(counts.to_numpy(np.float64), scale), name=name)

    def _without_zeros(self, name: str, period: str) -> pd.Series:
        """Under a date format, the 0 of the never treated shows as 1 January 1960."""
        zero, times = self.frame[name] == _ORIGIN, self.frame[period]
        if zero.any() and times.dtype.kind == "M" and times.min() <= _ORIGIN <= times.max():
            raise DidmatchError(
                f"{name!r} holds 0, which could mean never treated or January 1960, a date within "
                f"{period!r}. Make it missing for the never treated, or give a 0/1 treatment."
            )
        return self.frame[name].mask(zero)


def _stata_format(stored: Stored, name: str) -> tuple[str | None, bool]:
    """What a column's date format counts, if it has one; and whether it has value labels."""
    with pd.read_stata(stored.path, iterator=True) as reader:
        at = list(reader.variable_labels()).index(name)
        written, labels = reader._fmtlist[at], reader._lbllist[at]  # no public method gives them
    dated = re.match(r"%-?(?:t|(?=d))(.)", written)
    return _SCALES.get(dated[1].lower()) if dated else None, bool(labels)


def _dates(counts: Floats, scale: str) -> Array:
    """The start of each day, week, month, quarter or half-year, counted from 1960."""
    known = np.isfinite(counts)
    whole = np.floor(np.where(known, counts, 0)).astype(np.int64)
    if scale in _MONTHS:
        dates = _ORIGIN.astype("M8[M]") + whole * _MONTHS[scale]
    elif scale == "week":  # a year has 52, and its last is longer
        dates = (_ORIGIN.astype("M8[Y]") + whole // 52).astype("M8[D]") + whole % 52 * 7
    else:
        dates = _ORIGIN.astype("M8[D]" if scale == "day" else "M8[ms]") + whole
    return np.where(known, dates.astype("M8[ms]"), np.datetime64("NaT", "ms"))


def read_spss_or_sas(stored: Stored, kind: str, wanted: Collection[str], ledger: Ledger) -> Source:
    """The values that the file declares missing are missing."""
    pyreadstat = optional("pyreadstat", "files", "Reading SPSS and SAS")
    read, path = getattr(pyreadstat, f"read_{kind}"), str(stored.path)
    declared = {"user_missing": True} if kind == "sav" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        about = read(path, metadataonly=True, **declared)[1]
        needed = among(about.column_names, wanted)
        frame = read(path, usecols=needed, dates_as_pandas_datetime=True)[0]
    _blank_is_missing(frame)
    for name in needed:
        if ranges := about.missing_ranges.get(name):
            note_declared(name, [(span["lo"], span["hi"]) for span in ranges], ledger)
    labelled = [name for name in needed if name in about.variable_value_labels]
    source = from_pandas(frame, about.column_names, labelled)
    if kind in ("sav", "por"):
        return source
    return replace(source, dated=_Cohorts(frame, frame, {}, ledger))


def note_declared(name: str, ranges: list[tuple[object, object]], ledger: Ledger) -> None:
    """Say which values of a column the file itself calls missing."""
    spans = [show(low) if low == high else f"{show(low)} to {show(high)}" for low, high in ranges]
    ledger.note(f"The file declares {listing(spans)} missing in {name!r}.")


def _blank_is_missing(frame: pd.DataFrame) -> None:
    for name in frame:
        if frame[name].dtype.kind == "O":
            frame[name] = frame[name].mask(frame[name] == "")
