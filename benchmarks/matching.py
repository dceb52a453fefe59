"""`match()` on long, wide and crowded data: `python benchmarks/matching.py [usual wide ...]`.

Times run from the long data frame to the errors and the event study. A bare baseline does the
arithmetic alone: it reads a sorted frame by reshaping, checks nothing and ignores ties.
"""

import argparse
import pickle
import re
import time
import warnings

import numpy as np
import pandas as pd
from common import print_table
from scipy.spatial import cKDTree
from speed import TWFE, analyse, best, memory, workload

import didmatch as dm

HEADER = ["Job", "Seconds", "Bare (s)", "Ratio", "Peak MB", "Remark"]


def formula(covariates, options=""):
    return f"{TWFE} | match({' + '.join(f'x{k + 1}' for k in range(covariates))}{options})"


def panel(x, cohort, periods, rng):
    """Periods count from 1, and cohort 0 is never treated. The effect is 1."""
    time = np.arange(1, periods + 1)
    treat = (cohort[:, None] > 0) & (time >= cohort[:, None])
    y = rng.standard_normal(treat.shape) + np.outer(0.1 * x[:, 0], time) + treat
    each = {f"x{k + 1}": column for k, column in enumerate(x.T)}
    each |= {"unit": np.arange(len(x)), "cohort": cohort}
    table = pd.DataFrame({name: np.repeat(values, periods) for name, values in each.items()})
    return table.assign(time=np.tile(time, len(x)), treat=treat.ravel() * 1, y=y.ravel())


