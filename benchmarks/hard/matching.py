"""`match` with many or skewed covariates, poor overlap, small strata, weights and few clusters.

There are 900 units in periods 0 to 5, and a third of them adopt in period 2, 3 or 4. The outcome
is a unit effect, a random walk, the trend f x time, and 1 once treated. The covariates are normal,
0.5 higher for adopters, and f is 0.3 x their sum. A name is a base and any changes.

- `two`, `many`: 2 or 15 covariates; `lognormal`: 5, skewed; `mixed`: 12, eight of them dummies;
- `overlap`: a shift of 1.06, and three in five adopt; `cells30`, `cells300`: exact strata with
  levels and trends of their own; `ties`: two dummies, and trends that follow the ids;
- `pop`: population weights; `outcome`, `cases`: sampled on the outcome; `states`: 50 clusters;
- `flat`, `steep`, `curved`: other trends; `varied`: the effect is 2 x1; `hetero`: unequal noise;
- `pre`, `ps`, `norep`, `m4`, `kernel`, `probit`, `raw` (no bias correction): other matching.
"""

import numpy as np
import pandas as pd
from common import print_table
from scipy.special import expit

import didmatch as dm
from hard import _panels
from hard._study import HEADER, study

DESIGNS = [
    *["many", "many-steep", "lognormal-flat", "mixed", "overlap", "overlap-norep", "two-curved"],
    *["two-varied", "two-hetero", "two-pre", "many-ps", "two-curved-ps", "states", "cells30"],
    *["cells300", "ties-norep", "pop", "pop-m4", "outcome", "cases"],
]
KERNELS = [
    *["two-kernel-probit", "two-kernel-raw", "many-kernel", "overlap-kernel", "two-curved-kernel"],
    *["pop-kernel", "states-kernel"],
]
FEW_CLUSTERS = ["castle", "castle-w-v2", "c20", "c50"]
OPTIONS = {
    "ps": "distance='propensity'",
    "kernel": "distance='propensity', kernel='epanechnikov', support=TRUE",
    "probit": "link='probit'",
    "norep": "replace=FALSE",
    "m4": "m=4",
    "raw": "bias=FALSE",
}
TIME = np.arange(6)


def draw(name, seed):
    """The formula, the table and the options."""
    (base, *changes), rng = name.split("-"), np.random.default_rng(seed)
    n = {"pop": 1500, "states": 1500, "outcome": 2000, "cases": 2000}.get(base, 900)
    share = 1 / 5 if base == "overlap" else 1 / 9
    cohort = rng.choice([2, 3, 4, np.inf], n, p=[share, share, share, 1 - 3 * share])
    group = rng.integers(int(base[5:]) if base.startswith("cells") else 50, size=n)
    if base == "states":
        cohort = np.repeat([2, 3, 4, np.inf], [8, 8, 8, 26])[group]
    ever = np.isfinite(cohort)
    x, w = _covariates(base, ever, rng), np.ones(n)
    level = rng.standard_normal(group.max() + 1)[group] * base.startswith("cells")
    x += level[:, None]
    trend = (0 if "flat" in changes else 1.2 if "steep" in changes else 0.3) * x.sum(axis=1)
    trend += (np.sin(2 * x[:, 0]) + np.abs(x[:, 1])) * ("curved" in changes) - 1.5 * level
    trend += np.linspace(0, 1, n) * (base == "ties")
    if base == "pop":
        size = rng.standard_normal(n)
        w, trend = np.exp(size + 0.3 * x[:, 0]), trend + 0.3 * size
    noise = _noise(n, 0.6 if "pre" in changes else 1, rng)
    if "hetero" in changes:
        noise *= (np.exp(x[:, 0] / 2) * np.where(ever, 1, 2 / 3))[:, None]
    if base == "states":
        noise += 0.3 * _noise(50, 1, rng)[group]
    treat, effect = cohort[:, None] <= TIME, 2 * x[:, :1] if "varied" in changes else 1
    y = rng.standard_normal((n, 1)) + np.outer(trend, TIME) + noise + treat * effect
    chance = {
        "outcome": np.where(ever, 0.6, 0.1 + 0.9 * expit(noise[:, 1] - noise[:, 5])),
        "cases": np.where(y[:, 5] - y[:, 0] > 3, 1, 0.3),
    }.get(base, np.ones(n))

    names = [f"x{k + 1}" for k in range(x.shape[1])]
    each = dict(zip(names, x.T, strict=True)) | {"unit": np.arange(n), "group": group}
    each |= {"w": w / chance, "kept": rng.random(n) < chance}
    columns = {key: np.repeat(values, len(TIME)) for key, values in each.items()}
    table = pd.DataFrame(columns | {"time": np.tile(TIME, n), "y": y.ravel(), "d": treat.ravel()})
    written = [" + ".join(names + ["pre(y, 2)"] * ("pre" in changes))]
    written += [OPTIONS[change] for change in changes if change in OPTIONS]
    written += ["exact=group"] * base.startswith("cells")
    options = {"weights": "w"} if base in ("pop", "outcome", "cases") else {}
    options |= {"cluster": "group"} if base == "states" else {}
    return f"y ~ d | unit + time | match({', '.join(written)})", table[table.kept], options


def _covariates(base, ever, rng):
    count = {"many": 15, "lognormal": 5, "mixed": 12}.get(base, 2)
    shift = {"mixed": 0.3, "overlap": 1.06, "ties": 0}.get(base, 0.5)
    x = rng.standard_normal((len(ever), count)) + shift * ever[:, None]
    if base == "mixed":
        x[:, :8], x[:, 8:10] = x[:, :8] > np.linspace(0, 1.5, 8), np.exp(x[:, 8:10])
    return np.exp(x) if base == "lognormal" else (x > 0) * 1.0 if base == "ties" else x


def _noise(n, persistence, rng):
    noise = rng.standard_normal((n, len(TIME)))
    for t in TIME[1:]:
        noise[:, t] += persistence * noise[:, t - 1]
    return noise


def line(name, draws, **more):
    def fit(seed):
        formula, table, options = draw(name, seed)
        return dm.fit(formula, table, **options, **more)

    return [" ".join([f"`{name}`", *more.values()]), *study(fit, draws, effect=1.0)]


def few_clusters(name, draws):
    def fit(seed):
        table, options = _panels.draw(name, seed, trends=True)
        return dm.fit("y ~ cohort(cohort) | unit + time | match(x1 + x2)", table, **options)

    return [f"`{name}`", *study(fit, draws)]


def main(draws):
    header = ["Design", *HEADER]
    rows = [line(name, draws) for name in DESIGNS] + [line("many", draws, inference="conventional")]
    print_table("Nearest neighbours", header, rows)
    print_table("Kernel matching", header, [line(name, draws) for name in KERNELS])
    print_table("Matching, few clusters", header, [few_clusters(n, draws) for n in FEW_CLUSTERS])
