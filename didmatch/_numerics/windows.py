"""Sums over moving windows with polynomial weights, from cumulative sums and not from pairs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from didmatch._numerics.groups import ranges
from didmatch._types import Floats, Ints


@dataclass(frozen=True)
class Windows:
    """Points on a line. A query's window holds those less than one away from it."""

    points: Floats
    """Sorted."""
    order: Ints

    @classmethod
    def of(cls, points: Floats) -> Windows:
        order = np.argsort(points)
        return cls(points[order], order)

    def ends(self, queries: Floats) -> tuple[Ints, Ints]:
        """Where each window starts and stops among the sorted points."""
        starts = np.searchsorted(self.points, queries - 1, "right")
        return starts, np.searchsorted(self.points, queries + 1, "left")

    def pairs(self, queries: Floats) -> tuple[Ints, Ints]:
        """Every query with every point in its window."""
        starts, stops = self.ends(queries)
        rows = np.repeat(np.arange(len(queries)), stops - starts)
        return rows, self.order[ranges(starts, stops - starts)]

    def sums(self, queries: Floats, shape: Floats, values: Floats) -> Floats:
        """For each query, the sum over its window of shape(query - point) x the point's values.

        `shape` holds a polynomial's coefficients, lowest first. Powers of the points themselves
        would cancel badly, so the line is cut into bins of width two and each point is measured
        from the middle of its bin. A window then covers parts of two bins.
        """
        columns = values.reshape(len(values), -1)[self.order]
        offsets = self.points - (2 * np.floor(self.points / 2) + 1)
        border = 2 * np.ceil((queries - 1) / 2)
        starts, stops = self.ends(queries)
        middles = np.clip(np.searchsorted(self.points, border), starts, stops)
        halves = (starts, middles, queries - border + 1), (middles, stops, queries - border - 1)
        total = np.zeros((len(queries), columns.shape[1]))
        running = np.zeros((len(columns) + 1, columns.shape[1]))
        for power in range(len(shape)):
            np.cumsum(columns, axis=0, out=running[1:])
            taylor = polynomial.polyder(shape, power) / math.factorial(power)
            for start, stop, from_middle in halves:
                inside = running.take(stop, axis=0) - running.take(start, axis=0)
                total += polynomial.polyval(from_middle, taylor)[:, None] * inside
            columns *= -offsets[:, None]
        return total.reshape(len(queries), *values.shape[1:])
