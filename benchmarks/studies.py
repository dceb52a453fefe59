"""Long and wide studies: `python benchmarks/studies.py [section ...]`.

Each job of `long`, `growth` and `crowded` runs once in a fresh process, so that the peak memory is
that of the whole process, its data included.
"""

import io
import multiprocessing
import pickle
import resource
import sys
import time
import warnings

import bare
import numpy as np
import pandas as pd
from common import choose, print_table
from speed import JOBS, TWFE, analyse, best, workload

import didmatch as dm

DATED = "y ~ cohort(cohort) | unit + time"
LONG = {
    **{f"`{name}`": f"{DATED} | {name}(x1 + x2)" for name in ("cs", "match")},
    "`impute`": f"{DATED} | impute()",
    "`sunab`": "y ~ sunab(cohort, time) | unit + time",
    **{f"`{name}`": f"{DATED} | {name}(x1 + x2)" for name in ("aipw", "aivw", "chain")},
}
PATIENCE = 600  # seconds for a peer


def panel(cohort, periods, x, rng):
    """The effect is 1, and the first covariate sets the trend."""
    n, time = len(cohort), np.arange(1, periods + 1)
    treat = (cohort[:, None] > 0) & (time >= cohort[:, None])
    y = rng.standard_normal((n, 1)) + rng.standard_normal(treat.shape) + 0.01 * x[:, :1] * time
    wide = {"unit": np.arange(n)[:, None], "cohort": cohort[:, None], "time": time}
    wide |= {"treat": treat * 1, "y": y + treat} | {
        f"x{k + 1}": v[:, None] for k, v in enumerate(x.T)
    }
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in wide.items()})


def long_panel(n=3_000, periods=240, cohorts=100):
    """A quarter are never treated."""
    rng, dates = np.random.default_rng(0), np.linspace(20, periods - 10, cohorts).astype(int)
    cohort = np.where(rng.random(n) < 0.25, 0, rng.choice(dates, n))
    return panel(cohort, periods, rng.standard_normal((n, 2)), rng)


def alone(job, *arguments, patience=None):
    """`job`'s answer and the gigabytes of its process; None if it fails or takes too long."""
    with multiprocessing.get_context("spawn").Pool(1) as process:
        try:
            return process.apply_async(_with_peak, (job, *arguments)).get(patience)
        except (multiprocessing.TimeoutError, MemoryError):
            return None


