"""Arithmetic, comparisons and logic within a term."""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import show
from didmatch._formula.arguments import literals
from didmatch._formula.nodes import Chain, Node, Prefix
from didmatch._input.columns import Evaluated
from didmatch._terms.evaluator import Evaluator
from didmatch._types import Array, Floats

_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def operate(scope: Evaluator, node: Prefix | Chain) -> Evaluated:
    """Arithmetic, comparisons and logic. A missing operand gives a missing result."""
    if isinstance(node, Prefix):
        if node.operator == "(":
            return scope.evaluate(node.operand)
        if node.operator == "~":
            raise node.error('Write ! for "not".')
        values = scope.numbers(node.operand)
        if node.operator == "!":
            return known(values == 0, values)
        return -values if node.operator == "-" else values
    first, sign = node.operands[0], node.operators[0]
    if sign in COMPARISONS or "%in%" in node.operators:
        if len(node.operands) > 2:
            raise node.error("Compare two things at a time, joined by &.")
        return _compare(scope, sign, first, node.operands[1])
    if sign in (":", "~"):
        raise node.error(f"{sign!r} has no meaning inside an expression. Use * to multiply.")
    if sign == "^":
        powers = map(scope.numbers, reversed(node.operands))
        return functools.reduce(lambda power, base: base**power, powers)
    result = scope.numbers(first)
    for sign, operand in zip(node.operators, node.operands[1:], strict=True):
        other = scope.numbers(operand)
        if sign in _ARITHMETIC:
            result = _ARITHMETIC[sign](result, other)
        else:
            join = np.logical_and if sign == "&" else np.logical_or
            result = known(join(result, other), result, other)
    return result


def known(result: Array, *operands: Floats) -> Floats:
    """The result, missing wherever an operand is."""
    return np.where(functools.reduce(operator.or_, map(np.isnan, operands)), np.nan, result)


def _compare(scope: Evaluator, sign: str, left: Node, right: Node) -> Floats:
    if sign == "%in%":
        column = scope.codes(left)
        return column.spread(column.labels.isin(literals(right)).astype(np.float64), np.nan)
    sides = [scope.evaluate(left), scope.evaluate(right)]
    for at, (text, other) in enumerate([(sides[0], right), (sides[1], left)]):
        if isinstance(text, str):
            column = scope.codes(other)
            dated = column.labels.dtype.kind == "M" or isinstance(column.labels, pd.PeriodIndex)
            labels = column.labels if dated else column.labels.map(show)
            try:
                holds = COMPARISONS[sign](*((labels, text) if at else (text, labels)))
            except (TypeError, ValueError):
                raise other.error(f"This cannot be compared with {text!r}.") from None
            return column.spread(np.asarray(holds, dtype=np.float64), np.nan)
    a, b = scope.as_numbers(sides[0], left), scope.as_numbers(sides[1], right)
    return known(COMPARISONS[sign](a, b), a, b)
