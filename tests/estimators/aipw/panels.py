"""Small panels whose truth is known. Periods count from 1."""

import numpy as np
import pandas as pd

FORMULA = "y ~ cohort(cohort) | unit + time | "


def panel(untreated, cohort, effect=1.0, **columns):
    """From units x periods of untreated outcomes; a cohort of 0 is never treated."""
    n, periods = untreated.shape
    time = np.arange(1, periods + 1)
    treated = (cohort[:, None] > 0) & (time >= cohort[:, None])
    wide = {"unit": np.arange(n), "time": time[None], "cohort": cohort, **columns}
    wide["y"] = untreated + effect * treated
    return pd.DataFrame(
        {
            name: np.broadcast_to(v if v.ndim == 2 else v[:, None], (n, periods)).ravel()
            for name, v in wide.items()
        }
    )


def selected(n, seed=0):
    """x, and cohorts that it selects into adoption but not into a date: no ordered logit fits."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return rng, x, np.where(rng.logistic(size=n) < x, rng.choice([3, 4, 5], n), 0)


def cells(result):
    rows = result.aggregate("cells")
    return np.r_[rows.coef(), rows.se()]
