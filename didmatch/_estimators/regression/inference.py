"""Which errors a regression gets, and what its reader must be told about them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from didmatch._backend import Request
from didmatch._errors import DidmatchError, count, listing
from didmatch._estimators.regression import leverage
from didmatch._estimators.regression.coefficients import TOO_LARGE, Coefficients, cancelled
from didmatch._estimators.regression.covariance import Sandwich
from didmatch._estimators.regression.model import Model
from didmatch._estimators.regression.support import Support
from didmatch._estimators.regression.timing import Treatment
from didmatch._estimators.regression.units import MAX_SLOTS, Units
from didmatch._inference import wild
from didmatch._inference.estimates import Beside, Estimates
from didmatch._inference.jackknife import jackknife
from didmatch._inference.spread import AnySpread, Spread
from didmatch._staggered import errors as staggered
from didmatch._staggered.errors import FEW, FEW_DRAWS, OTHERWISE
from didmatch._types import Floats, Ints, Mask
from didmatch._vcov import read_vcov

ADJUSTED_BELOW = 20  # effective clusters; with ten against many, conventional intervals cover 90%
FEW_TO_RESAMPLE = 5  # effective clusters, below which the jackknife and the bootstrap fail too
_CORRECTED = ("HC2", "HC3")


@dataclass(frozen=True)
class Inference:
    """The spread of a regression's coefficients."""

    spread: AnySpread
    """Finite, even for those that are `unknown`."""
    unknown: Mask
    """Those that have no error."""
    df: float
    short: str
    long: str
    beside: Beside = field(default_factory=dict)
    lone: Mask | None = None
    make: type[Estimates] = Estimates
    left_out: Floats | None = None
    """For the jackknife: the coefficients without each cluster."""

    def rows(self, fit: Coefficients) -> Estimates:
        arbitrary = fit.identified.arbitrary
        values, spread = (
            np.where(arbitrary, np.nan, fit.values),
            self.spread.blank(self.unknown | arbitrary),
        )
        if self.left_out is not None:
            spread = jackknife(values, self.left_out)
        beside = {name: s and s.blank(fit.cancelled | arbitrary) for name, s in self.beside.items()}
        return self.make(fit.names, values, spread, self.df, lone=self.lone, beside=beside)


def check(request: Request) -> None:
    """Refuse, before any work, options that do not go together."""
    options, vcov = request.options, read_vcov(request)
    method = options.inference
    if options.bootstrap and method != "wild":
        raise DidmatchError(
            'bootstrap= does not apply to a regression on its own: add inference="wild".'
        )
    if options.offset is not None and options.family != "poisson":
        raise DidmatchError(
            'offset= needs family="poisson". In least squares, subtract it: I(y - x) ~ ...'
        )
    is_chosen = method in ("adjusted", "wild")
    if request.formula.endogenous and (is_chosen or vcov.kind in _CORRECTED):
        asked = f'inference="{method}"' if is_chosen else f'vcov="{vcov.kind}"'
        raise DidmatchError(
            f"{asked} does not apply with instruments: it is a method for least squares. Leave "
            'it out, try inference="jackknife", or put the instruments among the terms.'
        )
    is_one_way = vcov.kind == "hetero" or (vcov.kind == "cluster" and len(vcov.keys) == 1)
    if method in ("jackknife", "wild") and not is_one_way:
        raise DidmatchError(
            f'inference="{method}" needs independent clusters: give one column in cluster=, or '
            'vcov="hetero" for each row on its own.'
        )


def infer(
    fit: Coefficients, errors: Sandwich, support: Support, treatment: Treatment | None
) -> Inference:
    """The method that was asked for; by default, the small-sample one where rows are thin."""
    model = errors.model
    options, everything = model.request.options, np.ones(len(fit.names), dtype=bool)
    df = np.inf if options.family == "poisson" else errors.df(fit.rank)
    long = f"{errors.long}; " + ("normal" if np.isinf(df) else f"t({df:,.0f})")
    plain = Inference(fit.conventional, fit.cancelled, df, errors.short, long)
    if len(fit.names) == 0:
        return plain
    if options.inference != "conventional":
        plain = replace(plain, unknown=fit.cancelled | support.is_bare)
    if options.inference in ("jackknife", "wild"):
        method = _jackknife if options.inference == "jackknife" else _wild
        _warn_of_resampling(model, support.describe(everything, FEW_TO_RESAMPLE))
        return _report_unknown(fit, support, method(fit, errors, plain))
    if model.vcov.kind in _CORRECTED:
        covariance, unknown = leverage.corrected(fit.solution, model.vcov.kind)
        unknown |= cancelled(fit.solution, covariance)
        plain = replace(plain, spread=Spread(covariance), unknown=unknown)

    reason, covered = _obstacle(model, treatment), ~everything
    if treatment is not None:
        covered = fit.names.isin([name for own in treatment.families for name in own.names])
    is_thin = (support.least[covered & ~fit.identified.arbitrary] < ADJUSTED_BELOW).any()
    if options.inference == "adjusted" or (options.inference is None and is_thin):
        found = reason or _adjusted(fit, errors, treatment, plain)
        if not isinstance(found, str):
            _warn_of_thin(fit, errors, support.describe(~covered), "it serves the treatment only")
            return _report_unknown(fit, support, replace(found, lone=support.treated.number == 1))
        if options.inference == "adjusted":
            raise DidmatchError(f'inference="adjusted" does not apply here: {found}.')
        reason = found
    elif options.inference is None:
        reason = reason or "it serves the treatment only"
    thin = support.describe(~plain.unknown & ~fit.identified.arbitrary)
    _warn_of_thin(fit, errors, thin, reason)
    if (
        not thin
        and len(model.nesting) == 1
        and len(model.keys[0]) < FEW
        and not plain.unknown.all()
    ):
        model.request.ledger.warn(
            f"With {count(len(model.keys[0]), 'cluster')} (by {support.by}), clustered intervals "
            "may be too narrow."
        )
    return _report_unknown(fit, support, plain)


