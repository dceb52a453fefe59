"""Small operations on arrays that many methods need."""

from typing import Any

import numpy as np

from didmatch._types import Floats


def weigh(values: Floats, weights: Floats | None) -> Floats:
    return values if weights is None else values * weights


def reciprocal(values: Floats) -> Floats:
    """Zero where a value is not positive."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 0)


def as_array(matrix: Any) -> Floats:
    """A sparse matrix made dense; an array as it is."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def effective_count(weights: Floats) -> float:
    """How many equal weights would give a mean as precise: (sum of W)^2 / sum of W^2."""
    return float(effective_counts(weights.sum(), weights @ weights))


def effective_counts(totals: Any, squares: Any) -> Floats:
    """The same from the sums. Rounded, so that ten equal weights count as no less than ten."""
    return np.round(totals**2 / np.where(squares > 0, squares, 1), 9)
