"""Speed and memory: `python benchmarks/speed.py [peers backends shapes scaling ties small]`.

Times run from the long data frame to the errors and the event study. Each is the best of several
warm runs. Memory is the peak that a fit allocates, over the size of the columns that it uses.
"""

import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from common import choose, print_table

import didmatch as dm

X = "x1 + x2 + x3 + x4"
TWFE = "y ~ treat | unit + time"
JOBS = {
    "TWFE, clustered": TWFE,
    "`i()` event study": "y ~ i(rel, ref = c(-1, -1000)) | unit + time",
    "`sunab`": "y ~ sunab(cohort, time) | unit + time",
    "`match`": f"{TWFE} | match({X})",
    "`cs`": f"{TWFE} | cs({X})",
    "`aipw`": f"{TWFE} | aipw({X})",
    "`aivw`": f"{TWFE} | aivw({X})",
    "`chain`": f"y ~ cohort(cohort) | unit + time | chain({X})",
    "`wfe`": f"{TWFE} | wfe()",
    "`impute`": f"{TWFE} | impute()",
    "`panelmatch`": f"{TWFE} | panelmatch({X}, lags=2, leads=2)",
    "Cross-sections": f"y ~ cohort(cohort) | state + time | cs({X}, panel=FALSE)",
    "Poisson": "count ~ treat | unit + time",
}


def workload(n=100_000, periods=10, cohorts=5):
    """40% never treated, 4 covariates."""
    df = dm.simulate.staggered(n, periods=periods, cohorts=cohorts, covariates=4, seed=0)
    rng = np.random.default_rng(0)
    mean = np.exp(0.5 + 0.5 * df.x1 + 0.05 * df.time + 0.2 * df.treat)
    return df.assign(
        rel=np.where(df.cohort > 0, df.time - df.cohort, -1000),
        state=df.cohort * 50 + df.unit % 50,
        count=rng.poisson(mean),
    )


def analyse(formula, df, **options):
    family = {"family": "poisson"} if formula.startswith("count") else {}
    result = dm.fit(formula, df, **options, **family)
    if not any(part in formula for part in ("wfe(", "pooled")) and re.search(r"\w\(", formula):
        result.aggregate("event").se()
    return result


def best(function, runs=5):
    """The result and the least time, after a warm-up. Slow jobs get fewer runs."""
    times = []
    while len(times) < 2 or (len(times) <= runs and sum(times) < 8):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times[1:])


