"""Least squares with fixed effects and instruments, as R's fixest reads and computes it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from didmatch._backend import Backend, Fitted, Request
from didmatch._errors import DidmatchError, count
from didmatch._estimators.regression import poisson, prediction, timing
from didmatch._estimators.regression.covariance import Errors
from didmatch._estimators.regression.instruments import two_stage
from didmatch._estimators.regression.model import read_model
from didmatch._estimators.regression.solve import least_squares
from didmatch._inference.estimates import Estimates
from didmatch._inference.spread import Spread


def _run(request: Request, _: None) -> Fitted:
    formula, options = request.formula, request.options
    is_poisson = options.family == "poisson"
    if is_poisson:
        model, errors, solution = poisson.estimate(request)
    elif options.offset is not None:
        raise DidmatchError(
            'offset= needs family="poisson". In least squares, subtract it: I(y - x) ~ ...'
        )
    else:
        model = read_model(request)
        errors = Errors.of(model)
        solution = (two_stage if formula.endogenous else least_squares)(model, errors)
    rows = Estimates(
        pd.Index(solution.names, name="term"),
        solution.coefficients,
        Spread(solution.covariance),
        np.inf if is_poisson else errors.df(len(solution.names)),
    )
    cells, event = None, None
    if model.sunab is not None:
        rows, cells = model.sunab.group_time(rows)
    elif model.path is not None:
        event = model.path.event_study(rows)
    if cells is None and event is None and not is_poisson:
        timing.note_staggering(model)

    statistics = {**solution.statistics, **errors.statistics}
    shown = {"r2": "R2", "within_r2": "within R2"}
    fit = [f"{name} {statistics[key]:.4f}" for key, name in shown.items() if key in statistics]
    effects = tuple(effect.node.label for effect in formula.effects)
    sizes = [f"{name} ({e.size:,})" for name, e in zip(effects, model.effects, strict=True)]
    weighted = f", weighted by {options.weights}" if options.weights else ""
    title, estimator = "Least squares", "TWFE" if len(effects) == 2 else "OLS"
    if is_poisson:
        title, estimator = "Poisson regression", "Poisson"
    elif formula.endogenous:
        title, estimator = "Two-stage least squares", "2SLS"
    elif cells is not None:
        title, estimator = "Sun and Abraham (2021) event study", "Sun-Abraham"
    if len(solution.names) > errors.df(0) and np.isfinite(solution.covariance).all():
        request.ledger.note("There are more coefficients than clusters: joint tests are limited.")
    return Fitted(
        title,
        estimator,
        errors.short,
        model.n,
        {
            "Sample": count(model.n, "row") + weighted,
            "Fixed effects": ", ".join(sizes) or "none",
            "Errors": errors.long + ("; normal" if is_poisson else f"; t({rows.df:,.0f})"),
        },
        rows=rows,
        cells=cells,
        event=event,
        effects=effects,
        is_regression=True,
        remarks={"Fit": ", ".join(fit), **solution.remarks},
        statistics=statistics,
        tables=prediction.tables(solution),
    )


_NEEDS_DESIGN = "It belongs to a design, as in y ~ treat | unit + time | cs(x)."
REGRESSION = Backend(
    _run,
    None,
    frozenset({"cluster", "vcov", "weights", "panel", "seed", "family", "offset"}),
    {
        **dict.fromkeys(["control", "base", "anticipation", "bootstrap"], _NEEDS_DESIGN),
        "periods": "Filter the rows of the data instead.",
    },
)
