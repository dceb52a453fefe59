"""One fixed effect as columns that are orthogonal within each group, in any units and origins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from didmatch._numerics.arrays import reciprocal, weigh
from didmatch._types import ALL, Floats, Ints, Rows

_FAR = 1e-4  # a slope whose variance is a smaller share of its mean square is far from its origin


@dataclass(frozen=True)
class FixedEffect:
    """An intercept for each group, a slope on each of some variables, or both."""

    codes: Ints
    size: int
    slopes: Sequence[Floats] = ()
    intercept: bool = True

    @property
    def width(self) -> int:
        return self.intercept + len(self.slopes)

    @property
    def origins(self) -> list[float]:
        """What each slope is measured from: a typical value, or zero without an intercept."""
        samples = [np.sort(values[:: 1 + len(values) // 100]) for values in self.slopes]
        return [float(sample[len(sample) // 2]) * self.intercept for sample in samples]


@dataclass(frozen=True)
class Component:
    """One coefficient per group, on `values` or on a constant."""

    codes: Ints
    values: Floats | None
    norms: Floats

    @classmethod
    def of(cls, codes: Ints, size: int, values: Floats | None, weights: Floats | None) -> Component:
        squares = weights if values is None else weigh(values**2, weights)
        return cls(codes, values, np.bincount(codes, squares, size).astype(np.float64, copy=False))

    def sums(self, weighted: Floats) -> Floats:
        product = weighted if self.values is None else weighted * self.values
        return np.bincount(self.codes, product, len(self.norms))

    def fitted(self, coefficients: Floats, rows: Rows = ALL) -> Floats:
        spread = coefficients.take(self.codes[rows], mode="clip")
        return spread if self.values is None else spread * self.values[rows]


class Basis:
    """Gram-Schmidt within each group. A slope that adds only rounding is zero in that group."""

    def __init__(self, effect: FixedEffect, weights: Floats | None) -> None:
        self._effect, self._weights = effect, weights
        self.parts: list[Component] = []
        self.units: list[float] = []
        """A typical size of each part's values."""
        self._loadings: list[Floats] = []  # of each variable on the parts before its own
        self._noise: list[Floats] = []  # the length, in each group, that rounding can give a part
        if effect.intercept:
            self.parts.append(Component.of(effect.codes, effect.size, None, weights))
            self.units.append(1.0)
            self._loadings.append(np.zeros((0, effect.size)))
            self._noise.append(np.zeros(effect.size))
        for values, origin in zip(effect.slopes, effect.origins, strict=True):
            self._add(values, values - origin)

    def _add(self, given: Floats, shifted: Floats) -> None:
        effect, values = self._effect, shifted
        loadings = np.zeros((len(self.parts), effect.size))
        for _ in range(2):  # the second pass removes the rounding of the first
            for loading, part in zip(loadings, self.parts, strict=True):
                step = part.sums(weigh(values, self._weights)) * reciprocal(part.norms)
                values = values - part.fitted(step)
                loading += step
        noise = self._rounding(given, shifted, loadings)
        for loading, earlier in zip(loadings, self._noise, strict=True):
            noise += np.abs(loading) * earlier
        length = self._length(values)
        varies = length > noise
        if not varies.all():
            values = values * varies[effect.codes]
        self.parts.append(Component(effect.codes, values, length**2 * varies))
        self.units.append(root_mean_square(values) or root_mean_square(shifted) or 1.0)
        self._loadings.append(loadings)
        self._noise.append(noise * varies)

    def _rounding(self, given: Floats, shifted: Floats, loadings: Floats) -> Floats:
        """From our arithmetic, and from storing the values in double or single precision."""
        noise, largest = 1e-14 * self._length(shifted), np.abs(given).max()
        is_whole = bool((given == np.rint(given)).all())
        if not is_whole or largest >= 2**53:
            noise += 1e-13 * self._length(given)
        if self._effect.width - self._effect.intercept == 1 or largest > 1e38:
            return noise
        single = given.astype(np.float32)
        if (is_whole and largest < 2**24) or (single != given).any():
            return noise
        centred = shifted - self.parts[0].fitted(loadings[0]) if self._effect.intercept else shifted
        stored = self._length(np.spacing(single).astype(np.float64) / 2)
        return noise + np.minimum(stored, 1e-3 * self._length(centred))

    def _length(self, values: Floats) -> Floats:
        effect = self._effect
        return np.sqrt(Component.of(effect.codes, effect.size, values, self._weights).norms)

    def plain(self, coefficients: Floats) -> Floats:
        """From coefficients on the parts to the intercept and the slopes from their origins.

        Both are parts x groups x solutions.
        """
        plain = coefficients.copy(order="K") if len(coefficients) > 1 else coefficients
        for later in reversed(range(1, len(plain))):
            plain[:later] -= self._loadings[later][:, :, None] * plain[later]
        return plain


@dataclass(frozen=True)
class Anchor:
    """Slopes without an intercept, over sets of groups that another effect gives one.

    In `unit + state[[day]]`, with days written 20200101, each slope is all but a sum of unit
    effects, and rounding would lose the difference. `effect` spans it with centred slopes.
    """

    effect: FixedEffect
    guest: int
    host: int
    guest_sets: Ints
    host_sets: Ints

    @property
    def replaces_guest(self) -> bool:
        return self.effect.size == len(self.guest_sets)

    def hand_back(self, plain: Floats, effects: list[Floats]) -> None:
        """Add its coefficients to those of the two effects that the user wrote."""
        intercepts, slopes = plain[0], plain[1:]
        effects[self.guest] += slopes[:, self.guest_sets]
        at_zero = intercepts - np.tensordot(self.effect.origins, slopes, 1)
        effects[self.host][0] += at_zero[self.host_sets]


def anchors(effects: Sequence[FixedEffect]) -> list[Anchor]:
    """Those that the effects need. They add nothing to the span."""
    found = []
    for guest, effect in enumerate(effects):
        if effect.intercept or not any(_is_far(effect, values) for values in effect.slopes):
            continue
        own = []
        for host, other in enumerate(effects):
            if other.intercept:
                size, sets, host_sets = _connected_sets(effect, other)
                centred = FixedEffect(sets[effect.codes], size, effect.slopes)
                own.append(Anchor(centred, guest, host, sets, host_sets))
        found += [anchor for anchor in own if anchor.replaces_guest][:1] or own
    return found


def _is_far(effect: FixedEffect, values: Floats) -> bool:
    member = np.zeros(effect.size)
    member[effect.codes] = values
    gaps = values - member[effect.codes]
    return bool(gaps @ gaps < _FAR * (values @ values))


def _connected_sets(a: FixedEffect, b: FixedEffect) -> tuple[int, Ints, Ints]:
    """How many sets of groups the rows link together, and the set of each group of `a` and `b`."""
    from scipy.sparse.csgraph import connected_components

    size = a.size + b.size
    ends = (a.codes.astype(np.int32), b.codes.astype(np.int32) + a.size)
    links = scipy.sparse.csr_array((np.ones(len(a.codes), dtype=bool), ends), (size, size))
    count, sets = connected_components(links, directed=False)
    return count, sets[: a.size].astype(np.intp), sets[a.size :].astype(np.intp)


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(values @ values / len(values)))
