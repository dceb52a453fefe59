"""The coverage of every estimator and kind of error, in seeded simulations."""

import functools

import numpy as np
from common import performance, print_table, row, simulate

import didmatch as dm

TWFE = "y ~ treat | unit + time"
HEADER = ["Design and options", "Bias", "S.d.", "Mean s.e.", "Coverage"]


def panel(seed, *changes, n=600, **settings):
    """`simulate.staggered`, with columns for the other kinds of matching.

    `w` is a weight that depends on `x1`. The changes are:

    - "region": a category that goes with adoption and has its own trend;
    - "drift": a random walk `xt` whose level drives the next change in the outcome;
    - "no x": the covariates no longer drive trends;
    - "curved": they drive them nonlinearly;
    - "constant": the effect is 1 throughout.
    """
    df = dm.simulate.staggered(n, seed=seed, **settings)
    rng, index = np.random.default_rng([seed, 1]), (df.x1 + df.x2) / 2**0.5
    df["w"] = np.exp(0.4 * df.x1)
    if "region" in changes:
        df["region"] = np.repeat(rng.binomial(3, np.where(df.cohort[::6] > 0, 0.6, 0.45)), 6)
        df["y"] += 0.4 * (df.region - 1) ** 2 * df.time
    if "drift" in changes:
        walk = rng.normal(size=(n, 6)).cumsum(axis=1)
        df["xt"] = walk.ravel()
        df["y"] += 0.3 * (walk.cumsum(axis=1) - walk).ravel()
    if "no x" in changes:
        df["y"] -= 0.5 * index * df.time
    if "curved" in changes:
        df["y"] += (0.2 * index**2 + 0.5 * (df.x1 - df.x2)) * df.time
    if "constant" in changes:
        df = df.assign(y=df.y - df.effect + df.treat, effect=df.treat * 1.0)
    return df


@functools.cache
def truth(changes, settings, weighted):
    """The overall and event-time effects in a population of a million units."""
    settings = dict(settings) | {"n": 1_000_000}
    settings |= {"clusters": 100_000} if "clusters" in settings else {}
    df = panel(10**6, *changes, **settings).query("treat == 1")
    w = df.w if weighted else df.treat
    event = df.time - df.cohort
    by_event = (df.effect * w).groupby(event).sum() / w.groupby(event).sum()
    return np.average(df.effect, weights=w), by_event.to_dict()


def staggered(design, options=None, changes=(), settings=None, *, draws):
    options, settings = options or {}, settings or {}
    overall, by_event = truth(changes, tuple(settings.items()), "weights" in options)

    def draw(seed):
        result = dm.fit(f"{TWFE} | {design}", panel(seed, *changes, **settings), **options)
        event = result.aggregate("event")
        covered = np.full((2, 8), np.nan)
        for at, joint in enumerate((False, True)):
            for e, low, high in event.confint(joint=joint).dropna().itertuples():
                covered[at, e + 4] = low <= by_event.get(e, 0) <= high
        try:
            rejects = result.pretrend().pvalue < 0.05
        except dm.DidmatchError:
            rejects = np.nan
        return [*row(result), np.nanmin(covered[1]), rejects, *covered[0]]

    found = simulate(draw, draws)
    events = np.nanmean(found[:, 6:][:, np.isfinite(found[:, 6:]).any(axis=0)], axis=0)
    tested = found[np.isfinite(found[:, 5]), 5]
    call = ", ".join([design.replace("x1 + x2", "x"), *(f"{k}={v!r}" for k, v in options.items())])
    data = ", ".join([*changes, *(f"{k} = {v}" for k, v in settings.items())])
    return [
        f"`{call}`" + f" ({data})" * bool(data),
        *(f"{value:z.3f}" for value in performance(found[:, :4], overall)),
        f"{events.min():.3f}-{events.max():.3f}",
        f"{found[:, 4].mean():.3f}",
        f"{tested.mean():.3f}" if len(tested) else "",
    ]


def _staggered_table(title, kinds, draws):
    header = [*HEADER, "Event times", "Band", "Pre-trend rejects"]
    print_table(title, header, [staggered(*kind, draws=draws) for kind in kinds])


