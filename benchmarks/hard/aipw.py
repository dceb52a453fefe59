"""`aipw` and `aivw` where a model is wrong, where covariates drift, and with few clusters."""

import numpy as np
import pandas as pd
from common import print_table, simulate
from scipy.special import expit

import didmatch as dm
from hard._panels import draw
from hard._study import HEADER, study

FORMULA = "y ~ cohort(cohort) | unit + time | "
T = np.arange(6)


def table(untreated, cohort, times=T, **covariates):
    """The effect is 1. `cohort` counts periods from 0, and is 0 for the never treated."""
    n, periods = untreated.shape
    treated = (cohort[:, None] > 0) & (np.arange(periods) >= cohort[:, None])
    wide = {"unit": np.arange(n), "cohort": np.where(cohort > 0, np.take(times, cohort), np.inf)}
    wide |= {"time": np.array([times[:periods]]), "y": untreated + treated, **covariates}
    wide = {name: values if values.ndim == 2 else values[:, None] for name, values in wide.items()}
    return pd.DataFrame({k: np.broadcast_to(v, (n, periods)).ravel() for k, v in wide.items()})


def selected(trend, n=1000, times=T, ordered=False):
    """x selects into adoption but not into a date, so the ordered logit is wrong; or `ordered`."""

    def design(rng):
        x = rng.standard_normal(n)
        cohort = np.where(rng.random(n) < expit(x), rng.choice([2, 3, 4], n), 0)
        if ordered:
            index = 0.7 * x + rng.logistic(size=n)
            cohort = np.select([index > 1.5, index > 0.7, index > 0], [2, 3, 4], 0)
        noise = rng.standard_normal((n, len(times))) + rng.standard_normal((n, 1))
        return table(trend(x[:, None], np.array(times)) + noise, cohort, times, x=x)

    return design


def drifting(rng):
    cohort = rng.permutation(300) % 2
    x = rng.normal(0, 5, (300, 1)) + rng.normal(0, 0.15, (300, 4)) + 0.5 * np.outer(cohort, T[:4])
    return table(x + rng.standard_normal((300, 4)).cumsum(axis=1), cohort, x=x)


def curved(rng, n=2000):
    a, b = rng.uniform(-2, 2, (2, n))
    cohort = np.where(rng.random(n) < expit(0.6 * a**2 + 0.4 * b - 0.8), rng.choice([2, 3], n), 0)
    noise = rng.standard_normal((n, 4)) + rng.standard_normal((n, 1))
    return table(np.outer(0.5 * a**2 + np.sin(2 * b), T[:4]) + noise, cohort, a=a, b=b)


MONTHS = [202010, 202011, 202012, 202101, 202102, 202103]
DESIGNS = {
    "Times 1-5 and 10": selected(lambda x, t: x * (t - 1), times=[1, 2, 3, 4, 5, 10]),
    "Months as yyyymm": selected(lambda x, _: x * T, times=MONTHS),
    "Common trend of 20": selected(lambda x, t: 20 * t + 0 * x),
    "Drifting covariate": drifting,
    "Slope jumps by 2": selected(lambda x, t: 2 * x * (t >= 4), 2000),
    "Slope jumps by 0.5": selected(lambda x, t: 0.5 * x * (t >= 4), 2000),
    "Slope jumps by 2, ordered": selected(lambda x, t: 2 * x * (t >= 4), 2000, ordered=True),
    "Omitted square": selected(lambda x, t: 0.5 * (x + x**2) * t),
    "Curved in both models": curved,
}
PERIOD, MULTINOMIAL = "aipw(x, slopes='period')", "aipw(x, score='multinomial')"
MODELS = [
    ("Times 1-5 and 10", "aipw(x)"),
    ("Times 1-5 and 10", "aivw(x)"),
    ("Months as yyyymm", "aipw(x)"),
    ("Common trend of 20", "aipw(x, method='ipw')"),
    ("Drifting covariate", "aipw(x)"),
    ("Drifting covariate", "aipw(x)", "conventional"),
    *(("Slope jumps by 2", design) for design in ("aipw(x)", PERIOD, MULTINOMIAL)),
    ("Slope jumps by 0.5", "aipw(x)"),
    ("Slope jumps by 2, ordered", "aipw(x)"),
    *(("Omitted square", design) for design in ("aipw(x)", MULTINOMIAL)),
    ("Curved in both models", "aipw(a + b)"),
]
FEW_CLUSTERS = [
    *((name, "aipw(x1 + x2)") for name in ("castle", "castle-w-v2", "castle-real-w", "c50")),
    *((name, "aivw(x1 + x2)") for name in ("castle", "castle-w-v2", "c20", "c20-mixed")),
    ("one", "aipw(x1 + x2)"),
    ("castle", "aivw(x1 + x2 + z)"),
    ("castle", "aipw(x1 + x2, method='ipw')"),
    ("castle", "aipw(x1 + x2, method='reg')"),
    ("castle", "aipw(x1 + x2, slopes='period', score='multinomial')"),
    ("castle", "aipw(x1 + x2)", "conventional"),
]


def models(name, design, inference=None):
    def fit(seed):
        data = DESIGNS[name](np.random.default_rng(seed))
        return dm.fit(FORMULA + design, data, inference=inference)

    return fit


def few_clusters(name, design, inference=None):
    def fit(seed):
        data, options = draw(name, seed, trends=True)
        if "z" in design:  # a covariate that moves, and moves the outcome
            data["z"] = np.random.default_rng([1, seed]).standard_normal(len(data))
            data["y"] += data.z
        return dm.fit(FORMULA + design, data, inference=inference, **options)

    return fit


def line(make, case, draws, effect, **options):
    name, design, *inference = case
    return [
        name,
        " ".join([f"`{design}`", *inference]),
        *study(make(*case), draws, effect, **options),
    ]


def misfit(make, case, draws):
    fit = make(*case)
    warned = simulate(lambda seed: any("do not fit" in note for note in fit(seed).notes), draws)
    return [case[0], f"`{case[1]}`", f"{100 * warned.mean():.1f}"]


def main(draws):
    header = ["Design", "Fit", *HEADER]
    print_table("Hard models", header, [line(models, case, draws, 1) for case in MODELS])
    learnt = [
        ("Curved in both models", f"aipw(a + b, learner='{m}')") for m in ("boosting", "forest")
    ]
    fewer = max(draws // 10, 2)
    print_table(f"Learners, {fewer} draws", header, [line(models, c, fewer, 1) for c in learnt])
    print_table("Few clusters", header, [line(few_clusters, c, draws, 0) for c in FEW_CLUSTERS])
    names = [
        "Slope jumps by 2",
        "Slope jumps by 0.5",
        "Slope jumps by 2, ordered",
        "Times 1-5 and 10",
    ]
    rows = [misfit(models, (name, "aipw(x)"), draws) for name in names]
    rows += [
        misfit(few_clusters, (name, "aivw(x1 + x2)"), draws) for name in ("castle-w-v2", "c20")
    ]
    print_table("The misfit warning", ["Design", "Fit", "Warns"], rows)
