"""What a function or an operator may ask of the data."""

from typing import Any, Protocol

from didmatch._formula.nodes import Node
from didmatch._input.columns import Codes, Evaluated
from didmatch._types import Array, Floats


class Evaluator(Protocol):
    """Evaluates the arguments. `Scope` is the one implementation."""

    def evaluate(self, node: Node) -> Evaluated: ...

    def codes(self, *keys: Node) -> Codes: ...

    def numbers(self, node: Node) -> Floats: ...

    def as_numbers(self, value: Evaluated, node: Node) -> Floats: ...

    def shift(self, user: Node, values: Array, lag: int, fill: Any) -> Array: ...
