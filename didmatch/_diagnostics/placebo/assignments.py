"""The ways of dealing the clusters' treatments out among them again."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from didmatch._types import Ints


@dataclass(frozen=True)
class Assignments:
    """Number 0 is the actual one. Each of the others depends on its number and the seed alone."""

    actual: Ints
    """Each cluster's history of treatment, as a code."""
    draws: int
    seed: int
    is_complete: bool
    """The numbers from 0 to `draws` are all the distinct assignments."""

    @classmethod
    def of(cls, actual: Ints, draws: int, seed: int) -> Assignments:
        """Every other assignment if there are at most `draws` of them, or else random ones."""
        sizes = np.bincount(actual).tolist()
        log_total = math.lgamma(len(actual) + 1) - sum(math.lgamma(size + 1) for size in sizes)
        if log_total < math.log(draws + 2) and (others := _arrangements(sizes) - 1) <= draws:
            return cls(actual, others, seed, True)
        return cls(actual, draws, seed, False)

    def deal(self, number: int) -> Ints:
        if number == 0:
            return self.actual
        if not self.is_complete:
            return np.random.default_rng([self.seed, number]).permutation(self.actual)
        dealt = np.empty_like(self.actual)
        sizes = np.bincount(self.actual).tolist()
        dealt[np.argsort(self.actual, kind="stable")] = _arrangement(sizes, number, self.draws + 1)
        return dealt


def _arrangements(sizes: list[int]) -> int:
    """The multinomial coefficient."""
    total, placed = 1, 0
    for size in sizes:
        placed += size
        total *= math.comb(placed, size)
    return total


def _arrangement(sizes: list[int], rank: int, total: int) -> list[int]:
    """One of the `total` arrangements, in dictionary order, of each code `sizes[code]` times."""
    left, arranged = list(sizes), []
    for places in range(sum(sizes), 0, -1):
        code = 0
        while rank >= (starting_so := total * left[code] // places):
            rank, code = rank - starting_so, code + 1
        arranged.append(code)
        left[code], total = left[code] - 1, starting_so
    return arranged
