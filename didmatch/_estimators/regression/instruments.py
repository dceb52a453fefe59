"""Two-stage least squares on the absorbed data, and the strength of its first stage."""

import numpy as np

from didmatch._errors import DidmatchError, count
from didmatch._estimators.regression.covariance import Sandwich
from didmatch._estimators.regression.instruments_tests import Stages, specification_tests
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.solve import Solution, Within
from didmatch._numerics.linear import independent, inverse
from didmatch._numerics.regressors import Regressors
from didmatch._terms.matrix import check_entries
from didmatch._types import ALL, Floats

WEAK = 10
_EXACT = 1e-13  # share of a column's sum of squares that rounding leaves of a perfect fit


def two_stage(model: Model, errors: Sandwich) -> Solution:
    """Regress the outcome on what the instruments and the other terms predict."""
    stages = _identify(model, errors)
    within, first = stages.within, stages.first
    kept = np.insert(stages.exogenous, int(model.intercept), stages.endogenous)  # fixest's order
    slopes = stages.bread @ within.gram[np.ix_(first, kept)]
    projected = within.gram[np.ix_(kept, first)] @ slopes
    explained = np.diag(projected) > _EXACT * np.diag(within.gram)[kept]
    if len(independent(projected)) < len(kept) or not explained.all():
        raise DidmatchError("The instruments explain nothing that the other terms do not.")
    bread = inverse(projected)
    beta = bread @ (slopes.T @ within.gram[first, -1])
    residuals = within.residuals(kept, beta)
    fitted = Regressors.of(slopes.T @ within.x.take(first).at(ALL))
    solution = within.finish(kept, beta, errors.covariance(bread, fitted, residuals), residuals)
    for at in stages.endogenous:
        _report_strength(solution, stages, at)
    specification_tests(solution, stages, residuals)
    return solution


def _identify(model: Model, errors: Sandwich) -> Stages:
    """Sort the columns into their roles, without those that repeat others."""
    columns = [*model.columns, *model.endogenous, *model.instruments]
    check_entries(model.n, len(columns))
    within = Within(model, columns)
    ends = [within.endogenous.start, within.endogenous.stop]
    exogenous, endogenous, instruments = np.split(np.arange(len(within.names)), ends)
    first = within.usable(np.concatenate([exogenous, instruments]))
    exogenous, instruments = first[first < ends[0]], first[first >= ends[0]]
    endogenous = within.usable(np.concatenate([exogenous, endogenous]))[len(exogenous) :]
    if not 0 < len(endogenous) <= len(instruments):
        raise model.request.ledger.error(
            f"The model is not identified: it has {count(len(instruments), 'usable instrument')} "
            f"for {count(len(endogenous), 'instrumented column')}."
        )
    if model.n <= len(first) + errors.absorbed:
        raise DidmatchError("There are so many instruments that the first stage fits exactly.")
    return Stages(within, errors, exogenous, endogenous, instruments)


def _report_strength(solution: Solution, stages: Stages, column: int) -> None:
    name, ledger = stages.within.names[column], stages.within.model.request.ledger
    plain, robust = _strength(stages, column)
    suffix = f"[{name}]" if len(stages.endogenous) > 1 else ""
    solution.statistics[f"first_stage_f{suffix}"] = plain
    solution.statistics[f"first_stage_wald{suffix}"] = robust
    remark = f"F = {plain:,.2f} for {name}; {robust:,.2f} with the errors above"
    if np.isinf(plain):
        remark = f"the instruments predict {name} exactly"
    elif np.isnan(robust):
        remark = f"F = {plain:,.2f} for {name}, assuming iid errors"
        ledger.warn(
            f"The strength of the instruments for {name} cannot be judged with these errors: "
            "there are too few clusters or periods for so many instruments."
        )
    elif robust < WEAK:
        ledger.warn(
            f"The instruments for {name} are weak (F = {robust:.1f}); intervals may mislead."
        )
    solution.remarks[f"First stage{suffix}"] = remark


def _strength(stages: Stages, column: int) -> tuple[float, float]:
    """The F of the excluded instruments, which come last: classical, and with the fit's errors."""
    within, errors, first, bread = stages.within, stages.errors, stages.first, stages.bread
    slopes, tested = bread @ within.gram[first, column], slice(len(stages.exogenous), None)
    left = within.residuals(first, slopes, column)
    if within.squares(left) <= _EXACT * within.gram[column, column]:
        return np.inf, np.inf
    classical = bread * within.squares(left) / (within.model.n - len(first) - errors.absorbed)
    robust = errors.covariance(bread, within.x.take(first), left)
    return _f(slopes[tested], classical[tested, tested]), _f(slopes[tested], robust[tested, tested])


def _f(slopes: Floats, covariance: Floats) -> float:
    if len(independent(covariance)) < len(slopes):
        return np.nan
    return float(slopes @ inverse(covariance) @ slopes) / len(slopes)
