"""A regression's columns and groups for new data, coded as they were in the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from didmatch._errors import listing, show
from didmatch._estimators.regression import indicators
from didmatch._estimators.regression.model import Model
from didmatch._formula.arguments import bind
from didmatch._formula.nodes import Call, Node
from didmatch._formula.spec import Formula
from didmatch._input.columns import Codes, Variable
from didmatch._numerics.groups import representatives
from didmatch._panel.recorded import flaws
from didmatch._panel.scope import PanelScope
from didmatch._terms.matrix import Column, expand
from didmatch._terms.state import recode, with_levels
from didmatch._types import Floats, Ints, Mask

_UNSEEN = -2


class NewRows:
    """The new data, and for each reason the rows that can have no prediction."""

    def __init__(self, scope: PanelScope) -> None:
        self.scope, self.lost = scope, np.zeros(scope.source.nrows, dtype=bool)
        self.reasons: dict[str, int] = {}

    def lose(self, where: Mask, reason: str) -> None:
        if rows := int(np.count_nonzero(where & ~self.lost)):
            self.reasons[reason] = self.reasons.get(reason, 0) + rows
            self.lost |= where

    def numbers(self, node: Node) -> Floats:
        return self.checked(Variable(node.label, self.scope.numbers(node)), None).values

    def checked(self, variable: Variable, levels: pd.Index | None) -> Variable:
        """On the fit's levels, with 0 for the numbers that cannot be used."""
        variable = with_levels(variable, levels)
        for reason, where in flaws(variable):
            if levels is None:
                variable = replace(variable, values=np.where(where, 0, variable.values))
            self.lose(where, reason if levels is None else f"missing or new {variable.name}")
        return variable


@dataclass(frozen=True)
class Groups:
    """The values of an expression, or the combinations of several, that a fit has seen."""

    nodes: Sequence[Node]
    labels: Sequence[pd.Index]
    members: Sequence[Ints] | None = None
    """For each expression, each group's position among its labels. None: a group per label."""

    @classmethod
    def seen(cls, model: Model, nodes: Sequence[Node], values: Ints) -> tuple[Groups, Ints]:
        """The groups among the model's rows, and which of these values each has."""
        columns = [model.request.scope.codes(node) for node in nodes]
        shape = [len(own) + 1 for own in columns]  # the last place is for a missing value
        table = np.full(shape, _UNSEEN, dtype=np.int32)
        table[tuple(own.codes[model.rows] for own in columns)] = values
        places = np.nonzero(table != _UNSEEN)
        members = [np.where(at < size - 1, at, -1) for at, size in zip(places, shape, strict=True)]
        return cls(nodes, [own.labels for own in columns], members), table[places]

    @classmethod
    def of_effect(cls, model: Model, at: int) -> Groups:
        """Those of a fixed effect, in the order of its codes."""
        keys, groups = model.request.formula.effects[at].keys, model.effect_codes[at]
        if len(keys) == 1:
            return cls(keys, [groups.labels])
        scope, rows = model.request.scope, representatives(groups.codes, len(groups))
        rows = rows if isinstance(model.rows, slice) else np.flatnonzero(model.rows)[rows]
        chosen = np.zeros(scope.source.nrows, dtype=bool)
        chosen[rows] = True
        few, place = replace(scope, source=scope.source.take(chosen)), np.argsort(np.argsort(rows))
        columns = [few.codes(key) for key in keys]
        return cls(keys, [own.labels for own in columns], [own.codes[place] for own in columns])

    @property
    def levels(self) -> pd.Index:
        if self.members is None:
            return self.labels[0].rename(self.nodes[0].label)
        values = [labels[at] for labels, at in zip(self.labels, self.members, strict=True)]
        return pd.MultiIndex.from_arrays(values, names=[node.label for node in self.nodes])

    def find(self, new: NewRows) -> Ints:
        """The group of each new row. A row that has none is lost."""
        columns = [new.scope.codes(node) for node in self.nodes]
        keys = [_positions(own, labels) for own, labels in zip(columns, self.labels, strict=True)]
        found = keys[0]
        if self.members is not None:
            known = pd.MultiIndex.from_arrays(self.members)
            found = known.get_indexer(pd.MultiIndex.from_arrays(keys))
        for node, own in zip(self.nodes, columns, strict=True):
            new.lose((found < 0) & (own.codes < 0), f"missing {node.label}")
        unseen = np.flatnonzero((found < 0) & ~new.lost)[:1000]
        values = zip(*(map(show, own.labels[own.codes[unseen]]) for own in columns), strict=True)
        examples = listing(list(dict.fromkeys(map("^".join, values)))[:3])
        name = "^".join(node.label for node in self.nodes)
        new.lose(found < 0, f"a level of {name} that the fit did not use, such as {examples}")
        return np.maximum(found, 0)


