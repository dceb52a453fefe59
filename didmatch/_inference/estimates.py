"""Labelled estimates with one joint covariance, and the intervals that follow from it."""

from __future__ import annotations

import statistics
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import scipy

from didmatch._numerics.groups import blocks
from didmatch._types import Floats, Ints, Mask

Kind: TypeAlias = Literal["terms", "overall", "cells", "event", "cohort", "calendar"]

BAND_DRAWS = 40_000
_NORMAL_IQR = 2 * statistics.NormalDist().inv_cdf(0.75)


@dataclass(frozen=True)
class Spread:
    """How a vector of estimates varies from sample to sample."""

    covariance: Floats
    draws: Floats | None = None
    """Bootstrap deviations from the estimates, one row per draw."""
    naive: Floats | None = None
    """A covariance to show for comparison only."""

    def transform(self, jacobian: Floats) -> Spread:
        """The spread of a smooth function of the estimates: the delta method."""
        return Spread(
            jacobian @ self.covariance @ jacobian.T,
            None if self.draws is None else self.draws @ jacobian.T,
            None if self.naive is None else jacobian @ self.naive @ jacobian.T,
        )

    def take(self, rows: Ints) -> Spread:
        square = np.ix_(rows, rows)
        return Spread(
            self.covariance[square],
            None if self.draws is None else self.draws[:, rows],
            None if self.naive is None else self.naive[square],
        )

    def blank(self, unknown: Mask) -> Spread:
        """NaN for estimates whose variance the data cannot tell. It is never zero."""
        keep = np.where(unknown, np.nan, 1.0)
        return Spread(
            self.covariance * np.outer(keep, keep),
            None if self.draws is None else self.draws * keep,
            None if self.naive is None else self.naive * np.outer(keep, keep),
        )


@dataclass(frozen=True)
class Estimates:
    """The rows of one table of results."""

    index: pd.Index
    values: Floats
    spread: Spread
    df: float = np.inf
    """Degrees of freedom of t quantiles; infinite for normal ones."""
    kind: Kind = "terms"
    reference: tuple[Any, ...] = ()
    """Event times that are zero by construction: drawn, but not rows."""
    placebo: Mask | None = None
    """The rows that parallel trends make zero."""
    treated: Ints | None = None
    controls: Ints | None = None
    partial: Mask | None = None
    """The rows that average fewer treated cells or units than the data have."""

    def take(self, rows: Ints) -> Estimates:
        per_row = {
            name: getattr(self, name) for name in ("placebo", "treated", "controls", "partial")
        }
        kept: dict[str, Any] = {name: None if v is None else v[rows] for name, v in per_row.items()}
        spread = self.spread.take(rows)
        return replace(
            self, index=self.index[rows], values=self.values[rows], spread=spread, **kept
        )

    @property
    def se(self) -> Floats:
        """Analytic errors, or the bootstrap's interquartile range on the normal scale."""
        if self.spread.draws is None:
            return root_diagonal(self.spread.covariance)
        low, high = np.quantile(self.spread.draws, [0.25, 0.75], axis=0)
        return (high - low) / _NORMAL_IQR

    @property
    def covariance(self) -> Floats:
        """The covariance whose diagonal gives `se`."""
        if self.spread.draws is None:
            return self.spread.covariance
        analytic = root_diagonal(self.spread.covariance)
        ratio = self.se / np.where(analytic > 0, analytic, 1)
        return self.spread.covariance * np.outer(ratio, ratio)

    @property
    def statistic(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.se

    @property
    def pvalue(self) -> Floats:
        tail = -np.abs(self.statistic)
        return 2 * (
            scipy.special.ndtr(tail) if np.isinf(self.df) else scipy.special.stdtr(self.df, tail)
        )

    def interval(self, level: float, joint: bool = False, seed: int = 0) -> tuple[Floats, Floats]:
        """Pointwise intervals, or a band that covers all rows at once (sup-t)."""
        upper = (1 + level) / 2
        critical = (
            scipy.special.ndtri(upper)
            if np.isinf(self.df)
            else scipy.special.stdtrit(self.df, upper)
        )
        se = self.se
        if joint and (se > 0).sum() > 1:
            largest = self.take(np.flatnonzero(se > 0))._largest_statistics(seed)
            critical = max(critical, np.quantile(largest, level))
        return self.values - critical * se, self.values + critical * se

    def _largest_statistics(self, seed: int) -> Floats:
        """Draws of the largest |t|. The Gaussian ones cost the same for any sample size."""
        rng, se = np.random.default_rng(seed), self.se
        if self.spread.draws is not None:
            largest = np.abs(self.spread.draws / se).max(axis=1)
        else:
            values, vectors = np.linalg.eigh(self.spread.covariance / np.outer(se, se))
            root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
            sizes = [rows.stop - rows.start for rows in blocks(BAND_DRAWS, 2_000)]
            draws = (root @ rng.standard_normal((len(se), size)) for size in sizes)
            largest = np.concatenate([np.abs(draw).max(axis=0) for draw in draws])
        if np.isinf(self.df):
            return largest
        return largest / np.sqrt(rng.chisquare(self.df, len(largest)) / self.df)


def root_diagonal(covariance: Floats) -> Floats:
    """Standard errors. Rounding can leave a zero variance slightly negative."""
    return np.sqrt(np.maximum(np.diag(covariance), 0))
