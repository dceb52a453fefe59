"""A well-conditioned basis for columns that are nearly collinear, such as powers of a year."""

import numpy as np

from didmatch._numerics.groups import UNTHREADED, blocks
from didmatch._numerics.linear import independent, with_intercept
from didmatch._types import Floats, Ints

_NEARLY = 1e-3  # of a column's length, left by those before it
_NOTHING = 2e-7  # what rounding to single precision leaves


def steady_basis(design: Floats) -> tuple[Ints, Floats]:
    """The rows of `design` that the earlier ones do not span, and the matrix that steadies them.

    In `matrix @ design` a row that the earlier ones nearly span has given way to what they leave
    of it, at its former length. The other rows are unchanged.
    """
    parts = (design[:, rows] for rows in blocks(design.shape[1], UNTHREADED))
    identity = np.eye(len(design))
    gram = sum((own @ own.T for own in parts), 0 * identity)
    clear = independent(gram, _NEARLY**2)
    if len(clear) == np.count_nonzero(np.diag(gram)):
        return clear, identity[clear]
    # The Gram matrix has lost half the digits; a triangular factor of the data has not.
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    factor = np.asarray(np.linalg.qr(design.T / lengths, "r"))
    kept, matrix = list[int](), identity[:0]
    for j, column in enumerate(factor.T):
        earlier = factor @ matrix.T
        slopes = np.linalg.lstsq(earlier, column, rcond=None)[0]
        left = np.linalg.norm(column - earlier @ slopes)
        if left > _NOTHING:
            row = identity[j] if left > _NEARLY else (identity[j] - slopes @ matrix) / left
            kept.append(j)
            matrix = np.vstack([matrix, row])
    return np.array(kept, dtype=np.intp), matrix * lengths[kept, None] / lengths


def steadied(design: Floats) -> Floats:
    """The same rows, steadied in place. Those that earlier ones span are left, to be reported."""
    kept, matrix = steady_basis(design)
    if (changed := np.count_nonzero(matrix, axis=1) > 1).any():
        design[kept[changed]] = matrix[changed] @ design
    return design


def steady_columns(x: Floats) -> Floats:
    """Units x covariates with the same span beside a constant; `x` itself if it is steady."""
    if x.shape[1] < 2:
        return x
    design = with_intercept(x)
    kept, matrix = steady_basis(design)
    if not (changed := np.count_nonzero(matrix, axis=1) > 1).any():
        return x
    steady = x.copy(order="F")
    steady[:, kept[changed] - 1] = (matrix[changed] @ design).T
    return steady