def _positions(column: Codes, labels: pd.Index) -> Ints:
    """Each row's position among the labels: -1 if it is missing, `_UNSEEN` if it is new."""
    if column.labels.dtype == labels.dtype and labels.is_unique:
        found = labels.get_indexer(column.labels)
    else:
        found = recode(Codes(np.arange(len(column)), column.labels), labels).codes
    return column.spread(np.where(found < 0, _UNSEEN, found), -1)


@dataclass(frozen=True)
class _Plain:
    """A factor that the scope evaluates, with the levels that each of its variables had."""

    node: Node
    levels: list[pd.Index | None]

    def read(self, new: NewRows) -> Sequence[Variable | Column]:
        found = new.scope.variables(self.node)
        if [v.levels is None for v in found] != [levels is None for levels in self.levels]:
            raise self.node.error("This is numbers in the fit or the new data, but not in both.")
        return [new.checked(v, levels) for v, levels in zip(found, self.levels, strict=True)]


@dataclass(frozen=True)
class _Indicators:
    """`i()` or `sunab()`: the codes that the fit gave to each group, and each column's levels."""

    sources: list[tuple[Groups, Ints] | Node]
    """A node stands for numbers."""
    columns: dict[str, list[int | None]]

    @classmethod
    def of(cls, model: Model, node: Call, columns: Sequence[Column]) -> _Indicators:
        if model.sunab is not None and node.key == model.sunab.node.key:
            nodes = [[model.sunab.arguments[name] for name in ("cohort", "period")]]
        else:
            given = bind(node, indicators.PARAMETERS)
            nodes = [[given[name]] for name in ("factor_var", "var") if name in given]
        sources: list[tuple[Groups, Ints] | Node] = []
        for own, (values, level) in zip(nodes, columns[0].parts, strict=True):
            sources.append(own[0] if level is None else Groups.seen(model, own, values))
        return cls(sources, {c.name: [level for _, level in c.parts] for c in columns})

    def read(self, new: NewRows) -> Sequence[Variable | Column]:
        values = [
            source[1][source[0].find(new)] if isinstance(source, tuple) else new.numbers(source)
            for source in self.sources
        ]
        return [
            Column(name, tuple(zip(values, levels, strict=True)))
            for name, levels in self.columns.items()
        ]


@dataclass(frozen=True)
class Coder:
    """How to build the terms and instrumented columns. It holds nothing for each row."""

    formula: Formula
    factors: dict[str, _Plain | _Indicators]
    centred: bool

    @classmethod
    def of(cls, model: Model) -> Coder:
        formula = model.request.formula
        factors: dict[str, _Plain | _Indicators] = {}
        for node in (*formula.terms.factors, *formula.endogenous.factors):
            own = model.coded[node.key]
            if variables := [v for v in own if isinstance(v, Variable)]:
                factors[node.key] = _Plain(node, [v.levels for v in variables])
            elif isinstance(node, Call) and (columns := [c for c in own if isinstance(c, Column)]):
                factors[node.key] = _Indicators.of(model, node, columns)
            else:
                factors[node.key] = _Indicators([], {})
        return cls(formula, factors, model.intercept or any(e.intercept for e in model.effects))

    def columns(self, new: NewRows) -> dict[str, Column]:
        coded = {key: factor.read(new) for key, factor in self.factors.items()}
        sides = (self.formula.terms, self.formula.endogenous)
        return {c.name: c for terms in sides for c in expand(terms, coded, self.centred)}
