"""A turn is one unit in one period, as a switcher or as a control with the same history."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from didmatch._backend import Request
from didmatch._estimators.panelmatch.design import PanelMatch
from didmatch._formula.nodes import is_call
from didmatch._input.columns import Variable
from didmatch._numerics.groups import distinct_rows, renumber
from didmatch._panel.adoption import read_status
from didmatch._panel.recorded import each_unit, usable
from didmatch._panel.sample import Sample
from didmatch._staggered.balance import Covariates, coarsened
from didmatch._terms.matrix import dense, expand
from didmatch._types import ALL, Array, Floats, Ints, Mask

_BY_DESIGN = "too near the start or the end for lags= and leads=", "the treatment changes again"


@dataclass(frozen=True)
class Turns:
    """Sorted by period and then by unit. Every stratum has both a switcher and a control."""

    sample: Sample
    y: Floats
    """Units x periods, NaN where it is missing."""
    status: Array
    """1 for the state that is switched to, 0 for the other, and -1 if it is unknown."""
    clusters: Ints | None
    unit: Ints
    period: Ints
    switches: Mask
    stratum: Ints
    variables: dict[str, list[Variable]]
    lost: dict[str, int]
    """The switches that the data could not serve, by reason."""

    @cached_property
    def bounds(self) -> Ints:
        """Where the turns of each period with a switch start."""
        return np.append(np.flatnonzero(np.diff(self.period, prepend=-1)), len(self.period))

    def outcome(self, event: int) -> Floats:
        """Of each turn, so many steps after its period."""
        at = self.sample.grid.reach(event)[self.period]
        return np.where(at >= 0, self.y[self.unit, at], np.nan)

    def with_holes(self, columns: Covariates) -> Covariates:
        """NaN also in the dummies of a category that is missing."""
        for variable in (v for found in self.variables.values() for v in found):
            if variable.levels is not None and (missing := variable.values < 0).any():
                for at, name in enumerate(columns.names):
                    if f":{variable.name}[" in f":{name}":
                        columns.x[missing, at] = np.nan
        columns.x[np.isinf(columns.x)] = np.nan
        return columns

    def covariates(self, design: PanelMatch) -> Covariates:
        columns = expand(design.x, self.variables, intercept=True)
        return self.with_holes(
            Covariates([c.name for c in columns], dense(columns, len(self.unit)))
        )


def read_turns(request: Request, design: PanelMatch) -> Turns:
    """A row without an outcome still supplies its treatment and its covariates."""
    sample = request.sample()
    treatment, outcome = read_status(sample), sample.numbers(sample.columns.outcome)
    raw, y = treatment.values, outcome.values
    status = np.where(raw < 0, -1, raw if design.target == "att" else 1 - raw).astype(np.int8)
    y = np.where(np.isfinite(y), y, np.nan)
    factors = (*design.x.factors, *design.exact.factors, *coarsened(design.x))
    variables = {factor.key: sample.variables(factor) for factor in factors}
    _note_timing(sample, design, variables)
    clusters = _clusters(sample, request)
    sample.drop_flawed_rows([outcome, treatment])
    request.scope.release()

    exact = [v for factor in design.exact.factors for v in variables[factor.key]]
    status[~sample.units] = -1
    eligible, lost = _eligible(sample, design, y, status, exact)
    period, unit = np.nonzero(eligible.T)
    switches = status[unit, period] == 1

    def at_turns(values: Array) -> Array:
        return values[unit] if values.ndim == 1 else values[unit, period]

    history = (sample.grid.shifted(status, -lag, -1) for lag in range(2, design.lags + 1))
    keys = [period, *map(at_turns, history), *(at_turns(v.values) for v in exact)]
    stratum = distinct_rows(keys, len(unit))[0]
    own, everyone = np.bincount(stratum, switches), np.bincount(stratum)
    kept = ((own > 0) & (own < everyone))[stratum]
    unmatched, reason = switches & ~kept, "no control has the same history"
    lost |= _drop(
        sample, unit[unmatched], period[unmatched], reason + " and exact cell" * bool(exact)
    )
    if not kept.any():
        raise sample.ledger.error(
            "There is no usable comparison: no switch has a control with the same history. Lower "
            "lags= or leads=; both count evenly spaced periods."
        )
    if unmatched.any():
        sample.ledger.warn(
            f"Left unmatched: {unmatched.sum():,} of {switches.sum():,} switches, listed in "
            "dropped. The estimand has changed: it is the effect of the switches that have a match."
        )
    unit, period = unit[kept], period[kept]
    read = {
        key: [replace(v, values=at_turns(v.values)).take(ALL) for v in found]
        for key, found in variables.items()
    }
    stratum = renumber(stratum[kept], len(own))[0]
    lost = {why: n for why, n in lost.items() if why not in _BY_DESIGN}
    return Turns(sample, y, status, clusters, unit, period, switches[kept], stratum, read, lost)


def _eligible(
    sample: Sample, design: PanelMatch, y: Floats, status: Array, exact: list[Variable]
) -> tuple[Mask, dict[str, int]]:
    """Units x periods: who can take a turn. And why the other switches cannot."""
    shifted = sample.grid.shifted
    steps, leads, seen = sample.grid.clock.steps, design.horizon, ~np.isnan(y)
    inside = (steps - design.lags >= steps[0]) & (steps + leads <= steps[-1])
    eligible, lost = (shifted(status, -1, -1) == 0) & (status >= 0), dict[str, int]()
    later = range(1, leads + 1) if inside.any() else range(0)
    needs = {
        _BY_DESIGN[0]: [inside],
        "an outcome in the window is missing": (
            shifted(seen, event, False) for event in (-1, 0, *later)
        ),
        _BY_DESIGN[1]: (
            shifted(status, event, -1) == status for event in later if not design.reversal
        ),
        "an exact= value is missing": (usable(v).reshape(len(y), -1) for v in exact),
    }
    for reason, conditions in needs.items():
        before = eligible & (status == 1)
        for condition in conditions:
            eligible &= condition
        unit, period = np.nonzero(before & ~eligible)
        lost |= _drop(sample, unit, period, reason)
    return eligible, lost


def _drop(sample: Sample, unit: Ints, period: Ints, reason: str) -> dict[str, int]:
    labels: list[pd.Index] = [sample.grid.units[unit], sample.grid.clock.labels[period]]
    sample.ledger.drop("switch", zip(*(own.tolist() for own in labels), strict=True), reason)
    return {reason: len(unit)} if len(unit) else {}


def _clusters(sample: Sample, request: Request) -> Ints | None:
    """A unit that has none is left out."""
    if not (clustering := sample.clusters(request.options.cluster)):
        return None
    known = each_unit(usable(clustering[0]).reshape(len(sample.units), -1)) > 0
    sample.drop_units(~known, f"missing {clustering[0].name}", warn="")
    clusters = sample.unit_clusters(clustering, np.arange(len(known)))
    assert clusters is not None
    return np.maximum(clusters.codes, 0)


def _note_timing(sample: Sample, design: PanelMatch, variables: dict[str, list[Variable]]) -> None:
    for factor in (*design.x.factors, *design.exact.factors):
        is_lagged = any(is_call(part, "lag", "l") for part in factor.walk())
        if not is_lagged and any(v.values.ndim == 2 for v in variables[factor.key]):
            sample.ledger.note(
                f"{factor.label!r} is read in the period of the switch, which may have moved it. "
                f"For its past values write lag({factor.label}, 1:{design.lags})."
            )
