"""Poisson regression: E[y] = exp(x'b + fixed effects + offset), for any y that is not negative.

Each Newton step is a least-squares fit of z = index + (y - mean) / mean with weights w x mean. At
the maximum that fit has the model's own coefficients, fixed effects, Hessian and scores, so the
errors and predictions are those of least squares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from didmatch._backend import Request
from didmatch._errors import DidmatchError
from didmatch._estimators.regression.covariance import Sandwich
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.poisson_rows import Sieve
from didmatch._estimators.regression.solve import Solution, Within
from didmatch._numerics.arrays import weigh
from didmatch._numerics.groups import blocks
from didmatch._parallel import progress
from didmatch._types import Floats, Ints
from didmatch._vcov import Vcov, read_vcov

MAX_STEPS = 100
_SETTLED = 1e-7  # the largest change in any row's index
_ROUNDING = 1e-4  # a change below this that no longer shrinks is rounding
_SAFE = 1.5  # a Newton step that raises no index by more always raises the likelihood
_OVERDISPERSED = 1.5
_ERRORS = ("cluster", "hetero", "iid", "NW", "DK")


def estimate(request: Request) -> tuple[Model, Sandwich, Solution]:
    """The model on the rows that can be used, its kind of errors, and the estimates."""
    _refuse(request)
    sieve = Sieve(request)
    model, offset = sieve.read()
    if model.vcov.kind == "iid" and request.options.vcov is None:
        model = replace(model, vcov=Vcov("hetero"))
    errors = Sandwich.of(model)
    step = _maximise(model, offset)
    within = step.within
    sieve.report(model, [within.names[at] for at in step.kept])
    kept = within.usable(np.arange(len(within.names)))
    if sieve.terms and len(kept) == 0:
        raise request.ledger.error(
            "There is nothing to estimate: no term varies once the fixed effects, and the rows "
            "whose outcome is always 0, are removed."
        )
    covariance = _covariance(model, errors, step) if len(kept) else np.zeros((0, 0))
    solution = within.finish(kept, step.beta, covariance, step.residuals)
    fit = _measures(model, step.index + step.change + offset)
    remark = f"deviance {fit['deviance']:,.2f}, log-likelihood {fit['loglik']:,.2f}"
    scale = "logarithm of the mean; exp(estimate) - 1 is the proportional effect"
    scale += f"; offset {request.options.offset}" if request.options.offset else ""
    remarks = {"Fit": remark, "Scale": scale, **solution.remarks}
    return model, errors, replace(solution, statistics=fit, remarks=remarks)


def _refuse(request: Request) -> None:
    if request.formula.endogenous:
        raise request.formula.endogenous.factors[0].error(
            'family="poisson" takes no instruments. Leave them out, or fit least squares.'
        )
    if request.options.inference not in (None, "conventional"):
        raise DidmatchError(
            f'inference="{request.options.inference}" does not apply to family="poisson": it is '
            "a method for least squares. Leave it out."
        )
    if read_vcov(request).kind not in _ERRORS:
        raise DidmatchError(
            f'vcov={request.options.vcov!r} does not apply to family="poisson". Use "hetero", '
            '"iid", "NW(2) ~ unit + time" or "DK(2) ~ time"; or pass cluster=.'
        )


@dataclass(frozen=True)
class _Step:
    """The least-squares fit at one value of the index, which leaves out the offset."""

    index: Floats
    within: Within
    kept: Ints
    bread: Floats
    beta: Floats
    residuals: Floats
    change: Floats
    mean_weight: float
    """Of w x mean. The fit's weights are divided by it."""

    @classmethod
    def at(cls, model: Model, index: Floats, offset: Floats) -> _Step:
        gap, weights = np.empty(model.n), np.empty(model.n)
        for rows in blocks(model.n):
            y, mean = model.y[rows], np.exp(index[rows] + offset[rows])
            # Any positive curvature has the same maximum; a floor keeps z from swamping the index.
            weights[rows] = np.maximum(mean, 1e-8 * y + 1e-300)
            gap[rows] = (y - mean) / weights[rows]
        if model.weights is not None:
            weights *= model.weights
        mean_weight = float(weights.mean())
        weights /= mean_weight
        within = Within(replace(model, y=index + gap, weights=weights), model.columns)
        kept = within.independent(np.arange(len(within.names)))
        bread = within.bread(kept)
        beta = bread @ within.gram[kept, -1]
        residuals = within.residuals(kept, beta)
        gap -= residuals
        return cls(index, within, kept, bread, beta, residuals, gap, mean_weight)


