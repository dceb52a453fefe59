"""Kernel matching on the propensity score (Heckman, Ichimura and Todd 1997).

W_ji = w_i k(u_ji) / D_j, where u_ji is the gap in scores over the bandwidth and D_j makes the
weights sum to one. The kernels are polynomials, so every sum over pairs is a window sum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from didmatch._estimators.match.matching import Matching
from didmatch._numerics.windows import Windows
from didmatch._staggered.matches import Pairs
from didmatch._types import Floats, Ints, Mask

SHAPES = {"epanechnikov": np.array([1.0, 0, -1]), "biweight": np.array([1.0, 0, -2, 0, 1])}
_RIM = 1e-8  # a kernel's value that counts as zero, since rounding could have made it


@dataclass(frozen=True)
class Line:
    """Matched units at their scores, in bandwidths. Exact strata lie out of each other's reach."""

    shape: Floats
    bandwidth: float
    treated: Ints
    at_treated: Floats
    controls: Ints
    at_controls: Floats
    weights: Floats
    """The sampling weights of all units."""

    def within_reach(self) -> Line:
        """Without the units that have none of the other side in their windows."""
        return self.keeping(self.over_controls(np.ones(len(self.controls))) > _RIM)

    def keeping(self, kept: Mask) -> Line:
        """With these treated units only, and the controls in their windows."""
        at = self.at_treated[kept]
        starts, stops = Windows.of(at).ends(self.at_controls)
        near = stops > starts
        controls, at_controls = self.controls[near], self.at_controls[near]
        line = replace(self, treated=self.treated[kept], at_treated=at)
        return replace(line, controls=controls, at_controls=at_controls)

    def over_controls(self, values: Floats) -> Floats:
        """For each treated j, the sum over i of k(u_ji) x control i's values."""
        return Windows.of(self.at_controls).sums(self.at_treated, self.shape, values)

    def over_treated(
        self, values: Floats, shape: Floats | None = None, which: slice = slice(None)
    ) -> Floats:
        """For each control i, or some, the sum over j of k(u_ij) x treated j's values."""
        shape = self.shape if shape is None else shape
        return Windows.of(self.at_treated).sums(self.at_controls[which], shape, values)

    @cached_property
    def totals(self) -> Floats:
        """D_j."""
        weights = self.weights[self.controls]
        return np.maximum(self.over_controls(weights), _RIM * weights.min())

    def size(self) -> int:
        starts, stops = Windows.of(self.at_controls).ends(self.at_treated)
        return int((stops - starts).sum())

    def pairs(self) -> Pairs:
        j, i = Windows.of(self.at_controls).pairs(self.at_treated)
        gaps, controls = np.abs(self.at_treated[j] - self.at_controls[i]), self.controls[i]
        share = polynomial.polyval(gaps, self.shape) * self.weights[controls] / self.totals[j]
        return Pairs(self.treated[j], controls, share, gaps * self.bandwidth)


@dataclass(frozen=True)
class Kernel(Matching):
    """Each treated unit weights every control within a bandwidth of its score."""

    line: Line

    @cached_property
    def is_matched(self) -> Mask:
        return np.isin(self.members, self.line.treated)

    @property
    def controls(self) -> Ints:
        return self.line.controls

    @property
    def effective_matches(self) -> Floats:
        """For each control i, one over its mean W_ji in the windows that hold it."""
        line, w = self.line, self.weights[self.controls]
        reach = self.treated[self.is_matched] / line.totals**2
        squares = w**2 * line.over_treated(reach, polynomial.polypow(line.shape, 2))
        return 1 / np.clip(squares / self.plain, 1e-12, 1)

    @property
    def listing(self) -> Line:
        return self.line

    def keeping(self, members: Mask) -> Kernel:
        return replace(self, line=self.line.keeping(members[self.is_matched]))

    def to_controls(self, values: Floats) -> Floats:
        sums = self.line.over_treated((values[self.is_matched].T / self.line.totals).T)
        return (sums.T * self.weights[self.controls]).T

    def to_treated(self, values: Floats) -> Floats:
        means = np.zeros((len(self.members), *values.shape[1:]))
        sums = self.line.over_controls((values.T * self.weights[self.controls]).T)
        means[self.is_matched] = (sums.T / self.line.totals).T
        return means
