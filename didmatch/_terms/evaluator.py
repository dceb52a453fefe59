"""What a function or an operator may ask of the data."""

from typing import Any, Protocol, TypeAlias

from didmatch._formula.nodes import Node
from didmatch._input.columns import Codes, Variable
from didmatch._input.ledger import Ledger
from didmatch._terms.state import State
from didmatch._types import Array, Floats

Evaluated: TypeAlias = Floats | Codes | list[Variable] | float | str
"""Numbers, categories, several variables, or a constant."""


class Evaluator(Protocol):
    """Evaluates the arguments. `Scope` is the one implementation."""

    ledger: Ledger
    state: State

    def evaluate(self, node: Node) -> Evaluated: ...

    def codes(self, *keys: Node) -> Codes: ...

    def numbers(self, node: Node) -> Floats: ...

    def as_numbers(self, value: Evaluated, node: Node) -> Floats: ...

    def is_single(self, node: Node) -> bool: ...

    def precision(self, node: Node) -> float: ...

    def has_levels(self, node: Node) -> bool: ...

    def keep_levels(self, node: Node, column: Codes) -> Codes: ...

    def in_time(self, left: Node, right: Node) -> tuple[Floats, Floats] | None: ...

    def shift(self, user: Node, values: Array, lag: int, fill: Any) -> Array: ...
