"""Joint tests."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from didmatch._errors import DidmatchError, listing, show
from didmatch._inference.bands import largest_normal
from didmatch._inference.estimates import Estimates
from didmatch._inference.spread import Spread, root
from didmatch._types import Floats, Ints


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A joint test: its `statistic`, the number `df` of restrictions, `pvalue`, `distribution`."""

    statistic: float
    df: int
    pvalue: float
    distribution: str

    def __repr__(self) -> str:
        p = "p < 0.001" if self.pvalue < 0.001 else f"p = {self.pvalue:.3f}"
        return f"{self.distribution} = {self.statistic:,.2f}, {p}"


def wald(rows: Estimates, matrix: Floats, target: Floats, as_f: bool) -> WaldTest:
    """Test `matrix @ estimates = target`. Redundant restrictions are not counted.

    A design with G clusters refers its statistic to Hotelling's distribution, since chi-squared
    rejects too often when the restrictions are many relative to G.
    """
    used = np.flatnonzero(matrix.any(axis=0))
    if len(used) == 0 or np.isnan(rows.se[used] + rows.values[used]).any():
        raise DidmatchError("The test needs rows that all have an estimate and a standard error.")
    matrix = matrix[:, used]
    if resampled := rows.take(used).resampled_test(matrix, target):
        return WaldTest(*resampled)
    if len(matrix) > rows.df and np.linalg.matrix_rank(matrix) > rows.df:
        raise _singular(len(matrix))
    floored = matrix * rows.rescaling[used] if rows.is_adjusted else matrix
    spread = rows.spread.take(used).transform(floored).formed()
    covariance = spread.covariance
    se = root(np.diag(covariance))
    scale = np.where(se > 0, se, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-10 * values[-1]
    q = int(kept.sum())
    if q == 0 or q < np.linalg.matrix_rank(matrix) or q > rows.df:
        raise _singular(len(matrix))
    whitening = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
    gap = whitening @ (matrix @ rows.values[used] - target)
    statistic = float(gap @ gap)
    if spread.terms is not None and spread.freedom is not None:
        shares = whitening @ spread.terms @ whitening.T
        noise = np.einsum("gkl,gkl->g", shares, shares) + np.einsum("gkk->g", shares) ** 2
        df = min(q * (q + 1) / float(noise @ (1 / spread.freedom)), rows.df)
        if df <= q - 1:
            raise _singular(len(matrix))
        return _hotelling(statistic, q, df, f"T2({q}, {df:.1f})")
    if np.isinf(rows.df):
        return WaldTest(statistic, q, float(scipy.special.chdtrc(q, statistic)), f"chi2({q})")
    if as_f:
        pvalue = float(scipy.special.fdtrc(q, rows.df, statistic / q))
        return WaldTest(statistic / q, q, pvalue, f"F({q}, {rows.df:.0f})")
    return _hotelling(statistic, q, rows.df, f"T2({q}, {rows.df:.0f})")


def equality(rows: Sequence[Estimates]) -> WaldTest:
    """Test that independent estimates, one row each, are equal, with Welch's degrees of freedom."""
    for own in rows:
        own.check_normal("This test")
    values, se, df = (
        np.concatenate([getattr(r, name) for r in rows]) for name in ("values", "se", "row_df")
    )
    terms, k = np.array([np.diag(own) for own in np.diag(se**2)]), len(rows)
    spread = Spread(terms.sum(axis=0))
    if np.isfinite(df).any():
        spread = Spread(spread.covariance, None, None, terms, np.minimum(df, 1e9))
    stacked = Estimates(pd.RangeIndex(k), values, spread, df.sum())
    return wald(stacked, np.diff(np.eye(k), axis=0), np.zeros(k - 1), as_f=False)


def _hotelling(statistic: float, q: int, df: float, name: str) -> WaldTest:
    below = df - q + 1
    return WaldTest(
        statistic, q, float(scipy.special.fdtrc(q, below, statistic * below / (q * df))), name
    )


def _singular(size: int) -> DidmatchError:
    return DidmatchError(
        f"The covariance of these {size} estimates is singular, as when there are too few units "
        "or clusters for so many. Test fewer at once, as with a window=; for placebos use "
        'pretrend(test="max").'
    )


def largest_t(rows: Estimates, tested: Ints, df: float, seed: int) -> WaldTest:
    """Test that some rows are all zero, by the one with the smallest p-value.

    That p-value, with at most `df` degrees of freedom unless the row has its own, is put on the
    normal scale and compared with the largest of correlated normals. Nothing is inverted.
    """
    statistics, tail = np.abs(rows.statistic[tested]), float(rows.tails(tested, df).min())
    pvalue, k = 2 * tail, len(tested)
    if k > 1:
        largest = largest_normal(rows.correlation(tested), seed)[0]
        share = float((largest >= -scipy.special.ndtri(tail)).mean())
        pvalue = min(max(share, pvalue), k * pvalue)  # it lies between these, whatever the draws
    return WaldTest(float(statistics.max()), k, pvalue, f"largest |t| of {k}")


def restrictions(index: pd.Index, terms: Any, value: Any) -> tuple[Floats, Floats]:
    """The matrix and the target of a hypothesis as the user states it."""
    labels = list(index)
    if terms is None:
        terms = [label for label in labels if label != "Intercept"]
    elif isinstance(terms, str) and terms not in labels:
        try:
            terms = [label for label in labels if re.search(terms, show(label))] or [terms]
        except re.error:
            terms = [terms]
    elif (isinstance(terms, tuple) and terms in labels) or not pd.api.types.is_list_like(terms):
        terms = [terms]
    items = list(terms)
    try:
        if items and all(isinstance(item, list | np.ndarray) for item in items):
            matrix = np.array(items, dtype=np.float64).reshape(len(items), len(labels))
        else:
            matrix = np.eye(len(labels))[[labels.index(item) for item in items]]
        return matrix, np.broadcast_to(np.asarray(value, dtype=np.float64), len(matrix))
    except (ValueError, TypeError):
        raise DidmatchError(
            f"wald() cannot test {listing(items)} against {value!r}. Give labels or a pattern "
            f"among {listing(labels, 8)}, or a matrix with {len(labels)} columns; and one value, "
            "or one for each restriction."
        ) from None
