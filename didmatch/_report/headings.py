"""The headers and rows that a user gives a table, read into one entry for each column."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, check_count, listing
from didmatch._report.mathematics import as_text
from didmatch._report.names import Labels


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def one_each(names: Iterable[Any], columns: int) -> list[str]:
    texts = ["" if name is None else as_text(name) for name in names]
    if len(texts) != columns:
        raise DidmatchError(f"There are {len(texts)} names for {columns} models.")
    return texts


def by_outcome(keys: Sequence[Any], outcomes: Sequence[str]) -> Sequence[Any]:
    """Keys such as "sales: West", as `Fits` has them, become an outcome over a subgroup."""
    pairs = list(zip(keys, outcomes, strict=True))
    if all(type(key) is str and key.startswith(f"{outcome}: ") for key, outcome in pairs):
        return [(outcome, key.removeprefix(f"{outcome}: ")) for key, outcome in pairs]
    return keys


def header_rows(headers: Any, keys: Sequence[Any], labels: Labels) -> list[list[str]]:
    """The rows over the outcomes. A list takes the place of the keys; spans stand above them."""
    given = [] if headers is None else list(headers) if is_list(headers) else [headers]
    if given and not all(is_list(row) or isinstance(row, Mapping) for row in given):
        given = [given]
    rows = [
        _spanned(row, len(keys)) if isinstance(row, Mapping) else one_each(row, len(keys))
        for row in given
    ]
    if not any(map(is_list, given)):
        levels = [key if isinstance(key, tuple) else (key,) for key in keys]
        depth = max(map(len, levels))
        for level in zip(*[(None,) * (depth - len(own)) + own for own in levels], strict=True):
            rows.append([labels.given.get(name, name) for name in one_each(level, len(keys))])
    return [row for row in rows if any(row)]


def _spanned(spans: Mapping[Any, Any], columns: int) -> list[str]:
    for name, size in spans.items():
        check_count(f"The number of columns under the header {name!r}", size, 1)
    if sum(spans.values()) != columns:
        raise DidmatchError(
            f"The headers {dict(spans)} span {sum(spans.values())} columns, but there are "
            f'{columns} models. Give "" to columns that have none.'
        )
    return one_each((name for name, size in spans.items() for _ in range(size)), columns)


def own_rows(rows: Any, keys: Sequence[Any], results: Sequence[Any]) -> dict[str, list[Any]]:
    """The user's rows, each with a value for every column."""
    if not isinstance(rows, Mapping | None):
        raise DidmatchError(f'rows takes a dict such as {{"Mean": [1.2, 3.4]}}, not {rows!r}.')
    read = {as_text(name): _values(name, own, keys, results) for name, own in (rows or {}).items()}
    for name, values in read.items():
        for value in values:
            if not (pd.api.types.is_scalar(value) or isinstance(value, numbers.Real)):
                raise DidmatchError(
                    f"The row {name!r} holds a {type(value).__name__}: give each column one "
                    "number or text."
                )
    return read


def _values(name: Any, given: Any, keys: Sequence[Any], results: Sequence[Any]) -> list[Any]:
    if callable(given):
        return [given(result) for result in results]
    if isinstance(given, pd.Series) and given.index.isin(keys).all():
        given = given.to_dict()
    if isinstance(given, Mapping):
        unknown = [key for key in given if key is None or key not in keys]
        if unknown:
            raise DidmatchError(
                f"The row {name!r} names {listing(unknown)}, but no model has that key. "
                "Give a list, with one value for each column."
            )
        return [given.get(key) for key in keys]
    if isinstance(given, np.ndarray):
        given = given.tolist()
    values = list(given) if is_list(given) else [given] * len(results)
    if len(values) != len(results):
        raise DidmatchError(f"The row {name!r} has {len(values)} values for {len(results)} models.")
    return values
