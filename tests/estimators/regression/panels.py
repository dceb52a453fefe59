"""Small panels, and regressions on them with every dummy written out."""

import numpy as np
import pandas as pd

EVENT = "y ~ i(rel, ref = -1) | unit + time"
SUNAB = "y ~ sunab(cohort, time) | unit + time"


def panel(cohorts, periods=8, noise=1.0, seed=0):
    """`cohorts` maps adoption periods, 0 for never, to sizes. The effect is 1 + event time / 2."""
    rng, adoption = np.random.default_rng(seed), np.repeat(list(cohorts), list(cohorts.values()))
    unit = np.repeat(np.arange(len(adoption)), periods)
    time, cohort = np.tile(np.arange(1, periods + 1), len(adoption)), adoption[unit]
    rel, n = np.where(cohort > 0, time - cohort, -1), len(unit)
    y = rng.normal(size=len(adoption))[unit] + np.sqrt(time) + (rel >= 0) * (1 + rel / 2)
    return pd.DataFrame(
        {
            "unit": unit,
            "time": time,
            "cohort": cohort,
            "rel": rel,
            "treat": (rel >= 0) * 1,
            "ever": (cohort > 0) * 1,
            "y": y + noise * rng.normal(size=n),
            "z": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "sector": rng.integers(0, 4, n),
            "state": unit % 10,
        }
    )


def dummies(*columns):
    return np.hstack([pd.get_dummies(column).to_numpy(float) for column in columns])


def slopes(y, x, effects, weights=None):
    """The coefficients on the columns of `x`."""
    root = np.sqrt(np.ones(len(y)) if weights is None else np.asarray(weights))
    x = np.asarray(x, dtype=float).reshape(len(y), -1)
    design = np.hstack([x, effects]) * root[:, None]
    return np.linalg.lstsq(design, np.asarray(y) * root, rcond=1e-11)[0][: x.shape[1]]
