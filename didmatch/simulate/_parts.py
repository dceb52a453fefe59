"""What the simulated designs have in common."""

from typing import Any

import numpy as np
import pandas as pd

from didmatch._errors import check_count
from didmatch._types import Array, Floats, Ints


def generator(n: int, seed: Any) -> np.random.Generator:
    """Check the number of units, and seed."""
    check_count("n", n, 1)
    return np.random.default_rng(seed)


def expit(index: Any) -> Any:
    return 1 / (1 + np.exp(-index))


def choose(rng: np.random.Generator, odds: Floats) -> Ints:
    """For each row, a column drawn in proportion to its entry."""
    below = np.cumsum(odds, axis=1)
    return (rng.random((len(odds), 1)) * below[:, -1:] > below).sum(axis=1)


def autoregressive(rng: np.random.Generator, n: int, periods: int, rho: float) -> Floats:
    """Unit innovations, started from the stationary distribution if there is one."""
    errors = rng.standard_normal((n, periods))
    errors[:, 0] /= np.sqrt(1 - rho**2) if abs(rho) < 1 else 1
    for t in range(1, periods):
        errors[:, t] += rho * errors[:, t - 1]
    return errors


def treatment(cohort: Ints, periods: int) -> Array:
    """Units x periods, for periods numbered from 1 and cohort 0 never treated."""
    return (cohort[:, None] > 0) & (np.arange(1, periods + 1) >= cohort[:, None])


def long_frame(
    treat: Array, untreated: Floats, effect: Any, columns: dict[str, Array]
) -> pd.DataFrame:
    """From arrays of units x periods, and columns that may have one value per unit."""
    n, periods = treat.shape
    effect = np.where(treat, effect, 0.0)
    wide = {"treat": treat.astype(np.int64), "y": untreated + effect, **columns, "effect": effect}
    ids = {
        "unit": np.repeat(np.arange(1, n + 1), periods),
        "time": np.tile(np.arange(1, periods + 1), n),
    }
    flat = {name: v.ravel() if v.ndim == 2 else np.repeat(v, periods) for name, v in wide.items()}
    return pd.DataFrame(ids | flat)
