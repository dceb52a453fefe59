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
from didmatch._input.columns import Codes
from didmatch._terms.evaluator import Evaluated, Evaluator
from didmatch._types import Array, Floats

_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
COMPARISONS: dict[str, Any] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def operate(scope: Evaluator, node: Prefix | Chain) -> Evaluated:
    """Arithmetic, comparisons and logic. Missing operands are treated as in R."""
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
            result = _join(sign, result, other)
    return result


def _join(sign: str, left: Floats, right: Floats) -> Floats:
    """One false operand settles `&`, and one true operand settles `|`, whatever the other is."""
    if sign == "&":
        return np.where((left == 0) | (right == 0), 0.0, known(np.ones(1), left, right))
    return np.where((np.abs(left) > 0) | (np.abs(right) > 0), 1.0, known(np.zeros(1), left, right))


def known(result: Array, *operands: Floats) -> Floats:
    """The result, missing wherever an operand is."""
    return np.where(functools.reduce(operator.or_, map(np.isnan, operands)), np.nan, result)


def _compare(scope: Evaluator, sign: str, left: Node, right: Node) -> Floats:
    if sign == "%in%":
        column = scope.codes(left)
        return column.spread(column.labels.isin(literals(right)).astype(np.float64), np.nan)
    compare, sides = COMPARISONS[sign], [scope.evaluate(left), scope.evaluate(right)]
    is_text = [isinstance(side, str) for side in sides]
    if any(is_text):
        text, other = (sides[0], right) if is_text[0] else (sides[1], left)
        column = scope.codes(other)
        is_dated = column.labels.dtype.kind == "M" or isinstance(column.labels, pd.PeriodIndex)
        if not is_dated and sign not in ("==", "!=") and (times := scope.in_time(left, right)):
            return known(compare(*times), *times)
        labels = column.labels if is_dated else column.labels.map(show)
        try:
            holds = compare(text, labels) if is_text[0] else compare(labels, text)
        except (TypeError, ValueError):
            raise other.error(f"This cannot be compared with {text!r}.") from None
        return column.spread(np.asarray(holds, dtype=np.float64), np.nan)
    if any(isinstance(side, Codes) for side in sides) and (times := scope.in_time(left, right)):
        return known(compare(*times), *times)
    a, b = scope.as_numbers(sides[0], left), scope.as_numbers(sides[1], right)
    if scope.is_single(left) or scope.is_single(right):  # a stored 0.1 equals a written 0.1
        return known(compare(a.astype(np.float32), b.astype(np.float32)), a, b)
    return known(compare(a, b), a, b)
