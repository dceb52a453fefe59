"""Columns that differ only in their levels: the indicators of one term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didmatch._estimators.regression.model import Model
from didmatch._numerics.groups import combine, representatives
from didmatch._terms.matrix import Column
from didmatch._types import Array, Ints


@dataclass(frozen=True)
class Family:
    """Columns that are zero in some rows. No row is nonzero in two of them."""

    names: Sequence[str]
    codes: Ints
    """The column that each row is nonzero in, or the number of columns if there is none."""
    is_binary: bool
    parts: Sequence[tuple[Array, int | None]] = ()
    """Those of the first column; none for the cells of `sunab()`."""

    def __len__(self) -> int:
        return len(self.names)


def related(columns: Sequence[Column]) -> list[list[int]]:
    """The positions of the columns that are made of the same arrays."""
    found: dict[tuple[int, ...], list[int]] = {}
    for at, column in enumerate(columns):
        found.setdefault(tuple(id(values) for values, _ in column.parts), []).append(at)
    return list(found.values())


def families(model: Model, estimated: Sequence[str]) -> list[Family]:
    """Those with an estimate, `sunab()` first. A column without zeros is in none."""
    columns, names = [*model.columns, *model.endogenous], set(estimated)
    found = []
    if model.sunab is not None:
        found.append(Family(model.sunab.names, model.sunab.codes, True))
        names -= set(model.sunab.names)
    for members in related(columns):
        own = [columns[at] for at in members]
        if any(column.name in names for column in own) and (family := _family(own)):
            found.append(family)
    return found


def _family(columns: Sequence[Column]) -> Family | None:
    names, parts = [column.name for column in columns], columns[0].parts
    numbers = [values for values, level in parts if level is None]
    codes, is_binary = _codes(columns), True
    if numbers:
        product = math.prod(numbers[1:], start=numbers[0])
        is_zero = product == 0
        zeros = np.count_nonzero(is_zero)
        if codes is None and zeros == 0:
            return None
        is_binary = np.count_nonzero(product == 1) + zeros == len(product)
        codes = is_zero.view(np.int8) if codes is None else np.where(is_zero, len(names), codes)
    assert codes is not None
    return Family(names, codes, bool(is_binary), parts)


def _codes(columns: Sequence[Column]) -> Ints | None:
    """The column whose levels each row has; None if they have no levels."""
    arrays = [values for values, level in columns[0].parts if level is not None]
    if not arrays:
        return None
    levels = [tuple(level for _, level in c.parts if level is not None) for c in columns]
    number = {own: at for at, own in enumerate(levels)}
    codes, size = combine([(values, int(values.max()) + 1) for values in arrays])
    if len(arrays) == 1:
        combinations = [(level,) for level in range(size)]
    else:
        rows = representatives(codes, size)
        combinations = list(zip(*(values[rows].tolist() for values in arrays), strict=True))
    return np.array([number.get(own, len(columns)) for own in combinations], np.int16)[codes]
