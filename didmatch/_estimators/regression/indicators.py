"""fixest's `i()`: an indicator for each level, with references and bins, and its event study."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, show
from didmatch._formula.arguments import bind, literal
from didmatch._formula.nodes import Call, Chain, Name, Node, Prefix, Value, is_call
from didmatch._inference.estimates import Estimates
from didmatch._input.columns import Codes, Variable, is_number, parse_numbers
from didmatch._panel.scope import PanelScope
from didmatch._terms.functions import find_levels
from didmatch._terms.matrix import Column, check_width
from didmatch._terms.operators import COMPARISONS
from didmatch._types import Rows

PARAMETERS = ["factor_var", "var", "ref", "keep", "bin", "ref2", "keep2", "bin2"]


@dataclass(frozen=True)
class Path:
    """Where the coefficients of an `i()` lie in time."""

    names: list[str]
    times: pd.Index
    reference: tuple[Any, ...]

    def event_study(self, rows: Estimates) -> Estimates | None:
        """Those rows, by time. Placebos are the negative times, or those before the reference."""
        at = rows.index.get_indexer(self.names)
        times = self.times[at >= 0]
        if len(times) == 0:
            return None
        reference = self.reference
        if is_number(times):  # a code such as -1000 for the never treated is no point in time
            reach = max(times.max() - times.min(), 2)
            reference = tuple(
                r for r in reference if times.min() - reach <= r <= times.max() + reach
            )
        relative = is_number(times) and min(times.min(), *reference, 0) < 0 <= times.max()
        start = 0 if relative else max(reference, default=times[0])
        taken = rows.take(at[at >= 0])
        placebo = np.asarray(times < start)
        return replace(taken, index=times, kind="event", reference=reference, placebo=placebo)


@dataclass(frozen=True)
class Indicators:
    """`i(f)`, or `i(f, x)`: the indicators of f, times x."""

    node: Call
    arguments: dict[str, Node]
    variables: list[Variable]
    times: pd.Index | None
    """The levels of f as numbers or dates, if they are periods."""

    @classmethod
    def read(cls, scope: PanelScope, node: Call) -> Indicators:
        arguments = bind(node, PARAMETERS)
        factor, other = arguments["factor_var"], arguments.get("var")
        if (
            isinstance(other, Name)
            and other.name.startswith("i.")
            and not scope.source.find(other.name)
        ):
            raise other.error(f"The i. prefix is not supported: write factor({other.name[2:]}).")
        column = scope.codes(factor)
        times = column.labels if is_number(column.labels) else None
        if times is None and isinstance(factor, Name):
            try:
                clock, periods = scope.clock(factor)
            except DidmatchError:
                pass  # ordinary categories
            else:
                column = Codes(periods, clock.labels)
                dates = pd.to_datetime(clock.keys, unit="D") if clock.is_dated else clock.keys
                times = pd.Index(dates) if isinstance(clock.labels[0], str) else clock.labels
        variables = [Variable(factor.label, column.codes, column.labels)]
        variables += scope.variables(other) if other else []
        if len(variables) > 2:
            raise node.error("The second argument of i() must be one variable.")
        unused = [arguments[name] for name in PARAMETERS[5:] if name in arguments]
        if unused and (other is None or variables[-1].levels is None):
            raise unused[0].error("This applies only when i() has a second, categorical variable.")
        return cls(node, arguments, variables, times)

    def columns(self, rows: Rows, has_intercept: bool) -> tuple[list[Column], Path | None]:
        """The columns on the rows in use. Alone and without `ref`, the first level is omitted."""
        first, *others = (variable.take(rows) for variable in self.variables)
        columns, kept, omitted = self._levels(first, "", has_intercept and not others)
        for other in others:
            inner = [Column(other.name, ((other.values, None),))]
            inner = inner if other.levels is None else self._levels(other, "2", False)[0]
            check_width(len(columns) * len(inner), self.node)
            columns = [
                Column(f"{a.name}:{b.name}", a.parts + b.parts) for a in columns for b in inner
            ]
        if self.times is None or len(columns) != len(kept):
            return columns, None
        own, times = self.variables[0].levels, self.times.rename(first.name)
        assert own is not None
        shown, reference = (times[own.get_indexer(labels)] for labels in (kept, omitted))
        return columns, Path([column.name for column in columns], shown, tuple(reference))

    def _levels(
        self, variable: Variable, suffix: str, omit_first: bool
    ) -> tuple[list[Column], list[Any], list[Any]]:
        """One column per level kept; and the levels that stand for those kept and omitted."""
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
        check_width(len(left), self.node)
        omitted = left[:1] if omit_first and ref is None and keep is None else []
        if isinstance(ref, Value) and isinstance(ref.value, bool):
            omitted = left[: ref.value]
        elif ref is not None:
            omitted = [left[at] for at in find_levels(pd.Index(names)[left], ref)]
        if keep is not None:
            left = [left[at] for at in find_levels(pd.Index(names)[left], keep)]
        kept, codes = [at for at in left if at not in omitted], stands_for.astype(np.int32)[codes]
        columns = [Column(f"{variable.name}::{names[at]}", ((codes, at),)) for at in kept]
        return columns, list(levels[kept]), list(levels[omitted])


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
