"""The over-identification and endogeneity tests of two-stage least squares.

Both come from Hansen's (1982) J, which linearmodels computes: the distance of the moments z'u
from zero, measured by their covariance under the fit's own errors. The endogeneity test is the
rise in J when the instrumented columns serve as instruments too (Hayashi 2000). With iid errors
the two are Sargan's test, and Wu and Hausman's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from didmatch._estimators.regression.covariance import Sandwich
from didmatch._estimators.regression.solve import Solution, Within
from didmatch._inference.wald import WaldTest
from didmatch._numerics.arrays import weigh
from didmatch._numerics.linear import COLLINEAR, inverse
from didmatch._numerics.regressors import Regressors
from didmatch._types import ALL, Floats, Ints

_UNAVAILABLE = "not available: these errors rest on too few clusters or periods for it"


@dataclass(frozen=True)
class Stages:
    """The positions of the absorbed columns that play each role."""

    within: Within
    errors: Sandwich
    exogenous: Ints
    endogenous: Ints
    instruments: Ints

    @property
    def first(self) -> Ints:
        """The regressors of the first stage."""
        return np.concatenate([self.exogenous, self.instruments])

    @property
    def bread(self) -> Floats:
        return self.within.bread(self.first)


def specification_tests(solution: Solution, stages: Stages, residuals: Floats) -> None:
    """Add the tests that apply to the statistics and the summary."""
    within = stages.within
    if within.squares(residuals) <= COLLINEAR * within.gram[-1, -1]:
        return  # an exact fit leaves nothing to test
    is_iid = within.model.vcov.kind == "iid"
    if len(stages.instruments) > len(stages.endogenous):
        name = "Sargan" if is_iid else "Hansen's J"
        _report(solution, "overid", "Over-identification", name, _overid(stages, residuals))
    candidates = np.concatenate([stages.first, stages.endogenous])
    if len(suspects := within.independent(candidates)[len(stages.first) :]):
        name = "Wu-Hausman" if is_iid else "difference in J"
        _report(solution, "endogeneity", "Endogeneity", name, _endogeneity(stages, suspects))


def _report(solution: Solution, key: str, title: str, name: str, test: WaldTest) -> None:
    solution.statistics[key], solution.statistics[f"{key}_p"] = test.statistic, test.pvalue
    solution.remarks[title] = _UNAVAILABLE if np.isnan(test.statistic) else f"{test} ({name})"


def _overid(stages: Stages, residuals: Floats) -> WaldTest:
    size = len(stages.instruments)
    j = _Moments(stages, stages.instruments, residuals).j(size)
    return _chi_squared(j, size - len(stages.endogenous))


def _endogeneity(stages: Stages, suspects: Ints) -> WaldTest:
    """The moments' covariance is taken under the hypothesis, from least squares."""
    within, q = stages.within, len(suspects)
    terms = np.concatenate([stages.exogenous, stages.endogenous])
    beta = within.bread(terms) @ within.gram[terms, -1]
    instruments = np.concatenate([stages.instruments, suspects])
    moments = _Moments(stages, instruments, within.residuals(terms, beta))
    rise = max(moments.j(len(instruments)) - moments.j(len(stages.instruments)), 0.0)
    if within.model.vcov.kind != "iid":
        return _chi_squared(rise, q)
    rows = within.model.n - stages.errors.absorbed
    free = rows - len(terms) - q  # rise / rows is the share of squares that the first stage adds
    f = rise / q * free / (rows - rise) if free > 0 and rows > rise else np.nan
    return WaldTest(f, q, float(scipy.special.fdtrc(q, free, f)), f"F({q}, {free})")


def _chi_squared(statistic: float, df: int) -> WaldTest:
    return WaldTest(statistic, df, float(scipy.special.chdtrc(df, statistic)), f"chi2({df})")


class _Moments:
    """Instruments made orthonormal, after the exogenous terms, and the covariance of their z'u."""

    def __init__(self, stages: Stages, instruments: Ints, residuals: Floats) -> None:
        within, errors, model = stages.within, stages.errors, stages.within.model
        used = np.concatenate([stages.exogenous, instruments])
        root = np.linalg.cholesky(within.gram[np.ix_(used, used)])
        basis = scipy.linalg.solve_triangular(root, np.eye(len(used)), lower=True)
        basis = basis[len(stages.exogenous) :]
        variance = within.squares(residuals) / model.n
        self._x = basis @ within.gram[np.ix_(used, stages.endogenous)]
        self._y = basis @ within.gram[used, -1] / np.sqrt(variance)
        self._covariance = np.eye(len(instruments))
        if model.vcov.kind != "iid":
            z = Regressors.of(basis @ within.x.take(used).at(ALL))
            weighted = weigh(residuals, model.weights)
            self._covariance = errors.meat(z, weighted) / variance
        self._covariance *= model.n / max(model.n - errors.counted, 1)
        # With as many moments as clusters, J is the number of clusters whatever the data.
        self._is_known = len(instruments) < (errors.groups or model.n)
        self._is_known &= bool(np.linalg.eigvalsh(self._covariance)[0] > 1e-10)

    def j(self, size: int) -> float:
        """For the first `size` instruments."""
        if not self._is_known:
            return np.nan
        if size == self._x.shape[1]:
            return 0.0
        from linearmodels.iv import IVGMM

        # J depends on the data only through z'x and z'y, so a few rows with the same stand in.
        x, y = np.linalg.qr(self._x[:size])[0], self._y[:size]
        z = np.vstack([np.eye(size), -np.eye(size)])
        weight = len(z) * inverse(self._covariance[:size, :size])
        fitted = IVGMM(z @ y / 2, None, z @ x / 2, z).fit(iter_limit=1, initial_weight=weight)
        return float(fitted.j_stat.stat)  # type: ignore[attr-defined]
