"""Two-stage least squares on the absorbed data, and the strength of its first stage."""

import numpy as np

from didmatch._errors import DidmatchError, count
from didmatch._estimators.regression.covariance import Errors
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.solve import Solution, Within
from didmatch._numerics.linear import independent, inverse
from didmatch._numerics.regressors import Regressors
from didmatch._terms.matrix import check_entries
from didmatch._types import ALL, Ints

WEAK = 10


def two_stage(model: Model, errors: Errors) -> Solution:
    """linearmodels estimates; the errors are ours, since it cannot count absorbed effects."""
    from linearmodels.iv import IV2SLS

    columns = [*model.columns, *model.endogenous, *model.instruments]
    check_entries(model.n, len(columns))
    within = Within(model, columns)
    ends = np.cumsum([model.intercept + len(model.columns), len(model.endogenous)])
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
    kept = np.insert(exogenous, int(model.intercept), endogenous)  # fixest's order
    stage = inverse(within.gram[np.ix_(first, first)]) @ within.gram[np.ix_(first, kept)]
    projected = within.gram[np.ix_(kept, first)] @ stage
    if len(independent(projected)) < len(kept):
        raise DidmatchError("The instruments explain nothing that the other terms do not.")

    data, scale = within.x.at(ALL), np.sqrt(np.diag(within.gram) / model.n)
    sides = (
        (data[at] / scale[at, None]).T if len(at) else None
        for at in (exogenous, endogenous, instruments)
    )
    estimated = IV2SLS(data[-1], *sides, weights=model.weights).fit(cov_type="unadjusted")
    beta = estimated.params.to_numpy()[np.argsort(np.argsort(kept))] / scale[kept]
    residuals = within.residuals(kept, beta)
    covariance = errors.covariance(
        inverse(projected), Regressors.of(stage.T @ data[first]), residuals
    )
    solution = within.finish(kept, beta, covariance, residuals)
    for at in endogenous:
        name, (plain, robust) = (
            within.names[at],
            _strength(within, errors, first, at, len(instruments)),
        )
        suffix = f"[{name}]" if len(endogenous) > 1 else ""
        solution.statistics.update(
            {f"first_stage_f{suffix}": plain, f"first_stage_wald{suffix}": robust}
        )
        solution.remarks[f"First stage{suffix}"] = (
            f"F = {plain:,.2f} for {name}; {robust:,.2f} with the errors above"
        )
        if robust < WEAK:
            model.request.ledger.warn(
                f"The instruments for {name} are weak (F = {robust:.1f}); intervals may mislead."
            )
    return solution


def _strength(
    within: Within, errors: Errors, first: Ints, column: int, excluded: int
) -> tuple[float, float]:
    """The F of the excluded instruments, which come last: classical, and with the fit's errors."""
    bread = inverse(within.gram[np.ix_(first, first)])
    slopes, tested = bread @ within.gram[first, column], slice(-excluded, None)
    left = within.residuals(first, slopes, column)
    classical = bread * within.squares(left) / (within.model.n - len(first) - errors.absorbed)
    plain, robust = (
        float(slopes[tested] @ np.linalg.pinv(v[tested, tested]) @ slopes[tested]) / excluded
        for v in (classical, errors.covariance(bread, within.x.take(first), left))
    )
    return plain, robust