def _maximise(model: Model, offset: Floats) -> _Step:
    """Newton's method, from the model that has only the fixed effects."""
    index, before, rank = np.zeros(model.n), np.inf, 0
    _match_totals(model, index, offset)
    for _ in progress(range(MAX_STEPS), "Fitting the Poisson model"):
        step = _Step.at(model, index, offset)
        size, rank = max(step.change.max(), -step.change.min()), max(rank, len(step.kept))
        if len(step.kept) < rank or not np.isfinite(size):
            break
        if size < _SETTLED or before <= size < _ROUNDING:
            return step
        is_safe = step.change.max() <= _SAFE
        index += step.change if is_safe else _shortened(model, index + offset, step.change)
        before = size
        del step  # free its arrays before the next is built
        if size > 0.1:
            _match_totals(model, index, offset)
    raise model.request.ledger.error(
        "The Poisson model did not converge. Some terms or fixed effects may predict zeros almost "
        "perfectly, or a term may have extreme values: use fewer, or take logarithms."
    )


def _match_totals(model: Model, index: Floats, offset: Floats) -> None:
    """Move each intercept in `index` in turn to its best value, where the totals agree."""
    groups = [(e.codes, e.size) for e in model.effects if e.intercept]
    groups += [(np.zeros(model.n, dtype=np.intp), 1)] * model.intercept
    if not groups:
        return
    link = index + offset
    index -= (top := link.max())
    link -= top
    actual, fitted = weigh(model.y, model.weights), weigh(np.exp(link, out=link), model.weights)
    for codes, size in sorted(groups, key=lambda group: group[1]):
        totals = np.maximum(np.bincount(codes, fitted, size), 1e-200)
        ratio = np.bincount(codes, actual, size) / totals
        logarithm = np.log(ratio)
        for rows in blocks(model.n):
            index[rows] += logarithm[codes[rows]]
            fitted[rows] *= ratio[codes[rows]]


def _shortened(model: Model, link: Floats, change: Floats) -> Floats:
    """The step, halved until it raises the likelihood."""
    mean = np.exp(link)
    while change.max() > _SAFE:
        with np.errstate(over="ignore"):
            gain = weigh(model.y * change + mean - np.exp(link + change), model.weights).sum()
        if gain > 0:
            break
        change = change / 2
    return change


def _covariance(model: Model, errors: Sandwich, step: _Step) -> Floats:
    within = step.within
    sandwich = replace(errors, model=within.model).covariance(
        step.bread, within.x.take(step.kept), step.residuals
    )
    if model.vcov.kind != "iid":
        return sandwich
    free, weight = model.n - len(step.kept) - errors.counted, step.mean_weight * _weight_unit(model)
    dispersion = within.squares(step.residuals) * weight / free
    if dispersion > _OVERDISPERSED:
        model.request.ledger.warn(
            f'vcov="iid" assumes a variance equal to the mean, but here it is {dispersion:,.1f} '
            'times the mean, so the errors are too small. Use vcov="hetero" or cluster=.'
        )
    return step.bread / weight * (model.n - 1) / free


def _weight_unit(model: Model) -> float:
    """The mean of the weights as they were given. The model's own average 1."""
    scope, name = model.request.scope, model.request.options.weights
    if name is None:
        return 1.0
    return float(scope.weights(name).values[model.rows].mean())


def _measures(model: Model, link: Floats) -> dict[str, float]:
    unit, deviance, loglik = _weight_unit(model), 0.0, 0.0
    for rows in blocks(model.n):
        y, weights = model.y[rows], None if model.weights is None else model.weights[rows]
        kernel = y * link[rows] - np.exp(link[rows])
        deviance += 2 * weigh(scipy.special.xlogy(y, y) - y - kernel, weights).sum()
        loglik += weigh(kernel - scipy.special.gammaln(y + 1), weights).sum()
    return {"deviance": max(float(unit * deviance), 0.0), "loglik": float(unit * loglik)}
