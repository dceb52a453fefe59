"""Each unit's influence on the estimates, computed a block of units at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy

from didmatch._inference.spread import as_slice
from didmatch._numerics.groups import blocks, ranges
from didmatch._types import Floats, Ints

_BLOCK_ENTRIES = 1 << 19
_SPAN = 4_096  # units whose influence on some combinations of the estimates is held at once

Block: TypeAlias = tuple[Ints, Floats]
"""Some of the estimates, and estimates x units of influence on them."""


@dataclass(frozen=True)
class Part:
    """The influence of the units of some groups on some estimates. Parts add up.

    `values(group, rows)` gives estimates x rows, for a slice of units within that group. It is
    scaled so that the estimate's error is the plain sum over units. A result with many cells keeps
    its parts, so `values` must pickle (no lambda, no closure) and should hold little.
    """

    columns: Ints
    groups: Collection[int]
    values: Callable[[int, slice], Floats]
    spans: bool = False
    """Whether `values` also takes rows that run on through the next of its groups."""
    loadings: Floats | None = None
    """Estimates x factors, if `values` gives the influence on a few factors instead."""

    @classmethod
    def of_total(cls, column: int, groups: Collection[int], weights: Floats) -> Part:
        """For an estimate that is the sum of these groups' weights, given those of all units."""
        return cls(np.array([column]), groups, partial(_own_weights, weights))

    @classmethod
    def of_units(cls, columns: Ints, groups: Collection[int], units: Ints, values: Floats) -> Part:
        """From units x estimates for some units, in order. The rest have no influence."""
        return cls(columns, groups, partial(_of_units, units, values), spans=True)

    @classmethod
    def of_groups(cls, columns: Ints, groups: Sequence[int], bounds: Ints, values: Floats) -> Part:
        """From estimates x units, for all the units of these groups laid end to end."""
        sizes = np.diff(bounds)[list(groups)]
        shift = dict(zip(groups, np.cumsum(sizes) - sizes - bounds[list(groups)], strict=True))
        return cls(columns, shift, partial(_of_groups, shift, values))


def _own_weights(weights: Floats, _: int, rows: slice) -> Floats:
    return weights[None, rows]


def _of_units(units: Ints, values: Floats, _: int, rows: slice) -> Floats:
    inside = slice(*np.searchsorted(units, [rows.start, rows.stop]))
    if inside.stop - inside.start == rows.stop - rows.start:
        return values[inside].T
    block = np.zeros((rows.stop - rows.start, values.shape[1]))
    block[units[inside] - rows.start] = values[inside]
    return block.T


def _of_groups(shift: dict[int, int], values: Floats, group: int, rows: slice) -> Floats:
    return values[:, rows.start + shift[group] : rows.stop + shift[group]]


def runs(groups: Iterable[int]) -> list[tuple[int, int]]:
    """Each run of consecutive groups, as its first and the one after its last."""
    members = set(groups)
    firsts = sorted(group for group in members if group - 1 not in members)
    afters = sorted(group + 1 for group in members if group + 1 not in members)
    return list(zip(firsts, afters, strict=True))


@dataclass(frozen=True)
class Influence:
    """Units x estimates is never held whole."""

    parts: Sequence[Part]
    width: int
    bounds: Ints
    """Where each group of units starts."""

    @property
    def block_size(self) -> int:
        return max(2048, _BLOCK_ENTRIES // self.width)

    def blocks(self, jacobian: Any = None) -> Iterator[tuple[slice, Callable[[], Block]]]:
        """Slices of units, each within a group, and how to get their influence.

        With a sparse `jacobian` it is their influence on its rows, and is computed at once.
        """
        slices = [
            (
                group,
                slice(int(self.bounds[group]) + rows.start, int(self.bounds[group]) + rows.stop),
            )
            for group in sorted({group for part in self.parts for group in part.groups})
            for rows in blocks(int(np.diff(self.bounds[group : group + 2])[0]), self.block_size)
        ]
        if jacobian is None:
            yield from ((rows, partial(self._block, group, rows)) for group, rows in slices)
            return
        parts, columns = self._projected(jacobian), np.arange(jacobian.shape[0])
        for _, batch in itertools.groupby(slices, lambda pair: pair[1].start // _SPAN):
            own = [rows for _, rows in batch]
            start = own[0].start
            values = self._span(parts, slice(start, own[-1].stop), len(columns))
            for rows in own:
                yield rows, ready(columns, values[:, rows.start - start : rows.stop - start])

    def _block(self, group: int, rows: slice) -> Block:
        parts = [part for part in self.parts if group in part.groups]
        columns = np.unique(np.concatenate([part.columns for part in parts]))
        values = np.zeros((len(columns), rows.stop - rows.start))
        for part in parts:
            own = part.values(group, rows)
            own = own if part.loadings is None else part.loadings @ own
            values[as_slice(np.searchsorted(columns, part.columns))] += own
        return columns, values

    def _projected(self, jacobian: Any) -> list[tuple[Part, slice | Ints, Any]]:
        """The parts that bear on some rows, those rows, and the matrix that leads to them."""
        by_column, found = jacobian.tocsc(), []
        lengths = np.diff(by_column.indptr)
        for part in self.parts:
            if not (counts := lengths[part.columns]).any():
                continue
            entries = ranges(by_column.indptr[part.columns], counts)
            rows, row = np.unique(by_column.indices[entries], return_inverse=True)
            places, shape = (
                (row, np.repeat(np.arange(len(counts)), counts)),
                (len(rows), len(counts)),
            )
            if shape[0] * shape[1] < 10 * len(entries) + 1_000:
                matrix = np.zeros(shape)
                np.add.at(matrix, places, by_column.data[entries])
            else:
                matrix = scipy.sparse.csr_array((by_column.data[entries], places), shape)
            matrix = matrix if part.loadings is None else matrix @ part.loadings
            found.append((part, as_slice(rows), matrix))
        return found

    def _span(self, parts: list[tuple[Part, slice | Ints, Any]], span: slice, width: int) -> Floats:
        values = np.zeros((width, span.stop - span.start))
        for part, rows, matrix in parts:
            each = runs(part.groups) if part.spans else ((g, g + 1) for g in part.groups)
            for first, after in each:
                start = max(int(self.bounds[first]), span.start)
                stop = min(int(self.bounds[after]), span.stop)
                if start < stop:
                    own = part.values(first, slice(start, stop))
                    values[rows, start - span.start : stop - span.start] += matrix @ own
        return values


def ready(columns: Ints, values: Floats) -> Callable[[], Block]:
    """A block that is computed already, in a form that can be sent to a worker."""
    return partial(tuple, (columns, values))  # type: ignore[return-value]
