"""Panels with few and unequal clusters and no effect. Periods count from 0.

A name is a shape and any changes, as in "castle-w-v2":

- `w`: lognormal weights, with less noise for the heavy; `flat`: without that link;
- `v2`: the treated have twice the variance; `trend`: their trend differs;
- `mixed`: cohorts cut across clusters; `holes`: a fifth of the rows are missing;
- `homicide`, `real`: placebo laws on the castle data's homicides, or on 11 of its series in turn.
"""

import functools

import numpy as np
import pandas as pd

# Clusters, periods, the cohorts' sizes, and their adoption dates.
SHAPES = {
    "castle": (50, 11, [1, 13, 4, 2, 1], [6, 7, 8, 9, 10]),
    "one": (50, 11, [1], [6]),
    "two": (50, 11, [2], [6]),
    "threes": (50, 11, [3, 3, 3], [4, 6, 8]),
    "tens": (50, 11, [11], [6]),
    "c50": (50, 11, [8, 10, 7], [4, 6, 8]),
    "c20": (20, 11, [3, 4, 3], [4, 6, 8]),
    "n250": (250, 11, [50, 50, 50], [4, 6, 8]),
    "n600": (600, 6, [120, 120, 120], [2, 3, 4]),
}
_LOGGED = ["robbery", "assault", "burglary"]
_SERIES = ["l_homicide", *_LOGGED, "l_larceny", "l_motor", "unemployrt", "poverty"]
_SERIES += ["l_police", "l_prisoner", "l_income"]


def draw(name, seed, trends=False):
    """The table, and the options that its design calls for. `trends` makes x1 and x2 matter."""
    (shape, *changes), rng = name.split("-"), np.random.default_rng(seed)
    clusters, periods, sizes, dates = SHAPES[shape]
    adoption = np.repeat([*dates, periods], [*sizes, clusters - sum(sizes)])
    state, y = np.arange(clusters), noise(rng, clusters, periods, 0.7)
    if shape in ("c50", "c20"):
        shares = np.exp(rng.standard_normal(clusters))
        state = np.repeat(state, 2 + rng.multinomial(1000 - 2 * clusters, shares / shares.sum()))
        y, adoption = 0.3 * y[state] + noise(rng, 1000, periods, 0.5), adoption[state]
    if {"mixed", "homicide", "real"} & set(changes):
        adoption = rng.permutation(adoption)
    time, ever = np.arange(periods), adoption < periods
    x = rng.standard_normal((len(y), 2)) + 0.3 * ever[:, None]
    w = np.exp(rng.standard_normal(len(y)))
    if "w" in changes and "flat" not in changes:
        y *= np.sqrt(0.25 + 0.75 / w)[:, None]
    y[ever] *= 2**0.5 if "v2" in changes else 1
    y += np.outer(ever * 0.2 * ("trend" in changes) + x @ [0.2, 0.1] * trends, time)
    if {"homicide", "real"} & set(changes):
        y, x, w = _castle(_SERIES[seed % len(_SERIES) * ("real" in changes)])
    each = {"unit": np.arange(len(y)), "state": state, "x1": x[:, 0], "x2": x[:, 1], "w": w}
    each["cohort"] = np.where(ever, adoption, np.inf)
    table = pd.DataFrame({key: np.repeat(values, periods) for key, values in each.items()})
    table = table.assign(time=np.tile(time, len(y)), y=y.ravel())
    table["treat"] = (table.time >= table.cohort) * 1
    table["rel"] = np.where(np.isfinite(table.cohort), table.time - table.cohort, -1)
    if "holes" in changes:
        table = table[rng.random(len(table)) > 0.2]
    options = {"weights": "w"} if "w" in changes else {}
    return table, options | ({"cluster": "state"} if len(y) > clusters else {})


def noise(rng, n, periods, rho):
    """A stationary AR(1) with standard normal innovations."""
    path = rng.standard_normal((n, periods))
    path[:, 0] /= np.sqrt(1 - rho**2)
    for t in range(1, periods):
        path[:, t] += rho * path[:, t - 1]
    return path


@functools.cache
def _castle(series):
    from causaldata import castle

    data = castle.load_pandas().data.astype(float).sort_values(["sid", "year"])
    y, first = data[series].to_numpy().reshape(50, 11), data[data.year == 2000]
    x = first[["unemployrt", "poverty"]].to_numpy()
    return np.log(y) if series in _LOGGED else y, x, first.popwt.to_numpy()
