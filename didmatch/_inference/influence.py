"""From each unit's influence on the estimates to their covariance and multiplier bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from didmatch._inference.estimates import Spread
from didmatch._input.columns import Codes
from didmatch._numerics.groups import blocks, group_sums, renumber
from didmatch._parallel import run
from didmatch._types import Floats, Ints

_BLOCK_ENTRIES = 1 << 19
_GOLDEN = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Part:
    """The influence of the units of some groups on some estimates. Parts add up.

    `values(group, rows)` gives estimates x rows, for a slice of units within that group. It is
    scaled so that the estimate's error is the plain sum over units.
    """

    columns: Ints
    groups: Collection[int]
    values: Callable[[int, slice], Floats]

    @classmethod
    def of_units(cls, columns: Ints, groups: Collection[int], units: Ints, values: Floats) -> Part:
        """From units x estimates for some units, in order. The rest have no influence."""

        def spread_out(_: int, rows: slice) -> Floats:
            inside = slice(*np.searchsorted(units, [rows.start, rows.stop]))
            if inside.stop - inside.start == rows.stop - rows.start:
                return values[inside].T
            block = np.zeros((rows.stop - rows.start, len(columns)))
            block[units[inside] - rows.start] = values[inside]
            return block.T

        return cls(columns, groups, spread_out)

    @classmethod
    def of_groups(cls, columns: Ints, groups: Sequence[int], bounds: Ints, values: Floats) -> Part:
        """From estimates x units, for all the units of these groups laid end to end."""
        sizes = np.diff(bounds)[list(groups)]
        shift = dict(zip(groups, np.cumsum(sizes) - sizes - bounds[list(groups)], strict=True))
        return cls(
            columns, shift, lambda g, rows: values[:, rows.start + shift[g] : rows.stop + shift[g]]
        )


@dataclass(frozen=True)
class Influence:
    """Computed in blocks of units, so that units x estimates is never held whole."""

    parts: Sequence[Part]
    width: int
    bounds: Ints
    """Where each group of units starts."""

    def spread(
        self,
        clusters: Codes | None = None,
        bootstrap: int = 0,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> Spread:
        """Sum within clusters and square, with no small-sample factor."""
        pieces: list[Callable[[], tuple[Ints, Floats]]]
        if clusters is None:
            pieces = [partial(self.block, group, rows) for group, rows in self.blocks()]
        else:
            sums, everything = self.cluster_sums(clusters).T, np.arange(self.width)
            slices = blocks(len(clusters), self._block_size)
            pieces = [partial(lambda v: (everything, v), sums[:, rows]) for rows in slices]
        covariance, draws = np.zeros((self.width, self.width)), np.zeros((bootstrap, self.width))
        task = partial(_square, bootstrap, seed)
        jobs = n_jobs if bootstrap else 1
        for columns, square, drawn in run(task, list(enumerate(pieces)), jobs, "Standard errors"):
            covariance[_square_index(columns)] += square
            draws[:, columns] += drawn
        return Spread(covariance, draws if bootstrap else None)

    @property
    def _block_size(self) -> int:
        return max(2048, _BLOCK_ENTRIES // self.width)

    def blocks(self) -> Iterator[tuple[int, slice]]:
        for group in sorted({group for part in self.parts for group in part.groups}):
            start, stop = (int(bound) for bound in self.bounds[group : group + 2])
            for rows in blocks(stop - start, self._block_size):
                yield group, slice(start + rows.start, start + rows.stop)

    def block(self, group: int, rows: slice) -> tuple[Ints, Floats]:
        """The estimates that these units bear on, and their influence on each."""
        parts = [part for part in self.parts if group in part.groups]
        columns = np.unique(np.concatenate([part.columns for part in parts]))
        values = np.zeros((len(columns), rows.stop - rows.start))
        for part in parts:
            values[_run(np.searchsorted(columns, part.columns))] += part.values(group, rows)
        return columns, values

    def cluster_sums(self, clusters: Codes) -> Floats:
        """Clusters x estimates."""
        sums = np.zeros((len(clusters), self.width))
        for group, rows in self.blocks():
            columns, values = self.block(group, rows)
            codes, present = renumber(clusters.codes[rows], len(clusters))
            sums[np.ix_(present, columns)] += group_sums(codes, values.T, len(present))
        return sums


def _run(positions: Ints) -> slice | Ints:
    """Consecutive positions as a slice, which indexes without copying."""
    consecutive = len(positions) and (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if consecutive else positions


def _square_index(columns: Ints) -> tuple[slice | Ints, ...]:
    index = _run(columns)
    return (index, index) if isinstance(index, slice) else np.ix_(columns, columns)


def _square(
    bootstrap: int, seed: int, piece: tuple[int, Callable[[], tuple[Ints, Floats]]]
) -> tuple[Ints, Floats, Floats]:
    """One block's share of the covariance and of each draw, with Mammen's two-point weights."""
    number, (columns, values) = piece[0], piece[1]()
    drawn = np.empty((bootstrap, len(columns)))
    if bootstrap:
        rng, total = np.random.default_rng([seed, number]), values.sum(axis=1)
        for draws in blocks(bootstrap, 128):
            uniform = rng.random((draws.stop - draws.start, values.shape[1]), dtype=np.float32)
            low = uniform < _GOLDEN / 5**0.5  # these weigh 1 - golden, the others golden
            drawn[draws] = _GOLDEN * total - 5**0.5 * (low @ values.T)
    return columns, values @ values.T, drawn
