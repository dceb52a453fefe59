"""Labelled estimates with one joint covariance, and the intervals that follow from it."""

from __future__ import annotations

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import scipy

from didmatch._inference.bands import largest_normal
from didmatch._inference.spread import MAX_MATRIX, AnySpread, root
from didmatch._types import Floats, Ints, Mask

Kind: TypeAlias = Literal["terms", "overall", "cells", "event", "cohort", "calendar"]

Beside: TypeAlias = Mapping[str, AnySpread | None]
"""Errors shown for comparison only, as "naive" or "conventional".

Under the small-sample method the conventional one is the plain sum of squared influences, unless
another is given here, or None to show none.
"""

_NORMAL_IQR = 2 * statistics.NormalDist().inv_cdf(0.75)
_SATURABLE = 30  # clusters; a model can fit so few exactly, which leaves no noise to measure
_ROUNDING = 1e-7  # of an estimate
_PER_ROW = ("placebo", "treated", "controls", "partial", "lone", "binned", "dfs")


@dataclass(frozen=True)
class Estimates:
    """The rows of one table of results."""

    index: pd.Index
    values: Floats
    spread: AnySpread
    df: float = np.inf
    """Of t quantiles; infinite for normal ones. The small-sample method gives each row fewer."""
    kind: Kind = "terms"
    reference: tuple[Any, ...] = ()
    """Event times that are zero by construction: drawn, but not rows."""
    placebo: Mask | None = None
    """The rows that parallel trends make zero."""
    treated: Ints | None = None
    controls: Ints | None = None
    partial: Mask | None = None
    """The rows that average fewer treated cells or units than the data have."""
    lone: Mask | None = None
    """The rows that rest on one treated cluster."""
    binned: Mask | None = None
    """The rows that stand for several event times."""
    beside: Beside = field(default_factory=dict)
    dfs: Floats | None = None
    """Each row's degrees of freedom, where they come from counting its clusters."""

    def take(self, rows: Ints) -> Estimates:
        per_row = {name: getattr(self, name) for name in _PER_ROW}
        kept: dict[str, Any] = {name: None if v is None else v[rows] for name, v in per_row.items()}
        return replace(
            self,
            index=self.index[rows],
            values=self.values[rows],
            spread=self.spread.take(rows),
            beside={name: s and s.take(rows) for name, s in self.beside.items()},
            **kept,
        )

    @cached_property
    def placebos(self) -> Estimates | None:
        """Those rows alone, whose errors then cost no more than they must."""
        if self.placebo is None or not self.placebo.any():
            return None
        return self.take(np.flatnonzero(self.placebo))

    def combine(self, matrix: Floats, index: pd.Index, kind: Kind) -> Estimates:
        """Linear combinations of the rows. Rows with a weight of zero may lack an estimate."""
        used = np.flatnonzero(matrix.any(axis=0))
        rows, matrix = self.take(used), matrix[:, used]
        return replace(
            type(self)(index, matrix @ rows.values, rows.spread.transform(matrix), self.df, kind),
            partial=None if rows.partial is None else (matrix != 0) @ rows.partial,
            beside={name: s and s.transform(matrix) for name, s in rows.beside.items()},
        )

    @property
    def is_adjusted(self) -> bool:
        """Whether the errors are those of the small-sample method."""
        return self.spread.freedom is not None

    @cached_property
    def se(self) -> Floats:
        """Analytic errors, or the bootstrap's interquartile range on the normal scale."""
        variances = self.spread.variances
        if variances.draws is not None:
            low, high = np.quantile(variances.draws, [0.25, 0.75], axis=0)
            return (high - low) / _NORMAL_IQR
        se = root(
            variances.own if variances.plain is None else np.maximum(variances.own, variances.plain)
        )
        if self.kind != "terms" and self.df < _SATURABLE:
            return np.where(se < _ROUNDING * np.abs(self.values), np.nan, se)
        return se

    @property
    def rescaling(self) -> Floats:
        """Each error over the root of its own variance: 1 but for the bootstrap and the floor."""
        analytic = root(self.spread.variances.own)
        return np.where(analytic > 0, self.se / np.where(analytic > 0, analytic, 1), 1)

    @property
    def covariance(self) -> Floats:
        """The covariance whose diagonal gives `se`."""
        return self.spread.covariance * np.outer(self.rescaling, self.rescaling)

    @cached_property
    def row_df(self) -> Floats:
        """Each row's degrees of freedom: Satterthwaite's, over the terms of its variance."""
        freedom = self.spread.freedom
        if self.dfs is not None:
            return self.dfs
        if freedom is None:
            return np.full(len(self.values), self.df, dtype=np.float64)
        variances = self.spread.variances
        assert variances.terms is not None
        shares = variances.terms / np.where(variances.own > 0, variances.own, np.inf)
        return np.minimum(1 / np.maximum(shares.T**2 @ (1 / freedom), 1e-300), self.df)

    def errors_beside(self) -> dict[str, Floats]:
        """The errors to show for comparison, by name."""
        found = {name: root(s.variances.own) for name, s in self.beside.items() if s is not None}
        plain = self.spread.variances.plain
        if plain is not None and "conventional" not in self.beside:
            found["conventional"] = root(plain if self.lone is None else _without(plain, self.lone))
        return found

    @property
    def statistic(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.se

    @property
    def pvalue(self) -> Floats:
        return 2 * t_tail(self.row_df, self.statistic)

    def tails(self, rows: Ints, df: float) -> Floats:
        """One-sided p-values of some rows, with at most `df` unless a row has its own."""
        own = self.row_df[rows]
        return t_tail(own if self.is_adjusted else np.minimum(own, df), self.statistic[rows])

    def resampled_test(
        self, matrix: Floats, target: Floats
    ) -> tuple[float, int, float, str] | None:
        """The fields of a joint test, if it must come from resampling."""
        return None

    def check_normal(self, user: str) -> None:
        """Refuse, if the estimates may not be taken as normal around their covariance."""

    def interval(self, level: float, joint: bool = False, seed: int = 0) -> tuple[Floats, Floats]:
        """Pointwise intervals, or a band that covers all rows at once (sup-t)."""
        critical = t_quantile(self.row_df, (1 + level) / 2)
        if joint and (self.se > 0).sum() > 1:
            critical = np.maximum(critical, self._band(level, seed))
        return self.values - critical * self.se, self.values + critical * self.se

    def _band(self, level: float, seed: int) -> Any:
        rows, draws = np.flatnonzero(self.se > 0), self.spread.variances.draws
        if draws is not None:
            largest, rng = np.abs(draws[:, rows] / self.se[rows]).max(axis=1), None
        elif len(self.values) > MAX_MATRIX:  # Sidak's bound, which needs no covariance
            return t_quantile(self.row_df, (1 + level ** (1 / len(rows))) / 2)
        else:
            largest, rng = largest_normal(self.correlation(rows), seed)
        if self.is_adjusted:
            return t_quantile(self.row_df, scipy.special.ndtr(np.quantile(largest, level)))
        if np.isfinite(self.df):
            rng = rng or np.random.default_rng(seed)
            largest = largest / np.sqrt(rng.chisquare(self.df, len(largest)) / self.df)
        return np.quantile(largest, level)

    def correlation(self, rows: Ints) -> Floats:
        """Of some rows that have an error."""
        covariance = self.spread.covariance[np.ix_(rows, rows)]
        scale = np.maximum(root(np.diag(covariance)), 1e-150)
        return covariance / scale / scale[:, None]


def t_tail(df: Floats, statistic: Floats) -> Floats:
    """The chance of a t, or with infinite `df` a normal, above the size of each statistic."""
    tail = -np.abs(statistic)
    return scipy.special.ndtr(tail) if np.isinf(df).all() else scipy.special.stdtr(df, tail)


def t_quantile(df: Floats, probability: float) -> Floats:
    if np.isinf(df).all():
        return np.full(len(df), scipy.special.ndtri(probability))
    return scipy.special.stdtrit(df, probability)


def _without(values: Floats, unknown: Mask) -> Floats:
    return np.where(unknown, np.nan, values)
