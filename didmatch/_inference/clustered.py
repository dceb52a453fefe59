"""From influence to errors: summed within clusters and squared, bootstrapped, or adjusted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from didmatch._inference.influence import Block, Influence, ready
from didmatch._inference.small_sample import SmallSample
from didmatch._inference.spread import (
    AnySpread,
    Deferred,
    Detail,
    Formed,
    Spread,
    Squares,
    Variances,
)
from didmatch._numerics.groups import blocks, group_sums, renumber
from didmatch._parallel import progress, run
from didmatch._types import Floats, Ints

FORMED_UP_TO = 500  # estimates; the covariance of more is deferred
FORMED_WITH_TERMS = 150

_GOLDEN = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Clustered:
    """The recipe of a covariance. It has no small-sample factor of its own."""

    influence: Influence
    clusters: Ints | None = None
    """Of each unit, numbered from 0; None if each is its own."""
    small: SmallSample | None = None
    bootstrap: int = 0
    seed: int = 0
    n_jobs: int | None = None

    def spread(self) -> AnySpread:
        """Formed now if it is small, which lets go of the data; otherwise deferred."""
        if self.influence.width > (FORMED_UP_TO if self.small is None else FORMED_WITH_TERMS):
            return Deferred.of(self, self.influence.width)
        return self.formed()

    def formed(self) -> Spread:
        spread = self.form(None, "terms").spread
        assert spread is not None
        return spread

    @property
    def freedom(self) -> Floats | None:
        return None if self.small is None else self.small.freedom

    def form(self, jacobian: Any, detail: Detail) -> Formed:
        """For the rows of a sparse `jacobian`, or with None for the estimates themselves."""
        width, small = self.influence.width if jacobian is None else jacobian.shape[0], self.small
        needs_matrix = detail == "terms" or (detail == "covariance" and small is None)
        plain = Squares(width, 1, "covariance" if needs_matrix else "variances")
        if small is None:
            draws = self._add_plain(plain, jacobian, width)
            spread = None if plain.total is None else Spread(plain.total, draws)
            return Formed(Variances(plain.diagonals[0], draws), spread)
        squares = Squares(width, len(small.freedom), detail)
        for clusters, columns, values, shrunk in self._sums(jacobian, width, small.shrinkage):
            plain.add(values, 0, columns)
            squares.add_each(shrunk, small.home[clusters], columns)
        identity = scipy.sparse.identity(width, format="csr") if jacobian is None else jacobian
        small.borrow(squares, scipy.sparse.csr_array(identity))
        covariance = squares.covariance
        return Formed(
            Variances(squares.diagonals.sum(axis=0), None, plain.diagonals[0], squares.diagonals),
            None
            if covariance is None
            else Spread(covariance, None, plain.total, squares.terms, small.freedom),
        )

    def _add_plain(self, squares: Squares, jacobian: Any, width: int) -> Floats | None:
        """Add the squared sums, and return any bootstrap draws."""
        if not self.bootstrap:
            for _, columns, values, _ in self._sums(jacobian, width, None):
                squares.add(values, 0, columns)
            return None
        if self.clusters is None:
            pieces = [block for _, block in self.influence.blocks(jacobian)]
        else:
            pieces = [ready(*found[1:3]) for found in self._sums(jacobian, width, None)]
        draws, task = np.zeros((self.bootstrap, width)), partial(_draw, self.bootstrap, self.seed)
        for (columns, values), drawn in run(
            task, list(enumerate(pieces)), self.n_jobs, "Bootstrap"
        ):
            squares.add(values, 0, columns)
            draws[:, columns] += drawn
        return draws

    def _sums(
        self, jacobian: Any, width: int, shrinkage: Floats | None
    ) -> Iterator[tuple[slice, Ints, Floats, Floats]]:
        """Some clusters, the estimates they bear on, and their influence: plain, then shrunk."""
        found = progress(self.influence.blocks(jacobian), "Standard errors")
        if self.clusters is None:
            for units, block in found:
                columns, values = block()
                yield (
                    units,
                    columns,
                    values,
                    values if shrinkage is None else values * shrinkage[units],
                )
            return
        size = int(self.clusters.max()) + 1
        plain = np.zeros((size, width))
        shrunk = plain if shrinkage is None else plain.copy()
        for units, block in found:
            columns, values = block()
            codes, present = renumber(self.clusters[units], size)
            at = np.ix_(present, columns)
            plain[at] += group_sums(codes, values.T, len(present))
            if shrinkage is not None:
                shrunk[at] += group_sums(codes, (values * shrinkage[units]).T, len(present))
        for clusters in blocks(size, self.influence.block_size):
            yield clusters, np.arange(width), plain[clusters].T, shrunk[clusters].T


def _draw(
    bootstrap: int, seed: int, piece: tuple[int, Callable[[], Block]]
) -> tuple[Block, Floats]:
    """One block, and its share of each draw, with Mammen's two-point weights."""
    number, (columns, values) = piece[0], piece[1]()
    drawn = np.empty((bootstrap, len(columns)))
    rng, total = np.random.default_rng([seed, number]), values.sum(axis=1)
    for draws in blocks(bootstrap, 128):
        uniform = rng.random((draws.stop - draws.start, values.shape[1]), dtype=np.float32)
        low = uniform < _GOLDEN / 5**0.5  # these weigh 1 - golden, the others golden
        drawn[draws] = _GOLDEN * total - 5**0.5 * (low @ values.T)
    return (columns, values), drawn
