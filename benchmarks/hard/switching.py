"""`panelmatch` and `wfe` with few switches.

In `onoff`, a fifth of the units start treated; a unit switches off with probability 0.2, and on
with probability logistic(-2.5 + 0.5 x), or -5.5 if `rare`. The outcome has unit effects, AR(1)
noise, effects with mean 1 and s.d. 0.5, and for fits with x the trend 0.2 x t, or 0.2 x^2 t if
`curved`. The other designs are those of `_panels`, with no effect.
"""

import numpy as np
import pandas as pd
from common import print_table
from scipy.special import expit

import didmatch as dm
from hard import _panels
from hard._study import HEADER, study

WINDOW = "lags=2, leads=2, reversal=FALSE"
CASES = [
    ("onoff-400", f"panelmatch({WINDOW})"),
    ("onoff-60", f"panelmatch({WINDOW})"),
    ("onoff-400-curved", f"panelmatch(x, {WINDOW})"),
    ("onoff-400", f"panelmatch(x, {WINDOW}, distance='propensity')"),
    ("onoff-60", f"panelmatch(x, {WINDOW})"),
    ("onoff-2000-rare", f"panelmatch(x, {WINDOW})"),
    ("castle", "panelmatch(lags=4, leads=1)"),
    ("threes", "panelmatch(lags=4, leads=2)"),
    ("c20", "panelmatch(lags=4, leads=2)"),
    ("two", "panelmatch(lags=4, leads=2)"),
    *((name, "wfe()") for name in ["onoff-40", "castle", "castle-w-v2", "threes", "c20", "two"]),
]


def onoff(name, trends, seed):
    rng, n, time = np.random.default_rng(seed), int(name.split("-")[1]), np.arange(10)
    x, treat = rng.standard_normal(n), [rng.random(n) < 0.2]
    chance = expit(0.5 * x - (5.5 if "rare" in name else 2.5))
    for _ in time[1:]:
        treat.append(rng.random(n) < np.where(treat[-1], 0.8, chance))
    treat, trend = np.transpose(treat), 0.2 * x ** (2 if "curved" in name else 1) * trends
    y = rng.standard_normal((n, 1)) + np.outer(trend, time) + _panels.noise(rng, n, 10, 0.5)
    y += treat * rng.normal(1, 0.5, (n, 1))
    wide = {"unit": np.arange(n)[:, None], "time": time, "x": x[:, None], "treat": treat, "y": y}
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in wide.items()}), {}


def line(name, design, draws):
    is_onoff = name.startswith("onoff")

    def fit(seed):
        table, options = onoff(name, "(x" in design, seed) if is_onoff else _panels.draw(name, seed)
        return dm.fit(f"y ~ treat | unit + time | {design}", table, **options)

    views = () if design == "wfe()" else ("event", "cohort")
    label = design.replace(", " + WINDOW, "").replace(WINDOW, "")
    return [name, f"`{label}`", *study(fit, draws, 1.0 * is_onoff, views)]


def main(draws):
    print_table("Switching treatment", ["Design", "Fit", *HEADER], [line(*c, draws) for c in CASES])
