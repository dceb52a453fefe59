"""A regression's columns, with one row mask for outcome, terms, effects, weights and clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from didmatch._data.columns import Codes
from didmatch._data.functions import LAGS, Variable
from didmatch._data.matrix import Column, expand
from didmatch._data.sample import check_weights, flaws
from didmatch._data.timeline import Timeline
from didmatch._estimators.base import Request
from didmatch._estimators.regression.indicators import Indicators, Path
from didmatch._estimators.regression.sunab import Sunab
from didmatch._estimators.regression.vcov import Vcov, read_vcov
from didmatch._formula.nodes import Call, is_call
from didmatch._numerics.absorb import FixedEffect
from didmatch._types import ALL, Floats, Mask, Rows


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
    timeline: Timeline | None
    path: Path | None
    sunab: Sunab | None

    @property
    def n(self) -> int:
        return len(self.y)


class _Filter:
    """The rows that are left, and the record of why the others went."""

    def __init__(self, request: Request) -> None:
        self.ledger, self.keep = request.ledger, np.ones(request.scope.source.nrows, dtype=bool)

    def drop(self, where: Mask, reason: str) -> int:
        lost = int(np.count_nonzero(where & self.keep))
        self.ledger.drop_rows(lost, reason)
        self.keep &= ~where
        return lost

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
            alone = (
                np.bincount(effect.codes if left.all() else effect.codes[left], None, len(effect))
                == 1
            )
            settled, at = 1 if alone.any() else settled + 1, at + 1
            if alone.any():
                lost |= left & effect.spread(alone, False)
        self.drop(lost, "singleton of a fixed effect")

    def rows(self) -> Rows:
        if not self.keep.any():
            raise self.ledger.error("No row is left to fit.")
        return ALL if self.keep.all() else self.keep


def read_model(request: Request) -> Model:
    """Evaluate the formula and the options, and drop the rows that cannot be used."""
    formula, scope, options = request.formula, request.scope, request.options
    _check_lags(request)
    vcov = read_vcov(request)
    outcome = Variable(formula.outcome.label, scope.numbers(formula.outcome))
    sides = (formula.terms, formula.endogenous, formula.instruments)
    factors = {factor.key: factor for terms in sides for factor in terms.factors}
    sunab = Sunab.find(request)
    indicators = {
        key: Indicators.read(scope, f)
        for key, f in factors.items()
        if isinstance(f, Call) and f.function == "i"
    }
    special = {*indicators, *([sunab.node.key] if sunab else [])}
    variables = {key: scope.variables(f) for key, f in factors.items() if key not in special}
    groups = {e.keys: scope.codes(*e.keys) for e in formula.effects}
    slopes = [[Variable(s.label, scope.numbers(s)) for s in e.slopes] for e in formula.effects]
    named = {tuple(k.name for k in keys): codes for keys, codes in groups.items()}
    keys = [tuple(k.name for k in effect.keys) for effect in vcov.keys]
    named |= {
        k: scope.codes(*e.keys) for k, e in zip(keys, vcov.keys, strict=True) if k not in named
    }
    timeline = None
    if vcov.is_serial:
        timeline, periods = scope.timeline(vcov.keys[-1].keys[0])
        keys[-1] = (f"{timeline.name} ",)
        named[keys[-1]] = Codes(periods, timeline.labels)
    weights = []
    if options.weights is not None:
        node = scope.one_column("weights", options.weights)
        weights.append(Variable(node.label, scope.numbers(node)))
        check_weights(weights[0].values, node.label)
    scope.release()

    left = _Filter(request)
    left.drop_flawed([outcome, *(v for found in [*variables.values(), *slopes] for v in found)])
    left.drop_flawed([v for term in indicators.values() for v in term.variables])
    left.drop_flawed([Variable("^".join(k).strip(), c.codes, c.labels) for k, c in named.items()])
    left.drop_flawed(weights)
    if weights:
        left.drop(weights[0].values == 0, "zero weight")
    for where, reason in sunab.unusable() if sunab else ():
        left.drop(where, reason)
    left.drop_singletons([groups[e.keys] for e in formula.effects if e.intercept])
    rows = left.rows()

    if rows is not ALL:
        named = {key: codes.take(rows) for key, codes in named.items()}
    w = weights[0].values[rows] if weights else None
    intercept = formula.terms.intercept and not formula.effects
    absorbed = intercept or any(effect.intercept for effect in formula.effects)
    coded: dict[str, Sequence[Variable | Column]]
    coded = {key: [v.take(rows) for v in found] for key, found in variables.items()}
    paths = []
    for key, term in indicators.items():
        coded[key], path = term.columns(rows, absorbed)
        paths += [path] if path else []
    if sunab:
        sunab = sunab.take(rows, w)
        coded[sunab.node.key] = sunab.columns
    effect_codes = [named[tuple(k.name for k in e.keys)] for e in formula.effects]
    return Model(
        request,
        outcome.values[rows],
        expand(formula.terms, coded, absorbed),
        expand(formula.endogenous, coded, absorbed),
        expand(formula.instruments, coded, absorbed),
        intercept,
        [
            FixedEffect(codes.codes, len(codes), [s.values[rows] for s in own], effect.intercept)
            for effect, codes, own in zip(formula.effects, effect_codes, slopes, strict=True)
        ],
        effect_codes,
        None if w is None else w / w.mean(),
        vcov,
        [named[key] for key in keys],
        timeline,
        paths[0] if paths else None,
        sunab,
    )


def _check_lags(request: Request) -> None:
    """Lags follow the first two fixed effects unless `panel=` says otherwise: say which."""
    scope = request.scope
    lag = next((node for node in request.formula.tree.walk() if is_call(node, *LAGS)), None)
    if lag is None or scope.panel is None:
        return
    unit, time = (node.name for node in scope.panel)
    if scope.looks_swapped and request.options.panel is None:
        raise lag.error(
            f"This would run within {unit!r} along {time!r}, the order of the fixed effects. "
            f'Say which is the unit: panel="{time} + {unit}".'
        )
    request.ledger.note(f"Lags and leads run within {unit!r} along {time!r}.")
