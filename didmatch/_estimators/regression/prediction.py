"""A regression's fixed effects, and its predictions for new data.

Beside each coefficient stand a few *redundancies*: random changes that move none of the fit's own
rows. The data identify a prediction only if they do not move it either.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError, count, listing, warn
from didmatch._estimators.regression.prediction_terms import Coder, Groups, NewRows
from didmatch._estimators.regression.redundancy import (
    UNMOVED,
    alike,
    row_values,
    term_redundancies,
)
from didmatch._estimators.regression.solve import Solution, Within
from didmatch._formula.nodes import Name
from didmatch._formula.spec import Effect
from didmatch._panel.scope import PanelScope
from didmatch._terms.state import State
from didmatch._types import Floats, Ints

_PROBES = 2  # redundancies of each kind; with one, a row could stand still by chance


@dataclass(frozen=True)
class _Absorbed:
    """The coefficients of one fixed effect: its intercept, then its slopes from their origins."""

    written: Effect
    groups: Groups
    origins: list[float]
    spreads: list[float]
    """A typical size of what each coefficient multiplies."""
    values: Floats
    """Coefficients x groups."""
    changes: Floats
    """Coefficients x groups x redundancies, with one group if all are alike."""

    def predict(self, new: NewRows) -> Floats:
        """Rows x (the prediction, then its change under each redundancy)."""
        group, slopes = self.groups.find(new), zip(self.written.slopes, self.origins, strict=True)
        columns = [np.ones(len(group))] * self.written.intercept
        columns += [new.numbers(node) - origin for node, origin in slopes]
        total = np.zeros((len(group), 1 + self.changes.shape[2]))
        for column, values, changes in zip(columns, self.values, self.changes, strict=True):
            total[:, 0] += column * values[group]
            total[:, 1:] += column[:, None] * changes.take(group, axis=0, mode="clip")
        return total

    def from_zero(self) -> dict[str, Floats]:
        """By name: groups x (the coefficient, then the redundancies among the effects)."""
        changes = np.broadcast_to(self.changes[:, :, :_PROBES], (*self.values.shape, _PROBES))
        both = np.concatenate([self.values[:, :, None], changes], axis=2)
        name, names = self.written.name, []
        if self.written.intercept:
            both[0] -= np.tensordot(self.origins, both[1:], 1)
            names.append(name)
        both[:, :, 1:] *= np.reshape(self.spreads, (-1, 1, 1))
        names += [f"{name}[[{slope.label}]]" for slope in self.written.slopes]
        return dict(zip(names, both, strict=True))


@dataclass(frozen=True)
class _Predictor:
    """All that is kept of a fit to predict from it."""

    coder: Coder
    state: State
    panel: tuple[Name, Name] | None
    terms: dict[str, tuple[float, Floats]]
    """Each column's mean; and its coefficient, then its change under each redundancy."""
    constant: Floats
    effects: list[_Absorbed]
    tolerance: float
    offset: Name | None
    is_log: bool

    def predict(self, scope: PanelScope, type: str = "response") -> Floats:
        """One number for each row of the new data, NaN where the fit cannot tell."""
        new = NewRows(PanelScope(scope.source, scope.ledger, self.panel, state=dict(self.state)))
        total, columns = np.tile(self.constant, (len(new.lost), 1)), self.coder.columns(new)
        for name, (mean, coefficients) in self.terms.items():
            total += np.outer(columns[name].values() - mean, coefficients)
        for name in columns.keys() - self.terms.keys():  # left out with separated rows
            new.lose(columns[name].values() != 0, f"no finite estimate for {name}")
        for effect in self.effects:
            total += effect.predict(new)
        link = total[:, 0] + (0 if self.offset is None else new.numbers(self.offset))
        new.lose(
            np.abs(total[:, 1:]).max(axis=1) > self.tolerance,
            "a combination of terms and fixed effects that the fit does not identify",
        )
        link[new.lost] = np.nan
        if new.reasons:
            why = "; ".join(f"{rows:,} with {reason}" for reason, rows in new.reasons.items())
            warn(f"The prediction is NaN in {count(new.lost.sum(), 'row')}: {why}.")
        with np.errstate(over="ignore"):
            return np.exp(link) if self.is_log and type == "response" else link

    def fixef(self) -> dict[str, pd.Series]:
        """Each intercept and slope, by level."""
        if not self.effects:
            raise DidmatchError("This fit has no fixed effects. They follow a |: y ~ x | unit.")
        found: dict[str, tuple[pd.Index, Floats]] = {}
        for effect in self.effects:
            for name, own in effect.from_zero().items():  # unit + unit[time] has a name twice
                found[name] = effect.groups.levels, own + found[name][1] if name in found else own
        sets = {name: pd.factorize(alike(own[:, 1:]))[0] + 1 for name, (_, own) in found.items()}
        intercepts = [own for name, (_, own) in found.items() if not name.endswith("]]")]
        if intercepts:
            at_means = sum(mean * own[0] for mean, own in self.terms.values())
            intercepts[0][:, 0] += self.constant[0] - at_means
        _normalise(intercepts, by_set=len(intercepts) == len(found) == 2)
        series, arbitrary = {}, []
        for name, (levels, own) in found.items():
            series[name] = pd.Series(own[:, 0], levels, name=name, copy=True)
            if sets[name].max() > 1 or np.abs(own[:, 1:]).max() > UNMOVED:
                series[name].attrs["set"] = tuple(sets[name].tolist())
                arbitrary.append(f"{name} ({count(sets[name].max(), 'set')})")
        if arbitrary:
            warn(
                f"The data identify only differences within sets of levels: {listing(arbitrary)}. "
                'Each series lists the set of each level in attrs["set"].'
            )
        return series