NOTYET, STATE, FIFTY = {"control": "notyet"}, {"cluster": "state"}, {"n": 1000, "clusters": 50}
SCORE = "distance='propensity'"
MATCHING = [
    ("match(x1 + x2)",),
    ("match(x1 + x2)", {"vcov": "naive"}),
    ("match(x1 + x2, m=3)",),
    ("match(x1 + x2, bias=False)",),
    ("match(x1 + x2, distance='scaled')", {"base": "mean"}),
    ("match(x1 + x2, distance='euclidean')", {"base": "varying"}),
    ("match(x1 + x2)", {}, ("curved",)),
    ("match(x1 + x2)", NOTYET),
    ("match(x1 + x2)", {"anticipation": 1}),
    ("match(x1 + x2 + xt)", {}, ("drift",)),
    ("match(x1 + x2 + xt)", NOTYET, ("drift",)),
    ("match(exact=region)", {}, ("region", "no x")),
    ("match(exact=region + cut(x1, 3))", {}, ("region", "no x", "constant")),
    ("match(x1 + x2, exact=region)", {}, ("region",)),
    ("match(x1 + x2, caliper=0.2)", {}, ("constant",)),
    ("match(x1 + x2, replace=False)", {}, (), {"never": 0.6}),
    ("match(x1 + x2, replace=False)", NOTYET, (), {"never": 0.6}),
    (f"match(x1 + x2, {SCORE})",),
    (f"match(x1 + x2, {SCORE})", {}, ("curved",)),
    (f"match(x1 + x2, {SCORE}, bias=False)", {}, ("curved",)),
    (f"match(x1 + x2, {SCORE})", NOTYET),
    (f"match(x1 + x2, {SCORE}, replace=False)", {}, (), {"never": 0.6}),
    (f"match(x1 + x2, {SCORE}, exact=region)", {}, ("region",)),
    (f"match(x1 + x2, {SCORE}, caliper=0.05)", {}, ("constant",)),
    (f"match(x1 + x2, {SCORE})", {"weights": "w"}),
    ("match(x1 + x2 + pre(y, 2))",),
    ("match(x1 + x2 + pre(y))",),
    ("match(x1 + x2)", {"weights": "w"}),
    ("match(x1 + x2)", NOTYET | {"weights": "w"}),
    ("match(x1 + x2)", STATE, (), FIFTY),
    ("match(x1 + x2)", STATE | NOTYET | {"weights": "w"}, (), FIFTY),
    ("match(exact=region)", STATE, ("region", "no x"), FIFTY),
    (f"match(x1 + x2, {SCORE})", STATE, (), FIFTY),
    ("match(x1 + x2)", {}, (), FIFTY),
    ("match(x1 + x2)", {}, (), {"n": 50}),
]
OTHERS = [
    ("cs(x1 + x2)",),
    ("cs(x1 + x2, method='ipw')", NOTYET),
    ("cs(x1 + x2, method='reg')", {"weights": "w"}),
    ("cs(x1 + x2)", {"bootstrap": 500}),
    ("cs(x1 + x2)", STATE, (), FIFTY),
    ("cs(x1 + x2)", {}, (), {"n": 50}),
    ("aipw(x1 + x2)",),
    ("aipw(x1 + x2, method='reg')", {"control": "never", "weights": "w"}),
    ("aivw(x1 + x2)", {"bootstrap": 500}),
    ("aivw(x1 + x2)", STATE, (), FIFTY),
    ("chain(x1 + x2)", {"weights": "w", "bootstrap": 500}),
    ("chain(x1 + x2)", STATE, (), FIFTY),
]


def matching(draws):
    _staggered_table("Coverage: matching", MATCHING, draws)


def other_designs(draws):
    _staggered_table("Coverage: the other staggered designs", OTHERS, draws)


def regressions(draws):
    """A constant effect of 1 and parallel trends, with the errors that each kind is meant for."""

    def data(seed, errors, n, periods):
        rng, df = (
            np.random.default_rng([seed, 1]),
            dm.simulate.staggered(n, periods=periods, seed=seed),
        )
        noise = rng.normal(size=(n, periods))
        if errors == "heteroskedastic":
            noise *= 1 + df.treat.to_numpy().reshape(n, periods)
        if errors == "random walk":
            noise = noise.cumsum(axis=1)
        if errors in ("MA(1)", "MA(1), common shocks"):
            noise += 0.5 * np.roll(noise, 1, axis=1)
        if errors.endswith("common shocks"):
            noise += np.outer(df.cohort[::periods] > 0, rng.normal(size=periods)) * 0.3
        z = rng.normal(size=len(df))
        dose = z + 0.5 * noise.ravel() + rng.normal(size=len(df))
        return df.assign(y=df.treat + noise.ravel(), y2=dose + noise.ravel(), dose=dose, z=z)

    kinds = [
        (TWFE, {"vcov": "iid"}, "iid", 200, 6),
        (TWFE, {"vcov": "hetero"}, "heteroskedastic", 200, 6),
        (TWFE, {}, "random walk", 200, 6),
        (TWFE, {"cluster": "unit + time"}, "common shocks", 50, 40),
        (TWFE, {"vcov": "NW(3) ~ unit + time"}, "MA(1)", 50, 40),
        (TWFE, {"vcov": "DK(3) ~ time"}, "MA(1), common shocks", 50, 40),
        ("y ~ sunab(cohort, time, att = TRUE) | unit + time", {}, "random walk", 200, 6),
        ("y2 ~ 1 | unit + time | dose ~ z", {}, "random walk", 200, 6),
    ]
    rows = []
    for formula, options, *shape in kinds:
        found = simulate(
            lambda s, f=formula, o=options, a=shape: row(dm.fit(f, data(s, *a), **o)), draws
        )
        call = ", ".join([formula.replace("|", "\\|"), *(f"{k}={v!r}" for k, v in options.items())])
        name = f"`{call}` ({shape[0]}; {shape[1]} x {shape[2]})"
        rows.append([name, *(f"{value:z.3f}" for value in performance(found, 1))])
    print_table("Coverage: regressions", HEADER, rows)