def _obstacle(model: Model, treatment: Treatment | None) -> str:
    """Why the small-sample method does not apply; empty if it does."""
    if model.endogenous or model.request.options.family == "poisson":
        return "it is for least squares"
    if treatment is None:
        return "it needs unit and period effects, and a 0/1 treatment that stays on"
    if len(model.nesting) != 1 or not model.nesting[0][treatment.frame.effect]:
        return "it needs errors clustered one way, by the unit or above it"
    return TOO_LARGE if len(treatment.frame.unit) * len(treatment.frame.clock) > MAX_SLOTS else ""


def _adjusted(
    fit: Coefficients, errors: Sandwich, treatment: Treatment | None, plain: Inference
) -> Inference | str:
    assert treatment is not None
    model, cohorts = errors.model, treatment.cohorts()
    if cohorts is None:
        return "it needs each unit to be in one cohort"
    units = Units.of(model, treatment.frame, cohorts)
    if units.pieces.groups < 2 or units.pieces.counts.max() < 2:
        return "no cohort, nor the controls, has two clusters to compare"
    found = fit.linearise(units)
    if isinstance(found, str):
        return found
    adjusted = staggered.Errors(model.request, units.pieces, model.vcov.keys[0].name, adjusts=True)
    spread = adjusted.spread(found.parts, found.width, found.linear)
    if found.jacobian is not None:
        spread = spread.transform(found.jacobian)
    adjusted.warn(treatment.frame.clock.labels[:0])
    none, beside = np.zeros(len(fit.names), dtype=bool), {"conventional": plain.spread}
    return Inference(spread, none, adjusted.df, *adjusted.names(), beside)


def clusters_of(model: Model) -> tuple[Ints, list[bool]]:
    """Each row's cluster, and whether each fixed effect is nested in them."""
    if model.keys:
        return model.keys[0].codes, model.nesting[0]
    return np.arange(model.n), [False] * len(model.effects)


def _jackknife(fit: Coefficients, errors: Sandwich, plain: Inference) -> Inference:
    model = errors.model
    leave_out = leverage.two_stage_left_out if model.endogenous else leverage.left_out
    left_out = leave_out(fit.solution, *clusters_of(model))
    each = model.vcov.keys[0].name if model.keys else "row"
    short, df = f"jackknife, by {each}", len(left_out) - 1
    long = f"jackknife (CV3), by {each} ({count(df + 1, 'cluster')}); t({df:,}); {OTHERWISE}"
    unknown = np.isnan(left_out.sum(axis=0))
    return Inference(plain.spread, unknown, df, short, long, left_out=left_out)


def _wild(fit: Coefficients, errors: Sandwich, plain: Inference) -> Inference:
    model = errors.model
    options = model.request.options
    cross, scores, loadings = leverage.cluster_sums(fit.solution, *clusters_of(model))
    draws, seed = options.bootstrap or wild.DRAWS, options.seed or 0
    if draws < FEW_DRAWS:
        model.request.ledger.warn("So few bootstrap draws give erratic tests; 9999 is usual.")
    bootstrap = wild.Bootstrap(cross, scores, errors.factor(fit.rank), draws, seed)
    spread = wild.WildSpread(plain.spread.covariance, bootstrap=bootstrap, contrasts=loadings.T)
    long = (
        f"{errors.long}; p-values and intervals from the restricted wild bootstrap-t "
        f"({count(draws, 'draw')}, {bootstrap.kind} weights, seed {seed}); {OTHERWISE}"
    )
    short = f"wild bootstrap, {errors.short}"
    return replace(plain, spread=spread, short=short, long=long, make=wild.Wild)


def _warn_of_thin(fit: Coefficients, errors: Sandwich, thin: str, reason: str) -> None:
    if not thin:
        return
    model, remedy = errors.model, "Leave out inference= for the small-sample method."
    if reason:
        remedy = f"The small-sample method does not apply: {reason}."
    if not model.keys:
        remedy = 'vcov="HC3" is safer.' if model.vcov.kind != "HC3" else ""
    text = f"{thin}. With so few, intervals are too narrow and tests reject too often. {remedy}"
    model.request.ledger.warn(text.strip())


def _warn_of_resampling(model: Model, thin: str) -> None:
    if not thin:
        return
    failure = "the jackknife's intervals are too narrow"
    if model.request.options.inference == "wild":
        failure = "the wild bootstrap hardly ever rejects"
    model.request.ledger.warn(
        f"{thin}. With so few, {failure}. In a panel, the default errors are made for this case."
    )


def _report_unknown(fit: Coefficients, support: Support, found: Inference) -> Inference:
    """Only a note, if they are dummies that stand for fixed effects."""
    model, unknown = fit.solution.within.model, found.unknown & ~fit.identified.arbitrary
    if not unknown.any():
        return found
    ledger, cause = model.request.ledger, "a single row, whose own noise cannot be seen"
    if model.keys:
        cause = (
            f"a single {model.vcov.keys[0].name} on one side or both, whose own noise cannot be "
            "seen. If finer units are independent, name them in cluster="
        )
    names = listing(map(repr, fit.names[unknown]), 3)
    matters = found.unknown.all() or np.isfinite(support.least[unknown]).any()
    tell = ledger.warn if matters else ledger.note
    tell(f"There is no standard error for {names}: the estimate rests on {cause}.")
    return found
