"""Results of statsmodels, linearmodels and pyfixest, read by their attributes alone.

Estimates, errors, p-values and intervals are the library's own: nothing is recomputed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import DidmatchError
from didmatch._report.model import Tabulated
from didmatch._types import Floats

_INTERCEPTS = {"const": "Intercept", "(Intercept)": "Intercept"}
_ERRORS = {"nonrobust": "iid", "unadjusted": "iid", "hetero": "robust", "cluster": "clustered"}
_UNNAMED = "Yes"  # weights that came as an array


@dataclass(frozen=True)
class _Rows:
    index: pd.Index
    values: Floats
    se: Floats
    pvalue: Floats
    bounds: Callable[[float], Any]
    kind: str = "terms"
    partial: None = None
    binned: None = None

    def interval(self, level: float) -> tuple[Floats, Floats]:
        low, high = np.asarray(self.bounds(level), dtype=float).T
        return low, high


def read(result: Any) -> Tabulated | None:
    """The column for another library's result, or None if it does not look like one."""
    for methods, reader in (
        (("coef", "se", "pvalue", "confint"), _pyfixest),
        (("params", "std_errors", "pvalues", "conf_int"), _linearmodels),
        (("params", "bse", "pvalues", "conf_int"), _statsmodels),
    ):
        if all(hasattr(result, name) for name in methods):
            return reader(result)
    return None


def _find(result: Any, *paths: str) -> Any:
    """The first of these attributes that the result has."""
    for path in paths:
        try:
            found = attrgetter(path)(result)
        except (AttributeError, NotImplementedError):
            continue
        if found is not None:
            return found
    return None


def _rows(result: Any, values: Any, se: Any, p: Any, bounds: Callable[[float], Any]) -> _Rows:
    if np.ndim(values) != 1:
        raise DidmatchError(
            f"This {type(result).__name__} has several equations; a column of a table takes one."
        )
    names = values.index if isinstance(values, pd.Series) else _find(result, "model.exog_names")
    if names is None or len(names) != len(values):
        names = [f"x{at + 1}" for at in range(len(values))]
    index = pd.Index([_INTERCEPTS.get(name, name) for name in map(str, names)])
    estimates, errors, pvalues = (np.asarray(own, dtype=float) for own in (values, se, p))
    return _Rows(index, estimates, errors, pvalues, bounds)


def _statistics(result: Any, **paths: str) -> dict[str, float]:
    found = {key: _find(result, path) for key, path in paths.items()}
    return {
        key: float(value)
        for key, value in found.items()
        if np.ndim(value) == 0 and value is not None and np.isfinite(value)
    }


def _nobs(result: Any) -> int | None:
    nobs = _find(result, "nobs", "_N")
    return None if nobs is None else int(nobs)


def _errors(kind: Any, clusters: list[str]) -> str:
    if clusters:
        return "by " + " + ".join(clusters)
    name = str(kind or "")
    return _ERRORS.get(name.lower(), name.lower() if name.isalpha() and name.istitle() else name)


def _vary(weights: Any) -> bool:
    return weights is not None and bool(np.ptp(np.asarray(weights, dtype=float)) > 0)


def _pyfixest(result: Any) -> Tabulated:
    def bounds(level: float) -> Any:
        return result.confint(alpha=1 - level)

    rows = _rows(result, result.coef(), result.se(), result.pvalue(), bounds)
    absorbed = _find(result, "_fixef") or ""
    effects = [name.strip() for name in absorbed.split("+") if name.strip() not in ("", "0")]
    method = str(_find(result, "_method") or type(result).__name__)
    linear = "2SLS" if _find(result, "_is_iv") else "TWFE" if len(effects) == 2 else "OLS"
    estimator = {"feols": linear, "fepois": "Poisson"}.get(method, method.removeprefix("feglm-"))
    statistics = _statistics(
        result,
        r2="_r2",
        within_r2="_r2_within",
        first_stage_f="_f_stat_1st_stage",
        deviance="deviance",
        loglik="_loglik",
    )
    clusters = list(_find(result, "_clustervar") or ()) if _find(result, "_is_clustered") else []
    if clusters and (sizes := _find(result, "_G")) is not None and len(sizes):
        statistics["clusters"] = min(sizes)
    errors = _errors(_find(result, "_vcov_type_detail"), clusters)
    outcome = _find(result, "_depvar")
    known = outcome is not None  # or it only looks like pyfixest
    return Tabulated(
        rows,
        str(outcome or ""),
        estimator[:1].upper() + estimator[1:],
        "",
        errors,
        effects if known else None,
        _nobs(result),
        statistics,
        str(_find(result, "_weights_name") or "") if known else None,
    )


def _linearmodels(result: Any) -> Tabulated:
    rows = _rows(result, result.params, result.std_errors, result.pvalues, result.conf_int)
    included = _find(result, "included_effects") or ()
    axes = _find(result, "model.dependent.dataframe.index.names") or (None, None)
    named = {"Entity": axes[0], "Time": axes[-1]}
    effects = [
        str(named.get(effect) or effect.removeprefix("Other Effect (").removesuffix(")"))
        for effect in included
    ]
    factors = _find(result, "model._absorb_inter.cat")
    effects += [] if factors is None else [str(name) for name in factors.columns]
    # With effects absorbed, its `rsquared` is what we call the within R².
    paths = (
        {"r2": "rsquared_inclusive", "within_r2": "rsquared"} if included else {"r2": "rsquared"}
    )
    statistics = _statistics(result, units="entity_info.total", **paths)
    (outcome, *_) = _find(result, "model.dependent.vars", "model.dependent.cols") or [""]
    estimator = str(_find(result, "name", "method") or type(result).__name__)
    weights = _find(result, "model.weights.values2d", "model.weights.ndarray")
    return Tabulated(
        rows,
        str(outcome),
        estimator.removeprefix("IV-"),
        "",
        _errors(_find(result, "cov_type", "_cov_type"), []),
        effects,
        _nobs(result),
        statistics,
        None if weights is None else _UNNAMED * _vary(weights),
    )


def _statsmodels(result: Any) -> Tabulated:
    def bounds(level: float) -> Any:
        return result.conf_int(alpha=1 - level)

    rows = _rows(result, result.params, result.bse, result.pvalues, bounds)
    model, family = _find(result, "model"), _find(result, "model.family")
    estimator = type(result if model is None else model).__name__
    if family is not None:
        estimator = f"{type(family).__name__} {estimator}"
    statistics = _statistics(
        result, r2="rsquared", clusters="n_groups", deviance="deviance", loglik="llf"
    )
    kind = _find(result, "cov_type")
    groups = (_find(result, "cov_kwds") or {}).get("groups") if kind == "cluster" else None
    clusters = [] if (name := _find(groups, "name")) is None else [str(name)]
    # The `weights` of a GLM or a robust regression are those of its last iteration.
    given = ["weights"] if estimator == "WLS" or estimator.endswith("GEE") else []
    weights = [_find(model, name) for name in ("freq_weights", "var_weights", *given)]
    return Tabulated(
        rows,
        str(_find(model, "endog_names") or ""),
        estimator,
        "",
        _errors(kind, clusters),
        None if model is None else (),
        _nobs(result),
        statistics,
        None if model is None else _UNNAMED * any(map(_vary, weights)),
    )
