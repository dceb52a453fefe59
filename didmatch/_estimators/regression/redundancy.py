"""The changes in a regression's coefficients that move none of its fitted values."""

import numpy as np

from didmatch._estimators.regression.solve import Within
from didmatch._numerics.groups import combine
from didmatch._types import Floats, Ints

UNMOVED = 1e-6
"""What rounding can leave of a change whose size is near 1."""


def term_redundancies(within: Within, kept: Ints) -> tuple[Ints, Floats]:
    """The columns that were not kept; and, in a row for each, it less the others that it repeats.

    A row is a combination of the columns and the outcome, in units of the repeating column.
    """
    lost = np.setdiff1d(np.arange(len(within.names)), kept)
    changes = np.eye(len(within.gram))[lost]
    if len(lost) == 0:
        return lost, changes
    changes[:, kept] = -within.gram[np.ix_(lost, kept)] @ within.bread(kept)
    spread = np.sqrt(within.variation[lost] / within.model.n)
    spread = np.maximum(spread, UNMOVED * np.abs(within.means[lost]))
    return lost, changes / np.where(spread > 0, spread, 1)[:, None]


def row_values(within: Within, combination: Floats) -> Floats:
    """A combination of the columns, less its fixed effects, in every row."""
    used = np.flatnonzero(combination)
    return within.x.take(used).times(combination[used], within.model.n)


def alike(changes: Floats) -> Ints:
    """Number the rows of a matrix so that those equal but for rounding share a number."""
    ranks = []
    for column in changes.T:
        order = np.argsort(column)
        rank = np.zeros(len(column), dtype=np.intp)
        rank[order[1:]] = np.cumsum(np.diff(column[order]) > UNMOVED)
        ranks.append((rank, int(rank.max()) + 1))
    return combine(ranks)[0]
