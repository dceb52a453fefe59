"""A regression's columns, with one row mask for outcome, terms, effects, weights and clusters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from didmatch._backend import Request
from didmatch._errors import show
from didmatch._estimators.regression.indicators import MAX_INDICATORS, Indicators, Timeline
from didmatch._estimators.regression.sunab import Sunab
from didmatch._formula.nodes import Call, Node, is_call
from didmatch._input.columns import Codes, Variable
from didmatch._numerics.absorb_basis import FixedEffect
from didmatch._numerics.groups import is_nested
from didmatch._panel.clock import Clock
from didmatch._panel.recorded import flaws
from didmatch._terms.factors import Coding
from didmatch._terms.functions import LAGS
from didmatch._terms.matrix import MAX_COLUMNS, Coded, Column, expand
from didmatch._types import ALL, Array, Floats, Mask, Rows
from didmatch._vcov import Vcov, read_vcov


@dataclass(frozen=True)
class Model:
    """Everything is cut down to the rows that are used."""

    request: Request
    y: Floats
    columns: list[Column]
    endogenous: list[Column]
    instruments: list[Column]
    intercept: bool
    effects: list[FixedEffect]
    effect_codes: list[Codes]
    weights: Floats | None
    vcov: Vcov
    keys: list[Codes]
    """The clusters; or the unit and period of autocorrelation-robust errors."""
    clock: Clock | None
    timelines: list[Timeline]
    """The `i()` terms whose levels lie in time."""
    sunab: Sunab | None
    rows: Rows
    """Those of the data that are used."""
    coded: Coded

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def periods(self) -> str:
        """How the periods were read, if anything depends on their order."""
        scope, clocks = self.request.scope, [timeline.term.clock for timeline in self.timelines]
        if self.sunab is not None and not self.sunab.is_relative:
            clocks.insert(0, self.sunab.clock)
        if scope.panel and _first_lag(self.request):
            clocks.append(scope.clock(scope.panel[1])[0])
        return next((clock.description for clock in (*clocks, self.clock) if clock), "")

    @cached_property
    def nesting(self) -> list[list[bool]]:
        """For each way of clustering, whether each fixed effect lies within its clusters."""
        return [
            [e.size >= len(key) and is_nested(e.codes, e.size, key.codes) for e in self.effects]
            for key in (self.keys if self.vcov.kind == "cluster" else ())
        ]

    @cached_property
    def _owners(self) -> dict[int, Node]:
        formula, owners = self.request.formula, dict[int, Node]()
        for terms in (formula.terms, formula.endogenous, formula.instruments):
            for factor in terms.factors:
                for own in self.coded[factor.key]:
                    parts = own.parts if isinstance(own, Column) else ((own.values, None),)
                    owners |= {id(values): factor for values, _ in parts}
        return owners

    def factor_of(self, values: Array) -> Node | None:
        """The factor of the formula that a part of some column comes from; None for contrasts."""
        return self._owners.get(id(values))

    def states_reference(self, values: Array) -> bool:
        """Whether these codes are of a factor whose level 0 the user made the reference."""
        factor = self.factor_of(values)
        return factor is not None and Coding.of(factor).reference is not None

    @property
    def stated_references(self) -> set[str]:
        """The columns of such levels, which exist only in a term that has all its levels."""
        return {
            column.name
            for column in self.columns
            if any(level == 0 and self.states_reference(values) for values, level in column.parts)
        }

    def with_cells(self, advice: str = "") -> Model:
        """With a column for each cell of `sunab()`. `advice` is for when they are too many."""
        if self.sunab is None:
            return self
        coded = {**self.coded, self.sunab.node.key: self.sunab.columns(advice)}
        centred = self.intercept or any(effect.intercept for effect in self.effects)
        limit = MAX_INDICATORS + MAX_COLUMNS
        columns = expand(self.request.formula.terms, coded, centred, limit)
        return replace(self, coded=coded, columns=columns)


class _Filter:
    """The rows that are left, and the record of why the others went."""

    def __init__(self, request: Request) -> None:
        self.ledger, self.keep = request.ledger, np.ones(request.scope.source.nrows, dtype=bool)

    def drop(self, where: Mask, reason: str) -> None:
        self.ledger.drop_rows(int(np.count_nonzero(where & self.keep)), reason)
        self.keep &= ~where

    def drop_flawed(self, variables: Sequence[Variable]) -> None:
        for variable in variables:
            for reason, where in flaws(variable):
                self.drop(where, reason)

    def drop_singletons(self, effects: Sequence[Codes]) -> None:
        """A row alone in its group is fitted exactly. Removing it can leave another alone."""
        lost = np.zeros(len(self.keep), dtype=bool)
        settled, at = 0, 0
        while settled < len(effects):
            effect, left = effects[at % len(effects)], self.keep & ~lost
            codes = effect.codes if left.all() else effect.codes[left]
            alone = np.bincount(codes, minlength=len(effect)) == 1
            settled, at = 1 if alone.any() else settled + 1, at + 1
            if alone.any():
                lost |= left & effect.spread(alone, False)
        self.drop(lost, "singleton of a fixed effect")

    def rows(self) -> Rows:
        if not self.keep.any():
            raise self.ledger.error("No row is left to fit.")
        return ALL if self.keep.all() else self.keep.copy()


def read_model(
    request: Request,
    sieve: Callable[[Model], tuple[Mask, str] | None] | None = None,
    with_cells: bool = True,
) -> Model:
    """Evaluate the formula and the options, and drop the rows that cannot be used.

    `sieve` may name more of the model's rows to drop, and the reason, until it gives None.
    """
    formula, scope, left = request.formula, request.scope, _Filter(request)
    _check_lags(request)
    vcov = read_vcov(request)
    outcome = Variable(formula.outcome.label, scope.numbers(formula.outcome))
    left.drop_flawed([outcome])
    factors = _Factors(request, left)
    slopes = [[Variable(s.label, scope.numbers(s)) for s in e.slopes] for e in formula.effects]
    left.drop_flawed([slope for own in slopes for slope in own])
    named = {effect.name: effect for effect in formula.effects + vcov.keys}
    groups = {name: scope.codes(*effect.keys) for name, effect in named.items()}
    clock = None
    if vcov.is_serial:  # the period must be coded in time order
        clock, periods = scope.clock(vcov.keys[-1].keys[0])
        groups[vcov.keys[-1].name] = Codes(periods, clock.labels)
    left.drop_flawed([Variable(name, own.codes, own.labels) for name, own in groups.items()])
    weights = _read_weights(request, left)
    scope.release()

    def cut() -> Model:
        left.drop_singletons([groups[e.name] for e in formula.effects if e.intercept])
        rows = left.rows()
        used = groups if rows is ALL else {name: codes.take(rows) for name, codes in groups.items()}
        scaled = None if weights is None else weights[rows] / weights[rows].mean()
        intercept = formula.terms.intercept and not formula.effects
        centred = intercept or any(effect.intercept for effect in formula.effects)
        coded, timelines, sunab = factors.take(rows, centred, scaled)
        limit = MAX_INDICATORS if factors.indicators else MAX_COLUMNS
        codes = [used[effect.name] for effect in formula.effects]
        model = Model(
            request,
            outcome.values[rows],
            expand(formula.terms, coded, centred, limit),
            expand(formula.endogenous, coded, centred),
            expand(formula.instruments, coded, centred),
            intercept,
            [
                FixedEffect(group.codes, len(group), [s.values[rows] for s in own], e.intercept)
                for e, group, own in zip(formula.effects, codes, slopes, strict=True)
            ],
            codes,
            scaled,
            vcov,
            [used[key.name] for key in vcov.keys],
            clock,
            timelines,
            sunab,
            rows,
            coded,
        )
        return model.with_cells() if with_cells else model

    model = cut()
    while sieve and (found := sieve(model)):
        where = np.zeros(len(left.keep), dtype=bool)
        where[model.rows] = found[0]
        left.drop(where, found[1])
        model = cut()
    return model


class _Factors:
    """The factors of all the terms: ordinary variables, `i()` and `sunab()`."""

    def __init__(self, request: Request, left: _Filter) -> None:
        formula, scope = request.formula, request.scope
        sides = (formula.terms, formula.endogenous, formula.instruments)
        self.sunab = Sunab.find(request)
        self.factors = {f.key: f for terms in sides for f in terms.factors}
        self.indicators: dict[str, Indicators] = {}
        self.variables: dict[str, list[Variable]] = {}
        for key, factor in self.factors.items():
            if isinstance(factor, Call) and factor.function == "i":
                self.indicators[key] = Indicators.read(request, factor)
                self.indicators[key].warn_of_missing(request.ledger, left.keep)
                left.drop_flawed(self.indicators[key].variables)
            elif self.sunab is None or key != self.sunab.node.key:
                self.variables[key] = scope.variables(factor)
                left.drop_flawed(self.variables[key])
        for where, reason in self.sunab.unusable() if self.sunab else ():
            left.drop(where, reason)

    def take(
        self, rows: Rows, centred: bool, weights: Floats | None
    ) -> tuple[Coded, list[Timeline], Sunab | None]:
        """On the rows in use. `sunab()` has no columns yet."""
        coded: dict[str, Sequence[Variable | Column]] = {}
        for key, found in self.variables.items():
            coded[key] = taken = [v.take(rows) for v in found]
            if len(found) == 1:
                _check_reference(self.factors[key], found[0], taken[0])
        timelines = []
        for key, term in self.indicators.items():
            coded[key], timeline = term.columns(rows, centred)
            timelines += [timeline] if timeline else []
        sunab = self.sunab.take(rows, weights) if self.sunab else None
        if sunab:
            coded[sunab.node.key] = []
        return coded, timelines, sunab


def _check_reference(factor: Node, whole: Variable, used: Variable) -> None:
    """No other level may stand in for a stated reference."""
    if whole.levels is None or used.levels is None or used.levels[0] == whole.levels[0]:
        return
    if (reference := Coding.of(factor).reference) is not None:
        raise reference.error(
            f"No row of the reference, {show(whole.levels[0])}, can be used: each has a missing "
            "value or is alone in a fixed effect. Choose another."
        )


def _read_weights(request: Request, left: _Filter) -> Floats | None:
    if request.options.weights is None:
        return None
    weights = request.scope.weights(request.options.weights)
    left.drop_flawed([weights])
    left.drop(weights.values == 0, "zero weight")
    return weights.values


def _first_lag(request: Request) -> Node | None:
    return next((node for node in request.formula.tree.walk() if is_call(node, *LAGS)), None)


def _check_lags(request: Request) -> None:
    """Lags follow the first two fixed effects unless `panel=` says otherwise: say which."""
    scope, lag = request.scope, _first_lag(request)
    if lag is None or scope.panel is None:
        return
    unit, time = (node.name for node in scope.panel)
    if scope.looks_swapped and request.options.panel is None:
        raise lag.error(
            f"This would run within {unit!r} along {time!r}, the order of the fixed effects. "
            f'Say which is the unit: panel="{time} + {unit}".'
        )
    request.ledger.note(f"Lags and leads run within {unit!r} along {time!r}.")