def memory(formula, df, **options):
    """Bytes allocated at the peak, and that over the bytes of the columns used."""
    words = set(re.findall(r"\w+", " ".join([formula, *map(str, options.values())])))
    used = df[[name for name in df if name in words]].memory_usage(index=False, deep=True).sum()
    tracemalloc.start()
    analyse(formula, df, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, peak / used


def seconds(formula, df, **options):
    return f"{best(lambda: analyse(formula, df, **options))[1]:.2f}"


def measured(formula, df, **options):
    peak, ratio = memory(formula, df, **options)
    return seconds(formula, df, **options), f"{peak / 1e6:,.0f}", f"{ratio:.1f}"


def peers():
    """Side by side. A row appears only if estimates and errors agree."""
    import diff_diff
    import pyfixest as pf

    df, rows = workload(), []

    def compare(job, peer, ours, theirs, numbers, rtol=1e-5):
        (mine, our_time), (other, their_time) = best(ours), best(theirs)
        if numbers:
            np.testing.assert_allclose(*numbers(mine, other), rtol=rtol, atol=1e-7)
        ratio = f"{their_time / our_time:.1f}x"
        rows.append([job, peer, f"{their_time:.2f}", f"{our_time:.3f}", ratio])

    def regression(job, formula, data, translated=None):
        compare(
            job,
            "pyfixest",
            lambda: analyse(formula, data),
            lambda: pf.feols(translated or formula, data, vcov={"CRV1": "unit"}),
            lambda a, b: ([np.sort(r.coef()), np.sort(r.se())] for r in (a, b)),
        )

    regression("TWFE, clustered", TWFE, df)
    long = workload(62_500, periods=16, cohorts=5)
    long["rel"] = np.where(long.cohort > 0, long.rel.clip(-10, 10), -1)
    regression("Event study, 20 coefficients", "y ~ i(rel, ref=-1) | unit + time", long)
    rng, three = np.random.default_rng(0), workload(125_000)
    three = three.assign(sector=rng.integers(0, 1_000, len(three)), z=rng.normal(size=len(three)))
    three = three.sample(1_000_000, random_state=0).sort_index()
    regression("Three fixed effects, unbalanced", "y ~ treat + z | unit + time + sector", three)
    saturated = df.assign(cell=np.where(df.rel.isin([-1, -1000]), 0, df.cohort * 100 + df.time))
    compare(
        "`sunab`, 5 cohorts",
        "pyfixest, the same indicators",
        lambda: analyse(JOBS["`sunab`"], df),
        lambda: pf.feols("y ~ i(cell, ref=0) | unit + time", saturated, vcov={"CRV1": "unit"}),
        lambda a, b: ([r.coef(), r.se()] for r in (a.aggregate("cells"), b)),
    )

    def doubly_robust():
        model = diff_diff.CallawaySantAnna(estimation_method="dr", base_period="universal")
        columns = {"outcome": "y", "unit": "unit", "time": "time", "first_treat": "cohort"}
        return model.fit(df, **columns, covariates=X.split(" + "), aggregate="event_study")

    def overall(a, b):
        return [a.coef().iloc[0], a.se().iloc[0]], [b.overall_att, b.overall_se]

    compare("`cs`", "diff-diff", lambda: analyse(JOBS["`cs`"], df), doubly_robust, overall)

    def imputation():
        columns = {"outcome": "y", "unit": "unit", "time": "time", "first_treat": "cohort"}
        return diff_diff.ImputationDiD().fit(df, **columns, aggregate="event_study")

    compare("`impute`", "diff-diff", lambda: analyse(JOBS["`impute`"], df), imputation, overall)
    compare(
        "Poisson",
        "pyfixest",
        lambda: analyse(JOBS["Poisson"], df),
        lambda: pf.fepois(JOBS["Poisson"], df, vcov={"CRV1": "unit"}),
        lambda a, b: ([r.coef(), r.se()] for r in (a, b)),
        rtol=1e-4,
    )
    peer = "diff-diff's `cs` (no peer has the job)"
    compare("`match`", peer, lambda: analyse(JOBS["`match`"], df), doubly_robust, None)
    rows += against_r()
    print_table(
        "Against other packages", ["Job", "Peer", "Peer (s)", "didmatch (s)", "Faster"], rows
    )


def against_r():
    """R's Matching gets the outcome already differenced, and estimates that one effect."""
    if not shutil.which("Rscript"):
        print("R is not installed, so its Matching package is left out.", file=sys.stderr)
        return []
    df = workload(10_000, cohorts=1)
    ours, our_time = best(lambda: analyse(JOBS["`match`"], df, inference="conventional"))
    wide = df.pivot(index="unit", columns="time", values="y")
    units = df[df.time == 1].assign(v=(wide[3] - wide[2]).to_numpy())
    script = (
        "suppressMessages(library(Matching)); d <- read.csv(commandArgs(TRUE)); t <- system.time("
        "m <- Match(d$v, d$cohort > 0, as.matrix(d[paste0('x', 1:4)]), Weight = 2, Var.calc = 2, "
        "BiasAdjust = TRUE, distance.tolerance = 1e-12)); "
        "cat(sprintf('%.12g', c(m$est, m$se, t[3])))"
    )
    with tempfile.TemporaryDirectory() as folder:
        units.to_csv(path := Path(folder, "units.csv"), index=False)
        printed = subprocess.check_output(["Rscript", "-e", script, path], text=True)
    estimate, se, their_time = map(float, printed.split())
    cells = ours.aggregate("cells")
    np.testing.assert_allclose([cells.coef()[3, 3], cells.se()[3, 3]], [estimate, se], rtol=1e-6)
    times = [f"{their_time:.2f}", f"{our_time:.3f}", f"{their_time / our_time:.0f}x"]
    return [["`match`, 10,000 units", "R Matching, one outcome", *times]]


def backends():
    """Each kind of matching, and the other backends' slower options."""
    df, rng = workload(), np.random.default_rng(0)
    df = df.assign(region=df.unit % 8, state=df.unit % 50, w=1 + df.unit % 3)
    df["xt"] = df.x4 + rng.normal(size=len(df))
    kinds = [
        (f"match({X})", {"control": "notyet"}),
        (f"match({X})", {"cluster": "state"}),
        (f"match({X})", {"weights": "w"}),
        ("match(x1 + x2 + x3 + xt)", {}),
        ("match(exact = region + cut(x1, 5))", {}),
        (f"match({X}, exact = region)", {}),
        (f"match({X}, caliper = 0.25)", {}),
        (f"match({X}, distance = 'propensity')", {}),
        (f"match({X}, distance = 'propensity', kernel = 'epanechnikov')", {}),
        (f"match({X} + pre(y, 2))", {}),
        (f"match({X}, pooled = True)", {}),
        (f"cs({X})", {"control": "notyet"}),
        (f"cs({X})", {"bootstrap": 1000}),
        ("aivw(x1 + x2 + x3 + xt)", {}),
        (f"chain({X}, method = 'gmm_optimal')", {}),
        ("wfe(method = 'two_way')", {}),
        ("wfe(method = 'unit')", {}),
    ]
    rows = []
    for design, options in kinds:
        name = ", ".join([design.replace(X, "x"), *(f"{k}={v!r}" for k, v in options.items())])
        rows.append([f"`{name}`", *measured(f"{TWFE} | {design}", df, **options)])
    few = dm.simulate.staggered(100_000, periods=10, cohorts=1, covariates=4, never=0.915, seed=0)
    treated = few[few.cohort > 0].unit.nunique()
    for option in ("", ", distance = 'propensity'"):
        design = f"match({X}, replace = False{option})"
        name = f"`{design.replace(X, 'x')}`, {treated:,} treated"
        rows.append([name, *measured(f"{TWFE} | {design}", few)])
    print_table("Options", ["Design", "Seconds", "MB", "Memory ratio"], rows)


def shapes():
    """The same number of rows, less tidy."""
    df = workload()
    panels = {
        "Sorted": df,
        "Shuffled": df.sample(frac=1, random_state=0),
        "String ids": df.assign(unit="firm " + df.unit.astype(str)),
        "3% of rows missing": df.sample(frac=0.97, random_state=0).sort_index(),
    }
    rows = [[job, *(seconds(f, data) for data in panels.values())] for job, f in JOBS.items()]
    print_table("Shapes (seconds)", ["Job", *panels], rows)


def scaling():
    """Ten times the units. `studies.py` has the long panel."""
    header = ["Job", "1M rows (s)", "10M rows (s)", "Growth", "Memory ratio, 1M", "10M"]
    panels, rows = [workload(n) for n in (10**5, 10**6)], []
    for job, formula in JOBS.items():
        times = [best(lambda df=df, f=formula: analyse(f, df))[1] for df in panels]
        ratios = [f"{memory(formula, df)[1]:.1f}" for df in panels]
        rows.append([job, *(f"{t:.2f}" for t in times), f"{times[1] / times[0]:.1f}x", *ratios])
    print_table("Ten times the units", header, rows)


def ties():
    """Matching on two binary covariates, where nearly every distance is tied."""
    large, rows = workload(1_000_000), []
    for n in (100_000, 250_000, 500_000, 1_000_000):
        df = large[large.unit <= n].assign(a=lambda d: d.x1 > 0, b=lambda d: d.x2 > 0)
        took, megabytes, _ = measured(f"{TWFE} | match(a + b)", df)
        tied = (df.cohort == 0).sum() // 40
        rows.append([f"{n:,}", f"{tied:,}", took, megabytes])
    print_table("Discrete covariates", ["Units", "Tied matches each", "Seconds", "MB"], rows)


def small():
    """Where overhead is all there is; and the NSW fit."""
    df = workload(50)
    rows = [
        [f"{job}, 50 units", f"{1e3 * best(lambda f=f: analyse(f, df), 20)[1]:.0f}"]
        for job, f in JOBS.items()
    ]
    from published import NSW_COVARIATES, nsw

    data, formula = nsw(1975, 1978), f"re ~ treat | id + year | match({NSW_COVARIATES})"
    rows.append(["NSW with its dummies", f"{1e3 * best(lambda: analyse(formula, data))[1]:.0f}"])
    code = "from time import perf_counter as now; t = now(); import didmatch; print(now() - t)"
    took = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))
    rows.append(["`import didmatch`", f"{1e3 * took:.0f}"])
    print_table("Small jobs", ["Job", "Milliseconds"], rows)


def main():
    chosen = choose([peers, backends, shapes, scaling, ties, small], __doc__)
    packages = ["numpy", "scipy", "pandas", *(["pyfixest", "diff-diff"] * (peers in chosen))]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    print(f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores")
    warnings.simplefilter("ignore")
    for section in chosen:
        section()


if __name__ == "__main__":
    main()
