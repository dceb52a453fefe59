"""Exponential tilting: weights exp(x'b) under which covariates have given means."""

import numpy as np

from didmatch._numerics.linear import reduced_inverse
from didmatch._types import Floats

_MAX_STEPS = 200
_BALANCED = 1e-11


def tilt(design: Floats, weights: Floats, target: Floats, start: Floats) -> Floats | None:
    """The b with design @ (weights exp(b'design)) = target; None if the target is out of reach.

    It minimises the convex sum of weights exp(b'x), less b'target, by Newton steps with halving.
    `design` is standardised covariates x units.
    """

    def loss(b: Floats) -> tuple[float, Floats]:
        tilted = weights * np.exp(np.minimum(b @ design, 300))
        return float(tilted.sum() - b @ target), tilted

    b, (value, tilted) = start, loss(start)
    for _ in range(_MAX_STEPS):
        gap = target - design @ tilted
        if np.abs(gap).max() < _BALANCED * max(1, np.abs(target).max()):
            return b
        step, length = reduced_inverse((design * tilted) @ design.T)[0] @ gap, 1.0
        while (trial := loss(b + length * step))[0] > value + 1e-14 * (1 + abs(value)):
            length /= 2
        b, (value, tilted) = b + length * step, trial
        if np.abs(b).max() > 1e6:
            break
    return None
