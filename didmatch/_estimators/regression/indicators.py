"""fixest's `i()`: an indicator for each level, with references and bins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._backend import Request
from didmatch._errors import DidmatchError, count, show
from didmatch._formula.arguments import bind, literal
from didmatch._formula.nodes import Call, Chain, Name, Node, Prefix, Value, is_call
from didmatch._input.columns import Codes, Variable, is_number, parse_numbers
from didmatch._input.ledger import Ledger
from didmatch._panel.clock import Clock
from didmatch._terms.factors import find_levels
from didmatch._terms.matrix import Column
from didmatch._terms.operators import COMPARISONS
from didmatch._types import Mask, Rows

PARAMETERS = ["factor_var", "var", "ref", "keep", "bin", "ref2", "keep2", "bin2"]
MAX_INDICATORS = 5_000
"""They are tabulated, not built, so the limit is that of their Gram matrix and its inverse."""


@dataclass(frozen=True)
class Timeline:
    """Where the coefficients of an `i()` lie in time."""

    term: Indicators
    names: list[str]
    times: pd.Index
    reference: tuple[Any, ...]
    binned: Mask


@dataclass(frozen=True)
class Indicators:
    """`i(f)`, or `i(f, x)`: the indicators of f, times x."""

    node: Call
    arguments: dict[str, Node]
    variables: list[Variable]
    times: pd.Index | None
    """The levels of f as numbers or dates, if they lie in time."""
    clock: Clock | None
    """If f is a period."""

    @property
    def is_relative(self) -> bool:
        """Whether f counts from an event: it runs from below 0 to 0 or above, and is no period."""
        times = self.times
        return self.clock is None and times is not None and times.min() < 0 <= times.max()

    @classmethod
    def read(cls, request: Request, node: Call) -> Indicators:
        scope, arguments = request.scope, bind(node, PARAMETERS)
        factor, other = arguments["factor_var"], arguments.get("var")
        if (
            isinstance(other, Name)
            and other.name.startswith("i.")
            and not scope.source.find(other.name)
        ):
            raise other.error(f"The i. prefix is not supported: write factor({other.name[2:]}).")
        column, times, clock = _in_time(request, factor)
        variables = [Variable(factor.label, column.codes, column.labels)]
        variables += scope.variables(other) if other else []
        if len(variables) > 2:
            raise node.error("The second argument of i() must be one variable.")
        unused = [arguments[name] for name in PARAMETERS[5:] if name in arguments]
        if unused and (other is None or variables[-1].levels is None):
            raise unused[0].error("This applies only when i() has a second, categorical variable.")
        return cls(node, arguments, variables, times, clock)

    def warn_of_missing(self, ledger: Ledger, rows: Mask) -> None:
        """Time since adoption is missing for the never treated, unless the user fills it in."""
        if self.is_relative and (missing := np.count_nonzero(self.variables[0].values[rows] < 0)):
            ledger.warn(
                f"{self.variables[0].name!r} is missing in {count(missing, 'row')}, which are left "
                "out. If they are the never treated, give them the reference, such as -1, so that "
                "they serve as controls."
            )

    def columns(self, rows: Rows, has_intercept: bool) -> tuple[list[Column], Timeline | None]:
        """The columns on the rows in use. Alone and without `ref`, the first level is omitted."""
        first, *others = (variable.take(rows) for variable in self.variables)
        columns, kept, omitted, binned = self._levels(first, "", has_intercept and not others)
        for other in others:
            inner = [Column(other.name, ((other.values, None),))]
            inner = inner if other.levels is None else self._levels(other, "2", False)[0]
            self._check_width(len(columns) * len(inner))
            columns = [
                Column(f"{a.name}:{b.name}", a.parts + b.parts) for a in columns for b in inner
            ]
        if self.times is None or len(columns) != len(kept):
            return columns, None
        own, times = self.variables[0].levels, self.times.rename(first.name)
        assert own is not None
        shown, reference = (times[own.get_indexer(labels)] for labels in (kept, omitted))
        names = [column.name for column in columns]
        return columns, Timeline(self, names, shown, tuple(reference), binned)

    def _check_width(self, width: int) -> None:
        if width > MAX_INDICATORS:
            raise self.node.error(
                f"This has {width:,} levels, beyond the limit of {MAX_INDICATORS:,}. Pool distant "
                'ones, as in bin = list("100" = ~ x >= 100), or count time in longer periods. An '
                "id belongs among the fixed effects."
            )

    def _levels(
        self, variable: Variable, suffix: str, omit_first: bool
    ) -> tuple[list[Column], list[Any], list[Any], Mask]:
        """A column per level kept; the levels for those kept and omitted; which kept are bins."""
        levels, codes = variable.levels, variable.values
        assert levels is not None
        ref, keep, bins = (self.arguments.get(name + suffix) for name in ("ref", "keep", "bin"))
        names, stands_for = [show(level) for level in levels], np.arange(len(levels))
        for name, members in _bins(bins, levels) if bins else ():
            named = [at for at in members if names[at] == name]
            inner = members[np.abs(np.nan_to_num(parse_numbers(levels[members]))).argmin()]
            stands_for[members] = at = named[0] if named else inner
            names[at] = name
        left = [int(at) for at in np.unique(stands_for)]
        self._check_width(len(left))
        omitted = left[:1] if omit_first and ref is None and keep is None else []
        if isinstance(ref, Value) and isinstance(ref.value, bool):
            omitted = left[: ref.value]
        elif ref is not None:
            omitted = [left[at] for at in find_levels(pd.Index(names)[left], ref)]
        if keep is not None:
            left = [left[at] for at in find_levels(pd.Index(names)[left], keep)]
        kept, codes = [at for at in left if at not in omitted], stands_for.astype(np.int32)[codes]
        columns = [Column(f"{variable.name}::{names[at]}", ((codes, at),)) for at in kept]
        return columns, list(levels[kept]), list(levels[omitted]), np.bincount(stands_for)[kept] > 1


def _in_time(request: Request, factor: Node) -> tuple[Codes, pd.Index | None, Clock | None]:
    """A factor's codes, its levels as numbers or dates if they are such, and its clock if any.

    Numbers are periods if they are the panel's, or if they are a fixed effect and name dates.
    """
    scope, column = request.scope, request.scope.codes(factor)
    numbers = column.labels if is_number(column.labels) else None
    is_effect = factor.key in {key.key for effect in request.formula.effects for key in effect.keys}
    is_period = scope.panel is not None and factor.key == scope.panel[not scope.looks_swapped].key
    if not isinstance(factor, Name) or not (numbers is None or is_effect or is_period):
        return column, numbers, None
    try:
        clock, periods = replace(scope, ledger=Ledger()).clock(factor, column)
    except DidmatchError:
        return column, numbers, None  # ordinary categories
    is_period |= clock.is_dated or (is_effect and (not clock.is_plain or clock.unit == "years"))
    if numbers is not None and not is_period:
        return column, numbers, None
    for note in clock.notes:
        request.ledger.note(note)
    return Codes(periods, clock.labels), clock.moments, clock if is_period else None


def _bins(node: Node, levels: pd.Index) -> list[tuple[str, list[int]]]:
    """Names and members from `list("-3" = -9:-3, "4+" = ~ x >= 4)`, or from one vector."""
    items: list[tuple[str | None, Node]] = [(None, node)]
    if isinstance(node, Call) and is_call(node, "list", ".", "dict"):
        items = [(None, item) for item in node.arguments] + [(k.name, v) for k, v in node.keywords]
    bins: list[tuple[str, list[int]]] = []
    for name, item in items:
        if isinstance(item, Value) and isinstance(item.value, str) and "::" in item.value:
            raise item.error('"bin::" and "cut::" are not supported. List the bins, or use cut().')
        members = (
            _satisfying(item, levels) if item.label.startswith("~") else find_levels(levels, item)
        )
        if any(set(members) & set(earlier) for _, earlier in bins):
            raise item.error("This bin overlaps an earlier one.")
        bins += [(name or show(levels[members[0]]), members)] if members else []
    return bins


def _satisfying(node: Node, levels: pd.Index) -> list[int]:
    match node:
        case Prefix(operand=Chain(operands=(Name(name="x"), bound), operators=(sign,))):
            if sign in COMPARISONS and isinstance(limit := literal(bound), int | float):
                return np.flatnonzero(COMPARISONS[sign](parse_numbers(levels), limit)).tolist()
    raise node.error("A bin's formula is one comparison of x with a number, such as ~ x <= -4.")
