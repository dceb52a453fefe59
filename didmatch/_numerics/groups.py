"""Integer group codes: renumbering, combining and summing by them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from didmatch._types import Array, Floats, Ints

UNTHREADED = 4_096
"""Rows in a block whose product with a few columns does not wake the threads of BLAS.

Once awake they spin for a while, and slow the threads of a neighbour search that follows.
"""


def renumber(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """Close the gaps in codes below `size`. Returns the new codes and the old ones in use.

    A code of -1 stays -1.
    """
    seen = np.zeros(size + 1, dtype=bool)
    seen[codes] = True
    seen[-1] = False
    used = np.flatnonzero(seen)
    if len(used) == size:
        return codes.astype(np.intp, copy=False), used
    rank = np.cumsum(seen) - 1
    rank[-1] = -1
    return rank[codes], used


def combine(columns: Sequence[tuple[Ints, int]]) -> tuple[Ints, int]:
    """One code per distinct combination, in sorted order; -1 where any part is -1."""
    codes, size = columns[0]
    for more, width in columns[1:]:
        pair = np.where((codes < 0) | (more < 0), -1, codes.astype(np.intp) * width + more)
        if size * width <= 4 * pair.size:
            codes, used = renumber(pair, size * width)
        else:
            used, codes = np.unique(pair, return_inverse=True)
            codes, used = codes.reshape(pair.shape) - int(used[0] < 0), used[used >= 0]
        size = len(used)
    return codes, size


def distinct_rows(columns: Iterable[Array], n: int) -> tuple[Ints, Ints]:
    """Number the distinct rows of a table given by columns. Returns codes and one row of each."""
    codes, size = np.zeros(n, dtype=np.intp), 1
    for column in columns:
        values, labels = pd.factorize(column)
        if len(labels) == n:
            return np.arange(n), np.arange(n)
        codes, labels = pd.factorize(codes * len(labels) + values)
        size = len(labels)
    return codes, representatives(codes, size)


def representatives(codes: Ints, size: int) -> Ints:
    """The position of one member of each group."""
    members = np.zeros(size, dtype=np.intp)
    members[codes] = np.arange(len(codes))
    return members


def group_sums(codes: Ints, values: Floats, size: int) -> Floats:
    """Sums of a vector, or of each column of a matrix, within groups."""
    if values.ndim == 1:
        return np.bincount(codes, values, size).astype(np.float64, copy=False)
    return summing(codes, size) @ values


def summing(codes: Ints, size: int) -> Any:
    """Groups x members, sparse: the matrix that sums within groups."""
    n = len(codes)
    return scipy.sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), shape=(size, n))


def count_distinct(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def count_present(codes: Ints | None, weights: Floats) -> Ints:
    """For each column of weights, how many groups have some. Without codes each row is a group."""
    sums = weights if codes is None else group_sums(codes, weights, int(codes.max(initial=0)) + 1)
    return np.count_nonzero(sums, axis=0)


def is_nested(inner: Ints, size: int, outer: Ints) -> bool:
    """Whether each of the `size` inner groups lies within one outer group."""
    if inner is outer:
        return True
    owner = np.zeros(size, dtype=outer.dtype)
    owner[inner] = outer
    return all((owner[inner[rows]] == outer[rows]).all() for rows in blocks(len(inner)))


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """`start, start + 1, ...` for each start and length, laid end to end."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if len(ends) else 0)


def blocks(n: int, size: int = 1 << 15) -> Iterator[slice]:
    """Consecutive slices covering `n` rows."""
    for start in range(0, n, size):
        yield slice(start, min(start + size, n))
