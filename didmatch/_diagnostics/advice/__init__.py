"""Whether matching before a difference-in-differences helps (Ham and Miratrix 2024)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from didmatch._backend import Options, Request
from didmatch._diagnostics.advice import guidelines, report
from didmatch._diagnostics.advice.covariates import averaged
from didmatch._diagnostics.advice.guidelines import QUANTITIES, Window, says_match
from didmatch._diagnostics.advice.windows import read_windows
from didmatch._diagnostics.base import Diagnostic, match_design, open_diagnostic
from didmatch._errors import DidmatchError, check_choice, check_count, check_share, listing
from didmatch._estimators.match.design import Match
from didmatch._formula.terms import Terms
from didmatch._report.frames import Whole
from didmatch._types import Floats

_GRID = np.round(np.arange(0.05, 1, 0.05), 2)


@dataclass(frozen=True, repr=False, eq=False)
class Advice(Diagnostic):
    """The result of `should_match`. `tidy()` has the estimates with their intervals."""

    _cohorts: pd.DataFrame
    _sensitivity: pd.DataFrame
    _covariates: pd.DataFrame
    """By cohort."""

    @property
    def match_outcomes(self) -> bool:
        """Whether to match on past outcomes as well as on the covariates.

        Examples
        --------
        >>> import didmatch as dm
        >>> slopes = [[0.8, 0.3, 0.4]] * 3 + [[1.3, 0.7, 0.5]]
        >>> df = dm.simulate.ham_miratrix(1000, noise_sd=0.5, slopes=slopes, seed=1)
        >>> advice = dm.should_match("y ~ treat | unit + time | match(x1 + x2)", df, bootstrap=0)
        >>> advice.match_outcomes
        True
        """
        return bool(says_match(self.estimates.to_numpy()))

    def cohorts(self) -> pd.DataFrame:
        """The estimates and the advice for each cohort, with its numbers of treated and controls.

        Examples
        --------
        >>> import didmatch as dm
        >>> slopes = [[0.8, 0.3, 0.4]] * 3 + [[1.3, 0.7, 0.5]]
        >>> df = dm.simulate.ham_miratrix(1000, noise_sd=0.5, slopes=slopes, seed=1)
        >>> advice = dm.should_match("y ~ treat | unit + time | match(x1 + x2)", df, bootstrap=0)
        >>> advice.cohorts().match_outcomes.tolist()
        [True]
        """
        return Whole(self._cohorts.copy())

    def covariates(self, by: Literal["overall", "cohort"] = "overall") -> pd.DataFrame:
        """Where the bias that matching on the covariates removes comes from.

        A covariate biases the estimate if the groups differ in it and its slope changes.

        Parameters
        ----------
        by
            ``"overall"`` averages each column over the cohorts, by their numbers of treated.
            ``"cohort"`` shows each.

        Returns
        -------
        pandas.DataFrame
            For each covariate: the `gap`, treated less controls; `std_gap`, in standard deviations
            of the treated; `slope_change`, the controls' slope of the outcome on it after adoption
            less its mean before; and `bias`, the gap times that change. A slope that the controls
            do not identify is NaN.

        Examples
        --------
        >>> import didmatch as dm
        >>> slopes = [[0.8, 0.3, 0.4]] * 3 + [[1.3, 0.7, 0.5]]
        >>> df = dm.simulate.ham_miratrix(1000, noise_sd=0.5, slopes=slopes, seed=1)
        >>> advice = dm.should_match("y ~ treat | unit + time | match(x1 + x2)", df, bootstrap=0)
        >>> advice.covariates().gap.round().to_dict()
        {'x1': 1.0, 'x2': 1.0}
        """
        check_choice("by", by, ("overall", "cohort"))
        if by == "cohort":
            return Whole(self._covariates.set_index(["cohort", "covariate"]))
        return Whole(averaged(self._covariates, self._cohorts.treated.to_numpy()))

    def sensitivity(self) -> pd.DataFrame:
        """The estimates and the advice under each assumed reliability from 0.05 to 0.95.

        Examples
        --------
        >>> import didmatch as dm
        >>> slopes = [[0.8, 0.3, 0.4]] * 3 + [[1.3, 0.7, 0.5]]
        >>> df = dm.simulate.ham_miratrix(1000, noise_sd=0.5, slopes=slopes, seed=1)
        >>> advice = dm.should_match("y ~ treat | unit + time | match(x1 + x2)", df, bootstrap=0)
        >>> advice.sensitivity().set_index("reliability").match_outcomes[[0.05, 0.95]].tolist()
        [False, True]
        """
        return Whole(self._sensitivity.copy())


def should_match(
    formula: str,
    data: Any,
    *,
    lags: int | None = None,
    reliability: float | None = None,
    control: Literal["notyet", "never"] = "notyet",
    bootstrap: int = 1000,
    seed: int | None = None,
    n_jobs: int | None = None,
    subset: str | None = None,
) -> Advice:
    """Estimate how much bias matching would remove, on covariates and on past outcomes.

    Matching on past outcomes balances an unobserved confounder as far as they measure it, and
    invites regression to the mean as far as they are noise. It helps when their `reliability`
    exceeds ``1 - |1 - slope_ratio|``, where the ratio is the confounder's effect before
    treatment over its effect after. No matching is carried out.

    Parameters
    ----------
    formula
        ``y ~ treat | unit + time``, with the covariates in ``| match(...)`` if there are any.
    data
        A table or a file's path, as for `fit`.
    lags
        The periods before adoption to use: by default those of ``pre(y, k)``, or else the most
        that every cohort has.
    reliability
        Assume this instead of estimating it. With one period before adoption it is required.
    control
        Each cohort's controls: the ``"notyet"`` treated or the ``"never"`` treated.
    bootstrap, seed, n_jobs
        Draws of whole units for the intervals, or 0 for none; their seed, 0 by default; workers.
    subset
        Use only the rows that meet this condition, such as ``"year >= 2005"``.

    Returns
    -------
    Advice
        `match_outcomes` is the answer. `estimates` has the `reliability`, the `slope_ratio`, and
        the bias removed by the covariates, `reduction_x`, and further by past outcomes,
        `reduction_y`. `covariates()`, `cohorts()` and `sensitivity()` give the detail.

    Examples
    --------
    >>> import didmatch as dm
    >>> slopes = [[0.8, 0.3, 0.4]] * 3 + [[1.3, 0.7, 0.5]]
    >>> df = dm.simulate.ham_miratrix(1000, noise_sd=0.5, slopes=slopes, seed=1)
    >>> dm.should_match("y ~ treat | unit + time | match(x1 + x2)", df, bootstrap=50).match_outcomes
    True
    """
    check_count("bootstrap", bootstrap)
    check_count("lags", 1 if lags is None else lags, 1)
    if reliability is not None:
        check_share("reliability", reliability)
    options = Options(control=control, seed=seed, n_jobs=n_jobs, subset=subset)
    request = open_diagnostic(formula, data, "should_match()", options)
    design = match_design(request) or Match()
    if design != Match(design.x, exact=design.exact):
        request.ledger.note("The advice assumes exact matches, so match()'s options play no part.")
    terms = Terms(design.covariates.terms + design.exact.terms)
    lags = lags or max((k or 0 for _, k in design.histories), default=0) or None
    sample = request.sample()
    windows, lags = read_windows(sample, terms, lags, control)
    if lags == 1 and reliability is None:
        raise DidmatchError(
            "With one period before adoption the reliability cannot be estimated. Assume one, as "
            "in reliability=0.7; the result then shows the advice across the whole range."
        )
    n = len(sample.units)
    ones = np.ones(n)
    values = guidelines.average(windows, ones, reliability)
    cohorts = _by_cohort(request, windows, ones, reliability)
    grid = np.array([guidelines.average(windows, ones, assumed) for assumed in _GRID])
    sensitivity = _frame(grid).assign(reliability=_GRID)
    draws = guidelines.bootstrap(windows, n, reliability, bootstrap, seed or 0, n_jobs)
    intervals = [
        np.quantile(d[np.isfinite(d)], [0.025, 0.975]) if np.isfinite(d).any() else [np.nan] * 2
        for d in draws.T
    ]
    table = pd.DataFrame({"term": QUANTITIES, "estimate": values})
    table[["conf_low", "conf_high"]] = np.array(intervals)
    estimates = dict(zip(QUANTITIES, values.tolist(), strict=True))
    estimates["match_share"] = float(np.average(cohorts.match_outcomes, weights=cohorts.treated))
    if bootstrap:
        estimates["bootstrap_match_share"] = float(says_match(draws).mean())
        estimates["bootstrap_undefined"] = int(np.isnan(draws).any(axis=1).sum())
    shown = sensitivity if reliability is not None else None
    calendar = sample.grid.clock.description
    setting = report.Setting(
        request.formula.text, calendar, terms.label, lags, control, bootstrap, seed or 0
    )
    parts = pd.concat([_by_covariate(window, ones) for window in windows], ignore_index=True)
    overall = averaged(parts, cohorts.treated.to_numpy())
    page = report.page(setting, estimates, table, overall, cohorts, shown)
    draw = partial(report.plot, table, cohorts, shown)
    return Advice(page, request.ledger, table, draw, estimates, cohorts, sensitivity, parts)


def _by_covariate(window: Window, ones: Floats) -> pd.DataFrame:
    change = guidelines.slope_change(window.moments(ones)[2])
    return window.covariates.table(change).assign(cohort=window.cohort)


def _frame(values: Floats) -> pd.DataFrame:
    return pd.DataFrame(values, columns=QUANTITIES).assign(match_outcomes=says_match(values))


def _by_cohort(
    request: Request, windows: list[Window], ones: Floats, assumed: float | None
) -> pd.DataFrame:
    values, negative = zip(*(window.estimate(ones, assumed) for window in windows), strict=True)
    if strained := [window.cohort for window, flag in zip(windows, negative, strict=True) if flag]:
        request.ledger.warn(
            f"Cohort {listing(strained)}: in some period the outcome varies less than its "
            "estimated noise, so the confounder's slope there is taken as zero. The advice is "
            "rougher than usual."
        )
    sizes = [(w.cohort, len(w.treated_units), len(w.control_units)) for w in windows]
    return pd.DataFrame(sizes, columns=["cohort", "treated", "controls"]).join(
        _frame(np.array(values))
    )
