"""Joint tests."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from didmatch._errors import DidmatchError, listing, show
from didmatch._inference.estimates import Estimates, root_diagonal
from didmatch._types import Floats


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A joint test: F for a regression, as in fixest, and chi-squared for a design."""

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
    rows, matrix = rows.take(used), matrix[:, used]
    if len(used) == 0 or np.isnan(rows.se).any():
        raise DidmatchError("The test needs rows that all have an estimate and a standard error.")
    covariance = matrix @ rows.spread.covariance @ matrix.T
    se = root_diagonal(covariance)
    scale = np.where(se > 0, se, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = values > 1e-10 * values[-1]
    q = int(kept.sum())
    if q == 0 or q < np.linalg.matrix_rank(matrix) or q > rows.df:
        raise DidmatchError(
            f"The covariance of these {len(matrix)} estimates is singular, as when there "
            "are too few units or clusters for so many. Test fewer at once, for example "
            'aggregate("event", window=(-3, 3)).pretrend().'
        )
    gap = vectors[:, kept].T @ ((matrix @ rows.values - target) / scale)
    statistic = float(gap @ (gap / values[kept]))
    if np.isinf(rows.df):
        return WaldTest(statistic, q, float(scipy.special.chdtrc(q, statistic)), f"chi2({q})")
    if as_f:
        pvalue = float(scipy.special.fdtrc(q, rows.df, statistic / q))
        return WaldTest(statistic / q, q, pvalue, f"F({q}, {rows.df:.0f})")
    below = rows.df - q + 1
    pvalue = float(scipy.special.fdtrc(q, below, statistic * below / (q * rows.df)))
    return WaldTest(statistic, q, pvalue, f"T2({q}, {rows.df:.0f})")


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
