"""Evaluating the expressions of a formula on the data. No code of the user's is ever run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, listing, suggest
from didmatch._formula.nodes import Call, Chain, Name, Node, Prefix, Value
from didmatch._formula.parser import parse
from didmatch._formula.spec import Effect, read_effects
from didmatch._input.columns import (
    Codes,
    Variable,
    encode,
    encode_batches,
    interact,
    is_number,
    label_numbers,
    numbers,
    parse_numbers,
)
from didmatch._input.disguises import disguised_numbers
from didmatch._input.ledger import Ledger
from didmatch._input.source import Source
from didmatch._terms import functions, operators
from didmatch._terms.evaluator import Evaluated
from didmatch._terms.state import State, recode
from didmatch._types import Array, Floats

_FEW_LEVELS = 20  # text that spells this few whole numbers is taken for codes of categories
_MAX_RESPELT = 100_000
_SINGLE = ("float32", "float[pyarrow]")


@dataclass
class Scope(ABC):
    """The data as a formula sees them."""

    source: Source
    ledger: Ledger
    state: State = field(default_factory=dict, kw_only=True)
    """Filled in as terms are evaluated. Given a fit's, the terms are coded as in that fit."""
    strata: set[str] = field(default_factory=set, kw_only=True)
    """The keys of factors that are meant as categories, whatever their text looks like."""
    _dtypes: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def name(self, node: Name) -> str:
        """The column that a name refers to, or an error that offers the nearest."""
        found = self.source.find(node.name)
        if found is None:
            hint = suggest(node.name, self.source.names)
            if node.name == "." or node.name.startswith(".."):
                hint = "The dot and fixest's formula macros are not supported: list the columns."
            raise node.error(f"The data have no column {node.name!r}. {hint}")
        return found

    def option(self, name: str, text: str | Sequence[str]) -> tuple[Effect, ...]:
        """The columns that an option such as `cluster="state + year"` names."""
        items = [text] if isinstance(text, str) else text
        if not isinstance(items, list | tuple) or not all(isinstance(i, str) for i in items):
            raise DidmatchError(
                f'{name} takes the name of a column, as in {name}="w"; found {type(text).__name__}.'
            )
        effects: list[Effect] = []
        for item in items:
            node: Node = Name(item, 0, len(item), item)
            if self.source.find(item) is None and any(mark in item for mark in "+~^`"):
                node = parse(item)
            if isinstance(node, Prefix) and node.operator == "~":
                node = node.operand
            effects += read_effects(node)
        if not effects or any(effect.slopes for effect in effects):
            raise DidmatchError(f"{name}={text!r} must name columns.")
        return tuple(effects)

    def one_column(self, name: str, text: str) -> Name:
        """The single column that an option such as `weights="w"` names."""
        first, *more = self.option(name, text)
        if more or len(first.keys) > 1:
            raise DidmatchError(f"{name}={text!r} must name one column.")
        return first.keys[0]

    def codes(self, *keys: Node) -> Codes:
        """The distinct values of an expression, or the combinations of several."""
        return interact([self._codes(key) for key in keys])

    def _codes(self, node: Node) -> Codes:
        if isinstance(node, Name):
            return encode_labels(self.source.labels(self.name(node)))
        value = self.evaluate(node)
        return (
            value if isinstance(value, Codes) else encode(pd.Series(self.as_numbers(value, node)))
        )

    def numbers(self, node: Node) -> Floats:
        """An expression as floats, one for each row."""
        if isinstance(node, Name):
            return numbers(self.source.column(self.name(node)))
        return self.as_numbers(self.evaluate(node), node)

    def as_numbers(self, value: Evaluated, node: Node) -> Floats:
        if isinstance(value, Codes):
            return label_numbers(value, node.label)
        if isinstance(value, list | str):
            raise node.error("Expected one column of numbers here.")
        return value if isinstance(value, np.ndarray) else np.full(self.source.nrows, value)

    def is_plain_number(self, node: Node) -> bool:
        """Whether this is a numeric column as it stands, which can be read in batches."""
        return isinstance(node, Name) and is_number(next(self.source.batches(self.name(node))))

    def number_batches(self, node: Node) -> Iterator[Floats]:
        """`numbers` in consecutive pieces, so that a column on disk is never held whole."""
        if isinstance(node, Name) and self.is_plain_number(node):
            return map(numbers, self.source.batches(self.name(node)))
        return iter([self.numbers(node)])

    def variables(self, node: Node) -> list[Variable]:
        """What a factor of a term stands for: one variable, or several as with `poly()`."""
        value = self._as_before(node) if isinstance(node, Name) else self.evaluate(node)
        if isinstance(value, list):
            return value
        if isinstance(value, Codes):
            return [Variable(node.label, value.codes, value.labels)]
        self.note_value_labels(node)
        name = f"I({node.label})" if isinstance(node, Chain) else node.label
        return [Variable(name, self.as_numbers(value, node))]

    def _as_before(self, node: Name) -> Floats | Codes:
        """A column is numbers or categories in new data as it was in the fit."""
        if self.has_levels(node):
            return self.keep_levels(node, self.codes(node))
        value = self.numbers(node) if node.key in self.state else self._column(node)
        if isinstance(value, Codes):
            is_declared = node.key in self.strata or str(self.dtype(node)) == "category"
            if not is_declared and (message := disguised_numbers(value, node.name)):
                raise DidmatchError(message)
            return self.keep_levels(node, value)
        self.state[node.key] = None
        return value

    def has_levels(self, node: Node) -> bool:
        """Whether this factor's levels are settled already."""
        return isinstance(self.state.get(node.key), pd.Index)

    def keep_levels(self, node: Node, column: Codes) -> Codes:
        """The column on the levels that this factor had when it was first evaluated."""
        levels = self.state.setdefault(node.key, column.labels)
        coded = recode(column, levels)
        if coded is not column and (unseen := column.take(coded.codes < 0).labels).size:
            self.ledger.warn(
                f"{node.label!r} has levels that the fit did not see, which count as missing: "
                f"{listing(unseen)}."
            )
        return coded

    def dtype(self, node: Name) -> Any:
        """How a column is stored. Finding out reads a batch, so it is done once."""
        if node.name not in self._dtypes:
            self._dtypes[node.name] = next(self.source.batches(self.name(node))).dtype
        return self._dtypes[node.name]

    def is_single(self, node: Node) -> bool:
        """Whether this is a column stored in single precision, as Stata's are by default."""
        return isinstance(node, Name) and str(self.dtype(node)).lower() in _SINGLE

    def precision(self, node: Node) -> float:
        """The relative rounding error of the coarsest column in an expression."""
        columns = [n for n in node.walk() if isinstance(n, Name) and self.source.find(n.name)]
        return float(np.finfo(np.float32 if any(map(self.is_single, columns)) else float).eps)

    def note_value_labels(self, node: Node) -> None:
        """Say so when a labelled Stata column with several values enters as a number."""
        if (
            isinstance(node, Name)
            and node.name in self.source.labelled
            and len(self.codes(node)) > 2
        ):
            self.ledger.note(
                f"{node.name!r} has value labels but enters as a number, as in Stata. For its "
                f"categories write factor({node.name})."
            )

    def evaluate(self, node: Node) -> Evaluated:
        """A constant, floats, categories or a list of variables."""
        with np.errstate(all="ignore"):  # log(0) and the like are counted where rows are dropped
            match node:
                case Name():
                    return self._column(node)
                case Value():
                    constant = np.nan if node.value is None else node.value
                    return constant if isinstance(constant, str) else float(constant)
                case Call():
                    return functions.call(self, node)
                case Prefix() | Chain():
                    return operators.operate(self, node)
        raise node.error("Indexing is not supported in a term.")

    def _column(self, node: Name) -> Floats | Codes:
        """Numbers, unless the column is categorical or text that is not mostly numbers."""
        column = self.source.column(self.name(node))
        if is_number(column):
            return numbers(column)
        coded = encode(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return coded
        values = parse_numbers(coded.labels)
        numeric = ~np.isnan(values)
        if not numeric.all():
            mostly = coded.spread(numeric, False).sum() >= 0.8 * (coded.codes >= 0).sum()
            return label_numbers(coded, node.name) if mostly else coded
        whole = np.isfinite(values).all() and not (values % 1).any()
        if whole and 2 < len(coded) <= _FEW_LEVELS and isinstance(coded.labels[0], str):
            self.ledger.note(
                f"{node.name!r} is text, so it is read as categories. For its numbers write "
                f"as.numeric({node.name})."
            )
            return coded
        return coded.spread(values, np.nan)

    @abstractmethod
    def in_time(self, left: Node, right: Node) -> tuple[Floats, Floats] | None:
        """Two sides of a comparison as places in time, if they are periods or dates."""

    @abstractmethod
    def shift(self, user: Node, values: Array, lag: int, fill: Any) -> Array:
        """Each row's value `lag` steps earlier in its own unit; `fill` where there is none."""


def encode_labels(batches: Iterator[pd.Series]) -> Codes:
    """Codes whose single-precision labels read as they were written: 0.1, not 0.10000000149."""
    column = encode_batches(batches)
    if column.labels.dtype != np.float32 or len(column) > _MAX_RESPELT:
        return column
    return Codes(column.codes, pd.Index(column.labels.to_numpy().astype(str).astype(np.float64)))
