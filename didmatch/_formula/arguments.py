"""The arguments of a call, read as literals and never evaluated."""

import dataclasses
import types
import typing
from collections.abc import Sequence
from typing import Any, Literal, TypeVar

from didmatch._errors import suggest
from didmatch._formula.nodes import Call, Chain, Name, Node, Prefix, Value
from didmatch._formula.terms import Terms, read_terms

_MAX_RANGE = 100_000
_Options = TypeVar("_Options")
_KINDS = {bool: "True or False", int: "a whole number, 1 or more", float: "a positive number"}


def bind(call: Call, names: Sequence[str], required: int = 1) -> dict[str, Node]:
    """Match arguments to parameter names, by position and then by keyword."""
    if len(call.arguments) > len(names):
        raise call.arguments[len(names)].error(f"{call.function}() has too many arguments.")
    bound = dict(zip(names, call.arguments, strict=False))
    for keyword, value in call.keywords:
        if keyword.name not in names:
            raise keyword.error(
                f"{call.function}() has no option {keyword.name!r}. {suggest(keyword.name, names)}"
            )
        if keyword.name in bound:
            raise keyword.error(f"{keyword.name!r} is given twice.")
        bound[keyword.name] = value
    if any(name not in bound for name in names[:required]):
        raise call.error(f"Write {call.function}({', '.join(names[:required])}).")
    return bound


def literal(node: Node) -> Any:
    """A constant, or a list for `c(1, 2)`, `[1, 2]` and `1:3`."""
    match node:
        case Value():
            return node.value
        case Name(name="T" | "F"):
            return node.name == "T"
        case Prefix(operator="("):
            return literal(node.operand)
        case Prefix(operator="-" | "+"):
            inner, sign = literal(node.operand), -1 if node.operator == "-" else 1
            if all(isinstance(item, int | float) for item in literals(node.operand)):
                return [sign * item for item in inner] if isinstance(inner, list) else sign * inner
        case Call(function="c", keywords=()):
            return [item for argument in node.arguments for item in literals(argument)]
        case Chain(operators=(":",)):
            first, last = (literal(operand) for operand in node.operands)
            if isinstance(first, int) and isinstance(last, int) and abs(last - first) < _MAX_RANGE:
                step = 1 if last >= first else -1
                return list(range(first, last + step, step))
    raise node.error('Expected a constant here, such as 2, "text", TRUE, c(1, 2) or 1:3.')


def literals(node: Node) -> list[Any]:
    """One constant or several, always as a list."""
    value = literal(node)
    return value if isinstance(value, list) else [value]


def whole_number(node: Node, least: int, most: int) -> int:
    """A constant that must be a whole number in a range."""
    value = literal(node)
    if type(value) is not int or not least <= value <= most:
        raise node.error(f"Expected a whole number from {least:,} to {most:,} here.")
    return value


def read_options(call: Call, options: type[_Options]) -> _Options:
    """Fill a design's dataclass from its call, checking each value against the field's type.

    The first field takes the one positional argument: the covariates.
    """
    if len(call.arguments) > 1:
        raise call.arguments[1].error(
            f"Join covariates with +, and name options: {call.function}(a + b, option = value)."
        )
    names = [field.name for field in dataclasses.fields(options)]  # type: ignore[arg-type]
    hints = typing.get_type_hints(options)
    bound = bind(call, names, required=0)
    return options(**{name: _typed(name, node, hints[name]) for name, node in bound.items()})


def _typed(name: str, node: Node, hint: Any) -> Any:
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        if isinstance(node, Value) and node.value is None:
            return None
        hint = typing.get_args(hint)[0]
    if hint is Node:  # the design reads it itself
        return node
    if hint is Terms:
        return read_terms(node)
    if typing.get_origin(hint) is Literal:
        choices = typing.get_args(hint)
        value = node.name if isinstance(node, Name) else literal(node)
        if value not in choices:
            offered = ", ".join(repr(choice) for choice in choices)
            raise node.error(f"{name}={value!r} is not known. Choose from {offered}.")
        return value
    value = literal(node)
    fits = type(value) is hint or (hint is float and type(value) is int)
    if not fits or (hint is not bool and value <= 0):
        raise node.error(f"{name} must be {_KINDS[hint]}.")
    return value