def _with_peak(job, *arguments):
    warnings.simplefilter("ignore")
    answer, peak = job(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return answer, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def _fit_long(formula, shape, options, everything):
    df = long_panel(*shape)
    result, took = timed(lambda: analyse(formula, df, **options))
    if not everything:
        return took
    summary, cells = (timed(f)[1] for f in (result.summary, lambda: result.aggregate("cells").se()))
    return took, summary, cells, len(pickle.dumps(result)) / 1e6


def long():
    """3,000 units, 240 periods and 100 cohorts, with the default errors."""
    rows, notyet = [], {"control": "notyet"}
    jobs = [(name, formula, {}) for name, formula in LONG.items()]
    for name, formula, options in [*jobs, ("`cs`, not yet treated", LONG["`cs`"], notyet)]:
        (*times, megabytes), peak = alone(_fit_long, formula, (), options, True)
        rows.append([name, *(f"{t:.1f}" for t in times), f"{peak:.2f}", f"{megabytes:.0f}"])
    header = ["Job", "Fit and event study (s)", "Summary (s)", "Every cell's error (s)"]
    print_table("The long panel", [*header, "Peak GB", "Pickle (MB)"], rows)


def growth():
    """Twice the periods make twice the cells and twice the event times."""
    shapes, rows = {"3,000 x 240": (), "30,000 x 240": (30_000,), "3,000 x 480": (3_000, 480)}, []
    for name, formula in LONG.items():
        found = [alone(_fit_long, formula, shape, {}, False) for shape in shapes.values()]
        rows.append([name, *(f"{took:.1f} s, {peak:.1f} GB" for took, peak in found)])
    print_table("Growth of the long panel", ["Job", *shapes], rows)


def wide():
    """Beside bare numpy: the search alone, and then the same estimate and error."""
    many = dm.simulate.staggered(40_000, periods=10, cohorts=5, covariates=20, seed=0)
    formula, usual = f"{TWFE} | match({' + '.join(f'x{k + 1}' for k in range(20))})", workload()
    result, ours = best(lambda: analyse(formula, many))
    found, theirs = best(lambda: bare.search(many, 20))
    units, pairs = many[many.time == 1], result.matches().sort_values("treated")
    assert (units.unit[units.cohort == 0].to_numpy()[found] == pairs.control).mean() > 0.999
    rows = [["40,000 units, 20 covariates", "The search, in float32", theirs, ours]]
    result, ours = best(lambda: analyse(JOBS["`match`"], usual))
    (effect, se), theirs = best(lambda: bare.match(usual, 4))
    np.testing.assert_allclose(result.coef().iloc[0], effect, rtol=1e-9)
    np.testing.assert_allclose(result.se().iloc[0], se, rtol=0.05)  # its cohort sizes are known
    rows.append(["100,000 units, 4 covariates", "The overall effect and its error", theirs, ours])
    lines = [[*names, f"{a:.2f}", f"{b:.2f}", f"{b / a:.1f}"] for *names, a, b in rows]
    print_table("Matching", ["Shape", "Bare numpy does", "Bare (s)", "`match` (s)", "Ratio"], lines)


def _fit_crowded():
    rng, cohort = np.random.default_rng(0), np.repeat([3, 0], [20_000, 30_000])
    df = panel(cohort, 4, rng.standard_normal((50_000, 2)) + 0.5 * (cohort > 0)[:, None], rng)
    result, took = timed(lambda: analyse(f"{TWFE} | match(x1 + x2, replace=False)", df))
    return took, next((note for note in result.notes if "above the least" in note), "optimal")


def crowded():
    """20,000 treated and 30,000 controls, half an s.d. apart, without replacement."""
    (took, note), peak = alone(_fit_crowded)
    print_table(
        "Without replacement", ["Seconds", "Peak GB", "Gap"], [[f"{took:.1f}", f"{peak:.2f}", note]]
    )


def worker_panel(n=100_000, years=10, firms=4_300):
    """Firms lie on a ring. Each year 5% of the workers move at most five places."""
    rng = np.random.default_rng(0)
    moves = rng.choice([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5], (n, years)) * (
        rng.random((n, years)) < 0.05
    )
    firm = (rng.integers(firms, size=(n, 1)) + moves.cumsum(axis=1)).ravel() % firms
    worker, year = np.divmod(np.arange(n * years), years)
    x = rng.standard_normal(n * years) + rng.standard_normal(firms)[firm]
    y = x + rng.standard_normal(n)[worker] + np.sin(firm) + rng.standard_normal(n * years)
    return pd.DataFrame({"worker": worker, "firm": firm, "year": year, "x": x, "y": y})


def workers():
    import pyfixest as pf

    df, formula = worker_panel(), "y ~ x | worker + firm + year"
    ours, our_time = best(lambda: dm.fit(formula, df))
    solver = pf.LsmrDemeaner(fixef_maxiter=20_000)  # its default does not converge here
    theirs, their_time = best(
        lambda: pf.feols(formula, df, vcov={"CRV1": "worker"}, demeaner=solver)
    )
    np.testing.assert_allclose([ours.coef(), ours.se()], [theirs.coef(), theirs.se()], rtol=1e-4)
    row = [f"{their_time:.1f}", f"{our_time:.2f}", f"{their_time / our_time:.0f}x"]
    print_table("A million worker-years", ["pyfixest (s)", "didmatch (s)", "Faster"], [row])


def days():
    """200 units in 1,826 days, of which half adopt on one day."""
    rng, rows = np.random.default_rng(0), []
    df = panel(np.repeat([900, 0], 100), 1_826, rng.standard_normal((200, 1)), rng)
    df["rel"] = np.where(df.cohort > 0, df.time - df.cohort, -1)
    for name, formula in [
        ("`i()`", "y ~ i(rel, ref=-1) | unit + time"),
        ("`cs`", f"{DATED} | cs()"),
    ]:
        result, took = best(lambda f=formula: analyse(f, df))
        drawn = best(lambda r=result: r.plot().figure.savefig(io.BytesIO()))[1]
        rows.append([name, f"{took:.2f}", f"{drawn:.2f}"])
    print_table("Daily data", ["Job", "Event study (s)", "Its plot (s)"], rows)


def _fit_peer(name):
    import diff_diff

    df, columns = (
        long_panel(),
        {"outcome": "y", "unit": "unit", "time": "time", "first_treat": "cohort"},
    )
    if name == "`cs`":
        settings = {"base_period": "universal", "pscore_trim": 1e-9}  # small cohorts, low scores
        model = diff_diff.CallawaySantAnna(estimation_method="dr", **settings)
        columns["covariates"] = ["x1", "x2"]
    else:
        model = diff_diff.ImputationDiD()
    result, took = timed(lambda: model.fit(df, **columns, aggregate="event_study"))
    return took, result.overall_att


def peers():
    """diff-diff on the long panel. For `sunab`, pyfixest would need 138 GB of indicators."""
    rows = []
    for name in ("`cs`", "`impute`"):
        if (found := alone(_fit_peer, name, patience=PATIENCE)) is None:
            rows.append([name, f"not done in {PATIENCE} s", ""])
            continue
        (took, estimate), peak = found
        np.testing.assert_allclose(dm.fit(LONG[name], long_panel()).coef(), estimate, rtol=1e-5)
        rows.append([name, f"{took:.0f}", f"{peak:.1f}"])
    print_table("diff-diff on the long panel", ["Job", "Seconds", "Peak GB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for section in choose([long, growth, wide, crowded, workers, days, peers], __doc__):
        section()
