"""Terms to columns. A column is a recipe, built for just the rows that are asked for."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from didmatch._errors import DidmatchError, show
from didmatch._formula.nodes import Node, is_call
from didmatch._formula.terms import Terms
from didmatch._input.columns import Variable
from didmatch._terms.bases import spans_constant
from didmatch._terms.factors import Coding
from didmatch._types import ALL, Array, Floats, Rows

MAX_COLUMNS = 2_000
MAX_ENTRIES = 250_000_000  # of a matrix that must be held whole


@dataclass(frozen=True)
class Column:
    """A product of numbers and of indicators that codes equal a level."""

    name: str
    parts: tuple[tuple[Array, int | None], ...]

    def values(self, rows: Rows = ALL) -> Floats:
        """The column for these rows. It may be a view of the data: do not write to it."""
        first, *rest = (v[rows] if level is None else v[rows] == level for v, level in self.parts)
        return math.prod(rest, start=first).astype(np.float64, copy=False)


Coded = Mapping[str, Sequence[Variable | Column]]
"""By the key of each factor: its variables, or ready-made columns as `i()` gives."""


def expand(terms: Terms, coded: Coded, intercept: bool, limit: int = MAX_COLUMNS) -> list[Column]:
    """The columns of the terms, without the intercept, coded and named as formulaic does.

    A categorical loses its first level where the rest of its term is already in the model. So
    does a spline that spans the constant lose a column.
    """
    spanned = [frozenset[str]()] if intercept else []
    columns: list[Column] = []
    for term in terms.terms:
        keys = frozenset(factor.key for factor in term)
        choices = [_choices(coded[f.key], keys - {f.key} in spanned, f) for f in term]
        if len(term) > 1:
            choices = [_reference_last(own, f) for own, f in zip(choices, term, strict=True)]
        check_width(len(columns) + math.prod(map(len, choices)), term[-1], limit)
        for product in itertools.product(*reversed(choices)):
            name = ":".join(column.name for column in reversed(product))
            columns.append(Column(name, sum((column.parts for column in product), ())))
        spanned.append(keys)
        has_levels = any(getattr(v, "levels", None) is not None for v in coded[term[0].key])
        if len(term) == 1 and (has_levels or spans_constant(term[0])):
            spanned.append(frozenset())
    return columns


def dense(columns: Sequence[Column], n: int, copies: int = 1) -> Floats:
    """The columns side by side, each contiguous. The caller may hold `copies` such matrices."""
    check_entries(n * copies, len(columns))
    matrix = np.empty((len(columns), n))
    for at, column in enumerate(columns):
        matrix[at] = column.values()
    return matrix.T


def _choices(variables: Sequence[Variable | Column], reduced: bool, factor: Node) -> list[Column]:
    columns, coding = [], Coding.of(factor)
    if reduced and len(variables) > 1 and spans_constant(factor):
        variables = variables[1:] if is_call(factor, "bs") else variables[:-1]
    for v in variables:
        if isinstance(v, Column):
            columns.append(v)
        elif v.levels is None:
            columns.append(Column(v.name, ((v.values, None),)))
        elif reduced and len(v.levels) > 1 and coding.contrast != "treatment":
            check_width(len(v.levels), factor)
            check_entries(v.values.size, len(v.levels))
            names, by_level = coding.matrix(v.name, v.levels)
            columns += [
                Column(name, ((values[v.values], None),))
                for name, values in zip(names, by_level.T, strict=True)
            ]
        else:
            check_width(len(v.levels), factor)
            first = int(reduced and len(v.levels) > 1)  # a lone level stays, to be reported
            mark = "T." if first else ""
            columns += [
                Column(f"{v.name}[{mark}{show(v.levels[at])}]", ((v.values, at),))
                for at in range(first, len(v.levels))
            ]
    return columns


def _reference_last(columns: list[Column], factor: Node) -> list[Column]:
    """Of collinear columns the last is dropped, and that should be the stated reference."""
    has_reference = Coding.of(factor).reference is not None
    if has_reference and columns and columns[0].parts[0][1] == 0:
        return [*columns[1:], columns[0]]
    return columns


def check_entries(rows: int, columns: int) -> None:
    """Refuse a matrix that would exhaust memory."""
    if rows * columns > MAX_ENTRIES:
        raise DidmatchError(
            f"The terms need {columns:,} columns of {rows:,} values each, beyond the limit of "
            f"{MAX_ENTRIES:,} values. Use fewer categories; in matching, move them to exact=."
        )


def check_width(width: int, term: Node, limit: int = MAX_COLUMNS) -> None:
    """Refuse a model that is too wide before any of it is built."""
    if width > limit:
        raise term.error(
            f"This term brings the model to {width:,} columns, beyond the limit of "
            f"{limit:,}. An id belongs among the fixed effects, or in exact= for matching."
        )
