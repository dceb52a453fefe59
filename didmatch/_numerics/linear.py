"""Least squares through the Gram matrix, and what rank deficiency calls for."""

import numpy as np

from didmatch._types import Floats, Ints

COLLINEAR = 1e-11
"""A column is redundant if the earlier ones leave less than this share of its sum of squares."""


def independent(gram: Floats, tolerance: float = COLLINEAR) -> Ints:
    """The columns that remain when each is checked against those before it."""
    k = len(gram)
    factor, kept = np.zeros((k, k)), list[int]()
    for j in range(k):
        left = gram[j, j:] - factor[: len(kept), j] @ factor[: len(kept), j:]
        if left[0] > tolerance * gram[j, j] > 0:
            factor[len(kept), j:] = left / np.sqrt(left[0])
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def inverse(gram: Floats) -> Floats:
    """The inverse of a positive definite matrix whose columns may differ widely in scale."""
    scale = 1 / np.sqrt(np.diag(gram))
    return np.linalg.inv(gram * np.outer(scale, scale)) * np.outer(scale, scale)


def reduced_inverse(gram: Floats) -> tuple[Floats, Ints]:
    """An inverse with zeros for the redundant columns, and which those are."""
    kept, full = independent(gram), np.zeros(gram.shape)
    full[np.ix_(kept, kept)] = inverse(gram[np.ix_(kept, kept)])
    return full, np.setdiff1d(np.arange(len(gram)), kept)


def pseudo_inverse(gram: Floats, tolerance: float = COLLINEAR) -> tuple[Floats, int]:
    """The minimum-norm inverse of a symmetric matrix, and its rank."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > tolerance * values.max(initial=0)
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, int(kept.sum())


def clip_negative(covariance: Floats) -> Floats:
    """Set negative eigenvalues to zero. A matrix that has none is returned as it is."""
    try:
        np.linalg.cholesky(covariance + np.diag(np.diag(covariance) * 1e-10 + 1e-300))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return (vectors * np.maximum(values, 0)) @ vectors.T
    return covariance


def with_intercept(x: Floats) -> Floats:
    """(1, x) as rows, each covariate centred and scaled. Fitted values do not depend on that."""
    design = np.ones((x.shape[1] + 1, len(x)))
    for row, column in zip(design[1:], x.T, strict=True):
        np.subtract(column, column.mean(), out=row)
        row *= 0 if column.min() == column.max() else np.sqrt(len(row) / (row @ row))
    return design
