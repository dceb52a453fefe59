"""`chain` with thin links, unequal response, wrong models, moving covariates and few clusters.

The outcome is a unit effect, white noise, the trend f x time, and 1 once treated.

- `long_lived`: each unit is seen twice, but one of each group always; `spells`: for a random spell;
- `rates`: the never treated respond less, and x sets f; `scarce`: the last cohort hardly responds;
- `bent_score`, `bent_trend`: the logit is wrong, or the regression; `moving`: x is a random walk.
"""

import numpy as np
import pandas as pd
from common import print_table
from scipy.special import expit

import didmatch as dm
from hard._study import HEADER, study
from hard.small_samples import line as few_clusters

CASES = [
    ("long_lived", "chain(method='gmm_optimal')"),
    ("spells", "chain(method='gmm_within')"),
    ("rates", "chain(x)"),
    ("scarce", "chain(x)"),
    ("bent_score", "chain(x, links='dr')"),
    ("bent_trend", "chain(x, links='dr')"),
    ("moving", "chain(x, covariates='base')"),
]
FEW_CLUSTERS = [
    ("castle-holes", "chain()", {}),
    ("threes-holes", "chain(method='gmm_within')", {}),
    ("c50-holes", "chain(x1 + x2, links='dr')", {}),
    ("c20-holes", "chain()", {"control": "notyet"}),
    ("castle-holes", "chain()", {"inference": "conventional"}),
]


def draw(name, seed):
    rng = np.random.default_rng(seed)
    n, periods = {"long_lived": (3000, 6), "spells": (5000, 10)}.get(name, (4000, 5))
    time, u, chance = np.arange(1, periods + 1), rng.random(n), rng.random((n, periods))
    x, seen = np.zeros((n, 1)), chance < 0.7
    if name in ("long_lived", "spells"):
        cohort = rng.choice([0, 3, 4] if name == "long_lived" else [0, 4, 7], n)
        first = rng.integers(1, periods, (n, 1))
        length = rng.geometric(0.5, (n, 1)) if name == "spells" else 1
        seen, trend = (first <= time) & (time <= first + length), x
        seen[np.unique(cohort, return_index=True)[1]] |= name == "long_lived"
    elif name in ("rates", "scarce"):
        trend = x = rng.integers(0, 2, (n, 1))
        cohort = np.select([u < 0.3, u < 0.4 + 0.45 * x[:, 0]], [3, 5], 0)
        low = (
            np.where(cohort == 0, 0.3, 0.9) if name == "rates" else np.where(cohort == 5, 0.05, 0.9)
        )
        seen = chance < low[:, None]
    elif name == "moving":
        x = rng.standard_normal((n, periods)).cumsum(axis=1)
        trend, cohort = 0.3 * x[:, [1]], 3 * (u < expit(0.6 * x[:, 1] - 0.5))
    else:
        x = rng.uniform(-2, 2, (n, 1))
        index = 2 * np.maximum(x, 0) - 1.5 if name == "bent_score" else x - 0.5
        trend, cohort = x + 0.5 * x**2 * (name == "bent_trend"), 3 * (u < expit(index[:, 0]))
    treat = (cohort[:, None] > 0) & (time >= cohort[:, None])
    y = rng.standard_normal((n, 1)) + trend * time + treat + rng.standard_normal((n, periods))
    wide = {"unit": np.arange(n)[:, None], "cohort": cohort[:, None], "time": time, "x": x}
    wide["y"] = np.where(seen, y, np.nan)
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in wide.items()})


def line(name, design, draws):
    control = "notyet" if name in ("rates", "scarce") else "never"

    def fit(seed):
        formula = f"y ~ cohort(cohort) | unit + time | {design}"
        return dm.fit(formula, draw(name, seed), control=control)

    return [name, f"`{design}`", *study(fit, draws, effect=1.0)]


def main(draws):
    header = ["Design", "Fit", *HEADER]
    print_table("Chain, few clusters", header, [few_clusters(*c, draws) for c in FEW_CLUSTERS])
    print_table("Chain", header, [line(*case, draws) for case in CASES])
