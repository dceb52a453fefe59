"""The syntax tree of a formula. Every node knows its place, so every error can mark it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from didmatch._errors import DidmatchError

_CONTEXT = 36  # characters shown on either side of a mistake in a long formula


@dataclass(frozen=True)
class Node:
    """A stretch of a formula."""

    source: str
    start: int
    end: int

    @property
    def label(self) -> str:
        """The stretch as written, without backticks: the name of its coefficient."""
        return re.sub(r"\s+", " ", self.source[self.start : self.end]).replace("`", "")

    @property
    def key(self) -> str:
        """Equal for two stretches that differ only in spacing."""
        text = self.source[self.start : self.end]
        return re.sub(r"""(`[^`]*`|"[^"]*"|'[^']*')|\s+""", r"\1", text)

    @property
    def children(self) -> tuple[Node, ...]:
        return ()

    def walk(self) -> Iterator[Node]:
        """This node and all below it."""
        yield self
        for child in self.children:
            yield from child.walk()

    def error(self, message: str) -> DidmatchError:
        """An error that shows the formula with this stretch underlined."""
        text = re.sub(r"\s", " ", self.source)
        end = min(self.end, self.start + 2 * _CONTEXT)
        left = 0 if len(text) <= 110 else max(0, self.start - _CONTEXT)
        right = len(text) if len(text) <= 110 else end + _CONTEXT
        before = ("..." if left else "") + text[left : self.start]
        after = text[self.start : right] + ("..." if right < len(text) else "")
        mark = " " * len(before) + "^" * max(1, end - self.start)
        return DidmatchError(f"{message}\n    {before}{after}\n    {mark}")


@dataclass(frozen=True)
class Name(Node):
    """A column."""

    name: str

    @property
    def label(self) -> str:
        return self.name

    @property
    def key(self) -> str:
        return f"`{self.name}`"


@dataclass(frozen=True)
class Value(Node):
    """A number, text, truth value or None."""

    value: float | str | bool | None


@dataclass(frozen=True)
class Call(Node):
    """`f(a, b = c)`. Square brackets read as `c(...)`, and braces as `I(...)`."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[tuple[Name, Node], ...] = ()

    @property
    def children(self) -> tuple[Node, ...]:
        return self.arguments + tuple(value for _, value in self.keywords)


@dataclass(frozen=True)
class Subscript(Node):
    """`unit[x]`, or `unit[[x]]` when `double`."""

    base: Node
    items: tuple[Node, ...]
    double: bool

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.base, *self.items)


@dataclass(frozen=True)
class Prefix(Node):
    """`-x`, `+x`, `!x`; or `(x)`, whose operator is the bracket."""

    operator: str
    operand: Node

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.operand,)


@dataclass(frozen=True)
class Chain(Node):
    """Operands joined by operators of one precedence. Flat, so a long sum is not a deep tree."""

    operands: tuple[Node, ...]
    operators: tuple[str, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        return self.operands


def split(node: Node, operator: str) -> tuple[Node, ...]:
    """The operands of `a op b op c`; any other node alone."""
    if isinstance(node, Chain) and set(node.operators) == {operator}:
        return node.operands
    return (node,)


def is_call(node: Node, *functions: str) -> bool:
    """Whether the node calls one of these functions."""
    return isinstance(node, Call) and node.function in functions
