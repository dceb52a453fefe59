"""R's .rds and .RData files, with the classes that data.table, bit64 and haven give to columns."""

import functools
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, listing, optional
from didmatch._input.columns import FIRST_DAY
from didmatch._input.ledger import Ledger
from didmatch._input.source import Source, among, best_table
from didmatch._input.statistical import note_declared
from didmatch._input.stored import Stored
from didmatch._types import Floats

_CLASSES = ("Date", "POSIXct", "integer64", "haven_labelled", "labelled", "data.frame")


@dataclass(frozen=True)
class _Classed:
    """An R object as it is stored. It is converted only if it is asked for."""

    kind: str
    values: Any
    attributes: Mapping[str, Any]


def read(stored: Stored, kind: str, wanted: Collection[str], ledger: Ledger) -> Source:
    """The data frame; or, of several in a workspace or a list, the one with the wanted columns."""
    loaded = _load(stored, kind)
    objects = loaded if isinstance(loaded, dict) else {stored.name: loaded}
    frames = {
        str(name): {str(key): column for key, column in found.values.items()}
        for name, found in objects.items()
        if isinstance(found, _Classed) and found.kind == "data.frame" and len(found.values)
    }
    if not frames:
        held = f" It holds {listing(objects)}." if isinstance(loaded, dict) and loaded else ""
        raise DidmatchError(f"{stored.name} holds no data frame with columns.{held}")
    scores = {name: len(set(among(["", *own], wanted)) - {""}) for name, own in frames.items()}
    best = best_table(scores, f"data frames in {stored.name}", "rdata.read_rda(path)")
    columns = frames[best]
    if len(frames) > 1:
        ledger.note(f"Of the data frames in {stored.name}, {best!r} was read.")
    converted = {name: _column(name, columns[name], ledger) for name in among(columns, wanted)}

    def batches(name: str) -> Iterator[pd.Series]:
        yield converted[name]

    labelled = [
        name
        for name, column in columns.items()
        if isinstance(column, _Classed) and "labels" in column.attributes
    ]
    nrows = len(next(iter(converted.values())))
    return Source(tuple(columns), nrows, batches, frozenset(labelled))


def _load(stored: Stored, kind: str) -> Any:
    rdata = optional("rdata", "files", "Reading R's files")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes.update({name: functools.partial(_classed, name) for name in _CLASSES})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a tibble or data.table is read as the frame it also is
        parsed = rdata.parser.parse_file(stored.path, extension=".rds" if kind == "rds" else ".rda")
        return rdata.conversion.convert(
            parsed, constructor_dict=classes, default_encoding=parsed.extra.encoding or "utf_8"
        )


def _classed(kind: str, values: Any, attributes: Mapping[str, Any]) -> Any:
    """A factor may have one of these classes too; NotImplemented leaves it to rdata."""
    return NotImplemented if "levels" in attributes else _Classed(kind, values, attributes)


def _column(name: str, stored: Any, ledger: Ledger) -> pd.Series:
    if not isinstance(stored, _Classed):
        return _vector(name, stored)
    column, attributes = _vector(name, stored.values), stored.attributes
    if stored.kind == "integer64":  # the bits of a double, with the least integer for missing
        whole = np.ascontiguousarray(np.ma.getdata(stored.values), np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == -(2**63)), name=name)
    if stored.kind == "Date":
        return _times(np.floor(column.to_numpy(np.float64, na_value=np.nan)) * 86400, name)
    if stored.kind == "POSIXct":
        times = _times(column.to_numpy(np.float64, na_value=np.nan), name)
        return _in_zone(times, str(next(iter(attributes.get("tzone", [""])))), ledger)
    ranges = [(value, value) for value in attributes.get("na_values", ())]
    if "na_range" in attributes:
        ranges.append(tuple(attributes["na_range"]))
    for low, high in ranges:
        column = column.mask(column.between(low, high).fillna(False))
    if ranges:
        note_declared(name, ranges, ledger)
    return column


def _vector(name: str, values: Any) -> pd.Series:
    """A matrix of one column, as scale() leaves, is that column."""
    if isinstance(values, pd.Categorical):
        return pd.Series(values, name=name)
    if isinstance(values, list | dict) or np.shape(values)[1:] not in ((), (1,)):
        raise DidmatchError(
            f"{name!r} is a list or a matrix inside the data frame. Store it as ordinary columns."
        )
    values = np.asanyarray(values).reshape(-1)
    if np.ma.is_masked(values):
        return pd.Series(values.astype(np.float64).filled(np.nan), name=name)
    values = np.ma.getdata(values)
    if values.dtype.kind == "f":  # R's NA is a signalling NaN, at which arithmetic warns
        values = np.where(np.isnan(values), np.nan, values)
    return pd.Series(values.astype(values.dtype.newbyteorder("=")), name=name)


def _times(seconds: Floats, name: str) -> pd.Series:
    """An infinite date never comes, so it is missing."""
    known = np.isfinite(seconds)
    times = np.round(np.where(known, seconds, 0) * 1000).astype(np.int64).astype("M8[ms]")
    times[~known], times[seconds == -np.inf] = np.datetime64("NaT", "ms"), FIRST_DAY
    return pd.Series(times, name=name)


def _in_zone(times: pd.Series, zone: str, ledger: Ledger) -> pd.Series:
    """R stores UTC, and the zone unless it was the computer's own."""
    if zone in ("UTC", "GMT"):
        return times
    if zone:
        return times.dt.tz_localize("UTC").dt.tz_convert(zone)
    days = times.dt.round("D")
    offsets = (times - days).dropna().unique()
    if len(offsets) and offsets.max() - offsets.min() <= pd.Timedelta(hours=1):
        if days.nunique() == times.nunique() and (offsets != pd.Timedelta(0)).any():
            ledger.note(f"{times.name!r} has no time zone, and is read as the nearest midnights.")
            return days
    else:
        ledger.note(f"{times.name!r} has no time zone, and is read in UTC.")
    return times