def long_panel(units=3_000, periods=240, cohorts=100):
    """40% never treated, and four covariates."""
    rng = np.random.default_rng(0)
    dates = np.linspace(periods // 10, periods * 9 // 10, cohorts).astype(int)
    cohort = np.where(rng.random(units) < 0.4, 0, rng.choice(dates, units))
    return panel(
        rng.standard_normal((units, 4)) + 0.2 * (cohort > 0)[:, None], cohort, periods, rng
    )


def crowded_panel(treated=20_000, controls=30_000):
    """Two covariates, each half a standard deviation higher among the treated."""
    rng, cohort = np.random.default_rng(0), np.repeat([3, 0], [treated, controls])
    return panel(
        rng.standard_normal((len(cohort), 2)) + 0.5 * (cohort > 0)[:, None], cohort, 4, rng
    )


def arrays(df, covariates):
    """Outcome paths, covariates, whitened covariates and cohorts."""
    periods = int(df.time.iloc[-1])
    x = np.column_stack([df[f"x{k + 1}"].to_numpy()[::periods] for k in range(covariates)])
    white = (x - x.mean(axis=0)) @ np.linalg.cholesky(np.linalg.inv(np.cov(x.T)))
    return df.y.to_numpy().reshape(-1, periods), x, white, df.cohort.to_numpy()[::periods]


def bare_search(df, covariates):
    """Each treated unit's nearest control, by blocked products in single precision."""
    _, _, white, cohort = arrays(df, covariates)
    treated, controls = (white[side].astype(np.float32) for side in (cohort > 0, cohort == 0))
    half_norms, found = (controls**2).sum(axis=1) / 2, []
    for start in range(0, len(treated), 256):
        products = treated[start : start + 256] @ controls.T
        products -= half_norms
        found.append(products.argmax(axis=1))
    return np.concatenate(found)


def bare_match(df, covariates, neighbours=11):
    """The overall effect and its default error, with scipy's tree."""
    y, x, white, cohort = arrays(df, covariates)
    never, ever = np.flatnonzero(cohort == 0), np.flatnonzero(cohort > 0)
    tree, design = cKDTree(white[never]), np.column_stack([np.ones(len(x)), x])
    match = tree.query(white[ever], workers=-1)[1]
    used = np.unique(match)
    around = tree.query(white[never[used]], neighbours, workers=-1)[1]
    pool = design[never]
    inverse = np.linalg.inv(pool.T @ pool)
    residuals = y - design @ (inverse @ (pool.T @ y[never]))
    local = np.zeros((len(never), y.shape[1]))
    local[used] = residuals[never][around].mean(axis=1)
    scale = np.sqrt((1 - 1 / neighbours) * (1 - ((pool @ inverse) * pool).sum(axis=1)))
    total, effect, influence = (y.shape[1] + 1 - cohort[ever]).sum(), 0, np.zeros(len(y))
    for date in np.unique(cohort[ever]):
        own, matched = ever[cohort[ever] == date], match[cohort[ever] == date]
        contrast = (np.arange(1, y.shape[1] + 1) >= date) / total
        contrast[date - 2] = -contrast.sum()
        uses = np.bincount(matched, minlength=len(never))
        gap = design[own].sum(axis=0) - uses @ pool
        final = -uses * (1 + pool @ np.linalg.solve((pool.T * uses) @ pool, gap))
        effect += (y[own].sum(axis=0) + final @ y[never]) @ contrast
        errors, levels = residuals @ contrast, local @ contrast
        influence[own] = errors[own] - levels[matched]
        influence[own] -= influence[own].mean()
        influence[never] += (final * errors[never] + uses * levels) / scale
    return effect, np.sqrt(influence @ influence)


def line(job, text, df, bare=None, remark="", **options):
    """`bare` is a function to time beside the fit; `remark` may be one of the result."""
    result, took = best(lambda: analyse(text, df, **options))
    against = ["", ""]
    if bare is not None:
        least = best(bare)[1]
        against = [f"{least:.2f}", f"{took / least:.1f}"]
    peak = f"{memory(text, df, **options)[0] / 1e6:,.0f}"
    return [job, f"{took:.2f}", *against, peak, remark(result) if callable(remark) else remark]


def usual():
    df = workload()

    def agreement(result):
        effect, se = bare_match(df, 4)
        np.testing.assert_allclose(result.coef().iloc[0], effect, rtol=1e-9)
        np.testing.assert_allclose(result.se().iloc[0], se, rtol=0.05)  # cohort sizes are known
        return "the same estimate"

    job = "100,000 units x 10 periods, 4 covariates"
    return [line(job, formula(4), df, lambda: bare_match(df, 4), agreement)]


def wide():
    df = dm.simulate.staggered(40_000, periods=10, cohorts=5, covariates=20, seed=0)

    def agreement(result):
        units = df[df.time == 1]
        bare = units.unit[units.cohort == 0].to_numpy()[bare_search(df, 20)]
        ours = result.matches().sort_values("treated").control.to_numpy()
        return f"{(ours != bare).sum()} matches differ from the unchecked search"

    return [
        line("40,000 units, 20 covariates", formula(20), df, lambda: bare_search(df, 20), agreement)
    ]


def long():
    def pickled(result):
        return f"pickles to {len(pickle.dumps(result)) / 1e6:.0f} MB"

    return [line("3,000 units x 240 months, 100 cohorts", formula(4), long_panel(), None, pickled)]


def kernel():
    options = ", distance='propensity', kernel='epanechnikov', support=TRUE, link='probit'"
    return [line("Kernel matching, probit, 100,000 units x 10", formula(4, options), workload())]


def crowded():
    """Timed once, and without tracing its memory, since it is slow."""
    df, rows = crowded_panel(), []
    for name, options in [("", ""), (", on the score", ", distance='propensity'")]:
        start = time.perf_counter()
        result = analyse(formula(2, f", replace=False{options}"), df)
        took, gap = (
            time.perf_counter() - start,
            re.search("at most .*least", " ".join(result.notes)),
        )
        job = f"`replace=False`, 20,000 treated and 30,000 controls{name}"
        rows.append([job, f"{took:.1f}", "", "", "", gap[0] if gap else "optimal"])
    return rows


def main():
    sections = {f.__name__: f for f in (usual, wide, long, kernel, crowded)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(sections))
    chosen = parser.parse_args().sections or sections
    if unknown := set(chosen) - set(sections):
        parser.error(f"no section {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    print_table("Matching", HEADER, [row for name in chosen for row in sections[name]()])


if __name__ == "__main__":
    main()
