"""A permutation test: the same fit under adoption dates dealt out again among the clusters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

from didmatch._backend import MAX_DRAWS, Options, Request
from didmatch._diagnostics.placebo import report
from didmatch._diagnostics.placebo.assignments import Assignments
from didmatch._diagnostics.placebo.histories import read_histories
from didmatch._diagnostics.placebo.refits import Refit
from didmatch._diagnostics.placebo.report import Placebo
from didmatch._diagnostics.placebo.treatment import RowIds, find_treatment
from didmatch._errors import DidmatchError, check_choice, check_count, count, warn
from didmatch._estimators import read_design
from didmatch._formula.spec import read_formula
from didmatch._numerics.groups import blocks
from didmatch._parallel import run
from didmatch._request import in_memory, open_request

_MOST_TASKS = 100  # each is sent the data, and moves the progress bar by one step


def placebo(
    formula: str,
    data: Any,
    draws: int = 999,
    *,
    cluster: str | Sequence[str] | None = None,
    term: str | None = None,
    statistic: Literal["t", "estimate"] | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    weights: str | None = None,
    weights_at: Literal["base", "first", "mean"] | None = None,
    subset: str | None = None,
    control: Literal["never", "notyet"] | None = None,
    base: Literal["last", "mean", "varying"] | None = None,
    anticipation: int = 0,
    periods: Iterable[Any] | None = None,
    panel: str | None = None,
    vcov: str | None = None,
    family: Literal["gaussian", "poisson"] | None = None,
    offset: str | None = None,
) -> Placebo:
    """Refit under permuted adoption dates, and rank the actual result among those placebos.

    Each draw deals the clusters' dates, "never" among them, out again; a treatment that switches
    off moves as a whole history. The two-sided p-value is (1 + the draws at least as extreme) /
    (1 + the draws). It is exact if dates were assigned at random and treatment affects no unit,
    however few clusters are treated.

    Parameters
    ----------
    formula
        A regression with a 0/1 treatment or ``sunab()``, or any design. Columns that you derived
        from the treatment beforehand do not follow the permuted dates.
    data
        A table or a file's path, as for `fit`. It is read once.
    draws
        The number of random permutations. If there are no more distinct assignments than that,
        each is used once and the seed plays no part.
    cluster
        The column among whose values dates are permuted and errors are clustered; by default the
        unit. Of a regression's several, dates move among the first.
    term
        A regression's treatment, where it has several 0/1 terms; by default the first term.
    statistic
        Compare the ``"t"`` statistic, with its conventional error, or the ``"estimate"`` itself.
        By default ``"t"``, which stands unequal variances better, unless the fit has no error.
    seed, n_jobs
        The seed of the draws, 0 by default; workers, on which results do not depend.
    weights, weights_at, subset, control, base, anticipation, periods, panel, vcov, family, offset
        As for `fit`.

    Returns
    -------
    Placebo
        It has `pvalue`, and `plot()` draws the histogram. `estimates` has the actual `estimate`,
        `std_error` and `statistic`, the `p_value`, and the numbers of `draws` and of those that
        `failed`. `tidy()` has each draw, with the reason for any `failure`.

    Examples
    --------
    >>> import didmatch as dm
    >>> df = dm.simulate.staggered(100, seed=1)
    >>> test = dm.placebo("y ~ treat | unit + time | cs(x1 + x2)", df, draws=19)
    >>> test.pvalue, len(test.tidy())
    (0.05, 19)
    """
    check_count("draws", draws, 1)
    if draws > MAX_DRAWS:
        raise DidmatchError(f"draws takes at most {MAX_DRAWS:,}; 999 is usual.")
    if statistic is not None:
        check_choice("statistic", statistic, ("t", "estimate"))
    options = Options(
        cluster=cluster,
        seed=seed,
        n_jobs=n_jobs,
        weights=weights,
        weights_at=weights_at,
        subset=subset,
        control=control,
        base=base,
        anticipation=anticipation,
        periods=list(periods) if isinstance(periods, Iterator) else periods,
        panel=panel,
        vcov=vcov,
        family=family,
        offset=offset,
    )
    request, design = _open(formula, data, options)
    rows = RowIds.read(request)
    treatment = find_treatment(request, rows, term)
    histories = read_histories(request, rows, treatment)
    assignments = Assignments.of(histories.actual, int(draws), seed or 0)
    if design is None and cluster is None and vcov is None:
        request = replace(request, options=replace(options, cluster=rows.unit.name))
    refit, fitted, actual = Refit.start(request, design, treatment, histories, assignments)
    if fitted.lost:
        warn(f"The estimate that is tested is incomplete. {fitted.lost}")
    compared = report.choose_statistic(statistic, actual, request.ledger)

    tasks = list(blocks(assignments.draws, -(-assignments.draws // _MOST_TASKS)))
    results = [draw for done in run(refit, tasks, n_jobs, "Placebo draws") for draw in done]
    facts = {
        **({"Incomplete": fitted.lost} if fitted.lost else {}),
        "Formula": request.formula.text,
        "Sample": fitted.facts.get("Sample", count(fitted.nobs, "row")),
        "Periods": fitted.facts.get("Periods", rows.calendar),
        "Tested": f"{treatment.term or 'the overall effect'}, by {fitted.estimator}",
        "Permuted": f"{treatment.node.label} among {len(histories.actual):,} values of "
        f"{rows.cluster}, which have {len(histories.table):,} distinct histories",
    }
    outcome = request.formula.outcome.label
    return report.conclude(actual, results, compared, assignments, facts, outcome, request.ledger)


def _open(formula: str, data: Any, options: Options) -> tuple[Request, Any]:
    """The request, and the options of its design. `seed` and `n_jobs` apply to every estimator."""
    parsed = read_formula(formula)
    estimator, design, user = read_design(parsed)
    estimator.check(replace(options, seed=None, n_jobs=None), user)
    return in_memory(open_request(parsed, data, options, user)), design