def _normalise(intercepts: list[Floats], by_set: bool) -> None:
    """Make each later effect zero at its first level, or at that of each connected set."""
    for later in intercepts[1:]:
        first = intercepts[0]
        sets = np.zeros(len(first) + len(later), dtype=np.intp)
        if by_set:  # a redundancy adds to one effect in a set what it takes from the other
            sets = alike(np.vstack([-later[:, 1:], first[:, 1:]]))
        own, others = np.split(sets, [len(later)])
        shift = np.zeros((sets.max() + 1, later.shape[1]))
        present, at = np.unique(own, return_index=True)
        shift[present] = later[at]
        later -= shift[own]
        first += shift[others]


def tables(solution: Solution) -> dict[str, Callable[..., Any]]:
    """`fixef` and `predict`, holding numbers for each level and none for each row."""
    within = solution.within
    model, options, scope = within.model, within.model.request.options, within.model.request.scope
    # Each row is a combination of the columns and the outcome that the fixed effects then fit.
    residual = np.zeros(len(within.gram))
    residual[solution.kept], residual[-1] = -solution.beta, 1
    repeats, tolerance = _repeats(within, solution.kept)
    combinations = np.vstack([residual, repeats])

    coefficients = np.insert(-within.raw(combinations), [1] * _PROBES, 0, axis=0).T
    constant = np.zeros(coefficients.shape[1])
    constant[0] = within.means[-1]
    terms = {name: (within.means[at], coefficients[at]) for at, name in enumerate(within.names)}
    if model.intercept:
        constant += terms.pop("Intercept")[1]
    coder = Coder.of(model)
    instruments = {c.name for c in model.instruments} - {c.name for c in model.columns}
    predictor = _Predictor(
        coder,
        dict(scope.state),
        scope.panel,
        {name: own for name, own in terms.items() if name not in instruments},
        constant,
        _absorbed(within, combinations),
        tolerance,
        None if options.offset is None else scope.one_column("offset", options.offset),
        options.family == "poisson",
    )
    return {"fixef": predictor.fixef, "predict": predictor.predict}


def _repeats(within: Within, kept: Ints) -> tuple[Floats, float]:
    """Redundancies among the terms, and how far rounding lets them move the fit's own rows."""
    lost, changes = term_redundancies(within, kept)
    changes = changes[lost < within.endogenous.stop]
    if len(changes) == 0:
        return changes, UNMOVED
    repeats = np.random.default_rng(0).standard_normal((_PROBES, len(changes))) @ changes
    rounding = max(np.abs(row_values(within, repeat)).max() for repeat in repeats)
    return repeats, max(UNMOVED, 2 * rounding)


def _absorbed(within: Within, combinations: Floats) -> list[_Absorbed]:
    model, absorber = within.model, within.absorber
    if absorber is None:
        return []
    estimates, *repeats = map(within.fixed_effects, combinations)
    values = absorber.by_effect(estimates[:, None])
    redundancies = absorber.redundancies(_PROBES)
    changes = absorber.by_effect(
        np.column_stack([redundancies, *repeats]) if repeats else redundancies
    )
    return [
        _Absorbed(
            written,
            Groups.of_effect(model, at),
            model.effects[at].origins,
            [1.0] * written.intercept + [float(v.std()) or 1.0 for v in model.effects[at].slopes],
            values[at][:, :, 0],
            changes[at] if written.slopes else _shrunk(changes[at]),
        )
        for at, written in enumerate(model.request.formula.effects)
    ]


def _shrunk(changes: Floats) -> Floats:
    """One group for all, where they are alike, as the intercepts of connected effects are."""
    if np.ptp(changes, axis=1).max() < UNMOVED / 1000:
        return changes[:, :1].copy()
    return changes
