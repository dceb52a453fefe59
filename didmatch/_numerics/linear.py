"""Least squares through the Gram matrix, and what rank deficiency calls for."""

import numpy as np
import scipy

from didmatch._numerics.groups import blocks
from didmatch._types import Floats, Ints

COLLINEAR = 1e-11
"""A column is redundant if the earlier ones leave less than this share of its sum of squares."""
_PANEL = 128  # columns that are eliminated between updates by a matrix product


def remainders(gram: Floats, tolerance: float = COLLINEAR) -> Floats:
    """What the earlier columns leave of each one's sum of squares; 0 if it is redundant.

    Each column is judged against its own size, so its units do not matter.
    """
    k = len(gram)
    factor, left = np.zeros((k, k)), np.zeros(k)
    for panel in blocks(k, _PANEL):
        start = panel.start
        rest = gram[panel, start:] - factor[:start, panel].T @ factor[:start, start:]
        for j in range(start, panel.stop):
            row = rest[j - start, j - start :] - factor[start:j, j] @ factor[start:j, j:]
            if row[0] > tolerance * gram[j, j] > 0:
                factor[j, j:], left[j] = row / np.sqrt(row[0]), row[0]
    return left


def independent(gram: Floats, tolerance: float = COLLINEAR) -> Ints:
    """The columns that remain when each is checked against those before it."""
    return np.flatnonzero(remainders(gram, tolerance))


def inverse(gram: Floats) -> Floats:
    """The inverse of a positive definite matrix whose columns may differ widely in scale."""
    if len(gram) > _PANEL:  # Cholesky's route is three times as fast, and blind to scale
        factor, failed = scipy.linalg.lapack.dpotrf(gram)
        if not failed:
            upper = scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0]
            return upper + np.triu(upper, 1).T
    scale = 1 / np.sqrt(np.diag(gram))
    return np.linalg.inv(gram * np.outer(scale, scale)) * np.outer(scale, scale)


def reduced_inverse(gram: Floats) -> tuple[Floats, Ints]:
    """An inverse with zeros for the redundant columns, and which those are."""
    is_kept, full = remainders(gram) > 0, np.zeros(gram.shape)
    if is_kept.all():
        return inverse(gram), np.flatnonzero(~is_kept)
    full[np.ix_(is_kept, is_kept)] = inverse(gram[np.ix_(is_kept, is_kept)])
    return full, np.flatnonzero(~is_kept)


def pseudo_inverse(gram: Floats, tolerance: float = COLLINEAR) -> tuple[Floats, int]:
    """The minimum-norm inverse of a symmetric matrix, and its rank.

    The norm, and so the rank, depend on the columns' units: give it standardised ones.
    """
    values, vectors = np.linalg.eigh(gram)
    kept = values > tolerance * values.max(initial=0)
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, int(kept.sum())


def low_rank_root(square: Floats, tolerance: float) -> Floats:
    """F with F F' = square and as few columns as its rank: a pivoted Cholesky factor."""
    tolerance *= max(square.diagonal().max(), 1e-300)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(square, tol=tolerance, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(order)]


def short_root(rows: Floats) -> Floats:
    """R with R'R the sum of the rows' outer products, and no more rows than columns."""
    return np.asarray(np.linalg.qr(rows, "r")) if len(rows) > rows.shape[1] else rows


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
        low, high = column.min(), column.max()
        is_constant = high - low <= 1e-15 * max(abs(low), abs(high))  # but for rounding
        row *= 0 if is_constant else np.sqrt(len(row) / np.einsum("i,i", row, row))
    return design
