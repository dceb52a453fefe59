"""`cs(panel=FALSE)` with few adopting states, and no effect.

Each state and period has a shock with s.d. 0.3 and about 25 people, whose noise has s.d. 1. A
person's x is 0.3 higher in adopting states, and adds 0.2 x time. With `uneven`, states have levels
with s.d. 1 and lognormal sizes, so that their shares change from period to period.
"""

import numpy as np
import pandas as pd
from common import print_table

import didmatch as dm
from hard._panels import SHAPES
from hard._study import HEADER, study

# The never treated, periods, the cohorts' sizes, and their adoption dates.
DESIGNS = {f"{size} per cohort": (20, 4, [size, size], [2, 3]) for size in (10, 3, 1)}
DESIGNS["castle"] = 29, *SHAPES["castle"][1:]
CASES = [
    ("10 per cohort", "", "", {}),
    ("3 per cohort", "", "", {}),
    ("1 per cohort", "", "", {}),
    ("3 per cohort", "uneven", "x, ", {}),
    ("castle", "", "", {}),
    ("castle", "uneven", "", {}),
    ("3 per cohort", "", "", {"inference": "conventional"}),
]


def draw(name, uneven, seed):
    (never, periods, sizes, dates), rng = DESIGNS[name], np.random.default_rng(seed)
    cohort = np.repeat([*dates, np.inf], [*sizes, never])
    mean = 25 * np.exp(0.7 * rng.standard_normal((len(cohort), 1)) * uneven)
    counts = 1 + rng.poisson(mean, (len(cohort), periods))
    state, time = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), periods)
    shocks = 0.3 * rng.standard_normal(counts.shape) + rng.standard_normal(mean.shape) * uneven
    x = rng.standard_normal(len(state)) + 0.3 * np.isfinite(cohort[state])
    y = shocks[state, time] + rng.standard_normal(len(state))
    return pd.DataFrame({"state": state, "time": time, "cohort": cohort[state], "x": x, "y": y})


def line(name, change, x, options, draws):
    def fit(seed):
        table = draw(name, bool(change), seed)
        table["y"] += 0.2 * table.x * table.time * bool(x)
        return dm.fit(f"y ~ cohort(cohort) | state + time | cs({x}panel=FALSE)", table, **options)

    label = " ".join([f"`cs({x}panel=FALSE)`", *options.values()])
    return [f"{name} {change}".strip(), label, *study(fit, draws)]


def main(draws):
    print_table("Cross-sections", ["Design", "Fit", *HEADER], [line(*c, draws) for c in CASES])
