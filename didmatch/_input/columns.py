"""One column of any dtype, as numbers or as codes for its distinct values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_complex_dtype, is_numeric_dtype

from didmatch._errors import DidmatchError, show
from didmatch._numerics.groups import combine, renumber
from didmatch._types import ALL, Array, Floats, Ints, Rows

FIRST_DAY = np.datetime64("0001-01-01")
"""Stands for a date of minus infinity."""

_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


@dataclass(frozen=True)
class Codes:
    """Each entry's position among the sorted distinct `labels`; -1 where it is missing."""

    codes: Ints
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, rows: Rows) -> Codes:
        """These entries, with the labels that no longer occur removed."""
        codes, used = renumber(self.codes[rows], len(self))
        return Codes(codes, self.labels[used])

    def spread(self, per_label: Array, missing: Any) -> Array:
        """One value per label, repeated for each entry."""
        return np.append(per_label, np.array([missing], per_label.dtype))[self.codes]


@dataclass(frozen=True)
class Variable:
    """Numbers; or, with `levels`, codes of categories with -1 for missing."""

    name: str
    values: Array
    levels: pd.Index | None = None

    def take(self, rows: Rows) -> Variable:
        """These rows, without the levels that no longer occur."""
        if self.levels is None:
            return Variable(self.name, self.values[rows])
        used = Codes(self.values, self.levels).take(rows)
        return Variable(self.name, used.codes, used.labels)


def is_number(column: pd.Series | pd.Index) -> bool:
    """Whether the dtype itself is real numbers or truth values."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or is_complex_dtype(dtype):
        return False
    return bool(is_numeric_dtype(dtype) or is_bool_dtype(dtype))


def numbers(column: pd.Series) -> Floats:
    """The column as floats, NaN where missing. It may be a view: do not write to it."""
    if not is_number(column):
        return label_numbers(encode(column), str(column.name))
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy().astype(np.float64, copy=False)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def label_numbers(column: Codes, name: str) -> Floats:
    """Labels that spell numbers, as floats; any other label is an error that shows its field."""
    values = parse_numbers(column.labels)
    stray = column.spread(np.isnan(values), False)
    if stray.any():
        row = int(stray.argmax())
        field = column.labels[column.codes[row]]
        raise DidmatchError(
            f"{name!r} must be numeric, but row {row + 1:,} holds {show(field)!r} "
            f"({type(field).__name__}). Correct such fields, or leave them empty if they are "
            f"missing. If {name!r} is a categorical covariate, write factor({name})."
        )
    return column.spread(values, np.nan)


def parse_numbers(labels: pd.Index) -> Floats:
    """The number that each label spells, or NaN."""
    if is_number(labels):
        return labels.to_numpy(dtype=np.float64)
    if labels.dtype.kind in "mM":
        return np.full(len(labels), np.nan)
    return np.array([_number(label) for label in labels], dtype=np.float64)


def _number(label: Any) -> float:
    if isinstance(label, complex) or (isinstance(label, str) and "_" in label):
        return np.nan
    try:
        return float(label)
    except (TypeError, ValueError, OverflowError):
        return _TRUTH.get(str(label).strip().lower(), np.nan)


def encode(column: pd.Series) -> Codes:
    """Codes in sorted order, or a categorical's own, so that row order never matters."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Codes(column.array.codes, column.array.categories).take(ALL)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low <= 2 * len(values) and high < 2**63:  # a lookup table beats hashing
            codes, used = renumber(np.subtract(values, low, dtype=np.intp), high - low + 1)
            return Codes(codes, pd.Index(used + low))
    try:
        codes, labels = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DidmatchError(
            f"{column.name!r} holds lists or other nested values. Each field must be one number, "
            "word or date."
        ) from None
    labels = _plain(labels)
    try:
        order = labels.argsort()
    except TypeError:
        order = labels.map(repr).argsort()
    rank = np.full(len(labels) + 1, -1)
    rank[order] = np.arange(len(labels))
    if labels.dtype.kind == "f":  # Arrow tells NaN from null; both are missing
        rank[:-1][labels.isna()] = -1
        order = order[: len(labels) - labels.isna().sum()]
    return Codes(rank[codes], _plain(labels[order]))


def encode_batches(batches: Iterable[pd.Series]) -> Codes:
    """`encode` for a column that arrives in pieces, holding only codes for the whole."""
    parts, name = list[Codes](), None
    for batch in batches:
        if parts:  # there are several, so they wait in as few bits as they need
            narrow = np.min_scalar_type(-len(parts[-1]) - 1)
            parts[-1] = Codes(parts[-1].codes.astype(narrow), parts[-1].labels)
        parts.append(encode(batch))
        name = batch.name
    if len(parts) == 1:
        return parts[0]
    merged = encode(pd.Series(parts[0].labels.append([p.labels for p in parts[1:]]), name=name))
    maps = np.split(merged.codes, np.cumsum([len(part) for part in parts[:-1]]))
    ends = np.cumsum([len(part.codes) for part in parts])
    codes = np.empty(ends[-1], dtype=np.intp)
    for part, to, own in zip(parts, maps, np.split(codes, ends[:-1]), strict=True):
        own[:] = part.spread(to, -1)
    return Codes(codes, merged.labels)


def interact(columns: Sequence[Codes]) -> Codes:
    """Codes for the combinations of several columns, labelled by number."""
    if len(columns) == 1:
        return columns[0]
    codes, size = combine([(column.codes, len(column)) for column in columns])
    return Codes(codes, pd.RangeIndex(size))


def _plain(labels: pd.Index) -> pd.Index:
    """Labels in numpy's dtypes, with whole floats as integers: 2004, not 2004.0."""
    if is_number(labels) and not isinstance(labels.dtype, np.dtype):
        labels = pd.Index(labels.to_numpy(dtype=getattr(labels.dtype, "numpy_dtype", None)))
    elif labels.dtype == object:
        labels = labels.infer_objects()
    if labels.dtype.kind == "f":
        values = labels.to_numpy(dtype=np.float64)
        if ((np.abs(values) < 2**53) & (values == np.round(values))).all():
            return pd.Index(values.astype(np.int64))
    return labels
