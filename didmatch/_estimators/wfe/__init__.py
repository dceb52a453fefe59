"""Weighted fixed effects (Imai and Kim 2021), for a treatment that may switch on and off.

Each estimator is a matching estimator that can be written as a weighted regression. Its error
comes from one influence value per unit, and a specification test compares it with the
unweighted regression.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import DidmatchError, panel_size
from didmatch._estimators.wfe import one_way, two_way
from didmatch._estimators.wfe.support import supported
from didmatch._estimators.wfe.two_way import ZERO, Weighted
from didmatch._formula.terms import Terms
from didmatch._inference.estimates import Estimates
from didmatch._inference.spread import Spread
from didmatch._inference.wald import wald
from didmatch._numerics.groups import count_distinct
from didmatch._panel.observed import Observed
from didmatch._panel.recorded import each_unit
from didmatch._staggered.problems import describe_losses
from didmatch._types import Floats, Ints, Mask

_METHODS = {
    "did": "each switch against the units that stay as they were (Theorem 1)",
    "two_way": "two-way matching, within unit and within period (Proposition 2)",
    "unit": "treated against untreated periods of the same unit",
    "time": "treated against untreated units in the same period",
    "first_difference": "the two periods around each switch, with no control for trends",
}


@dataclass(frozen=True)
class Wfe:
    """`wfe(x, method=, target=)`."""

    x: Terms = Terms()
    method: Literal["did", "two_way", "unit", "time", "first_difference"] = "did"
    target: Literal["att", "ate"] | None = None
    """By default "att"; Proposition 2 defines only "ate"."""


def _run(request: Request, design: Wfe) -> Fitted:
    method, options = design.method, request.options
    target = design.target or ("ate" if method == "two_way" else "att")
    if design.x and method in ("did", "two_way"):
        raise design.x.factors[0].error(
            f'Imai and Kim define no covariate adjustment for method="{method}". Use '
            'method="unit", "time" or "first_difference".'
        )
    if method == "two_way" and target == "att":
        raise DidmatchError(
            'method="two_way" averages over treated and untreated rows alike, so its target is '
            '"ate". For the effect on the treated use method="did".'
        )
    data = Observed.read(
        request.sample(),
        design.x,
        weights=options.weights,
        weights_at=options.weights_at,
        cluster=options.cluster,
        periods=options.periods,
    )
    request.scope.release()
    if method in ("did", "two_way"):
        reference = two_way.unweighted(data)
        fit = two_way.matching(data) if method == "two_way" else two_way.did(data, target)
    else:
        fit, reference, collinear = one_way.estimate(data, method, target)
        request.ledger.drop("term", collinear, "collinear", warn="")

    carries = np.abs(fit.weights) > ZERO
    active = each_unit(carries) > 0
    codes = np.arange(len(active)) if data.clusters is None else data.clusters.codes
    rows, groups = _estimates(request, fit.estimate, fit.influence, codes, active)
    if data.clusters is not None:
        rows = replace(rows, df=max(groups - 1, 1))
    by = f"by {data.cluster or data.unit}"
    rows, errors = supported(request, data, fit, rows, method)
    short, long = errors or (by, f"clustered {by} ({groups:,} with weight)")
    rows = replace(rows, partial=np.array([fit.unmatched > 0]))

    negative = int(np.count_nonzero(fit.weights < -ZERO))
    statistics: dict[str, float] = {"units": len(data.units), "negative_weights": negative}
    remarks = {"Weights": f"{carries.sum():,} rows carry weight, {negative:,} of them negative"}
    remarks |= _specification(request, fit, reference, codes, statistics)
    facts = {
        "Sample": panel_size(len(data.units), len(data.periods), data.nobs) + options.weighted,
        "Periods": data.calendar,
        "Method": _METHODS[method],
        "Target": target.upper(),
        "Errors": long,
    }
    effects = {"time": (data.time,), "unit": (data.unit,), "first_difference": (data.unit,)}
    tables: dict[str, Callable[..., pd.DataFrame]] = {
        "weights": partial(
            _table, data.units, data.periods, data.present, data.treated, fit.weights
        )
    }
    if method == "did" and len((paths := two_way.switching_paths(data)).cohorts):
        tables["paths"] = paths
    return Fitted(
        "Weighted fixed effects, Imai and Kim (2021)",
        f"WFE ({method.replace('_', ' ')}, {target.upper()})",
        short,
        data.nobs,
        facts,
        rows=rows,
        effects=effects.get(method, (data.unit, data.time)),
        remarks=remarks,
        statistics=statistics,
        covariates=design.x.label,
        lost=describe_losses(None, {"no unit stays as it was then": fit.unmatched}, "switch"),
        tables=tables,
    )


def _estimates(
    request: Request, value: float, influence: Floats, codes: Ints, counted: Mask
) -> tuple[Estimates, int]:
    """The variance is G / (G - 1) times the sum of squares, over the G clusters that count."""
    sums, groups = np.bincount(codes, influence), count_distinct(codes[counted])
    variance = groups / (groups - 1) * (sums @ sums) if groups > 1 else np.nan
    index = pd.Index([request.columns.term], name="term")
    spread = Spread(np.array([[variance]]))
    return Estimates(index, np.array([value]), spread, kind="overall"), groups


def _specification(
    request: Request,
    fit: Weighted,
    reference: Weighted | None,
    codes: Ints,
    statistics: dict[str, float],
) -> dict[str, str]:
    """Under a constant effect the weighted and unweighted fits agree."""
    if reference is None:
        return {}
    gap, influence = fit.estimate - reference.estimate, fit.influence - reference.influence
    difference = _estimates(request, gap, influence, codes, np.ones(len(codes), dtype=bool))[0]
    statistics["unweighted_estimate"] = reference.estimate
    if not difference.se[0] > 1e-9 * np.linalg.norm(fit.influence):
        return {"Specification": "the unweighted fit is the same"}
    test = wald(difference, np.eye(1), np.zeros(1), as_f=False)
    statistics |= {"specification_chi2": test.statistic, "specification_p": test.pvalue}
    return {"Specification": f"{test}, against the unweighted {reference.estimate:,.4g}"}


def _table(
    units: pd.Index, periods: pd.Index, present: Mask, treated: Mask, weights: Floats
) -> pd.DataFrame:
    unit, period = np.nonzero(present)
    own = weights[present]
    columns = {"unit": units[unit], "time": periods[period], "treated": treated[present] * 1}
    table = pd.DataFrame({**columns, "weight": np.where(np.abs(own) > ZERO, own, 0)})
    table.attrs["periods"] = periods.tolist()
    return table


WFE = Backend(_run, Wfe, frozenset({"cluster", "periods", "weights", "weights_at"}))
